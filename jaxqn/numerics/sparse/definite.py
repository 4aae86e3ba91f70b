"""Factor a sparse Hessian, or JᵀJ, with SciPy's SuperLU.

The matrix is ordered to reduce fill-in, scaled, and factored without pivoting. It is positive
definite exactly when all the pivots are positive. If they are not, a multiple of the identity is
added to the scaled matrix, and increased until they are.
"""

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

# The envelope of the matrix in a banded ordering bounds the size of its factor. The matrix is
# factored if the bound on the work is at most this many operations, which take a few seconds.
_MOST_OPERATIONS = 1e10
# It is also factored if the envelope's mean width is at most this multiple of √n. That is the width
# for the mesh of a surface, whose true fill-in is far less than the bound.
_WIDTH_OF_A_MESH = 4
# More work than this on dense rows takes about a second, and conjugate gradients are then cheaper.
_MOST_OPERATIONS_ON_DENSE_ROWS = 1e9
# These are shifts for a matrix with a unit diagonal. The least only covers rounding error, and the
# other is the first to be tried if the matrix is indefinite.
_LEAST_SHIFT, _FIRST_SHIFT = 4e-15, 1e-3
# A shift that fails is multiplied by the first factor. If the first shift works, it is divided by
# the second factor for as long as the matrix stays positive definite.
_SHIFT_UP, _SHIFT_DOWN = 4, 100
# Each symmetry of a fit, which is a direction that changes no residual, leaves a pivot that is only
# rounding error: about 1e-11 for a few thousand variables. Dividing by it would make conjugate
# gradients diverge, so that variable is held fixed by adding 1 to its diagonal entry. If the small
# pivot was real after all, this costs one more step of conjugate gradients.
_NULL_PIVOT, _MOST_SYMMETRIES = 1e-9, 20


def _is_dense_column(pattern: Pattern) -> np.ndarray:
    """Flag the columns of a Jacobian with many entries, such as that of a shared parameter."""
    rows, n = pattern.shape
    counts = np.bincount(pattern.columns, minlength=n)
    return (counts > LONGEST_ROW * max(rows / n, 1)) & (not pattern.symmetric)


def _symmetric_matrix(pattern: Pattern, matrix: Any, is_left_out: np.ndarray) -> Any:
    """Return the Hessian or JᵀJ. In JᵀJ, a variable that is left out keeps only its diagonal."""
    if pattern.symmetric:
        return (matrix + matrix.T) / 2
    kept = matrix @ scipy.sparse.diags_array(1.0 * ~is_left_out)
    return kept.T @ kept + scipy.sparse.diags_array(is_left_out * matrix.power(2).sum(axis=0))


def _graph(pattern: Pattern) -> Any:
    """Return a definite matrix with the pattern of the one to be factored, without dense rows."""
    ones = pattern.recover(np.ones((pattern.colour_count, pattern.shape[0])))
    graph = _symmetric_matrix(pattern, ones, _is_dense_column(pattern)).tocsr()
    return (graph + scipy.sparse.diags_array(graph.sum(axis=1) + 1)).tocsr()


class _Factor(NamedTuple):
    """A factored matrix, in the original order and units of the variables."""

    solve: Callable[[np.ndarray], np.ndarray]
    ridge: np.ndarray  # This was added to the diagonal to make the matrix positive definite.


class Factoriser:
    """Factors matrices of one sparsity pattern. It keeps their ordering and the latest factor."""

    def __init__(self, pattern: Pattern):
        self.pattern = pattern
        self.lu = SparseLU(pattern)  # This factors a square Jacobian itself, and not JᵀJ.
        self._last = LastFactor()

    @functools.cached_property
    def _order(self) -> np.ndarray:
        """Return a minimum degree ordering of the variables, but with the dense rows last.

        There they form a Schur complement, and cause no fill-in in the other rows.
        """
        places = without_pivoting(_graph(self.pattern), "MMD_AT_PLUS_A").perm_c
        return np.lexsort((places, _is_dense_column(self.pattern)))

    @functools.cached_property
    def _is_left_out(self) -> np.ndarray:
        """Flag the dense columns, if there are so many that factoring them would take too long."""
        is_dense = _is_dense_column(self.pattern)
        return is_dense & (
            int(is_dense.sum()) ** 2 * len(is_dense) > _MOST_OPERATIONS_ON_DENSE_ROWS
        )

    @staticmethod
    def of(pattern: Pattern) -> "Factoriser | None":
        """Return a factoriser for the pattern, or None if the factor may have too much fill-in."""
        n, graph = pattern.shape[1], _graph(pattern)
        banded = scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
        reordered = graph[banded][:, banded]
        widths = np.arange(n) - np.minimum.reduceat(reordered.indices, reordered.indptr[:-1])
        if np.sum(1.0 * widths**2) > _MOST_OPERATIONS and widths.mean() > _WIDTH_OF_A_MESH * n**0.5:
            return None
        return Factoriser(pattern)

    def _factor_if_definite(self, matrix: Any, shift: float) -> Any:
        """Return the factor of matrix + shift·I, or None if that is not positive definite."""
        shifted = matrix + shift * scipy.sparse.eye_array(matrix.shape[0])
        if (factor := without_pivoting(shifted, "NATURAL")) is None:
            return None
        is_definite = np.all(factor.U.diagonal() > 0) and np.array_equal(
            factor.perm_r, factor.perm_c
        )
        return factor if is_definite else None

    def _factor_with_least_shift(self, matrix: Any) -> tuple[Any, float]:
        """Return a factor and its shift, which is about the least that gives positive pivots."""
        lowest = matrix.diagonal().min()
        if lowest >= 0 and (factor := self._factor_if_definite(matrix, _LEAST_SHIFT)):
            return factor, 0.0
        shift = _FIRST_SHIFT - min(lowest, 0)
        while not (factor := self._factor_if_definite(matrix, shift)):
            shift *= _SHIFT_UP
        while _SHIFT_DOWN * _LEAST_SHIFT < shift <= _FIRST_SHIFT and (
            smaller := self._factor_if_definite(matrix, shift / _SHIFT_DOWN)
        ):
            factor, shift = smaller, shift / _SHIFT_DOWN
        return factor, shift

    def _factor(self, products: Any, free: Any, damping: Any) -> _Factor:
        """Recover the matrix from its products, add `damping`, and factor it.

        The rows and columns of the variables that are not `free` become those of the identity.
        """
        diagonal, order = scipy.sparse.diags_array, self._order
        kept = diagonal(1.0 * free)
        matrix = _symmetric_matrix(self.pattern, self.pattern.recover(products), self._is_left_out)
        matrix = kept @ matrix @ kept + diagonal(np.where(free, np.nan_to_num(damping), 1.0))
        # The matrix is scaled as in `linalg.equilibrate`, so that the shift does not depend on the
        # units of the variables.
        root = np.sqrt(np.abs(matrix.diagonal()))
        root[root == 0] = np.median(root[root > 0]) if root.any() else 1
        largest = (
            abs(diagonal(1 / root) @ matrix @ diagonal(1 / root)).max(axis=1).toarray().ravel()
        )
        scale = root * np.sqrt(np.maximum(largest, 1))
        scaled = (diagonal(1 / scale) @ matrix @ diagonal(1 / scale)).tocsr()[order][:, order]
        scaled.data = np.nan_to_num(scaled.data, posinf=0, neginf=0)
        factor, shift = self._factor_with_least_shift(scaled)
        is_null = factor.U.diagonal() < _NULL_PIVOT
        if not self.pattern.symmetric and 0 < is_null.sum() <= _MOST_SYMMETRIES:
            factor, _ = self._factor_with_least_shift(
                scaled + diagonal(1.0 * is_null[factor.perm_c])
            )

        def solve(rhs: np.ndarray) -> np.ndarray:
            solution = np.empty(len(rhs))
            solution[order] = factor.solve((rhs / scale)[order])
            return solution / scale

        return _Factor(solve, shift * scale**2)

    def ridge(self, products: Any, free: Any, damping: Any) -> np.ndarray:
        """Return what must be added to the diagonal, beyond `damping`, to make it definite."""
        inputs = (products, free, damping)
        return self._last.use(self._factor, inputs, lambda f: f.ridge.astype(products.dtype))

    def solve(self, products: Any, free: Any, damping: Any, rhs: Any) -> np.ndarray:
        """Solve a system with the damped and shifted matrix, reusing its factor if possible."""

        def solved(factor: _Factor) -> np.ndarray:
            return factor.solve(np.asarray(rhs)).astype(products.dtype)

        return self._last.use(self._factor, (products, free, damping), solved)
