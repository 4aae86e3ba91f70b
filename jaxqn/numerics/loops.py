"""Control flow: Python's own on the host, and `lax`'s when compiled.

Inside `shard_map` a constant and a per-device value have different types, yet a
loop that starts from constants ends with per-device values. So every carried
value is widened to the mesh axes over which any of them varies.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import Array, lax

from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.sharding import is_one_cpu, vary, varying_axes

T = TypeVar("T")

_LARGEST_COPIED = 1024  # entries, whose copy takes less than starting a kernel does


class _Mode(threading.local):
    differentiable = False  # `update_if` copies its value, so that reverse mode can pass through
    unrolled = False  # neither it nor `repeat` compiles a loop


_mode = _Mode()


@contextlib.contextmanager
def mode(name: str) -> Iterator[None]:
    """Switch on one of the modes above."""
    before = getattr(_mode, name)
    setattr(_mode, name, True)
    try:
        yield
    finally:
        setattr(_mode, name, before)


class _VariesMore(Exception):
    """A loop's body has made its values vary over the axes that this holds."""


def _widened(loop: Callable[[Callable[[Any], Any]], T], start: Any) -> T:
    """Return `loop(widen)`, which must pass its start and each new carry through `widen`."""
    axes = varying_axes(start)

    def widen(carry: Any) -> Any:
        if more := varying_axes(carry) - axes:
            raise _VariesMore(more)
        return vary(carry, axes)

    while True:
        try:
            return loop(widen)
        except _VariesMore as found:
            axes |= found.args[0]


def while_loop(unfinished: Callable[[T], Array], advance: Callable[[T], T], start: T) -> T:
    if is_host():
        while unfinished(start):
            start = advance(start)
        return start

    # XLA copies the body of a loop that tests one value, again and again, in the hope of finding
    # its length. That was a quarter of a solver's compile time, and a second value prevents it.
    def loop(widen: Callable[[Any], Any]) -> T:
        return lax.while_loop(
            lambda carry: unfinished(carry[0]) & (carry[1] != -1),
            lambda carry: widen((advance(carry[0]), carry[1] + 2)),
            widen((start, xp.int32(0))),
        )[0]

    return _widened(loop, start)


def repeat(count: int, advance: Callable[[Array, T], T], start: T) -> T:
    """Apply `advance(k, carry)` for k = 0, ..., count - 1."""
    if is_host():
        for k in xp.arange(count, dtype=xp.int32):
            start = advance(k, start)
        return start

    def loop(widen: Callable[[Any], Any]) -> T:
        unroll = _mode.unrolled or None
        return lax.fori_loop(
            0, count, lambda k, c: widen(advance(k, c)), widen(start), unroll=unroll
        )

    return _widened(loop, start)


def replace_if(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Return `compute()` if the condition holds, and skip that work if not."""
    if is_host():
        return compute() if condition else otherwise
    return _widened(
        lambda widen: lax.cond(condition, lambda: widen(compute()), lambda: widen(otherwise)),
        (condition, otherwise),
    )


def update_if(condition: Array, update: Callable[[T], T], value: T) -> T:
    """Return `update(value)` if the condition holds. Unlike a cond, this copies no large array."""
    if is_host():
        return update(value) if condition else value
    # A cond compiles faster, but in a batch that runs in lockstep it would never be skipped.
    is_small = all(xp.size(leaf) <= _LARGEST_COPIED for leaf in jax.tree.leaves(value))
    if _mode.differentiable or _mode.unrolled or (is_small and is_one_cpu()):
        return replace_if(condition, lambda: update(value), value)
    carry = while_loop(
        lambda c: c[0], lambda c: (xp.array(False), update(c[1])), (condition, value)
    )
    return carry[1]


def once(compute: Callable[[], T], like: T) -> T:
    """Return `compute()`, and keep XLA from repeating it inside each kernel that uses it.

    XLA takes even a sine for cheap enough to repeat. It drops a barrier before it decides that,
    but not a branch, and by then it has stopped looking for branches that are always taken.
    """
    if is_host() or sum(map(xp.size, jax.tree.leaves(like))) > _LARGEST_COPIED:
        return compute()
    return replace_if(lax.optimization_barrier(True), compute, like)
