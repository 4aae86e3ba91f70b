"""A stack of vectors: each block gains a leading axis and keeps its sharding."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxqn.numerics import vector
from jaxqn.numerics.sharding import is_split
from jaxqn.numerics.vector import Vector


def zeros(count: int, like: Vector) -> Any:
    def stack(block: Array) -> Array:
        sharding = None if isinstance(block, jax.core.Tracer) else block.sharding
        if isinstance(sharding, NamedSharding):
            stacked = sharding.update(spec=PartitionSpec(None, *sharding.spec))
            return jnp.zeros((count, *block.shape), block.dtype, device=stacked)
        return lax.broadcast(jnp.zeros_like(block), (count,))

    return jax.tree.map(stack, like)


def write(stack: Any, index: Array, v: Vector) -> Any:
    """Overwrite one row, in place when compiled."""
    return jax.tree.map(
        lambda rows, block: lax.dynamic_update_index_in_dim(
            rows, block, index, 0, allow_negative_indices=False
        ),
        stack,
        v,
    )


def dot(stack: Any, v: Vector) -> Array:
    """Return the inner product of every row with v."""

    def contract(rows: Array, block: Array) -> Array:
        whole = jax.typeof(block).sharding.update(spec=PartitionSpec())
        return jnp.tensordot(
            rows,
            block,
            block.ndim,
            precision=lax.Precision.HIGHEST,
            out_sharding=whole if is_split(block) else None,
        )

    return vector.total(jax.tree.map(contract, stack, v))


def combine(coefficients: Array, stack: Any) -> Vector:
    """Return the sum of the rows, weighted by `coefficients`."""
    return jax.tree.map(
        lambda rows: jnp.tensordot(coefficients, rows, 1, precision=lax.Precision.HIGHEST), stack
    )
