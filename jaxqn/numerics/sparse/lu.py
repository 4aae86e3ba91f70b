"""Factor a sparse square Jacobian with SciPy's SuperLU. The factor only preconditions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from jaxqn.numerics.sparse import superlu
from jaxqn.numerics.sparse.last_factor import LastFactor
from jaxqn.numerics.sparse.sparsity import LONGEST_ROW, Pattern

# With a diagonal this large in every row, pivots can stay on it. A symmetric ordering then has
# half the fill on a mesh. They leave it only below the second share of their column.
_LARGE_DIAGONAL, _LEAST_PIVOT = 0.1, 1e-3
_SHIFT = 1e-8  # of a singular matrix whose rows peak at 1: half the digits


def _completed(matrix: Any) -> Any:
    """Give each row a pivot. A dense row that the pattern left out has none of its own."""
    n = matrix.shape[0]
    columns = scipy.sparse.csgraph.maximum_bipartite_matching(matrix, "column")
    is_unmatched = columns < 0
    columns[is_unmatched] = np.setdiff1d(np.arange(n), columns)
    entries = np.where(is_unmatched, 1, _SHIFT)
    return matrix + scipy.sparse.csr_array((entries, (np.arange(n), columns)), matrix.shape)


def _superlu(matrix: Any) -> Any:
    """Return None if the matrix is singular."""
    by_column = matrix.tocsc()
    longest = np.diff(by_column.indptr).max()
    if longest <= LONGEST_ROW and np.abs(matrix.diagonal()).min() >= _LARGE_DIAGONAL:
        settings = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": _LEAST_PIVOT}
    else:
        settings = {}
    return superlu.factor(by_column, **settings)


def _inverse(matrix: Any) -> Callable[[np.ndarray, bool], np.ndarray]:
    peaks = abs(matrix).max(axis=1).toarray().ravel()
    is_full = peaks.all()
    peaks[peaks == 0] = np.median(peaks[peaks > 0]) if peaks.any() else 1
    scaled = (scipy.sparse.diags_array(1 / peaks) @ matrix).tocsr()
    scaled.eliminate_zeros()
    factor = (is_full and _superlu(scaled)) or _superlu(_completed(scaled))

    def solve(rhs: np.ndarray, transposed: bool) -> np.ndarray:
        if factor is None:
            return rhs / peaks
        return factor.solve(rhs, "T") / peaks if transposed else factor.solve(rhs / peaks)

    return solve


class SparseLU:
    def __init__(self, pattern: Pattern):
        self.pattern, self._last = pattern, LastFactor()

    def solve(self, transposed: bool, products: Any, rhs: Any) -> np.ndarray:
        return self._last.use(
            lambda products: _inverse(self.pattern.recover(products)),
            (products,),
            lambda solve: solve(np.asarray(rhs, float), transposed).astype(products.dtype),
        )
