"""The low-rank corrections from which the quasi-Newton updates in `methods/` are built.

Each takes O(n²) operations and keeps a symmetric matrix exactly symmetric.
"""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxqn.numerics.arrays import xp
from jaxqn.numerics.linalg import plus_outer_products
from jaxqn.numerics.vector import dot


def least_change_update(matrix: Array, error: Array, c: Array, y: Array) -> Array:
    """Add the smallest symmetric matrix E with Ey = error, in a norm that is weighted by c.

        E = (error cᵀ + c errorᵀ) / cᵀy − (errorᵀy) ccᵀ / (cᵀy)²

    It is computed as E = ucᵀ + cuᵀ, after scaling c so that cᵀy = 1.
    """
    c = c / dot(c, y)
    u = error - dot(error, y) / 2 * c
    return plus_outer_products(matrix, 1, [(1, u, c), (1, c, u)])


def rank_one_term(u: Array, denominator: Array, weight: ArrayLike = 1) -> tuple[Any, Array, Array]:
    """Return the term weight·uuᵀ/denominator, scaling first so that float32 does not underflow."""
    w = u / xp.sqrt(xp.abs(denominator))
    return weight * xp.sign(denominator), w, w


def broyden_class_update(
    inverse: Array, s: Array, y: Array, hy: Array, weight: ArrayLike, tau: ArrayLike = 1.0
) -> Array:
    """Update H by a member of the scaled Broyden class, given the product `hy` = Hy.

        H⁺ = [H − Hy yᵀH / yᵀHy + weight (yᵀHy) vvᵀ] / τ + ssᵀ / sᵀy,   v = s / sᵀy − Hy / yᵀHy

    With τ = 1, a weight of 0 gives DFP and a weight of 1 gives BFGS.
    """
    sy, yhy = dot(s, y), dot(y, hy)
    scaled_v = s * (yhy / sy) - hy
    terms = [rank_one_term(hy, yhy, -1 / tau), rank_one_term(scaled_v, yhy, weight / tau)]
    return plus_outer_products(inverse, 1 / tau, [*terms, rank_one_term(s, sy)])
