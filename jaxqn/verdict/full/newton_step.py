"""Prepare Newton's step for the full verdict: limit its length, and say if it is negligible."""

from typing import NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import EigenAnalysis
from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.verdict import stopping, tracking
from jaxqn.verdict.context import CheckContext

SHRINK = 4  # Each trial along the step is this many times shorter than the last.
# A step is not shortened so far that it predicts a decrease of less than this many times the noise
# in f. That leaves four trials at which a decrease would still show.
_VISIBLE_DECREASE = SHRINK**4


class NewtonStep(NamedTuple):
    """The step that the verdict tries first, and what it should gain."""

    step: Vector
    decrement: Array  # This is the decrease that the quadratic model predicts, −gᵀp/2.
    linear_decrease: Array  # This is the decrease that the slope alone predicts over `step`.
    is_negligible: Array  # The step is too small to matter or, if there is a `tol`, that is met.


def _is_negligible(
    context: CheckContext, analysis: EigenAnalysis, step: Vector, decrement: Array
) -> Array:
    if context.limits.tol is not None:
        return context.problem.error(context.point) <= context.limits.tol
    is_flat_minimum = stopping.is_at_a_flat_minimum(
        step, decrement, context.progress, context.problem, context.point
    )
    is_long = context.is_periodic | (context.nit >= stopping.LONG_SOLVE)
    negligible = stopping.is_negligible(
        step, decrement, context.problem, context.point, context.point.x
    )
    return (
        negligible
        | context.is_good_enough(decrement)
        | (is_long & analysis.singular & is_flat_minimum)
    )


def _step_fraction(step: Vector, context: CheckContext) -> Array:
    """Return the fraction of a step that stays near x, or more if f could show no gain there."""
    slope = xp.abs(vector.dot(step, context.point.grad))
    noise = context.problem.noise(context.point.value)
    share = tracking.share_in_reach(context.progress, context.point.x, step)
    return xp.minimum(xp.fmax(share, _VISIBLE_DECREASE * noise / slope), 1)


def plan(analysis: EigenAnalysis, context: CheckContext) -> NewtonStep:
    problem, point = context.problem, context.point
    step = problem.box.inward(point.x, analysis.newton)
    decrement = -vector.dot(analysis.newton, point.grad) / 2
    negligible = _is_negligible(context, analysis, step, decrement)
    step = stopping.with_vanishing_at_zero(step, decrement, context.progress, problem, point)
    step = vector.scale(_step_fraction(step, context), step)
    return NewtonStep(step, decrement, xp.abs(vector.dot(step, point.grad)), negligible)
