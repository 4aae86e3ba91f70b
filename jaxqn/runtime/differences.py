"""Estimate the Hessian from gradients, so that a plain call need not compile a second derivative.

For an ODE solver or a filter, compiling that derivative takes longer than the whole solve. So each
row of the Hessian is estimated by forward differences of the gradient g, with the steps h and 2h,
and the two estimates are combined by Richardson extrapolation:

    D(h) = (g(x + h eₖ) − g(x)) / h,   row k ≈ 2 D(h) − D(2h)

The two estimates disagree by about their error, whether that comes from truncation or from noise.
If the error could matter, the exact Hessian is used after all.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxqn.problems.problem import Problem

# A step of this power of eps balances the rounding error against the truncation error that is left
# after extrapolation (Nocedal and Wright, Numerical Optimization, 2nd edition, section 8.1).
_STEP_EXPONENT = 1 / 3
# The two estimates may differ by this fraction of the curvature in any direction. Their
# extrapolation is then accurate to about the square of that, or to the noise in the gradient.
_LARGEST_DISAGREEMENT = 1e-2


class _Estimate(NamedTuple):
    """An estimate of the Hessian at x, with the steps by which it was made."""

    hessian: np.ndarray
    x: np.ndarray
    steps: np.ndarray
    measured: np.ndarray  # These flags mark the rows of the Hessian that were estimated.
    unit: Any  # In a fit, this is the unit in which the residuals were measured.

    def is_valid_at(self, problem: Problem, x: np.ndarray, needed: np.ndarray) -> bool:
        """Tell whether this estimate is near enough to x, and has the rows that are needed."""
        is_near = np.all(np.abs(x - self.x) <= np.abs(self.steps))
        return bool(is_near and np.all(self.measured >= needed) and self.unit == problem.unit)


class HessianByDifferences:
    """Hessian products from the last estimate, which is reused within one step of its point."""

    def __init__(self) -> None:
        self._last: _Estimate | None = None
        self._has_failed = False

    def products(self, problem: Problem, x: Any, rows: Any) -> Any:
        """Return the Hessian's products with the rows, by autodiff if differences are too poor."""
        needed = np.any(rows != 0, axis=0)
        if not (self._has_failed or (self._last and self._last.is_valid_at(problem, x, needed))):
            steps = _steps(problem, x)
            hessian, disagreement = _measure(problem, x, steps, needed)
            self._has_failed = not _is_accurate(hessian, disagreement, needed)
            self._last = _Estimate(hessian, x.copy(), steps, needed, problem.unit)
        if self._has_failed or self._last is None:
            return problem.hessian_products(x, rows)
        return rows @ self._last.hessian


def _steps(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Return a step for each variable, which leads away from its nearer bound."""
    sizes = problem.magnitudes(x)
    steps = problem.eps**_STEP_EXPONENT * np.where(sizes > 0, sizes, 1)
    if not problem.box.bounded:
        return steps
    above, below = problem.box.upper - x, x - problem.box.lower
    return np.where(above >= below, 1, -1) * np.minimum(steps, np.maximum(above, below) / 4)


def _measure(
    problem: Problem, x: np.ndarray, steps: np.ndarray, needed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the needed rows of the Hessian, and the difference between their two estimates."""
    grad, (near, far) = problem.evaluate(x).grad, np.zeros((2, len(x), len(x)), x.dtype)
    for k in np.flatnonzero(needed):
        for multiple, slopes in ((1, near), (2, far)):
            moved = x.copy()
            moved[k] += multiple * steps[k]
            slopes[k] = (problem.evaluate(moved).grad - grad) / (moved[k] - x[k])
    return 2 * near - far, far - near


def _is_accurate(hessian: np.ndarray, disagreement: np.ndarray, needed: np.ndarray) -> bool:
    """Tell whether the errors of the estimate are small beside the curvature in every direction.

    Two errors are measured: the disagreement between the two steps, and the asymmetry of the
    estimate. Both are taken in the coordinates in which the eigenvalues of the Hessian are ±1.
    """
    hessian, disagreement = (matrix[needed][:, needed] for matrix in (hessian, disagreement))
    # A variable that has grown so far that its slope underflows has no curvature to get wrong.
    has_effect = np.any((hessian != 0) | (hessian.T != 0) | (disagreement != 0), axis=1)
    hessian, disagreement = (m[has_effect][:, has_effect] for m in (hessian, disagreement))
    scale = np.sqrt(np.abs(np.diagonal(hessian)))
    hessian, disagreement = (m / scale / scale[:, None] for m in (hessian, disagreement))
    if not np.all(np.isfinite(hessian)):
        return False
    curvatures, axes = np.linalg.eigh(hessian + hessian.T)
    axes = axes / np.sqrt(np.abs(curvatures) / 2)
    errors = [np.linalg.norm(axes.T @ m @ axes) for m in (disagreement, hessian - hessian.T)]
    return bool(np.all(np.less(errors, _LARGEST_DISAGREEMENT)))
