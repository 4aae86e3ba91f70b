"""Dense linear algebra: products, triangular factors and scaling."""

import functools
import operator
from typing import Any

import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jax import Array, lax

from jaxqn.numerics import loops, sharding, vector
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.vector import at

# Up to this many unknowns, compiled arithmetic beats the fixed cost of a LAPACK call.
SMALL = 8
LARGEST_IN_A_KERNEL = 32  # the side of a matrix that can share one with the code around it
_LARGEST_COPIED = 64  # and of one for which NumPy's temporaries cost less than a call to BLAS
# OpenBLAS gives a larger product to threads that then spin. SciPy's would fight NumPy's and XLA's
# for the cores, which makes an iteration on 1,800 variables two to eight times as slow.
_LARGEST_ON_ONE_THREAD = 2**18


def matmul(a: Array, b: Array) -> Array:
    """Multiply at full precision; accelerators otherwise round the factors to 10 bits or fewer."""
    if is_host() or max(*a.shape, *b.shape) > SMALL:
        return xp.matmul(a, b, precision=lax.Precision.HIGHEST)
    return xp.sum(a * b, axis=-1) if b.ndim == 1 else xp.sum(a[..., None] * b, axis=-2)


def row_products(matrix: Array, v: Array) -> Array:
    # A matrix product is the faster, but a sum's pairwise order keeps long rows accurate.
    if len(v) <= 1024 and not sharding.is_split(matrix):
        return matmul(matrix, v)
    return xp.sum(matrix * v, axis=1)


def _update_by_blas(matrix: Any, factor: Any, left: Any, right: Any) -> Array:
    """Return factor·matrix + leftᵀ·right, in place if the matrix allows."""
    matrix = np.require(matrix, requirements=["C", "W"])
    multiply = scipy.linalg.get_blas_funcs("gemm", (matrix,))
    height = max(_LARGEST_ON_ONE_THREAD // right.size, 1)
    for first in range(0, len(matrix), height):
        rows = slice(first, first + height)
        block = multiply(1, right.T, left[:, rows].T, factor, matrix[rows].T, 0, 1, True)
        matrix[rows] = block.T  # free, since it is the same memory
    return matrix


def plus_outer_products(matrix: Array, factor: Any, terms: list[tuple[Any, Array, Array]]) -> Array:
    """Return factor·matrix + Σ weight·abᵀ. The old matrix must not be used again."""
    if is_host() and len(matrix) > _LARGEST_COPIED:
        left = np.stack([weight * a for weight, a, _ in terms])
        return _update_by_blas(matrix, factor, left, np.stack([b for *_, b in terms]))
    products = (weight * xp.outer(a, b) for weight, a, b in terms)
    return factor * matrix + functools.reduce(operator.add, products)


def scaled_or_diagonal(matrix: Array, factor: Any, is_replaced: Array, entries: Any) -> Array:
    """Return factor·matrix, or else the matrix with these `entries` on its diagonal.

    Every step reads the old matrix, or XLA would move it out of a branch and always compute it.
    """
    scaled, on_diagonal = xp.where(is_replaced, 0, factor * matrix), xp.eye(len(matrix), dtype=bool)
    return xp.where(on_diagonal, xp.where(is_replaced, entries, scaled), scaled)


def solve_triangular(upper: Array, rhs: Array, transposed: bool = False) -> Array:
    if is_host():
        solve = scipy.linalg.get_lapack_funcs("trtrs", (upper,))
        x, singular = solve(upper, rhs, trans=transposed)
        return x * xp.nan if singular else x
    return jax.scipy.linalg.solve_triangular(upper, rhs, trans=int(transposed))


def diagonal(matrix: Array) -> Array:
    if is_host() or len(matrix) > LARGEST_IN_A_KERNEL:
        return xp.diagonal(matrix)
    return xp.sum(xp.where(xp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def positive_or(value: Array, fallback: Array | float) -> Array:
    """Return `value` where it is positive and finite, else `fallback`."""
    return xp.where((value > 0) & (value < xp.inf), value, fallback)


def norm(array: Array, axis: int = 0) -> Array:
    """Return Euclidean lengths along the first or last axis, with no overflow or underflow."""
    peak = positive_or(xp.max(xp.abs(array), axis=axis), 1)
    return peak * xp.sqrt(xp.sum((array / xp.expand_dims(peak, axis)) ** 2, axis=axis))


def equilibrate(matrix: Array, fallback: Array, least: Array | float = 0) -> Array:
    """Return scales d for which matrix / (d dᵀ) has entries of at most 1.

    For a positive definite matrix d is the root of the diagonal, so the scaled
    matrix does not depend on the units of the variables. A diagonal counts as at `least`.
    """
    root = xp.sqrt(xp.maximum(positive_or(xp.abs(diagonal(matrix)), fallback), least))
    largest = xp.max(xp.abs(matrix / root / root[:, None]), axis=1)
    return root * xp.sqrt(xp.maximum(largest, 1))


def invert(matrix: Array) -> Array:
    """Invert by QR. LU's pivoting needs a gather, which a sharded batch cannot do."""
    orthogonal, upper = xp.linalg.qr(matrix)
    return solve_triangular(upper, orthogonal.T)


def solve_shifted(matrix: Array, rhs: Array, shift: Array, least: float) -> tuple[Array, Array]:
    """Solve (matrix + τI) x = rhs for the first τ ≥ shift that is definite; return x and τ.

    τ grows fourfold from `least` until the Cholesky factorisation succeeds.
    """

    def factor(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tau = carry[2]
        lower = xp.linalg.cholesky(matrix + tau * xp.eye(len(rhs), dtype=rhs.dtype))
        return lower, tau, xp.maximum(4 * tau, least)

    def indefinite(carry: tuple[Array, Array, Array]) -> Array:
        return ~xp.all(diagonal(carry[0]) > 0) & xp.isfinite(carry[2])

    lower, tau, _ = loops.while_loop(indefinite, factor, (xp.zeros_like(matrix), shift, shift))
    return _solve_factored(lower, rhs), tau


def _solve_factored(lower: Array, rhs: Array) -> Array:
    return solve_triangular(lower.T, solve_triangular(lower.T, rhs, transposed=True))


def solve_definite(matrix: Array, rhs: Array) -> Array:
    """Return NaN if the matrix is not positive definite."""
    return _solve_factored(xp.linalg.cholesky(matrix), rhs)


def solve_upper(upper: Array, rhs: Array) -> Array:
    """Back-substitute, giving 0 for the unknown of a zero row."""
    n = len(rhs)
    identity = xp.eye(n, dtype=bool)
    pivots = diagonal(upper)
    if n > SMALL or is_host():
        regular = xp.where(identity & (pivots == 0), 1, upper)
        return solve_triangular(regular, xp.where(pivots == 0, 0, rhs))
    inverse = vector.finite_or_zero(1 / pivots)

    def substitute(k: Array, x: Array) -> Array:
        return xp.where(xp.arange(n) == n - 1 - k, (rhs - matmul(upper, x)) * inverse, x)

    return loops.repeat(n, substitute, xp.zeros_like(rhs), cheap=True)


def invert_upper(upper: Array) -> Array:
    """Invert a regular upper triangular matrix."""
    identity = xp.eye(len(upper), dtype=upper.dtype)
    if is_host() or len(upper) > SMALL:
        return solve_triangular(upper, identity)
    n, reciprocals = len(upper), 1 / diagonal(upper)[:, None]

    def substitute(k: Array, inverse: Array) -> Array:
        solved = (identity - matmul(upper, inverse)) * reciprocals
        return xp.where(xp.arange(n)[:, None] == n - 1 - k, solved, inverse)

    return loops.repeat(n, substitute, xp.zeros_like(upper), cheap=True)


def solve_normal(upper: Array, rhs: Array) -> Array:
    """Solve RᵀR x = rhs."""
    # Reversing both axes of Rᵀ makes it upper triangular again.
    return solve_upper(upper, solve_upper(upper.T[::-1, ::-1], rhs[::-1])[::-1])


def substitute_cyclic(
    matrix: Array, reciprocals: Array, rhs: Array, first: Array, step: int
) -> Array:
    """Solve a system that is triangular in the order first, first + step, ... modulo its size.

    `reciprocals` are those of the diagonal; where one is 0, so is the unknown.
    """
    n = len(rhs)
    if is_host():
        order = (first + step * xp.arange(n)) % n
        lower: Any = (matrix * reciprocals[:, None])[order][:, order]
        lower.flat[:: n + 1] = 1
        return solve_triangular(lower.T, (rhs * reciprocals)[order], True)[order.argsort()]
    if loops.avoids_branches():  # One triangular solve takes the place of n small kernels.
        places = xp.arange(n)
        in_order = (((first + step * places) % n)[:, None] == places).astype(rhs.dtype)
        lower = matmul(
            matmul(in_order, vector.finite_or_zero(matrix * reciprocals[:, None])), in_order.T
        )
        found = jax.scipy.linalg.solve_triangular(
            lower, matmul(in_order, rhs * reciprocals), lower=True, unit_diagonal=True
        )
        return matmul(found, in_order)

    def eliminate(k: Array, x: Array) -> Array:
        i = (first + n + step * k) % n
        unknown = at(reciprocals, i) * (at(rhs, i) - vector.dot(at(matrix, i), x))
        return xp.where(xp.arange(n) == i, unknown, x)

    return loops.repeat(n, eliminate, xp.zeros_like(rhs))
