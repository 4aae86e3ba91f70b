"""Control flow: Python's own on the host, and `lax`'s when compiled.

Inside `shard_map` a constant and a per-device value have different types, yet a
loop that starts from constants ends with per-device values. So every carried
value is widened to the mesh axes over which any of them varies.
"""

import contextlib
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import Array, lax

from jaxqn.numerics import lockstep
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.sharding import is_one_cpu, vary, varying_axes

T = TypeVar("T")

_LARGEST_COPIED = 1024  # entries, whose copy takes less than starting a kernel does
_MOST_UNROLLED = 8


class _Mode(threading.local):
    differentiable = False  # `update_if` copies its value, so that reverse mode can pass through
    unrolled = False  # neither it nor `repeat` compiles a loop
    lockstep = False  # the code is for a batch on an accelerator, whatever the default device is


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


def avoids_branches() -> bool:
    """On one CPU a branch is almost free. An accelerator stops for the host at each."""
    return not is_host() and (_mode.lockstep or not is_one_cpu())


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
    if lockstep.active() is not None:
        return _while_active(unfinished, advance, start)

    # XLA copies the body of a loop that tests one value, again and again, in the hope of finding
    # its length. That was a quarter of a solver's compile time, and a second value prevents it.
    def loop(widen: Callable[[Any], Any]) -> T:
        return lax.while_loop(
            lambda carry: unfinished(carry[0]) & (carry[1] != -1),
            lambda carry: widen((advance(carry[0]), carry[1] + 2)),
            widen((start, xp.int32(0))),
        )[0]

    return _widened(loop, start)


def _while_active(
    unfinished: Callable[[T], Array],
    advance: Callable[[T], T],
    start: T,
    goes_on: Callable[[Array], Array] = lambda flag: flag,
) -> T:
    """Carry the member's flag, and loop while `goes_on(flag)`."""

    def body(carry: tuple[T, Array]) -> tuple[T, Array]:
        with lockstep.within(carry[1]):
            new = advance(carry[0])
        return new, carry[1] & unfinished(new)

    first = (start, lockstep.if_active(unfinished(start)))
    return _widened(
        lambda widen: lax.while_loop(
            lambda c: goes_on(c[1]), lambda c: widen(body(c)), widen(first)
        ),
        first,
    )[0]


def main_loop(
    unfinished: Callable[[T], Array],
    advance: Callable[[T], T],
    start: T,
    leaves_stragglers: bool = False,
) -> T:
    """Like `while_loop`, for one that carries large buffers and in which a batch spends its time.

    With `leaves_stragglers`, it ends as soon as only a few members of a batch are unfinished.
    """
    if not avoids_branches():
        return while_loop(unfinished, advance, start)
    in_place: list[bool] = []

    def body(old: T) -> T:
        new, flag = advance(old), lockstep.active()
        in_place[:] = map(lockstep.is_written_from, jax.tree.leaves(new), jax.tree.leaves(old))
        return lockstep.selected(flag, new, old, is_set_if_alone=True)  # type: ignore[arg-type]

    goes_on = lockstep.many_members if leaves_stragglers else lockstep.any_member
    end = _while_active(unfinished, body, start, goes_on)
    pairs = zip(jax.tree.leaves(end), jax.tree.leaves(start), strict=True)
    for new, old in itertools.compress(pairs, in_place):
        lockstep.note_write(new, old)
    return end


def repeat(count: int, advance: Callable[[Array, T], T], start: T, cheap: bool = False) -> T:
    """Apply `advance(k, carry)` for k = 0, ..., count - 1.

    A few passes that are `cheap` are written out for an accelerator, where they can share a kernel.
    """
    if is_host():
        for k in xp.arange(count, dtype=xp.int32):
            start = advance(k, start)
        return start

    def loop(widen: Callable[[Any], Any]) -> T:
        unroll = _mode.unrolled or (cheap and count <= _MOST_UNROLLED and avoids_branches()) or None
        return lax.fori_loop(
            0, count, lambda k, c: widen(advance(k, c)), widen(start), unroll=unroll
        )

    return _widened(loop, start)


def _selected(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    with lockstep.within(lockstep.if_active(condition)):
        return lockstep.selected(condition, compute(), otherwise)


def _branch(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    return _widened(
        lambda widen: lax.cond(condition, lambda: widen(compute()), lambda: widen(otherwise)),
        (condition, otherwise),
    )


def replace_if(condition: Array, compute: Callable[[], T], otherwise: T, cheap: bool = False) -> T:
    """Return `compute()` if the condition holds, and skip that work if not.

    Work that is `cheap`, or seldom skipped, is always done where a branch would cost more.
    """
    if is_host():
        return compute() if condition else otherwise
    if cheap and avoids_branches():
        return _selected(condition, compute, otherwise)
    if lockstep.active() is None:
        return _branch(condition, compute, otherwise)
    is_due = lockstep.if_active(condition)

    def for_those_due() -> T:
        with lockstep.within(is_due):
            return lockstep.selected(is_due, compute(), otherwise, is_set_if_alone=True)

    return _branch(lockstep.any_member(is_due), for_those_due, otherwise)


def update_if(condition: Array, update: Callable[[T], T], value: T, cheap: bool = False) -> T:
    """Return `update(value)` if the condition holds. Unlike a cond, this copies no large array."""
    if is_host():
        return update(value) if condition else value
    is_small = all(xp.size(leaf) <= _LARGEST_COPIED for leaf in jax.tree.leaves(value))
    # Outside a main loop, a cond in a batch would never be skipped.
    may_skip = lockstep.active() is not None or not avoids_branches()
    if (
        _mode.differentiable
        or _mode.unrolled
        or (is_small and may_skip)
        or (cheap and avoids_branches())
    ):
        return replace_if(condition, lambda: update(value), value, cheap)
    carry = main_loop(lambda c: c[0], lambda c: (xp.array(False), update(c[1])), (condition, value))
    return carry[1]


def once(compute: Callable[[], T], like: T) -> T:
    """Return `compute()`, and keep XLA from repeating it inside each kernel that uses it.

    XLA takes even a sine for cheap enough to repeat. It drops a barrier before it decides that,
    but not a branch, and by then it has stopped looking for branches that are always taken.
    """
    if is_host() or avoids_branches() or sum(map(xp.size, jax.tree.leaves(like))) > _LARGEST_COPIED:
        return compute()
    return replace_if(lax.optimization_barrier(True), compute, like)
