"""The point of least norm in a convex hull, by Wolfe's method."""

from jax import Array

from jaxqn.numerics import linalg, loops
from jaxqn.numerics.arrays import xp


def _affine_minimum(gram: Array, support: Array) -> Array:
    """Return weights that sum to 1 and give the least norm, of any sign, on the support."""
    # Adding a constant to every entry changes no minimiser, and makes the matrix definite.
    matrix = xp.where(
        support & support[:, None], gram + xp.max(gram), xp.eye(len(gram), dtype=gram.dtype)
    )
    eps = float(xp.finfo(gram.dtype).eps)
    weights, _ = linalg.solve_shifted(matrix, support.astype(gram.dtype), 0 * gram[0, 0], eps)
    return weights / xp.sum(weights)


def with_new_corner(gram: Array, weights: Array, is_new: Array) -> Array:
    """Update the weights of the nearest point for one more corner; `gram` has their products."""

    def drop_a_corner(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights, support, _ = carry
        target = _affine_minimum(gram, support)
        # Go towards the target until some weight reaches zero.
        room = xp.where(support & (target < 0), weights / (weights - target), 1)
        share = xp.min(room)
        support = support & ~((room == share) & (share < 1))
        weights = xp.where(support, weights + share * (target - weights), 0)
        return weights, support, ~(share < 1)

    start = (weights, (weights > 0) | is_new, xp.array(False))
    return loops.while_loop(lambda carry: ~carry[2], drop_a_corner, start)[0]
