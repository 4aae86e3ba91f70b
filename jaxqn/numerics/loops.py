"""`lax` control flow that also type-checks inside `shard_map`.

There a constant and a per-device value have different types, yet a loop that
starts from constants ends with per-device values. These wrappers widen every
carried value to the mesh axes over which any of them varies.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.numerics.sharding import vary, varying_axes

T = TypeVar("T")


def while_loop(unfinished: Callable[[T], Array], advance: Callable[[T], T], start: T) -> T:
    axes = varying_axes(start)
    return lax.while_loop(unfinished, lambda carry: vary(advance(carry), axes), vary(start, axes))


def repeat(count: int, advance: Callable[[Array, T], T], start: T) -> T:
    """Apply `advance(k, carry)` for k = 0, ..., count - 1."""
    axes = varying_axes(start)
    return lax.fori_loop(0, count, lambda k, c: vary(advance(k, c), axes), vary(start, axes))


def replace_if(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Return `compute()` if the condition holds, and skip that work if not."""
    axes = varying_axes((condition, otherwise))
    return lax.cond(condition, lambda: vary(compute(), axes), lambda: vary(otherwise, axes))


def update_if(condition: Array, update: Callable[[T], T], value: T) -> T:
    """Return `update(value)` if the condition holds. Unlike a cond, this never copies `value`."""
    carry = while_loop(
        lambda c: c[0], lambda c: (jnp.array(False), update(c[1])), (condition, value)
    )
    return carry[1]
