"""Recognise the signs that f has no lower bound, and find the variables that are to blame."""

import math

from jax import Array

from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.lagrangian import AugmentedLagrangian
from jaxqn.problems.problem import Point, Problem, size_of_terms
from jaxqn.verdict.tracking import Progress

# The decrease is steady if a variable's present slope, times the distance that it has travelled,
# explains this share of the total decrease.
_STEADY_SHARE = 0.1
# Floats cannot follow a valley in which one ulp of x changes f by this share of its total decrease.
_UNRESOLVED_SHARE = 1e-3


def is_far_out(progress: Progress, problem: Problem, x: Vector) -> Array:
    """Tell whether x is so large that the whole start is within its rounding error."""
    return vector.max_abs(x) * problem.eps > xp.maximum(progress.start_extent, 1)


def is_still_falling(progress: Progress, problem: Problem, point: Point) -> Array:
    """Tell whether f is far below its start, and still has a slope."""
    sloping = problem.sensitivity(point) > problem.eps**0.5 * xp.abs(point.value)
    return sloping & (point.value < -xp.abs(progress.start_value))


def has_run_away(progress: Progress, problem: Problem, point: Point) -> Array:
    """Tell whether f is still falling although x is far out."""
    return is_far_out(progress, problem, point.x) & is_still_falling(progress, problem, point)


def descends_into_a_funnel(
    progress: Progress, problem: Problem, point: Point, curvature: Vector, is_falling: Array
) -> Array:
    """Tell whether only the dtype's precision ended a decrease that shows no sign of slowing.

    A funnel is a valley that narrows as a scale parameter such as σ tends to 0. It grows too narrow
    for floats to follow, while the slope along log σ stays what it was.
    """
    eps, decrease = problem.eps, progress.start_value - point.value
    terms = size_of_terms(problem.magnitudes(point.x), curvature)
    unresolved = (eps * terms) ** 2 > _UNRESOLVED_SHARE * decrease
    narrow = ~(eps * terms**2 < decrease) | ~(
        vector.max_abs(curvature) < xp.finfo(decrease.dtype).max ** 0.5
    )

    def is_log_scale(x: Array, x0: Array, g: Array) -> Array:
        steady = g * (x0 - x) > _STEADY_SHARE * decrease
        could_be_a_logarithm = xp.abs(x) < 2 * math.log(xp.finfo(decrease.dtype).max)
        has_gone_far = xp.abs(x - x0) > math.log(1 / eps) / 2
        return could_be_a_logarithm & has_gone_far & (unresolved | (narrow & steady))

    found = vector.each(is_log_scale, point.x, problem.x0, problem.free_gradient(point))
    is_real = (decrease > eps**0.5 * xp.abs(point.value)) & (problem.residual_count == 0)
    if isinstance(problem, AugmentedLagrangian):  # Its decrease is partly that of the penalty.
        is_real &= point.value < 0
    # Along a straight valley, the rounding of x ends the decrease long before x is far out.
    return is_real & (vector.any_true(found) | (unresolved & is_falling))


def runaways(point: Point, origin: Vector) -> Vector:
    """Return 1 for each variable that has moved at least a tenth as far as any, and else 0."""
    travelled = vector.each(lambda x, x0: xp.abs(x - x0), point.x, origin)
    farthest = vector.max_abs(travelled)
    return vector.each(lambda way: (way >= farthest / 10).astype(way.dtype), travelled)
