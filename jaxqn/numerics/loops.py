"""Loops and branches that are Python's own on the host, and those of `lax` when compiled.

Inside `shard_map`, a constant has a different type from a value that varies between devices. A loop
that starts from constants may end with varying values, yet JAX requires the type of its carry to
stay the same. So every carried value is widened, which means that it is marked as varying over each
mesh axis over which any of them varies.

In a batch, the loops and branches also keep track of which members are still active, as
`lockstep.py` explains.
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

# Copying an array of up to this many entries takes less time than starting a kernel.
_LARGEST_COPIED = 1024
# On an accelerator, `repeat` unrolls a cheap loop of up to this many iterations.
_MOST_UNROLLED = 8


class _Mode(threading.local):
    """The switches that change how loops are traced. Each thread has its own."""

    # If this is set, `update_if` copies its value, so that reverse mode can differentiate it.
    differentiable = False
    unrolled = False  # If this is set, neither `update_if` nor `repeat` compiles a loop.
    # If this is set, the code is traced as for a batch on an accelerator, whatever the default
    # device is.
    lockstep = False


_mode = _Mode()


@contextlib.contextmanager
def mode(name: str) -> Iterator[None]:
    """Turn on the switch of `_Mode` that has this name, for the length of a `with` block."""
    before = getattr(_mode, name)
    setattr(_mode, name, True)
    try:
        yield
    finally:
        setattr(_mode, name, before)


def avoids_branches() -> bool:
    """Tell whether the code being traced is for a device on which branches are expensive.

    On one CPU a branch is almost free, but an accelerator must wait for the host at each one.
    """
    return not is_host() and (_mode.lockstep or not is_one_cpu())


class _VariesMore(Exception):
    """The body of a loop has made its carry vary over more mesh axes, which are the argument."""


def _widened(loop: Callable[[Callable[[Any], Any]], T], start: Any) -> T:
    """Return `loop(widen)`, tracing it again until the type of its carry no longer changes.

    `loop` must pass both its initial carry and each new carry through `widen`.
    """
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
    """Apply `advance` repeatedly to `start`, for as long as the result is `unfinished`."""
    if is_host():
        while unfinished(start):
            start = advance(start)
        return start
    if lockstep.active() is not None:
        return _while_active(unfinished, advance, start)

    # If a loop's condition tests only one value, XLA copies the body again and again while it tries
    # to find the number of iterations. That took a quarter of a solver's compile time. It is
    # prevented by also testing a counter, which is always even and so never equals −1.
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
    """Run a loop that also carries a flag, which says whether this member of a batch is active.

    The loop continues for as long as `goes_on(flag)` is true.
    """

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
    """Do what `while_loop` does, for a loop in which a batch spends most of its time.

    Such a loop carries large buffers, so those that are written in place are not copied to protect
    the members that have finished. With `leaves_stragglers`, the loop ends as soon as only a few
    members of the batch are unfinished.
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

    On an accelerator, a short loop that is marked as `cheap` is unrolled, so that its iterations
    can share one kernel.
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
    """Always run `compute`, and then select between its result and `otherwise`."""
    with lockstep.within(lockstep.if_active(condition)):
        return lockstep.selected(condition, compute(), otherwise)


def _branch(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Run `compute` in a real branch, which is skipped if the condition is false."""
    return _widened(
        lambda widen: lax.cond(condition, lambda: widen(compute()), lambda: widen(otherwise)),
        (condition, otherwise),
    )


def replace_if(condition: Array, compute: Callable[[], T], otherwise: T, cheap: bool = False) -> T:
    """Return `compute()` if the condition holds. If not, skip that work and return `otherwise`.

    Pass `cheap` if the work is small or is seldom skipped. It is then always done on devices where
    a branch would cost more than it saves.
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
    """Return `update(value)` if the condition holds, and `value` if not.

    `lax.cond` would copy a large array. This avoids the copy by using a loop that runs at most
    once.
    """
    if is_host():
        return update(value) if condition else value
    is_small = all(xp.size(leaf) <= _LARGEST_COPIED for leaf in jax.tree.leaves(value))
    # In a batch, a branch can be skipped only inside `main_loop`, which tracks the active members.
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
    """Return `compute()`, and keep XLA from computing it again in each kernel that uses it.

    XLA considers even a sine cheap enough to repeat. An optimisation barrier alone does not help,
    because XLA removes barriers before it decides what to repeat. So the work is put in a branch
    whose condition is a constant behind a barrier. By the time that the barrier is removed, XLA has
    stopped looking for branches that are always taken.

    `like` must have the same shapes and dtypes as the result.
    """
    if is_host() or avoids_branches() or sum(map(xp.size, jax.tree.leaves(like))) > _LARGEST_COPIED:
        return compute()
    return replace_if(lax.optimization_barrier(True), compute, like)
