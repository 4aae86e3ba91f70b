"""Factor a sparse Hessian, or JᵀJ, with SciPy's SuperLU; shift it first if it is not definite."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from jaxqn.numerics.sparse.last_factor import LastFactor
from jaxqn.numerics.sparse.lu import SparseLU
from jaxqn.numerics.sparse.sparsity import LONGEST_ROW, Pattern
from jaxqn.numerics.sparse.superlu import without_pivoting

# The envelope of a banded ordering bounds the factor. It is worth having if that takes a few
# seconds at worst, or is no wider than a surface mesh's, whose true fill is far less.
_MOST_OPERATIONS, _WIDTH_OF_A_MESH = 1e10, 4
# More work than this on dense rows takes about a second, and conjugate gradients are then cheaper.
_MOST_OPERATIONS_ON_DENSE_ROWS = 1e9
# Shifts of a matrix with a unit diagonal: one that only covers rounding, and a first real one.
_LEAST_SHIFT, _FIRST_SHIFT = 4e-15, 1e-3
_SHIFT_UP, _SHIFT_DOWN = 4, 100
# Each symmetry of a fit leaves a pivot of mere rounding error, about 1e-11 for a few thousand
# variables. Its inverse would make conjugate gradients diverge, so that variable is held instead.
# If such a pivot is real after all, holding it costs one more step of conjugate gradients.
_NULL_PIVOT, _MOST_SYMMETRIES = 1e-9, 20


def _is_long(pattern: Pattern) -> np.ndarray:
    """Flag the variables of a Jacobian that take part in many residuals, as a shared one does."""
    rows, n = pattern.shape
    counts = np.bincount(pattern.columns, minlength=n)
    return (counts > LONGEST_ROW * max(rows / n, 1)) & (not pattern.symmetric)


def _square(pattern: Pattern, matrix: Any, is_left_out: np.ndarray) -> Any:
    """Return the symmetric matrix, with only the diagonal for the variables that are left out."""
    if pattern.symmetric:
        return (matrix + matrix.T) / 2
    kept = matrix @ scipy.sparse.diags_array(1.0 * ~is_left_out)
    return kept.T @ kept + scipy.sparse.diags_array(is_left_out * matrix.power(2).sum(axis=0))


def _graph(pattern: Pattern) -> Any:
    """Return a definite matrix with the pattern of the one to be factored, less its dense rows."""
    ones = pattern.recover(np.ones((pattern.colour_count, pattern.shape[0])))
    graph = _square(pattern, ones, _is_long(pattern)).tocsr()
    return (graph + scipy.sparse.diags_array(graph.sum(axis=1) + 1)).tocsr()


class _Factor(NamedTuple):
    solve: Callable[[np.ndarray], np.ndarray]
    ridge: np.ndarray  # what was added to the diagonal to make the matrix definite


class Factoriser:
    """Holds the ordering of one pattern, and the factor that was used last."""

    def __init__(self, pattern: Pattern):
        self.pattern = pattern
        self.lu = SparseLU(pattern)  # for a square Jacobian itself
        self._last = LastFactor()

    @functools.cached_property
    def _order(self) -> np.ndarray:
        """Dense rows come last, where they fill only themselves: they form a Schur complement."""
        places = without_pivoting(_graph(self.pattern), "MMD_AT_PLUS_A").perm_c
        return np.lexsort((places, _is_long(self.pattern)))

    @functools.cached_property
    def _is_left_out(self) -> np.ndarray:
        is_long = _is_long(self.pattern)
        return is_long & (int(is_long.sum()) ** 2 * len(is_long) > _MOST_OPERATIONS_ON_DENSE_ROWS)

    @staticmethod
    def of(pattern: Pattern) -> "Factoriser | None":
        """Return None if the factor would fill in."""
        n, graph = pattern.shape[1], _graph(pattern)
        banded = scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
        within = graph[banded][:, banded]
        widths = np.arange(n) - np.minimum.reduceat(within.indices, within.indptr[:-1])
        if np.sum(1.0 * widths**2) > _MOST_OPERATIONS and widths.mean() > _WIDTH_OF_A_MESH * n**0.5:
            return None
        return Factoriser(pattern)

    def _if_definite(self, matrix: Any, shift: float) -> Any:
        shifted = matrix + shift * scipy.sparse.eye_array(matrix.shape[0])
        if (factor := without_pivoting(shifted, "NATURAL")) is None:
            return None
        is_definite = np.all(factor.U.diagonal() > 0) and np.array_equal(
            factor.perm_r, factor.perm_c
        )
        return factor if is_definite else None

    def _least_shifted(self, matrix: Any) -> tuple[Any, float]:
        lowest = matrix.diagonal().min()
        if lowest >= 0 and (factor := self._if_definite(matrix, _LEAST_SHIFT)):
            return factor, 0.0
        shift = _FIRST_SHIFT - min(lowest, 0)
        while not (factor := self._if_definite(matrix, shift)):
            shift *= _SHIFT_UP
        while _SHIFT_DOWN * _LEAST_SHIFT < shift <= _FIRST_SHIFT and (
            smaller := self._if_definite(matrix, shift / _SHIFT_DOWN)
        ):
            factor, shift = smaller, shift / _SHIFT_DOWN
        return factor, shift

    def _factor(self, products: Any, free: Any, damping: Any) -> _Factor:
        diagonal, order = scipy.sparse.diags_array, self._order
        kept = diagonal(1.0 * free)
        matrix = _square(self.pattern, self.pattern.recover(products), self._is_left_out)
        matrix = kept @ matrix @ kept + diagonal(np.where(free, np.nan_to_num(damping), 1.0))
        # As in `linalg.equilibrate`, so that no shift depends on the units of the variables.
        root = np.sqrt(np.abs(matrix.diagonal()))
        root[root == 0] = np.median(root[root > 0]) if root.any() else 1
        largest = (
            abs(diagonal(1 / root) @ matrix @ diagonal(1 / root)).max(axis=1).toarray().ravel()
        )
        scale = root * np.sqrt(np.maximum(largest, 1))
        scaled = (diagonal(1 / scale) @ matrix @ diagonal(1 / scale)).tocsr()[order][:, order]
        scaled.data = np.nan_to_num(scaled.data, posinf=0, neginf=0)
        factor, shift = self._least_shifted(scaled)
        is_null = factor.U.diagonal() < _NULL_PIVOT
        if not self.pattern.symmetric and 0 < is_null.sum() <= _MOST_SYMMETRIES:
            factor, _ = self._least_shifted(scaled + diagonal(1.0 * is_null[factor.perm_c]))

        def solve(rhs: np.ndarray) -> np.ndarray:
            solution = np.empty(len(rhs))
            solution[order] = factor.solve((rhs / scale)[order])
            return solution / scale

        return _Factor(solve, shift * scale**2)

    def ridge(self, products: Any, free: Any, damping: Any) -> np.ndarray:
        """Return the diagonal that makes the matrix plus `damping` definite."""
        inputs = (products, free, damping)
        return self._last.use(self._factor, inputs, lambda f: f.ridge.astype(products.dtype))

    def solve(self, products: Any, free: Any, damping: Any, rhs: Any) -> np.ndarray:
        def solved(factor: _Factor) -> np.ndarray:
            return factor.solve(np.asarray(rhs)).astype(products.dtype)

        return self._last.use(self._factor, (products, free, damping), solved)
