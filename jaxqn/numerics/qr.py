"""The QR factorisation of a linear least-squares problem.

If A = QR, the x that minimises ‖Ax − b‖ solves the triangular system Rx = Qᵀb. Factoring the
augmented matrix [A b] gives both R and Qᵀb, so Q is never formed. Every function here takes the
matrix transposed: each row of the array `columns` is one column of the matrix.
"""

import scipy.linalg
from jax import Array, lax

from jaxqn.numerics import loops, rows, sharding
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.linalg import SMALL, positive_or, row_products
from jaxqn.numerics.vector import at

_MOST_COLUMNS_BY_GRAM_SCHMIDT = 4 * SMALL
# Gram-Schmidt reads the matrix several times for each column, which is slow if the matrix does not
# fit in the processor's cache. A larger matrix is therefore factored in blocks of rows.
_ENTRIES_IN_CACHE = 2**19
_ROWS_PER_BLOCK = 4096


def _mean_magnitudes(matrix: Array) -> Array:
    """Return the mean magnitude in each row. On a CPU, XLA vectorises this but not a maximum."""
    return row_products(xp.abs(matrix), xp.full_like(matrix[0], 1 / matrix.shape[1]))


def _is_independent(orthogonal_square: Array, parallel_square: Array) -> Array:
    """Tell whether a column is independent of the earlier ones by more than rounding error.

    The arguments are the squared lengths of its components orthogonal and parallel to their span.
    """
    return orthogonal_square > (16 * xp.finfo(orthogonal_square.dtype).eps) ** 2 * parallel_square


def _gram_schmidt(columns: Array) -> Array:
    """Return [R Qᵀb] for the columns of [A b], by the modified Gram-Schmidt method.

    For least squares, this is as stable as Householder's method.
    """
    n = len(columns) - 1
    position = xp.arange(n + 1)

    def eliminate(k: Array, carry: tuple) -> tuple:
        columns, pivot, multipliers, factor = carry
        # The projections on the previous pivot column are subtracted here, and not at the end of
        # that column's own iteration, because XLA can then subtract them in place.
        columns = columns - multipliers[:, None] * pivot
        pivot = at(columns, k)
        products = row_products(columns, pivot)
        square = at(products, k)
        is_used = _is_independent(square, xp.sum(at(factor.T, k) ** 2)) & (position >= k)
        multipliers = products * xp.where(is_used, 1 / square, 0)
        return columns, pivot, multipliers, rows.write(factor, k, multipliers * xp.sqrt(square))

    factor = xp.zeros((n, n + 1), columns.dtype)
    return loops.repeat(n, eliminate, (columns, columns[0], factor[0], factor), cheap=True)[-1]


def _householder(columns: Array) -> Array:
    """Return [R Qᵀb] for the columns of [A b], by Householder reflections."""
    n = len(columns) - 1
    if not is_host():
        return xp.linalg.qr(columns.T, mode="r")[:n]
    # LAPACK is called directly, as NumPy's wrapper takes five times as long as a small QR itself.
    packed = scipy.linalg.get_lapack_funcs("geqrf", (columns,))(columns.T, 64 * n + 64)[0][:n]
    return xp.where(xp.arange(n + 1) >= xp.arange(n)[:, None], packed, 0)


def _reduced_by_blocks(columns: Array, rhs: Array, balance: bool) -> tuple[Array, Array]:
    """Return a shorter least-squares problem that has the same solution.

    Each block of rows is replaced by its triangular factor, so that a tall matrix is read from
    memory only once.
    """
    n, m = columns.shape
    starts = xp.arange(0, m, _ROWS_PER_BLOCK, dtype=xp.int32)

    def triangle(start: Array) -> tuple[Array, Array]:
        # The last block overlaps the one before it, so the rows that they share are zeroed.
        first = xp.minimum(start, m - _ROWS_PER_BLOCK)
        is_new = first + xp.arange(_ROWS_PER_BLOCK) >= start
        block, part = (
            xp.where(is_new, lax.dynamic_slice_in_dim(v, first, _ROWS_PER_BLOCK, -1), 0)
            for v in (columns, rhs)
        )
        return triangularize(block, part, balance)

    uppers, projected = lax.map(triangle, starts)
    return uppers.reshape(-1, n).T, projected.ravel()


def triangularize(columns: Array, rhs: Array, balance: bool = False) -> tuple[Array, Array]:
    """Return R and Qᵀb for the matrix A = QR whose columns are the rows of `columns`.

    If a column is a combination of earlier ones to within rounding error, its row of R is zero.
    Otherwise the rounding error would be taken for an independent direction, and the solution of a
    rank-deficient problem would move far along the null space.

    With `balance`, the columns are scaled while they are factored. R is still that of A itself.
    """
    n, m = columns.shape
    if (
        n * m > _ENTRIES_IN_CACHE
        and n <= _MOST_COLUMNS_BY_GRAM_SCHMIDT
        and not is_host()
        and sharding.is_one_cpu()
    ):
        columns, rhs = _reduced_by_blocks(columns, rhs, balance)
    # Without scaling, the squares of entries in the user's units could overflow or underflow.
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
        squared_lengths = xp.sum(factor[:, :n] ** 2, axis=0)
        dependent = ~xp.all(_is_independent(xp.diagonal(factor) ** 2, squared_lengths))
        factor = loops.replace_if(dependent, lambda: _gram_schmidt(augmented), factor)
    return factor[:, :n] if sizes is None else factor[:, :n] * sizes, factor[:, n]
