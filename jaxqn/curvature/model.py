"""What the driver and the step rules ask of a curvature model."""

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
    """What one search found out."""

    old: Point
    trial: Point  # the last point evaluated
    new: Point  # the trial if it was accepted, else the old point
    length: Array  # the multiple of the model's direction that was taken
    accepted: Array
    failed: Array  # the rule gave up, so the model should forget what it has learnt
    columns: Any = None  # a function that returns Jᵀ at the new point, if that was accepted

    def secant_pair(self, problem: Problem, end: Point) -> tuple[Vector, Vector]:
        """Return s and y from the old point to `end`, on the variables that were free."""
        change = vector.subtract(end.grad, self.old.grad)
        return vector.subtract(end.x, self.old.x), restrict(change, problem.free(self.old))


class CurvatureModel:
    """A model is fixed settings; what it has learnt is its `memory`, a pytree of arrays.

    Beside these methods it offers what its step rules need: `direction` for a
    line search, `damped_step` for damping, or `spectrum` for a trust region.
    """

    dense = True  # wants the variables as one flat array, and gives the verdict a matrix
    exact = False  # computes its curvature rather than estimating it
    continues_by_slopes = (
        False  # a check is dear, so the method should first do all that slopes allow
    )

    @property
    def holds_a_matrix(self) -> bool:
        return self.dense

    @property
    def lu(self) -> SparseLU | None:
        """What factors a square Jacobian itself, if that is sparse."""
        return None

    def init(self, problem: Problem) -> Any:
        raise NotImplementedError

    def update(self, memory: Any, problem: Problem, move: Move) -> Any:
        """Learn from a move. A move of no length must change nothing that was learnt."""
        raise NotImplementedError

    def local_quadratic(self, memory: Any, problem: Problem, point: Point) -> LocalQuadratic:
        """Look at the true curvature, whatever the model believes."""
        raise NotImplementedError

    def magnitudes(self, memory: Any, point: Point) -> Vector:
        """Return the sizes whose rounding blurs each variable, as far as the model knows them."""
        return vector.each(xp.abs, point.x)

    def restart(self, memory: Any, restart_data: Any, when: Array) -> Any:
        """Replace estimates with the surveyed curvature, if `when` holds."""
        return memory

    def inverse_at(self, problem: Problem, point: Point) -> Callable[[Vector], Vector] | None:
        """Return a good preconditioner at a point, if the model can make one from nothing else."""
        return None

    def without_scale(self, memory: Any, when: Array) -> Any:
        """Forget γ, the scale of a step taken with no other knowledge, if `when` holds."""
        has_scale = hasattr(memory, "gamma")
        return memory._replace(gamma=xp.where(when, 0, memory.gamma)) if has_scale else memory

    def limit_first_step(self, memory: Any, point: Point, when: Array) -> Any:
        """Keep a blind step within the gradient, for callers with no search to shorten it."""
        return memory

    def inverse_hessian(self, memory: Any) -> Array | None:
        return None

    def inverse_in_use(self, memory: Any, problem: Problem, point: Point) -> Array | None:
        """Return the H that the next step will use, even if the stored one awaits a reset."""
        return self.inverse_hessian(memory)

    def direction(self, memory: Any, problem: Problem, point: Point) -> Vector:
        """Return −B⁻¹g on the free variables."""
        raise NotImplementedError


def initial_scale(x: Vector, grad: Vector) -> Array:
    """Return γ for a step −γg taken before anything is known of the curvature.

    Its length comes from x alone, so that the units of f do not matter.
    """
    peak = linalg.positive_or(vector.max_abs(grad), 1)
    unit = vector.scale(1 / peak, grad)
    reach = first_step_length(x)
    return reach / peak / xp.sqrt(xp.maximum(vector.dot(unit, unit), 1))


def known_or_initial_scale(gamma: Array, x: Vector, grad: Vector) -> Array:
    """Return γ, or the blind one while γ is 0, which means unknown."""
    return loops.replace_if(gamma == 0, lambda: initial_scale(x, grad), gamma, cheap=True)


def capped_scale(gamma: Array, point: Point, when: Array) -> Array:
    """Replace an unknown γ by the blind one, but at most 1."""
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
    """Tell whether a secant pair shows positive curvature that the dtype can hold."""
    return (sy > 0) & xp.isfinite(sy) & xp.isfinite(1 / sy)
