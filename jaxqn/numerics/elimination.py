"""Square systems: in plain arithmetic if they are small, and otherwise by LAPACK.

Arithmetic shares a kernel with the loop around it, and a call to LAPACK cannot.
"""

import jax
from jax import Array

from jaxqn.numerics import linalg, loops, rows
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.vector import at

# Pivoting in arithmetic takes 4 µs at this size against LAPACK's 6, and 20 against 11 at twice it.
LARGEST_PIVOTED = 16


def _in_arithmetic(matrix: Array, largest_on_a_cpu: int) -> bool:
    """An accelerator has batched factorisations, and would launch kernels for each column."""
    largest = linalg.SMALL if loops.avoids_branches() else largest_on_a_cpu
    return not is_host() and len(matrix) <= largest


def inverse_root(matrix: Array) -> Array:
    """Return the inverse of the Cholesky factor, with a NaN if the matrix is not definite."""
    if not _in_arithmetic(matrix, linalg.LARGEST_IN_A_KERNEL):
        return linalg.invert_upper(xp.linalg.cholesky(matrix).T).T
    position = xp.arange(len(matrix))

    def eliminate(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        row, operations = at(pair[0], k), at(pair[1], k)
        multiples = xp.where(position > k, row / at(row, k), 0)[:, None]
        root = rows.write(pair[1] - multiples * operations, k, operations / xp.sqrt(at(row, k)))
        return pair[0] - multiples * row, root

    identity = xp.eye(len(matrix), dtype=matrix.dtype)
    return loops.repeat(len(matrix), eliminate, (matrix, identity), cheap=True)[1]


def is_definite(matrix: Array) -> Array:
    in_a_kernel = _in_arithmetic(matrix, linalg.LARGEST_IN_A_KERNEL)
    return xp.all(
        linalg.diagonal((inverse_root if in_a_kernel else xp.linalg.cholesky)(matrix)) > 0
    )


def _gauss_jordan(matrix: Array, rhs: Array) -> Array:
    n = len(matrix)
    position = xp.arange(n, dtype=xp.int32)

    def eliminate(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        column = jax.lax.dynamic_index_in_dim(pair[0], k, 1, False, allow_negative_indices=False)
        sizes = xp.where(position >= k, xp.abs(column), -1)
        pivot = xp.min(xp.where(sizes == xp.max(sizes), position, n - 1))
        multiples = xp.where(position == pivot, at(column, k), column)[:, None]

        def reduced(side: Array) -> Array:
            row = at(side, pivot) / at(column, pivot)
            return rows.write(rows.write(side, pivot, at(side, k)) - multiples * row, k, row)

        return reduced(pair[0]), reduced(pair[1])

    return loops.repeat(n, eliminate, (matrix, rhs), cheap=True)[1]


def solve(matrix: Array, rhs: Array) -> Array:
    """Solve for each column of `rhs`. The answer is not finite if the matrix is singular."""
    if len(matrix) == 1:
        return rhs / matrix
    # Otherwise the units of the equations would choose the pivots.
    peaks = xp.max(xp.abs(matrix), axis=1)[:, None]
    matrix, rhs = matrix / peaks, rhs / peaks
    # LAPACK's pivots need a gather, which an array on explicit mesh axes cannot take.
    if is_host() or not (
        _in_arithmetic(matrix, LARGEST_PIVOTED) or jax.sharding.get_abstract_mesh().explicit_axes
    ):
        return xp.linalg.solve(matrix, rhs)
    return _gauss_jordan(matrix, rhs)
