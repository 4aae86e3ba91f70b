"""A Jacobian that is computed in chunks of rows, so that it need never be whole in memory."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.tracing.traced import Traced


@pytree_dataclass
class JacobianRows:
    """The chunks all have the same size, so some of their rows may be repeats."""

    function: Traced  # It maps the pair of x and a chunk's number to that chunk's rows.
    # Entry (k, i) is the residual to which row i of chunk k belongs. For a repeated row it is the
    # number of residuals, which is one past the last.
    positions: Any

    def chunk(self, x: Array, number: Array) -> Array:
        return self.function([x, jnp.asarray(number, x.dtype)])[0]

    def whole(self, x: Array, residual_count: int) -> Array:
        """Return all of J, with its rows in the order of the residuals."""
        chunks = jax.lax.map(lambda k: self.chunk(x, k), jnp.arange(len(self.positions)))
        return in_residual_order(chunks.reshape(-1, len(x)), self.positions, residual_count)


def in_chunk_order(entries: Array, positions: Array) -> Array:
    """Spread one entry for each residual over the rows of the chunks. A repeated row gets 0."""
    return xp.concatenate([entries, xp.zeros_like(entries[:1])])[positions]


def in_residual_order(rows: Array, positions: Array, residual_count: int) -> Array:
    """Undo `in_chunk_order`, for an array whose first axis runs over the rows of all the chunks."""
    return rows[xp.argsort(xp.ravel(positions))[:residual_count]]
