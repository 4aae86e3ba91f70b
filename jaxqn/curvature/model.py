"""The interface between a curvature model and its users, the driver and the step rules.

A curvature model supplies the matrix B of the quadratic model f + gᵀd + ½ dᵀBd. It may compute B,
as Newton's method does, or estimate it from past steps, as BFGS does. The functions at the end of
this file choose the scale of a first step, for which no curvature is known.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import LocalQuadratic
from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.sparse.lu import SparseLU
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Point, Problem


class Move(NamedTuple):
    """The outcome of one line search or trial step, from which a model is updated."""

    old: Point
    trial: Point  # This is the last point that was evaluated.
    new: Point  # This is the trial if it was accepted, and otherwise the old point.
    length: Array  # The step was this multiple of the model's direction.
    accepted: Array
    failed: Array  # The step rule gave up, so the model should discard what it has learnt.
    columns: Any = None  # This function returns Jᵀ at the new point, if the trial was accepted.

    def secant_pair(self, problem: Problem, end: Point) -> tuple[Vector, Vector]:
        """Return s and y from the old point to `end`, on the variables that were free."""
        change = vector.subtract(end.grad, self.old.grad)
        return vector.subtract(end.x, self.old.x), restrict(change, problem.free(self.old))


class CurvatureModel:
    """The base of all curvature models.

    A model object holds only fixed settings. What it learns is passed in and out as `state`, a
    pytree of arrays. Besides the methods here, a model offers what its step rule needs: `direction`
    for a line search, `damped_step` for damping, or `spectrum` for a trust region.
    """

    description = "dense estimate"  # A result reports this as its `curvature`.
    dense = True  # If so, the model needs x as one flat array, and gives the verdict a matrix.
    exact = False  # If so, the model computes its curvature and does not estimate it.
    # If so, a convergence check is expensive. The method then goes on for as long as the slopes
    # show progress, even where the values of f no longer do.
    continues_by_slopes = False
    may_form_jacobian = False  # Where products fail to solve a system, elimination may be used.

    @property
    def holds_a_matrix(self) -> bool:
        return self.dense

    @property
    def lu(self) -> SparseLU | None:
        """The sparse LU factorisation for a square Jacobian, if the model has one."""
        return None

    def init(self, problem: Problem) -> Any:
        """Return the state before the first step."""
        raise NotImplementedError

    def update(self, state: Any, problem: Problem, move: Move) -> Any:
        """Return the state after a move. A move of zero length must change nothing learnt."""
        raise NotImplementedError

    def local_quadratic(self, state: Any, problem: Problem, point: Point) -> LocalQuadratic:
        """Evaluate the true curvature at a point, whatever the model's estimate is."""
        raise NotImplementedError

    def magnitudes(self, state: Any, point: Point) -> Vector:
        """Return, for each variable, the size that its rounding error is proportional to."""
        return vector.each(xp.abs, point.x)

    def restart(self, state: Any, restart_data: Any, when: Array) -> Any:
        """If `when` holds, replace the estimates by an `EigenAnalysis`'s `restart_data`."""
        return state

    def inverse_at(self, problem: Problem, point: Point) -> Callable[[Vector], Vector] | None:
        """Return a good preconditioner at a point, if the model can make one with no state."""
        return None

    def without_scale(self, state: Any, when: Array) -> Any:
        """If `when` holds, discard the scale γ of the step −γg that follows a reset."""
        has_scale = hasattr(state, "gamma")
        return state._replace(gamma=xp.where(when, 0, state.gamma)) if has_scale else state

    def limit_first_step(self, state: Any, point: Point, when: Array) -> Any:
        """Keep a first step no longer than the gradient, for callers that have no line search."""
        return state

    def inverse_hessian(self, state: Any) -> Array | None:
        return None

    def inverse_in_use(self, state: Any, problem: Problem, point: Point) -> Array | None:
        """Return the H that the next step will use, even if the stored one awaits a reset."""
        return self.inverse_hessian(state)

    def direction(self, state: Any, problem: Problem, point: Point) -> Vector:
        """Return −B⁻¹g on the free variables."""
        raise NotImplementedError


def initial_scale(x: Vector, grad: Vector) -> Array:
    """Return γ for a step −γg taken before anything is known of the curvature.

    Its length comes from x alone, so that the units of f do not matter.
    """
    largest = linalg.positive_or(vector.max_abs(grad), 1)
    unit = vector.scale(1 / largest, grad)
    length = first_step_length(x)
    return length / largest / xp.sqrt(xp.maximum(vector.dot(unit, unit), 1))


def known_or_initial_scale(gamma: Array, x: Vector, grad: Vector) -> Array:
    """Return γ, or `initial_scale` if γ is 0, which means that it is unknown."""
    return loops.replace_if(gamma == 0, lambda: initial_scale(x, grad), gamma, cheap=True)


def capped_scale(gamma: Array, point: Point, when: Array) -> Array:
    """If `when` holds and γ is unknown, replace it by `initial_scale`, but by at most 1."""
    return loops.replace_if(
        when & (gamma == 0),
        lambda: xp.minimum(initial_scale(point.x, point.grad), 1),
        gamma,
        cheap=True,
    )


def first_step_length(x: Vector) -> Array:
    """Return the length of a first step: 1, unless x is on a quite different scale."""
    extent = linalg.positive_or(vector.max_abs(x), 1)
    return xp.clip(1, 1e-3 * extent, 2 * extent)


def has_positive_curvature(sy: Array) -> Array:
    """Tell whether sᵀy is positive, and both it and its reciprocal are finite."""
    return (sy > 0) & xp.isfinite(sy) & xp.isfinite(1 / sy)
