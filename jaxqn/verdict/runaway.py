"""Signs that f has no lower bound."""

import math

from jax import Array

from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point, Problem, size_of_terms
from jaxqn.verdict.tracking import Progress

# A fall is steady if a variable's present slope, over the way it has come, explains this share.
_STEADY_SHARE = 0.1
# Floats cannot follow a valley in which one ulp of x moves f by this share of its whole fall.
_UNRESOLVED_SHARE = 1e-3


def is_far_out(progress: Progress, problem: Problem, x: Vector) -> Array:
    """Tell whether the start rounds away beside x."""
    return vector.max_abs(x) * problem.eps > xp.maximum(progress.start_extent, 1)


def has_run_away(progress: Progress, problem: Problem, point: Point) -> Array:
    """Tell whether x is far out, with f still on a slope."""
    sloping = problem.sensitivity(point) > problem.eps**0.5 * xp.abs(point.value)
    return (
        is_far_out(progress, problem, point.x)
        & sloping
        & (point.value < -xp.abs(progress.start_value))
    )


def falls_into_a_funnel(
    progress: Progress, problem: Problem, point: Point, curvature: Vector
) -> Array:
    """Tell whether only the dtype ended a fall that shows no sign of slowing.

    As a scale such as σ tends to 0, the valley grows too narrow for floats to
    follow, while the slope along log σ stays what it was.
    """
    eps, fall = problem.eps, progress.start_value - point.value
    terms = size_of_terms(problem.magnitudes(point.x), curvature)
    unresolved = (eps * terms) ** 2 > _UNRESOLVED_SHARE * fall
    narrow = ~(eps * terms**2 < fall) | ~(
        vector.max_abs(curvature) < xp.finfo(fall.dtype).max ** 0.5
    )

    def is_log_scale(x: Array, x0: Array, g: Array) -> Array:
        steady = g * (x0 - x) > _STEADY_SHARE * fall
        could_be_a_logarithm = xp.abs(x) < 2 * math.log(xp.finfo(fall.dtype).max)
        has_gone_far = xp.abs(x - x0) > math.log(1 / eps) / 2
        return could_be_a_logarithm & has_gone_far & (unresolved | (narrow & steady))

    found = vector.each(is_log_scale, point.x, problem.x0, problem.free_gradient(point))
    is_real = (fall > eps**0.5 * xp.abs(point.value)) & (problem.residual_count == 0)
    return is_real & vector.any_true(found)


def runaways(point: Point, origin: Vector) -> Vector:
    """Return 1 for each variable that has gone at least a tenth as far as the farthest."""
    travelled = vector.each(lambda x, x0: xp.abs(x - x0), point.x, origin)
    farthest = vector.max_abs(travelled)
    return vector.each(lambda way: (way >= farthest / 10).astype(way.dtype), travelled)
