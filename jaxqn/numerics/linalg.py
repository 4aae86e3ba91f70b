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

# Up to this many unknowns, compiled array arithmetic takes less than the overhead of calling
# LAPACK.
SMALL = 8
# A matrix with up to this many rows can be handled in one kernel with the code around it.
LARGEST_IN_A_KERNEL = 32
# Up to this many rows, NumPy's temporary copies of a matrix cost less than a call to BLAS.
_LARGEST_COPIED = 64
# OpenBLAS divides a product of more multiplications than this among threads, which busy-wait
# afterwards. SciPy's threads would then compete for the cores with those of NumPy and XLA, which
# makes an iteration on 1,800 variables two to eight times as slow.
_LARGEST_ON_ONE_THREAD = 2**18


def matmul(a: Array, b: Array) -> Array:
    """Multiply at full precision. Accelerators otherwise round the factors to 10 bits or fewer."""
    if is_host() or max(*a.shape, *b.shape) > SMALL:
        return xp.matmul(a, b, precision=lax.Precision.HIGHEST)
    return xp.sum(a * b, axis=-1) if b.ndim == 1 else xp.sum(a[..., None] * b, axis=-2)


def row_products(matrix: Array, v: Array) -> Array:
    """Return the inner product of each row of the matrix with v."""
    # A matrix product is faster, but a sum adds pairwise and so is more accurate for long rows.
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
        matrix[rows] = block.T  # This costs nothing, since both sides are the same memory.
    return matrix


def plus_outer_products(matrix: Array, factor: Any, terms: list[tuple[Any, Array, Array]]) -> Array:
    """Return factor·matrix + Σ weight·abᵀ, for `terms` of the form (weight, a, b).

    The old matrix may be overwritten, and must not be used again.
    """
    if is_host() and len(matrix) > _LARGEST_COPIED:
        left = np.stack([weight * a for weight, a, _ in terms])
        return _update_by_blas(matrix, factor, left, np.stack([b for *_, b in terms]))
    products = (weight * xp.outer(a, b) for weight, a, b in terms)
    return factor * matrix + functools.reduce(operator.add, products)


def scaled_or_diagonal(matrix: Array, factor: Any, is_replaced: Array, entries: Any) -> Array:
    """Return the diagonal matrix of `entries` if `is_replaced`, and factor·matrix if not.

    Every operation here depends on the old matrix. XLA would move one that did not out of the
    enclosing branch, and so compute it even when the branch is skipped.
    """
    scaled, on_diagonal = xp.where(is_replaced, 0, factor * matrix), xp.eye(len(matrix), dtype=bool)
    return xp.where(on_diagonal, xp.where(is_replaced, entries, scaled), scaled)


def solve_triangular(upper: Array, rhs: Array, transposed: bool = False) -> Array:
    """Solve Rx = rhs for an upper triangular R, or Rᵀx = rhs if `transposed`."""
    if is_host():
        solve = scipy.linalg.get_lapack_funcs("trtrs", (upper,))
        x, singular = solve(upper, rhs, trans=transposed)
        return x * xp.nan if singular else x
    return jax.scipy.linalg.solve_triangular(upper, rhs, trans=int(transposed))


def diagonal(matrix: Array) -> Array:
    """Return the diagonal. That of a small matrix is a masked sum, which can share a kernel."""
    if is_host() or len(matrix) > LARGEST_IN_A_KERNEL:
        return xp.diagonal(matrix)
    return xp.sum(xp.where(xp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def positive_or(value: Array, fallback: Array | float) -> Array:
    """Return `value` where it is positive and finite, else `fallback`."""
    return xp.where((value > 0) & (value < xp.inf), value, fallback)


def norm(array: Array, axis: int = 0) -> Array:
    """Return Euclidean lengths along the first or last axis, with no overflow or underflow."""
    largest = positive_or(xp.max(xp.abs(array), axis=axis), 1)
    return largest * xp.sqrt(xp.sum((array / xp.expand_dims(largest, axis)) ** 2, axis=axis))


def equilibrate(matrix: Array, fallback: Array, least_diagonal: Array | float = 0) -> Array:
    """Return scales d for which the entries of matrix / (d dᵀ) have magnitudes of at most 1.

    For a positive definite matrix, d is the square root of the diagonal, so the scaled matrix does
    not depend on the units of the variables. A diagonal entry that is zero or not finite is
    replaced by `fallback`, and one of magnitude below `least_diagonal` is raised to that.
    """
    root = xp.sqrt(xp.maximum(positive_or(xp.abs(diagonal(matrix)), fallback), least_diagonal))
    largest = xp.max(xp.abs(matrix / root / root[:, None]), axis=1)
    return root * xp.sqrt(xp.maximum(largest, 1))


def invert(matrix: Array) -> Array:
    """Invert by QR, since the pivoting of LU needs a gather, which a sharded batch cannot do."""
    orthogonal, upper = xp.linalg.qr(matrix)
    return solve_triangular(upper, orthogonal.T)


def factor_shifted(matrix: Array, shift: Array, least_shift: Any) -> tuple[Array, Array]:
    """Return the Cholesky factor of matrix + τI for a τ that makes it positive definite, and τ.

    The first trial is τ = `shift`. Each time that the Cholesky factorisation fails, τ is multiplied
    by four and raised to at least `least_shift`.
    """

    def factor(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tau = carry[2]
        lower = xp.linalg.cholesky(matrix + tau * xp.eye(len(matrix), dtype=matrix.dtype))
        return lower, tau, xp.maximum(4 * tau, least_shift)

    def indefinite(carry: tuple[Array, Array, Array]) -> Array:
        return ~xp.all(diagonal(carry[0]) > 0) & xp.isfinite(carry[2])

    lower, tau, _ = loops.while_loop(indefinite, factor, (xp.zeros_like(matrix), shift, shift))
    return lower, tau


def solve_shifted(
    matrix: Array, rhs: Array, shift: Array, least_shift: float
) -> tuple[Array, Array]:
    """Solve (matrix + τI) x = rhs with the τ of `factor_shifted`. Return x and τ."""
    lower, tau = factor_shifted(matrix, shift, least_shift)
    return solve_factored(lower, rhs), tau


def solve_factored(lower: Array, rhs: Array) -> Array:
    """Solve LLᵀx = rhs, given the Cholesky factor L."""
    return solve_triangular(lower.T, solve_triangular(lower.T, rhs, transposed=True))


def solve_definite(matrix: Array, rhs: Array) -> Array:
    """Solve by Cholesky factorisation. The result is NaN unless the matrix is positive definite."""
    return solve_factored(xp.linalg.cholesky(matrix), rhs)


def solve_upper(upper: Array, rhs: Array) -> Array:
    """Solve Rx = rhs by back substitution. An unknown whose row of R is zero is set to 0."""
    n = len(rhs)
    identity = xp.eye(n, dtype=bool)
    pivots = diagonal(upper)
    if n > SMALL or is_host():
        nonsingular = xp.where(identity & (pivots == 0), 1, upper)
        return solve_triangular(nonsingular, xp.where(pivots == 0, 0, rhs))
    reciprocals = vector.finite_or_zero(1 / pivots)

    def substitute(k: Array, x: Array) -> Array:
        return xp.where(xp.arange(n) == n - 1 - k, (rhs - matmul(upper, x)) * reciprocals, x)

    return loops.repeat(n, substitute, xp.zeros_like(rhs), cheap=True)


def invert_upper(upper: Array) -> Array:
    """Invert a nonsingular upper triangular matrix."""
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
    """Solve a system that becomes lower triangular when its rows and columns are reordered.

    The order is first, first + step, first + 2·step and so on, modulo the size, as in the circular
    buffer of L-BFGS. `reciprocals` holds the reciprocals of the diagonal entries. Where one of them
    is 0, the unknown is set to 0.
    """
    n = len(rhs)
    if is_host():
        order = (first + step * xp.arange(n)) % n
        lower: Any = (matrix * reciprocals[:, None])[order][:, order]
        lower.flat[:: n + 1] = 1
        return solve_triangular(lower.T, (rhs * reciprocals)[order], True)[order.argsort()]
    if loops.avoids_branches():  # One triangular solve takes the place of n small kernels.
        places = xp.arange(n)
        permutation = (((first + step * places) % n)[:, None] == places).astype(rhs.dtype)
        lower = matmul(
            matmul(permutation, vector.finite_or_zero(matrix * reciprocals[:, None])), permutation.T
        )
        found = jax.scipy.linalg.solve_triangular(
            lower, matmul(permutation, rhs * reciprocals), lower=True, unit_diagonal=True
        )
        return matmul(found, permutation)

    def eliminate(k: Array, x: Array) -> Array:
        i = (first + n + step * k) % n
        unknown = at(reciprocals, i) * (at(rhs, i) - vector.dot(at(matrix, i), x))
        return xp.where(xp.arange(n) == i, unknown, x)

    return loops.repeat(n, eliminate, xp.zeros_like(rhs))
