"""The triangular factor of a least-squares problem."""

import scipy.linalg
from jax import Array, lax

from jaxqn.numerics import loops, rows, sharding
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.linalg import SMALL, positive_or, row_products
from jaxqn.numerics.vector import at

_MOST_COLUMNS_BY_GRAM_SCHMIDT = 4 * SMALL
# Gram-Schmidt makes several passes for each column, which is slow once they leave the cache.
_ENTRIES_IN_CACHE, _BLOCK = 2**19, 4096


def _mean_magnitudes(matrix: Array) -> Array:
    """XLA on CPU vectorises this product, and would not a maximum."""
    return row_products(xp.abs(matrix), xp.full_like(matrix[0], 1 / matrix.shape[1]))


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
        products = row_products(columns, pivot)
        square = at(products, k)
        counts = _is_independent(square, xp.sum(at(factor.T, k) ** 2)) & (position >= k)
        multiples = products * xp.where(counts, 1 / square, 0)
        return columns, pivot, multiples, rows.write(factor, k, multiples * xp.sqrt(square))

    factor = xp.zeros((n, n + 1), columns.dtype)
    return loops.repeat(n, eliminate, (columns, columns[0], factor[0], factor), cheap=True)[-1]


def _householder(columns: Array) -> Array:
    n = len(columns) - 1
    if not is_host():
        return xp.linalg.qr(columns.T, mode="r")[:n]
    # NumPy's own wrapper takes five times as long as a small factorisation.
    packed = scipy.linalg.get_lapack_funcs("geqrf", (columns,))(columns.T, 64 * n + 64)[0][:n]
    return xp.where(xp.arange(n + 1) >= xp.arange(n)[:, None], packed, 0)


def _reduced_by_blocks(columns: Array, rhs: Array, balance: bool) -> tuple[Array, Array]:
    """Replace each block of rows by its triangle, so that a long matrix is read only once."""
    n, m = columns.shape
    starts = xp.arange(0, m, _BLOCK, dtype=xp.int32)

    def triangle(start: Array) -> tuple[Array, Array]:
        first = xp.minimum(start, m - _BLOCK)  # the last block overlaps the one before
        is_new = first + xp.arange(_BLOCK) >= start
        block, part = (
            xp.where(is_new, lax.dynamic_slice_in_dim(v, first, _BLOCK, -1), 0)
            for v in (columns, rhs)
        )
        return triangularize(block, part, balance)

    uppers, projected = lax.map(triangle, starts)
    return uppers.reshape(-1, n).T, projected.ravel()


def triangularize(columns: Array, rhs: Array, balance: bool = False) -> tuple[Array, Array]:
    """Return R and Qᵀb for the matrix QR whose columns are the rows of `columns`.

    A column that is, to rounding, a combination of earlier ones gets a zero
    row. Rounding noise would otherwise pose as a direction and send the
    solution of a rank-deficient problem far along the null space.
    """
    n, m = columns.shape
    if (
        n * m > _ENTRIES_IN_CACHE
        and n <= _MOST_COLUMNS_BY_GRAM_SCHMIDT
        and not is_host()
        and sharding.is_one_cpu()
    ):
        columns, rhs = _reduced_by_blocks(columns, rhs, balance)
    # Squares of entries in the user's units could leave the range of the dtype.
    sizes = positive_or(_mean_magnitudes(columns), 1) if balance else None
    augmented = xp.concatenate(
        [columns if sizes is None else columns * positive_or(1 / sizes, 1)[:, None], rhs[None]]
    )
    if (
        (n <= _MOST_COLUMNS_BY_GRAM_SCHMIDT and not is_host())
        or m < n
        or sharding.is_split(augmented)
    ):
        factor = _gram_schmidt(augmented)
    else:
        factor = _householder(augmented)
        explained = xp.sum(factor[:, :n] ** 2, axis=0)
        dependent = ~xp.all(_is_independent(xp.diagonal(factor) ** 2, explained))
        factor = loops.replace_if(dependent, lambda: _gram_schmidt(augmented), factor)
    return factor[:, :n] if sizes is None else factor[:, :n] * sizes, factor[:, n]
