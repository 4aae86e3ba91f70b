"""The Gauss-Newton model ½‖r + Jd‖², held as the triangular factor of J.

Working from a QR factorisation avoids the normal equations, which would square
the condition number.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics import linalg, qr, vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Point, Problem
from jaxqn.problems.residuals import LeastSquares

# In ulps, for unit columns. Dependent columns of thousands of rows round to about 16.
LEAST_SINGULAR_VALUE = 64


class JacobianQR(NamedTuple):
    upper: Array  # R
    projected: Array  # Qᵀr
    scale: Array  # the longest that each column of J has been

    def column_norms(self) -> Array:
        return linalg.norm(self.upper)


def factor(columns: Array, problem: Problem, point: Point, scale: Array) -> JacobianQR:
    assert isinstance(problem, LeastSquares) and point.residuals is not None
    weights, residuals = problem.reweight(point.residuals)
    upper, projected = qr.triangularize(
        vector.finite_or_zero(columns * weights), residuals, balance=True
    )
    return JacobianQR(upper, projected, xp.maximum(scale, linalg.norm(upper)))


def damp(
    factored: JacobianQR, scale: Array, damping: Array | float, free: Array | None
) -> tuple[Array, Array]:
    """Return the step that minimises ‖r + Jd‖² + μ‖Dd‖², and the factor of JᵀJ + μD² scaled."""
    scale = linalg.positive_or(scale, 1)
    scaled = restrict(factored.upper / scale, free)
    ridge = xp.sqrt(xp.asarray(damping, scale.dtype)) * xp.eye(len(scale), dtype=scale.dtype)
    upper, projected = qr.triangularize(
        xp.concatenate([scaled.T, ridge], axis=1),
        xp.concatenate([factored.projected, xp.zeros_like(scale)]),
    )
    return -linalg.solve_upper(upper, projected) / scale, upper


def undamped(factored: JacobianQR, free: Array | None) -> tuple[Array, Array]:
    """Return the Gauss-Newton step and R for unit columns.

    A trace of damping picks the shortest step if there are many.
    """
    trace = (LEAST_SINGULAR_VALUE * float(xp.finfo(factored.upper.dtype).eps)) ** 2
    return damp(factored, factored.column_norms(), trace, free)


def balanced(columns: Array, problem: Problem, point: Point) -> JacobianQR:
    """Factor Jd = −F. Scaling each equation first changes no solution, and saves small ones."""
    assert point.residuals is not None
    n, m = columns.shape
    peaks = linalg.positive_or(xp.max(xp.abs(columns), axis=0), 1) if m <= n else 1
    scaled = point._replace(residuals=point.residuals / peaks)
    return factor(columns / peaks, problem, scaled, xp.zeros_like(point.x))


def newton_for_equations(columns: Array, problem: Problem, point: Point) -> Array:
    return undamped(balanced(columns, problem, point), problem.free(point))[0]
