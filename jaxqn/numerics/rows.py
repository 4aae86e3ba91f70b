"""Store several vectors as the rows of a stack, as L-BFGS does with its latest steps.

A vector consists of one or more blocks (see `vector.py`). In a stack, each block gains a leading
axis that numbers the rows, and keeps its sharding along the other axes.
"""

from typing import Any

import jax
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxqn.numerics import lockstep, vector
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.sharding import is_split
from jaxqn.numerics.vector import Vector

# In a batch, a write must leave the stacks of inactive members unchanged. Up to this many entries,
# it is cheaper to select between the old and the new stack than to read the old row back.
_LARGEST_SELECTED = 128


def zeros(count: int, like: Vector) -> Any:
    """Return a stack of `count` zero vectors, each shaped and sharded as `like`."""

    def stack(block: Array) -> Array:
        if is_host():
            return xp.zeros((count, *block.shape), block.dtype)
        sharding = None if isinstance(block, jax.core.Tracer) else block.sharding
        if isinstance(sharding, NamedSharding):
            stacked = sharding.update(spec=PartitionSpec(None, *sharding.spec))
            return xp.zeros((count, *block.shape), block.dtype, device=stacked)
        return lax.broadcast(xp.zeros_like(block), (count,))

    return jax.tree.map(stack, like)


def write(stack: Any, index: Array, v: Vector) -> Any:
    """Overwrite one row in place. The old stack must not be used again."""

    def put(rows: Any, block: Array) -> Array:
        if is_host():
            rows[index] = block
            return rows
        is_small = isinstance(rows.size, int) and rows.size <= _LARGEST_SELECTED
        is_active = None if is_small else lockstep.active()
        if is_active is not None:
            block = xp.where(is_active, block, vector.at(rows, index))
        new = lax.dynamic_update_index_in_dim(rows, block, index, 0, allow_negative_indices=False)
        if is_active is not None:
            lockstep.note_write(new, rows)
        return new

    return jax.tree.map(put, stack, v)


def dot(stack: Any, v: Vector) -> Array:
    """Return the inner product of every row with v."""

    def contract(rows: Array, block: Array) -> Array:
        if is_host():
            return rows.reshape(len(rows), -1) @ block.ravel()
        replicated = jax.typeof(block).sharding.update(spec=PartitionSpec())
        return xp.tensordot(
            rows,
            block,
            block.ndim,
            precision=lax.Precision.HIGHEST,
            out_sharding=replicated if is_split(block) else None,
        )

    return vector.total(jax.tree.map(contract, stack, v))


def combine(coefficients: Array, stack: Any) -> Vector:
    """Return the sum of the rows, weighted by `coefficients`."""

    def weigh(rows: Array) -> Array:
        if is_host():
            return (coefficients @ rows.reshape(len(rows), -1)).reshape(rows.shape[1:])
        return xp.tensordot(coefficients, rows, 1, precision=lax.Precision.HIGHEST)

    return vector.each(weigh, stack)
