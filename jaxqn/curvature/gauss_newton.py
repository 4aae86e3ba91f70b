"""The Gauss-Newton model of a dense Jacobian, which fits and equations share."""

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
    exact = True

    def init(self, problem: Problem) -> JacobianQR:
        zeros = xp.zeros_like(problem.x0)
        return JacobianQR(xp.outer(zeros, zeros), zeros, zeros)

    def update(self, memory: JacobianQR, problem: Problem, move: Move) -> JacobianQR:
        assert isinstance(problem, LeastSquares)
        return loops.replace_if(
            move.accepted,
            lambda: factor(move.columns(), problem, move.new, memory.scale),
            memory,
            cheap=True,
        )

    def local_quadratic(self, memory: JacobianQR, problem: Problem, point: Point) -> LocalQuadratic:
        if isinstance(problem, Equations):
            return quadratic_of_equations(problem.jacobian_columns(point.x), problem, point)
        return quadratic_of_a_fit(memory, problem, point)

    def magnitudes(self, memory: JacobianQR, point: Point) -> Array:
        return magnitudes_in_a_fit(memory, point.x)

    def restart(self, memory: JacobianQR, restart_data: Any, when: Array) -> JacobianQR:
        return memory._replace(scale=xp.where(when, 0, memory.scale))

    def direction(self, memory: JacobianQR, problem: Problem, point: Point) -> Array:
        if isinstance(problem, Equations):
            return newton_for_equations(problem.jacobian_columns(point.x), problem, point)
        return undamped(memory, problem.free(point))[0]

    def damped_step(
        self, memory: JacobianQR, problem: Problem, point: Point, damping: Array
    ) -> tuple[Array, Array]:
        return damp(memory, memory.scale, damping, problem.free(point))[0], damping

    def curvature(self, memory: JacobianQR, problem: Problem, point: Point, s: Array) -> Array:
        return xp.sum(matmul(memory.upper, s) ** 2)

    def step_with_acceleration(
        self, memory: JacobianQR, problem: Problem, point: Point, damping: Array
    ) -> tuple[Array, Callable[[], tuple[Array, Array]]]:
        """Return the damped step, and a function that gives its geodesic correction.

        The correction bends the step to keep the residuals on a straight line.
        It comes with its length relative to the step's.
        """
        free, scale = problem.free(point), linalg.positive_or(memory.scale, 1)
        step, upper = damp(memory, scale, damping, free)

        def correction() -> tuple[Array, Array]:
            assert isinstance(problem, LeastSquares) and point.residuals is not None
            weights, _ = problem.reweight(point.residuals)
            pull = restrict(problem.acceleration_gradient(point.x, step, weights), free) / scale
            scaled = -linalg.solve_normal(upper, pull) / 2
            return scaled / scale, xp.sqrt(xp.sum(scaled**2) / xp.sum((scale * step) ** 2))

        return step, correction
