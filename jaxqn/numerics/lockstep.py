"""What loops and branches need to know of a batch whose members run in lockstep.

Under `vmap`, JAX runs a loop's body and both sides of a branch for every member, and selects the
results afterwards. That has three costs, which this module removes:

- An inner loop goes on for members whose result will be thrown away. So each loop and branch passes
  a flag inwards, which tells whether the member is active.
- A branch is never skipped. `any_member` gives a condition that is the same for the whole batch.
- Selecting copies large buffers. So a row is written under the flag, and the buffer is kept.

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

# The last members of a batch can take many times the usual iterations. Once only this share is
# left, they go on in a group of their own. Twice that share gives the group room for a few more.
_STRAGGLERS, _GROUP = 1 / 16, 1 / 8
# A smaller batch does not fill a GPU, and so gains nothing from being made smaller still.
SMALLEST_GROUP = 32


class _Context(threading.local):
    active: Array | None = None
    # For each buffer that was written under the flag, by its id: itself, and what it came from.
    origins: dict[int, tuple[Array, Array]] | None = None


_context = _Context()


def active() -> Array | None:
    """Return the flag of the innermost loop or branch, or None outside all of them."""
    return _context.active


def if_active(condition: Array) -> Array:
    return condition if _context.active is None else condition & _context.active


@contextlib.contextmanager
def within(flag: Array | None) -> Iterator[None]:
    """Trace code whose results count only where the flag is set. None begins afresh."""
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
    return _origin(new) is _origin(old)


def _where(flag: Array, new: list[Array], old: list[Array]) -> list[Array]:
    return [jnp.where(flag, a, b) for a, b in zip(new, old, strict=True)]


@custom_vmap
def _where_in_a_batch(flag: Array, new: list[Array], old: list[Array]) -> list[Array]:
    return new


@_where_in_a_batch.def_vmap
def _(size: int, batched: list[Any], *inputs: Any) -> tuple[list[Array], list[bool]]:
    axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, batched)
    return jax.vmap(_where, tuple(axes))(*inputs), [True] * len(inputs[1])


def selected(flag: Array, new: T, old: T, is_set_if_alone: bool = False) -> T:
    """Choose between two pytrees, except for the buffers that were written under the flag.

    `is_set_if_alone` says that only a batch needs the choice, as in the body of a loop.
    """
    (leaves, structure), before = jax.tree.flatten(new), jax.tree.leaves(old)
    places = [k for k, leaf in enumerate(leaves) if not is_written_from(leaf, before[k])]
    choose = _where_in_a_batch if is_set_if_alone and places else _where
    chosen = choose(flag, [leaves[k] for k in places], [before[k] for k in places])
    for k, leaf in zip(places, chosen, strict=True):
        leaves[k] = leaf
    return jax.tree.unflatten(structure, leaves)


def _over_the_batch(reduce: Callable[[Array, Any], Array]) -> Callable[[Array], Array]:
    """Return the identity on one flag, which under `vmap` gives one flag for all members."""
    reduced = custom_vmap(lambda flag: flag)
    reduced.def_vmap(lambda size, _, flags: (any_member(reduce(flags, size)), False))
    return reduced


any_member = _over_the_batch(lambda flags, size: jnp.any(flags))
many_members = _over_the_batch(lambda flags, size: jnp.sum(flags) > int(size * _STRAGGLERS))


def group_size(size: int) -> int:
    return min(max(int(size * _GROUP), SMALLEST_GROUP), size)
