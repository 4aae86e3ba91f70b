"""Find the point of least norm in the convex hull of some vertices, by Wolfe's method.

The point is held as weights w ≥ 0 that sum to 1. Its squared norm is wᵀGw, where the Gram matrix G
holds the inner products of the vertices. The support is the set of vertices that may have a nonzero
weight.
"""

from jax import Array

from jaxqn.numerics import linalg, loops
from jaxqn.numerics.arrays import xp


def _affine_minimum(gram: Array, support: Array) -> Array:
    """Return the weights on the support that minimise wᵀGw and sum to 1. They may be negative."""
    # Since the weights sum to 1, adding a constant to every entry of G does not change the
    # minimiser. It does make the matrix positive definite.
    matrix = xp.where(
        support & support[:, None], gram + xp.max(gram), xp.eye(len(gram), dtype=gram.dtype)
    )
    eps = float(xp.finfo(gram.dtype).eps)
    weights, _ = linalg.solve_shifted(matrix, support.astype(gram.dtype), 0 * gram[0, 0], eps)
    return weights / xp.sum(weights)


def with_new_vertex(gram: Array, weights: Array, is_new: Array) -> Array:
    """Return the weights of the point of least norm after the vertex `is_new` has been added."""

    def drop_a_vertex(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights, support, _ = carry
        target = _affine_minimum(gram, support)
        # The weights move towards the target until one reaches zero. That vertex leaves the
        # support.
        step_limits = xp.where(support & (target < 0), weights / (weights - target), 1)
        step = xp.min(step_limits)
        support = support & ~((step_limits == step) & (step < 1))
        weights = xp.where(support, weights + step * (target - weights), 0)
        return weights, support, ~(step < 1)

    start = (weights, (weights > 0) | is_new, xp.array(False))
    return loops.while_loop(lambda carry: ~carry[2], drop_a_vertex, start)[0]
