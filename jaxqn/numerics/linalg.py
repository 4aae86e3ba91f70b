"""Dense linear algebra: products, triangular factors and scaling."""

from typing import Any

import jax.scipy.linalg
import scipy.linalg
from jax import Array, lax

from jaxqn.numerics import loops, rows, sharding, vector
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.vector import at

# Up to this many unknowns, compiled arithmetic beats the fixed cost of a LAPACK call.
SMALL = 8


def matmul(a: Array, b: Array) -> Array:
    """Multiply at full precision; accelerators otherwise round the factors to 10 bits or fewer."""
    if a.ndim == b.ndim == 2 and not is_host() and max(*a.shape, *b.shape) <= SMALL:
        return xp.sum(a[:, :, None] * b[None], axis=1)
    return xp.matmul(a, b, precision=lax.Precision.HIGHEST)


def solve_triangular(upper: Array, rhs: Array, transposed: bool = False) -> Array:
    if is_host():
        solve = scipy.linalg.get_lapack_funcs("trtrs", (upper,))
        x, singular = solve(upper, rhs, trans=transposed)
        return x * xp.nan if singular else x
    return jax.scipy.linalg.solve_triangular(upper, rhs, trans=int(transposed))


def diagonal(matrix: Array) -> Array:
    if is_host() or len(matrix) > SMALL:
        return xp.diagonal(matrix)
    return xp.sum(xp.where(xp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def positive_or(value: Array, fallback: Array | float) -> Array:
    """Return `value` where it is positive and finite, else `fallback`."""
    return xp.where((value > 0) & (value < xp.inf), value, fallback)


def norm(array: Array, axis: int = 0) -> Array:
    """Return Euclidean lengths along the first or last axis, with no overflow or underflow."""
    peak = positive_or(xp.max(xp.abs(array), axis=axis), 1)
    return peak * xp.sqrt(xp.sum((array / xp.expand_dims(peak, axis)) ** 2, axis=axis))


def equilibrate(matrix: Array, fallback: Array) -> Array:
    """Return scales d for which matrix / (d dᵀ) has entries of at most 1.

    For a positive definite matrix d is the root of the diagonal, so the scaled
    matrix does not depend on the units of the variables.
    """
    root = xp.sqrt(positive_or(xp.abs(diagonal(matrix)), fallback))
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
        return ~xp.all(xp.diagonal(carry[0]) > 0) & xp.isfinite(carry[2])

    lower, tau, _ = loops.while_loop(indefinite, factor, (xp.zeros_like(matrix), shift, shift))
    return _solve_factored(lower, rhs), tau


def _solve_factored(lower: Array, rhs: Array) -> Array:
    return solve_triangular(lower.T, solve_triangular(lower.T, rhs, transposed=True))


def solve_definite(matrix: Array, rhs: Array) -> Array:
    """Return NaN if the matrix is not positive definite."""
    return _solve_factored(xp.linalg.cholesky(matrix), rhs)


def _row_products(matrix: Array, v: Array) -> Array:
    # A matrix product is the faster, but a sum's pairwise order keeps long rows accurate.
    if len(v) <= 1024 and not sharding.is_split(matrix):
        return matmul(matrix, v)
    return xp.sum(matrix * v, axis=1)


def squared_norm(v: Array) -> Array:
    return _row_products(v[None], v)[0]


def _is_independent(square: Array, explained: Array) -> Array:
    """Judge a column by two squared lengths: across the earlier columns, and along them."""
    return square > (16 * xp.finfo(square.dtype).eps) ** 2 * explained


def _gram_schmidt(columns: Array) -> Array:
    """Modified Gram-Schmidt, which for least squares is as stable as Householder's method."""
    n = len(columns) - 1
    position = xp.arange(n + 1)

    def eliminate(k: Array, carry: tuple) -> tuple:
        columns, pivot, multiples, factor = carry
        # Subtracting the previous pivot here, not at the end of its own pass, is done in place.
        columns = columns - multiples[:, None] * pivot
        pivot = at(columns, k)
        products = _row_products(columns, pivot)
        square = at(products, k)
        counts = _is_independent(square, xp.sum(at(factor.T, k) ** 2)) & (position >= k)
        multiples = products * xp.where(counts, 1 / square, 0)
        return columns, pivot, multiples, rows.write(factor, k, multiples * xp.sqrt(square))

    factor = xp.zeros((n, n + 1), columns.dtype)
    return loops.repeat(n, eliminate, (columns, columns[0], factor[0], factor))[-1]


def _householder(columns: Array) -> Array:
    n = len(columns) - 1
    if not is_host():
        return xp.linalg.qr(columns.T, mode="r")[:n]
    # NumPy's own wrapper takes five times as long as a small factorisation.
    packed = scipy.linalg.get_lapack_funcs("geqrf", (columns,))(columns.T, 64 * n + 64)[0][:n]
    return xp.where(xp.arange(n + 1) >= xp.arange(n)[:, None], packed, 0)


def triangularize(columns: Array, rhs: Array, balance: bool = False) -> tuple[Array, Array]:
    """Return R and Qᵀb for the matrix QR whose columns are the rows of `columns`.

    A column that is, to rounding, a combination of earlier ones gets a zero
    row. Rounding noise would otherwise pose as a direction and send the
    solution of a rank-deficient problem far along the null space.
    """
    n, m = columns.shape
    # Squares of entries in the user's units could leave the range of the dtype.
    peaks = positive_or(xp.max(xp.abs(columns), axis=1), 1) if balance else None
    augmented = xp.concatenate(
        [columns if peaks is None else columns * positive_or(1 / peaks, 1)[:, None], rhs[None]]
    )
    if (n <= 4 * SMALL and not is_host()) or m < n or sharding.is_split(augmented):
        factor = _gram_schmidt(augmented)
    else:
        factor = _householder(augmented)
        explained = xp.sum(factor[:, :n] ** 2, axis=0)
        dependent = ~xp.all(_is_independent(xp.diagonal(factor) ** 2, explained))
        factor = loops.replace_if(dependent, lambda: _gram_schmidt(augmented), factor)
    return factor[:, :n] if peaks is None else factor[:, :n] * peaks, factor[:, n]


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

    return loops.repeat(n, substitute, xp.zeros_like(rhs))


def invert_upper(upper: Array) -> Array:
    """Invert a regular upper triangular matrix."""
    identity = xp.eye(len(upper), dtype=upper.dtype)
    if is_host() or len(upper) > SMALL:
        return solve_triangular(upper, identity)
    n, reciprocals = len(upper), 1 / diagonal(upper)[:, None]

    def substitute(k: Array, inverse: Array) -> Array:
        solved = (identity - matmul(upper, inverse)) * reciprocals
        return xp.where(xp.arange(n)[:, None] == n - 1 - k, solved, inverse)

    return loops.repeat(n, substitute, xp.zeros_like(upper))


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

    def eliminate(k: Array, x: Array) -> Array:
        i = (first + n + step * k) % n
        unknown = at(reciprocals, i) * (at(rhs, i) - vector.dot(at(matrix, i), x))
        return xp.where(xp.arange(n) == i, unknown, x)

    return loops.repeat(n, eliminate, xp.zeros_like(rhs))
