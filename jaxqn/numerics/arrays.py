"""The array namespace `xp`, against which every formula is written once.

It is `jax.numpy`, except inside `on_host()`, where it is NumPy and the loops of
`loops.py` are Python's own. The choice belongs to the thread that made it.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from jaxqn.numerics import host_numpy


class _Namespace(threading.local):
    host = False

    def __getattr__(self, name: str) -> Any:
        own = vars(host_numpy)
        found = own[name] if self.host and name in own else getattr(np if self.host else jnp, name)
        setattr(self, name, found)
        return found

    def choose(self, host: bool) -> None:
        vars(self).clear()
        self.host = host


_namespace = _Namespace()
if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _namespace

__all__ = ["is_host", "on_device", "on_host", "xp"]


def is_host() -> bool:
    return _namespace.host


@contextlib.contextmanager
def _chosen(host: bool) -> Iterator[None]:
    before = _namespace.host
    _namespace.choose(host)
    try:
        yield
    finally:
        _namespace.choose(before)


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Compute with NumPy. As in JAX, an overflow or a NaN is a value and no warning."""
    with _chosen(True), np.errstate(all="ignore"):
        yield


def on_device() -> contextlib.AbstractContextManager:
    """Compute with JAX again, in order to trace something in the middle of a host solve."""
    return _chosen(False)
