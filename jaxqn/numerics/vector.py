"""Arithmetic on vectors that are held as one real array or as a dict of real arrays.

Each of these arrays is called a block. Dense methods always get one flat array, and so can use
ordinary operators. Matrix-free methods use the functions here, so that large or sharded blocks can
keep their own shapes.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn.numerics.arrays import is_host, xp

Vector = Any
T = TypeVar("T")
_SHORT = 32  # On a CPU, XLA reduces an array of up to this many entries in one simple loop.


def each(operation: Callable[..., Any], first: Vector, *others: Vector) -> Vector:
    """Apply an operation block by block.

    A single array bypasses `jax.tree.map`, which on the host would cost more than the operation.
    """
    if isinstance(first, dict):
        return jax.tree.map(operation, first, *others)
    return operation(first, *others)


def blocks(v: Vector) -> list[Array]:
    return jax.tree.leaves(v) if isinstance(v, dict) else [v]


def size(v: Vector) -> int:
    return sum(block.size for block in blocks(v))


def dtype(v: Vector) -> jnp.dtype:
    return blocks(v)[0].dtype


def at(array: Array, index: Array) -> Array:
    """Return array[index], for an index known to be in range, without a gather."""
    if is_host():
        return array[index]
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def flat(v: Vector) -> Array:
    """Join the blocks into one one-dimensional array."""
    return xp.concatenate([block.ravel() for block in blocks(v)])


def shaped(entries: Array, like: Vector) -> Vector:
    """Undo `flat`, by splitting `entries` into blocks with the shapes of those in `like`."""
    leaves, structure = jax.tree.flatten(like)
    pieces = xp.split(entries, list(itertools.accumulate(leaf.size for leaf in leaves))[:-1])
    return jax.tree.unflatten(
        structure, [p.reshape(leaf.shape) for p, leaf in zip(pieces, leaves, strict=True)]
    )


def zeros_like(v: T) -> T:
    return jax.tree.map(xp.zeros_like, v)


def scale(factor: ArrayLike, v: Vector) -> Vector:
    return each(lambda block: factor * block, v)


def add_scaled(u: Vector, factor: ArrayLike, v: Vector) -> Vector:
    """Return u + factor * v."""
    return each(lambda a, b: a + factor * b, u, v)


def subtract(u: Vector, v: Vector) -> Vector:
    return each(operator.sub, u, v)


def divide(u: Vector, v: Vector) -> Vector:
    return each(operator.truediv, u, v)


def multiply(u: Vector, v: Vector) -> Vector:
    return each(operator.mul, u, v)


def total(parts: Any) -> Array:
    """Add up equally shaped blocks."""
    return functools.reduce(operator.add, blocks(parts))


def dot(u: Vector, v: Vector) -> Array:
    if is_host():
        return total(each(xp.vdot, u, v))
    # A sum, unlike a matrix product, is computed at full precision on every device.
    return total(each(lambda a, b: xp.sum(a * b), u, v))


def max_abs(v: Vector) -> Array:
    """Return the largest magnitude, or infinity if any entry is NaN."""
    largest = functools.reduce(xp.maximum, [xp.max(xp.abs(b)) for b in blocks(v)])
    # XLA's maximum over a large array can miss a NaN, but the sum in vᵀv cannot.
    return xp.where(xp.isnan(largest if size(v) <= _SHORT else dot(v, v)), xp.inf, largest)


def all_true(flags: Any) -> Array:
    return functools.reduce(operator.and_, map(xp.all, jax.tree.leaves(flags)), xp.array(True))


def any_true(flags: Vector) -> Array:
    return functools.reduce(operator.or_, map(xp.any, blocks(flags)))


def first_true(flags: Vector) -> Vector:
    """Clear every flag except the first one that is set."""
    numbers = indices(flags)
    beyond_the_end = xp.uint32(2**32 - 1)
    firsts = each(lambda flag, i: xp.min(xp.where(flag, i, beyond_the_end)), flags, numbers)
    first = functools.reduce(xp.minimum, blocks(firsts))
    return each(lambda i: i == first, numbers)


def running_count(flags: Array) -> Array:
    """Count the set flags up to each position. Unlike `cumsum`, this needs no separate kernel."""
    position = xp.arange(len(flags))
    return xp.sum(flags & (position <= position[:, None]), axis=1)


def equal(u: Vector, v: Vector) -> Array:
    return all_true(each(operator.eq, u, v))


def all_finite(tree: Any) -> Array:
    # On a CPU, XLA sums a long array several times as fast as it reduces booleans. The sum of 0·v
    # is finite exactly when every entry of v is.
    def flags(block: Array) -> Array:
        return xp.isfinite(block if is_host() or block.size <= _SHORT else xp.sum(0 * block))

    return all_true(jax.tree.map(flags, tree))


def finite_or_zero(tree: T) -> T:
    return jax.tree.map(lambda block: xp.where(xp.isfinite(block), block, 0), tree)


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """Choose between two pytrees by one scalar condition."""
    if is_host():
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else xp.where(condition, a, b), if_true, if_false)


def indices(like: Vector) -> Vector:
    """Number the entries from 0, in arrays that are shaped and sharded as `like`."""
    leaves, structure = jax.tree.flatten(like)
    numbered, start = [], 0
    for block in leaves:
        index, stride = xp.full_like(block, start, dtype=xp.uint32), 1
        for axis in reversed(range(block.ndim)):
            along = [length if k == axis else 1 for k, length in enumerate(block.shape)]
            index += xp.arange(along[axis], dtype=xp.uint32).reshape(along) * xp.uint32(stride)
            stride *= block.shape[axis]
        numbered.append(index)
        start += block.size
    return jax.tree.unflatten(structure, numbered)


def unit(index: ArrayLike, like: Vector) -> Vector:
    """Return the coordinate vector with a one at `index`."""
    return jax.tree.map(lambda i: (i == xp.uint32(index)).astype(dtype(like)), indices(like))


def uniform(seed: ArrayLike, like: Vector) -> Vector:
    """Return a vector of reproducible pseudo-random entries in [0, 1).

    Each entry is a hash of its index, which compiles far faster than a random number generator.
    """

    def entry(index: Array) -> Array:
        bits = index + (xp.uint32(seed) + 1) * xp.uint32(0x9E3779B9)
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):
            bits = (bits ^ (bits >> 15)) * xp.uint32(multiplier)
        return (bits >> 8).astype(dtype(like)) / 2**24

    return each(entry, indices(like))


def random_entries(seed: ArrayLike, like: Vector) -> Vector:
    """Return reproducible pseudo-random entries of either sign, with magnitudes from ½ to 1½."""
    return each(lambda u: xp.where(u < 0.5, 2 * u - 1.5, 2 * u - 0.5), uniform(seed, like))
