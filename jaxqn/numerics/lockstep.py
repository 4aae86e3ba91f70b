"""Make loops and branches efficient in a batch whose members all take each step together.

Under `vmap`, JAX runs a loop's body and both sides of a branch for every member, and selects the
results afterwards. That has three costs, which this module removes:

- An inner loop keeps running for members whose result will be thrown away. So each loop and branch
  passes a flag to the code inside it, which tells whether the member is active.
- A branch is never skipped. So `any_member` gives a condition that is the same for the whole batch,
  and with such a condition JAX keeps a real branch.
- Selecting copies large buffers. So a write to one row of a buffer selects only that row by the
  flag, and the buffer as a whole then needs no selection.

Without a batch, all of this leaves the results and the work as they were.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

T = TypeVar("T")

# The slowest members of a batch, the stragglers, can take many times the usual number of
# iterations. Once only this fraction of the batch is left, they continue in a smaller group.
_STRAGGLER_FRACTION = 1 / 16
# The group is twice as large as that fraction, so that it has room for a few more members.
_GROUP_FRACTION = 1 / 8
# A batch below this size does not fill a GPU, and so gains nothing from being made smaller still.
SMALLEST_GROUP = 32


class _Context(threading.local):
    """What is known about the innermost loop or branch that this thread is tracing."""

    active: Array | None = None
    # This has an entry for each buffer that was written only for the active members. It maps the
    # buffer's id to the buffer itself and to the original buffer from which it was derived.
    origins: dict[int, tuple[Array, Array]] | None = None


_context = _Context()


def active() -> Array | None:
    """Return the flag of the innermost loop or branch, or None outside all of them."""
    return _context.active


def if_active(condition: Array) -> Array:
    """Return the condition, but make it false for members that are not active."""
    return condition if _context.active is None else condition & _context.active


@contextlib.contextmanager
def within(flag: Array | None) -> Iterator[None]:
    """Trace code whose results count only for the members whose flag is set.

    A flag of None makes the code inside independent of all enclosing loops and branches.
    """
    before = _context.active, _context.origins
    _context.active = flag
    _context.origins = {} if flag is None or before[1] is None else before[1]
    try:
        yield
    finally:
        _context.active, _context.origins = before


def _origin(buffer: Array) -> Array:
    return (_context.origins or {}).get(id(buffer), (buffer, buffer))[1]


def note_write(new: Array, old: Array) -> None:
    """Record that a buffer differs from an older one only for active members."""
    if _context.origins is not None:
        _context.origins[id(new)] = (new, _origin(old))


def is_written_from(new: Array, old: Array) -> bool:
    """Tell whether two buffers differ only by writes that left the inactive members unchanged."""
    return _origin(new) is _origin(old)


def _where(flag: Array, new: list[Array], old: list[Array]) -> list[Array]:
    return [jnp.where(flag, a, b) for a, b in zip(new, old, strict=True)]


@custom_vmap
def _where_in_a_batch(flag: Array, new: list[Array], old: list[Array]) -> list[Array]:
    """Return `new` for a single solve. Under `vmap`, the rule below selects by the flag."""
    return new


@_where_in_a_batch.def_vmap
def _(size: int, batched: list[Any], *inputs: Any) -> tuple[list[Array], list[bool]]:
    axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, batched)
    return jax.vmap(_where, tuple(axes))(*inputs), [True] * len(inputs[1])


def selected(flag: Array, new: T, old: T, is_set_if_alone: bool = False) -> T:
    """Return `new` where the flag is set, and `old` elsewhere.

    A buffer that was written only for the active members is already right, and is not copied.
    `is_set_if_alone` says that the flag is always set unless there is a batch, as it is in the body
    of a loop. A single solve then skips the selection.
    """
    (leaves, structure), before = jax.tree.flatten(new), jax.tree.leaves(old)
    places = [k for k, leaf in enumerate(leaves) if not is_written_from(leaf, before[k])]
    choose = _where_in_a_batch if is_set_if_alone and places else _where
    chosen = choose(flag, [leaves[k] for k in places], [before[k] for k in places])
    for k, leaf in zip(places, chosen, strict=True):
        leaves[k] = leaf
    return jax.tree.unflatten(structure, leaves)


def _over_the_batch(reduce: Callable[[Array, Any], Array]) -> Callable[[Array], Array]:
    """Return a function that reduces the members' flags to one flag under `vmap`.

    Outside `vmap`, the function returns its flag unchanged.
    """
    reduced = custom_vmap(lambda flag: flag)
    reduced.def_vmap(lambda size, _, flags: (any_member(reduce(flags, size)), False))
    return reduced


any_member = _over_the_batch(lambda flags, size: jnp.any(flags))
many_members = _over_the_batch(lambda flags, size: jnp.sum(flags) > int(size * _STRAGGLER_FRACTION))


def group_size(size: int) -> int:
    """Return the size of the groups in which the stragglers of a batch of this size continue."""
    return min(max(int(size * _GROUP_FRACTION), SMALLEST_GROUP), size)
