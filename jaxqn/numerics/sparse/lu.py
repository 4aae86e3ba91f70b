"""Factor a sparse square Jacobian with SciPy's SuperLU.

The factor serves only as a preconditioner, so a singular matrix may be perturbed to obtain one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from jaxqn.numerics.sparse import superlu
from jaxqn.numerics.sparse.last_factor import LastFactor
from jaxqn.numerics.sparse.sparsity import LONGEST_ROW, Pattern

# If every diagonal entry is at least this large, the pivots can stay on the diagonal. That allows a
# symmetric ordering, which halves the fill-in on a mesh.
_LARGE_DIAGONAL = 0.1
# A diagonal pivot is then rejected only if it is below this fraction of its column's largest entry.
_LEAST_PIVOT = 1e-3
# This is added to the pivots of a singular matrix, in which each row's largest entry is 1. It
# changes only the last half of their digits.
_SHIFT = 1e-8


def _with_a_pivot_in_each_row(matrix: Any) -> Any:
    """Perturb a singular matrix so that every row has a pivot.

    Rows are matched to columns, and the matched entries are shifted slightly. A row with no match,
    such as a dense row that the pattern left out, gets a 1 in one of the remaining columns.
    """
    n = matrix.shape[0]
    columns = scipy.sparse.csgraph.maximum_bipartite_matching(matrix, "column")
    is_unmatched = columns < 0
    columns[is_unmatched] = np.setdiff1d(np.arange(n), columns)
    entries = np.where(is_unmatched, 1, _SHIFT)
    return matrix + scipy.sparse.csr_array((entries, (np.arange(n), columns)), matrix.shape)


def _superlu(matrix: Any) -> Any:
    """Return the LU factor, or None if the matrix is singular."""
    by_column = matrix.tocsc()
    longest = np.diff(by_column.indptr).max()
    if longest <= LONGEST_ROW and np.abs(matrix.diagonal()).min() >= _LARGE_DIAGONAL:
        settings = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": _LEAST_PIVOT}
    else:
        settings = {}
    return superlu.factor(by_column, **settings)


def _inverse(matrix: Any) -> Callable[[np.ndarray, bool], np.ndarray]:
    """Return a function that solves systems with the matrix or with its transpose."""
    row_maxima = abs(matrix).max(axis=1).toarray().ravel()
    has_no_zero_row = row_maxima.all()
    row_maxima[row_maxima == 0] = np.median(row_maxima[row_maxima > 0]) if row_maxima.any() else 1
    scaled = (scipy.sparse.diags_array(1 / row_maxima) @ matrix).tocsr()
    scaled.eliminate_zeros()
    factor = (has_no_zero_row and _superlu(scaled)) or _superlu(_with_a_pivot_in_each_row(scaled))

    def solve(rhs: np.ndarray, transposed: bool) -> np.ndarray:
        if factor is None:
            return rhs / row_maxima
        return factor.solve(rhs, "T") / row_maxima if transposed else factor.solve(rhs / row_maxima)

    return solve


class SparseLU:
    """Solves systems with square Jacobians of one pattern, and keeps the latest factor."""

    def __init__(self, pattern: Pattern):
        self.pattern, self._last = pattern, LastFactor()

    def solve(self, transposed: bool, products: Any, rhs: Any) -> np.ndarray:
        return self._last.use(
            lambda products: _inverse(self.pattern.recover(products)),
            (products,),
            lambda solve: solve(np.asarray(rhs, float), transposed).astype(products.dtype),
        )
