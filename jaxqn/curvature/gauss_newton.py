"""The Gauss-Newton model with a dense Jacobian, which fits and equations share.

The model is ½‖r + Jd‖², so its matrix is B = JᵀJ. `jacobian_qr.py` has the linear algebra.
"""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxqn.curvature.fit_analysis import (
    magnitudes_in_a_fit,
    quadratic_of_a_fit,
    quadratic_of_equations,
)
from jaxqn.curvature.jacobian_qr import JacobianQR, damp, factor, newton_for_equations, undamped
from jaxqn.curvature.local_quadratic import LocalQuadratic
from jaxqn.curvature.model import CurvatureModel, Move
from jaxqn.numerics import linalg, loops
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.linalg import matmul
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Point, Problem
from jaxqn.problems.residuals import Equations, LeastSquares


@pytree_dataclass
class GaussNewtonFactor(CurvatureModel):
    """Holds the QR factorisation of J, and renews it after each accepted step."""

    description = "dense Jacobian"
    exact = True

    def init(self, problem: Problem) -> JacobianQR:
        zeros = xp.zeros_like(problem.x0)
        return JacobianQR(xp.outer(zeros, zeros), zeros, zeros)

    def update(self, state: JacobianQR, problem: Problem, move: Move) -> JacobianQR:
        assert isinstance(problem, LeastSquares)
        return loops.replace_if(
            move.accepted,
            lambda: factor(move.columns(), problem, move.new, state.scale),
            state,
            cheap=True,
        )

    def local_quadratic(self, state: JacobianQR, problem: Problem, point: Point) -> LocalQuadratic:
        if isinstance(problem, Equations):
            return quadratic_of_equations(problem.jacobian_columns(point.x), problem, point)
        return quadratic_of_a_fit(state, problem, point)

    def magnitudes(self, state: JacobianQR, point: Point) -> Array:
        return magnitudes_in_a_fit(state, point.x)

    def restart(self, state: JacobianQR, restart_data: Any, when: Array) -> JacobianQR:
        return state._replace(scale=xp.where(when, 0, state.scale))

    def direction(self, state: JacobianQR, problem: Problem, point: Point) -> Array:
        if isinstance(problem, Equations):
            return newton_for_equations(problem.jacobian_columns(point.x), problem, point)
        return undamped(state, problem.free(point))[0]

    def damped_step(
        self, state: JacobianQR, problem: Problem, point: Point, damping: Array
    ) -> tuple[Array, Array]:
        return damp(state, state.scale, damping, problem.free(point))[0], damping

    def curvature(self, state: JacobianQR, problem: Problem, point: Point, s: Array) -> Array:
        """Return sᵀBs = ‖Js‖²."""
        return xp.sum(matmul(state.upper, s) ** 2)

    def step_with_acceleration(
        self, state: JacobianQR, problem: Problem, point: Point, damping: Array
    ) -> tuple[Array, Callable[[], tuple[Array, Array]]]:
        """Return the damped step d, and a function that gives its geodesic correction a/2.

            (JᵀJ + μD²) a = −Jᵀr″,   where r″ is the second derivative of the residuals along d

        The correction curves the step so that the residuals stay on a straight line. The function
        also returns the length of the correction relative to that of the step.
        """
        free, scale = problem.free(point), linalg.positive_or(state.scale, 1)
        step, upper = damp(state, scale, damping, free)

        def correction() -> tuple[Array, Array]:
            assert isinstance(problem, LeastSquares) and point.residuals is not None
            weights, _ = problem.reweight(point.residuals)
            rhs = restrict(problem.acceleration_gradient(point.x, step, weights), free) / scale
            scaled = -linalg.solve_normal(upper, rhs) / 2
            return scaled / scale, xp.sqrt(xp.sum(scaled**2) / xp.sum((scale * step) ** 2))

        return step, correction
