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

# With the columns of J scaled to unit length, a singular value below this many ulps (units in the
# last place) counts as zero. Dependent columns of thousands of rows round to about 16.
LEAST_SINGULAR_VALUE = 64


class JacobianQR(NamedTuple):
    """What the model needs of J = QR. The field names are part of the stored format."""

    upper: Array  # This is R.
    projected: Array  # This is Qᵀr.
    scale: Array  # This is the diagonal of D: the greatest length that each column of J has had.

    def column_norms(self) -> Array:
        return linalg.norm(self.upper)


def factor(columns: Array, problem: Problem, point: Point, scale: Array) -> JacobianQR:
    """Factor the Jacobian, given as `columns` = Jᵀ, and update the earlier `scale`."""
    assert isinstance(problem, LeastSquares) and point.residuals is not None
    weights, residuals = problem.reweight(point.residuals)
    upper, projected = qr.triangularize(
        vector.finite_or_zero(columns * weights), residuals, balance=True
    )
    return JacobianQR(upper, projected, xp.maximum(scale, linalg.norm(upper)))


def damp(
    factored: JacobianQR, scale: Array, damping: Array | float, free: Array | None
) -> tuple[Array, Array]:
    """Return the step d that minimises ‖r + Jd‖² + μ‖Dd‖², and the triangular factor used.

    That is the factor of D⁻¹(JᵀJ + μD²)D⁻¹. It comes from the QR factorisation of RD⁻¹ stacked on
    √μ·I.
    """
    scale = linalg.positive_or(scale, 1)
    scaled = restrict(factored.upper / scale, free)
    ridge = xp.sqrt(xp.asarray(damping, scale.dtype)) * xp.eye(len(scale), dtype=scale.dtype)
    upper, projected = qr.triangularize(
        xp.concatenate([scaled.T, ridge], axis=1),
        xp.concatenate([factored.projected, xp.zeros_like(scale)]),
    )
    return -linalg.solve_upper(upper, projected) / scale, upper


def undamped(factored: JacobianQR, free: Array | None) -> tuple[Array, Array]:
    """Return the Gauss-Newton step, and R for the Jacobian with columns of unit length.

    A tiny amount of damping picks the shortest step if J is singular and there are many.
    """
    tiny_damping = (LEAST_SINGULAR_VALUE * float(xp.finfo(factored.upper.dtype).eps)) ** 2
    return damp(factored, factored.column_norms(), tiny_damping, free)


def balanced(columns: Array, problem: Problem, point: Point) -> JacobianQR:
    """Factor the system Jd = −F, with each equation divided by its largest coefficient.

    That changes no solution, and keeps a small equation from being lost in the rounding of the
    large ones. A system with more equations than unknowns is not scaled.
    """
    assert point.residuals is not None
    n, m = columns.shape
    largest = linalg.positive_or(xp.max(xp.abs(columns), axis=0), 1) if m <= n else 1
    scaled = point._replace(residuals=point.residuals / largest)
    return factor(columns / largest, problem, scaled, xp.zeros_like(point.x))


def newton_for_equations(columns: Array, problem: Problem, point: Point) -> Array:
    """Return Newton's step, which solves Jd = −F, given `columns` = Jᵀ."""
    return undamped(balanced(columns, problem, point), problem.free(point))[0]
