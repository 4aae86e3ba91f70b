"""Find the inertia of a sparse KKT matrix, and solve systems with it, by SciPy's SuperLU.

With H the Hessian of the Lagrangian and J the Jacobian of the constraints, the matrix is

    [ H + diag(top)   Jᵀ            ]
    [ J               −diag(bottom) ]
"""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from jaxqn.numerics.sparse import superlu
from jaxqn.numerics.sparse.sparsity import LONGEST_ROW, Pattern

# A row with many entries would cause much fill-in if it were chosen as an early pivot. Multiplying
# it by this weight makes it too small to be chosen.
_WEIGHT_OF_A_LONG_ROW = 2.0**-30


class SparseKKT:
    """The positions of the nonzero entries of J and H, and an ordering of the KKT matrix.

    The entries of J are listed with those of its sparse rows first. All n entries of each dense row
    follow them.
    """

    def __init__(self, jacobian: Pattern, hessian: Pattern):
        dense_rows = tuple(np.flatnonzero(jacobian.is_dense).tolist())
        self.jacobian, self.dense_rows, self.hessian = jacobian, dense_rows, hessian
        self.m, self.n = jacobian.shape
        self.jacobian_places = (
            np.r_[jacobian.rows, np.repeat(dense_rows, self.n)].astype(int),
            np.r_[jacobian.columns, np.tile(np.arange(self.n), len(dense_rows))].astype(int),
        )
        rows, columns, self.hessian_sources = hessian.with_dense_rows()
        self.hessian_places = rows, columns

    @functools.cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and the columns of the entries of H, J, Jᵀ and the diagonal, in turn."""
        (rows, columns), diagonal = self.jacobian_places, np.arange(self.n + self.m)
        return (
            np.r_[self.hessian_places[0], rows + self.n, columns, diagonal],
            np.r_[self.hessian_places[1], columns, rows + self.n, diagonal],
        )

    def _matrix(self, hessian: Any, jacobian: Any, top: Any, bottom: Any) -> Any:
        """Assemble the KKT matrix, with its rows and columns in the order of elimination."""
        entries = np.concatenate([hessian, jacobian, jacobian, top, -bottom], dtype=float)
        is_used = entries != 0
        rows, columns = (self._position[place[is_used]] for place in self._places)
        return scipy.sparse.csc_array((entries[is_used], (rows, columns)), (self.n + self.m,) * 2)

    @functools.cached_property
    def _is_long(self) -> np.ndarray:
        return np.bincount(self._places[0]) > 2 * LONGEST_ROW

    @functools.cached_property
    def _position(self) -> np.ndarray:
        """Return the position of each row in a minimum degree ordering.

        Long rows would make the search for that ordering slow, so they are simply put last.
        """
        (rows, columns), size = self._places, self.n + self.m
        kept = (rows == columns) | ~(self._is_long[rows] | self._is_long[columns])
        entries = np.where(rows == columns, size, 1.0)[kept]
        graph = scipy.sparse.csc_array((entries, (rows[kept], columns[kept])), (size, size))
        position = superlu.without_pivoting(graph, "MMD_AT_PLUS_A").perm_c + size * self._is_long
        return np.argsort(np.argsort(position))

    def is_definite(self, *parts: Any) -> np.bool_:
        """Tell whether H + diag(top) + Jᵀ diag(bottom)⁻¹ J is positive definite.

        It is if the KKT matrix has exactly n positive pivots. `parts` are the arguments of
        `_matrix`.
        """
        factor = superlu.without_pivoting(self._matrix(*map(np.asarray, parts)), "NATURAL")
        if factor is None:
            return np.False_
        has_not_pivoted = np.array_equal(factor.perm_r, factor.perm_c)
        return np.bool_(has_not_pivoted and np.sum(factor.U.diagonal() > 0) == self.n)

    def solve(self, *parts: Any) -> np.ndarray:
        """Solve the KKT system by LU with pivoting, and one step of iterative refinement.

        `parts` are the arguments of `_matrix`, followed by the right side. The result is NaN if the
        matrix is singular.
        """
        *blocks, rhs = map(np.asarray, parts)
        matrix, order = self._matrix(*blocks), np.argsort(self._position)
        row_maxima = np.maximum.reduceat(np.abs(np.r_[matrix.data, 0]), matrix.indptr[:-1])
        weights = np.where(self._is_long[order], _WEIGHT_OF_A_LONG_ROW, 1) / row_maxima
        matrix.data *= weights[matrix.indices]
        if (factor := superlu.factor(matrix)) is None:
            return np.full_like(rhs, np.nan)
        solution = factor.solve(weighted := weights * rhs[order])
        solution += factor.solve(weighted - matrix @ solution)
        return solution[self._position].astype(rhs.dtype)
