"""Solve and factor square matrices: small ones by array arithmetic, and the others by LAPACK.

XLA can compile array arithmetic into one kernel with the loop around it. It cannot do that with a
call to LAPACK.
"""

import jax
from jax import Array

from jaxqn.numerics import linalg, loops, rows
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.vector import at

# This is the largest system that is solved by array arithmetic on a CPU. Elimination with pivoting
# takes 4 µs at this size, where LAPACK takes 6 µs. At twice the size they take 20 µs and 11 µs.
LARGEST_PIVOTED = 16


def _avoids_lapack(matrix: Array, largest_on_a_cpu: int) -> bool:
    """Tell whether a matrix is small enough to be factored by array arithmetic.

    The limit is lower on an accelerator, which has batched factorisations of its own and would
    launch separate kernels for each column of an elimination.
    """
    largest = linalg.SMALL if loops.avoids_branches() else largest_on_a_cpu
    return not is_host() and len(matrix) <= largest


def inverse_root(matrix: Array) -> Array:
    """Return L⁻¹, where A = LLᵀ. It contains a NaN if A is not positive definite.

    For a small matrix, the row operations of Gaussian elimination are applied to both A and the
    identity. Dividing each row of the latter by the square root of its pivot then gives L⁻¹.
    """
    if not _avoids_lapack(matrix, linalg.LARGEST_IN_A_KERNEL):
        return linalg.invert_upper(xp.linalg.cholesky(matrix).T).T
    position = xp.arange(len(matrix))

    def eliminate(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        row, operations = at(pair[0], k), at(pair[1], k)
        multipliers = xp.where(position > k, row / at(row, k), 0)[:, None]
        root = rows.write(pair[1] - multipliers * operations, k, operations / xp.sqrt(at(row, k)))
        return pair[0] - multipliers * row, root

    identity = xp.eye(len(matrix), dtype=matrix.dtype)
    return loops.repeat(len(matrix), eliminate, (matrix, identity), cheap=True)[1]


def is_definite(matrix: Array) -> Array:
    """Tell whether a symmetric matrix is positive definite, by trying to factor it."""
    in_a_kernel = _avoids_lapack(matrix, linalg.LARGEST_IN_A_KERNEL)
    return xp.all(
        linalg.diagonal((inverse_root if in_a_kernel else xp.linalg.cholesky)(matrix)) > 0
    )


def _gauss_jordan(matrix: Array, rhs: Array) -> Array:
    """Solve by Gauss-Jordan elimination with partial pivoting."""
    n = len(matrix)
    position = xp.arange(n, dtype=xp.int32)

    def eliminate(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        column = jax.lax.dynamic_index_in_dim(pair[0], k, 1, False, allow_negative_indices=False)
        magnitudes = xp.where(position >= k, xp.abs(column), -1)
        pivot = xp.min(xp.where(magnitudes == xp.max(magnitudes), position, n - 1))
        multipliers = xp.where(position == pivot, at(column, k), column)[:, None]

        # This swaps row k with the pivot row, and eliminates column k from all the other rows.
        def reduced(side: Array) -> Array:
            row = at(side, pivot) / at(column, pivot)
            return rows.write(rows.write(side, pivot, at(side, k)) - multipliers * row, k, row)

        return reduced(pair[0]), reduced(pair[1])

    return loops.repeat(n, eliminate, (matrix, rhs), cheap=True)[1]


def solve(matrix: Array, rhs: Array) -> Array:
    """Solve for each column of `rhs`. The answer is not finite if the matrix is singular."""
    if len(matrix) == 1:
        return rhs / matrix
    # Each row is scaled, or else the units of the equations would decide which pivots are chosen.
    row_maxima = xp.max(xp.abs(matrix), axis=1)[:, None]
    matrix, rhs = matrix / row_maxima, rhs / row_maxima
    # Applying LAPACK's pivots needs a gather, which is not allowed on explicit mesh axes.
    if is_host() or not (
        _avoids_lapack(matrix, LARGEST_PIVOTED) or jax.sharding.get_abstract_mesh().explicit_axes
    ):
        return xp.linalg.solve(matrix, rhs)
    return _gauss_jordan(matrix, rhs)
