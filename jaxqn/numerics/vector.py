"""Arithmetic on vectors held as one real array or as a dict of real arrays.

Dense methods always get one flat array and use plain operators. Matrix-free
methods use these functions, so large or sharded blocks keep their own shape.
"""

import functools
import operator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

Vector = Any
T = TypeVar("T")


def size(v: Vector) -> int:
    return sum(block.size for block in jax.tree.leaves(v))


def dtype(v: Vector) -> jnp.dtype:
    return jax.tree.leaves(v)[0].dtype


def at(array: Array, index: Array) -> Array:
    """Return array[index], for an index known to be in range, without a gather."""
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def zeros_like(v: T) -> T:
    return jax.tree.map(jnp.zeros_like, v)


def scale(factor: ArrayLike, v: Vector) -> Vector:
    return jax.tree.map(lambda block: factor * block, v)


def add_scaled(u: Vector, factor: ArrayLike, v: Vector) -> Vector:
    """Return u + factor * v."""
    return jax.tree.map(lambda a, b: a + factor * b, u, v)


def subtract(u: Vector, v: Vector) -> Vector:
    return jax.tree.map(operator.sub, u, v)


def divide(u: Vector, v: Vector) -> Vector:
    return jax.tree.map(operator.truediv, u, v)


def multiply(u: Vector, v: Vector) -> Vector:
    return jax.tree.map(operator.mul, u, v)


def total(blocks: Any) -> Array:
    """Add up the leaves of a pytree of equally shaped arrays."""
    return functools.reduce(operator.add, jax.tree.leaves(blocks))


def dot(u: Vector, v: Vector) -> Array:
    # A sum, unlike a matrix product, is at full precision on every device.
    return total(jax.tree.map(lambda a, b: jnp.sum(a * b), u, v))


def max_abs(v: Vector) -> Array:
    """Return the largest magnitude, or infinity if any entry is NaN."""
    peak = functools.reduce(jnp.maximum, [jnp.max(jnp.abs(b)) for b in jax.tree.leaves(v)])
    # XLA's maximum over a large array can skip a NaN; a sum cannot.
    return jnp.where(jnp.isnan(dot(v, v)), jnp.inf, peak)


def all_true(flags: Any) -> Array:
    return functools.reduce(operator.and_, map(jnp.all, jax.tree.leaves(flags)), jnp.array(True))


def all_finite(tree: Any) -> Array:
    return all_true(jax.tree.map(jnp.isfinite, tree))


def finite_or_zero(tree: T) -> T:
    return jax.tree.map(lambda block: jnp.where(jnp.isfinite(block), block, 0), tree)


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """Choose between two pytrees by one scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def indices(like: Vector) -> Vector:
    """Number the entries from 0, in arrays shaped and sharded as `like`."""
    blocks, structure = jax.tree.flatten(like)
    numbered, start = [], 0
    for block in blocks:
        index, stride = jnp.full_like(block, start, dtype=jnp.uint32), 1
        for axis in reversed(range(block.ndim)):
            index += jax.lax.broadcasted_iota(jnp.uint32, block.shape, axis) * jnp.uint32(stride)
            stride *= block.shape[axis]
        numbered.append(index)
        start += block.size
    return jax.tree.unflatten(structure, numbered)


def unit(index: ArrayLike, like: Vector) -> Vector:
    """Return the coordinate vector with a one at `index`."""
    return jax.tree.map(lambda i: (i == jnp.uint32(index)).astype(dtype(like)), indices(like))


def random_entries(seed: ArrayLike, like: Vector) -> Vector:
    """Return reproducible entries of size ½ to 1½; a hash compiles far faster than a PRNG."""

    def entry(index: Array) -> Array:
        bits = index + (jnp.uint32(seed) + 1) * jnp.uint32(0x9E3779B9)
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):
            bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
        centred = (bits >> 8).astype(dtype(like)) / 2**23 - 1
        return centred + jnp.where(centred < 0, -0.5, 0.5)

    return jax.tree.map(entry, indices(like))
