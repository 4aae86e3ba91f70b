"""Models of a Jacobian: the true one, factored, and Broyden's estimate."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature import secant
from jaxqn.curvature.bowl import Bowl
from jaxqn.curvature.fit_survey import bowl_of_a_fit, bowl_of_equations, magnitudes_in_a_fit
from jaxqn.curvature.model import Model, Move
from jaxqn.curvature.triangle import Factored, damp, factor, newton_for_equations, undamped
from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.linalg import matmul
from jaxqn.numerics.pytrees import part
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Point, Problem
from jaxqn.problems.residuals import Equations, LeastSquares


@part
class GaussNewtonFactor(Model):
    exact = True

    def init(self, problem: Problem) -> Factored:
        zeros = xp.zeros_like(problem.like)
        return Factored(xp.outer(zeros, zeros), zeros, zeros)

    def observe(self, memory: Factored, problem: Problem, move: Move) -> Factored:
        assert isinstance(problem, LeastSquares)
        return loops.replace_if(
            move.accepted,
            lambda: factor(move.columns(), problem, move.new, memory.scale),
            memory,
            cheap=True,
        )

    def bowl(self, memory: Factored, problem: Problem, point: Point) -> Bowl:
        if isinstance(problem, Equations):
            return bowl_of_equations(problem.jacobian_columns(point.x), problem, point)
        return bowl_of_a_fit(memory, problem, point)

    def magnitudes(self, memory: Factored, point: Point) -> Array:
        return magnitudes_in_a_fit(memory, point.x)

    def restart(self, memory: Factored, learnt: Any, when: Array) -> Factored:
        return memory._replace(scale=xp.where(when, 0, memory.scale))

    def direction(self, memory: Factored, problem: Problem, point: Point) -> Array:
        if isinstance(problem, Equations):
            return newton_for_equations(problem.jacobian_columns(point.x), problem, point)
        return undamped(memory, problem.free(point))[0]

    def damped_step(
        self, memory: Factored, problem: Problem, point: Point, damping: Array
    ) -> tuple[Array, Array]:
        return damp(memory, memory.scale, damping, problem.free(point))[0], damping

    def curvature(self, memory: Factored, problem: Problem, point: Point, s: Array) -> Array:
        return xp.sum(matmul(memory.upper, s) ** 2)

    def bendable_step(
        self, memory: Factored, problem: Problem, point: Point, damping: Array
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
            pull = restrict(problem.bend_gradient(point.x, step, weights), free) / scale
            scaled = -linalg.solve_normal(upper, pull) / 2
            return scaled / scale, xp.sqrt(xp.sum(scaled**2) / xp.sum((scale * step) ** 2))

        return step, correction


class BroydenMemory(NamedTuple):
    jacobian: Array
    blank: Array


@part
class BroydenJacobian(Model):
    """One true Jacobian, then Broyden's updates; in one variable, the secant method."""

    def init(self, problem: Problem) -> BroydenMemory:
        blank = problem.blank_point(problem.like, problem.like[0])
        return BroydenMemory(xp.outer(xp.asarray(blank.residuals), blank.grad), xp.array(True))

    def observe(self, memory: BroydenMemory, problem: Problem, move: Move) -> BroydenMemory:
        assert isinstance(problem, LeastSquares)
        s, y = move.new.x - move.old.x, vector.subtract(move.new.residuals, move.old.residuals)
        updated = secant.broyden_jacobian(memory.jacobian, s, y)
        jacobian = xp.where(vector.all_finite(updated), updated, memory.jacobian)
        jacobian = loops.replace_if(
            memory.blank | move.failed, lambda: problem.jacobian_columns(move.new.x).T, jacobian
        )
        return BroydenMemory(jacobian, xp.array(False))

    def direction(self, memory: BroydenMemory, problem: Problem, point: Point) -> Array:
        return newton_for_equations(memory.jacobian.T, problem, point)

    def bowl(self, memory: BroydenMemory, problem: Problem, point: Point) -> Bowl:
        assert isinstance(problem, LeastSquares)
        return bowl_of_equations(problem.jacobian_columns(point.x), problem, point)

    def restart(self, memory: BroydenMemory, learnt: Any, when: Array) -> BroydenMemory:
        return memory._replace(blank=when)
