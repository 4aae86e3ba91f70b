"""Which device a solve runs on.

The rule is JAX's own: a computation runs on the device to which its inputs are committed, and
otherwise on the default device.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def default() -> Any:
    """Return the device on which new arrays are made, which `jax.default_device` can change."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.local_devices()[0]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def is_cpu() -> bool:
    """Tell whether the default device is a CPU."""
    is_chosen = jax.default_device.value is not None
    return (default().platform if is_chosen else jax.default_backend()) == "cpu"


def _is_concrete(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)


def committed_elsewhere(tree: Any) -> Any:
    """Return the device to which the arrays in `tree` are committed, if it is not the default.

    The result is also None if no array is committed, or if they are on several devices.
    """
    committed = [leaf for leaf in jax.tree.leaves(tree) if _is_concrete(leaf) and leaf.committed]
    found = set().union(*(leaf.sharding.device_set for leaf in committed))
    return found.pop() if len(found) == 1 and default() not in found else None


def run_on(device: Any, compute: Callable[[], T]) -> T:
    """Return `compute()`, computed on a device and committed to it."""
    with jax.default_device(device):
        outputs = compute()
    return jax.tree.map(lambda v: jax.device_put(v, device) if _is_concrete(v) else v, outputs)


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """Make a public function run on the device of its arguments, with transfers allowed.

    A call outside `jit` sends its settings to the device and reads the status back. These transfers
    are deliberate, whereas `jax.transfer_guard` is meant to catch accidental ones.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        device = committed_elsewhere((args, kwargs))
        with jax.transfer_guard("allow"):
            if device is None:
                return function(*args, **kwargs)
            return run_on(device, lambda: function(*args, **kwargs))

    return call
