"""The array namespace `xp`, which lets one copy of each formula run in both JAX and NumPy.

Normally `xp` is `jax.numpy`. Inside `on_host()` it is NumPy, and the loops of `loops.py` become
ordinary Python loops. Each thread makes this choice for itself.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from jaxqn.numerics import host_numpy


class _Namespace(threading.local):
    """The type of `xp`. It looks up each name in the chosen library, and caches what it finds."""

    host = False

    def __getattr__(self, name: str) -> Any:
        overrides = vars(host_numpy)
        found = (
            overrides[name]
            if self.host and name in overrides
            else getattr(np if self.host else jnp, name)
        )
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
    """Tell whether this thread is computing with NumPy, and not with JAX."""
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
    """Compute with NumPy. As in JAX, an overflow or a NaN raises no warning."""
    with _chosen(True), np.errstate(all="ignore"):
        yield


def on_device() -> contextlib.AbstractContextManager:
    """Compute with JAX again, in order to trace something in the middle of a solve on the host."""
    return _chosen(False)
