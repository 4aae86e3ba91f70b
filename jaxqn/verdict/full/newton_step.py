"""Newton's step for the full verdict: how long it should be, and whether it is worth trying."""

from typing import NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import EigenAnalysis
from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.verdict import stopping, tracking
from jaxqn.verdict.context import CheckContext

SHRINK = 4  # Each trial along the step is this many times shorter than the last.
# In units of f's noise. It leaves four trials at which a fall would still show.
_VISIBLE_PROMISE = SHRINK**4


class NewtonStep(NamedTuple):
    step: Vector
    decrement: Array  # the fall that the quadratic model promises
    promise: Array  # the fall that the slope alone promises over `step`
    is_negligible: Array  # or, with a tol, that is met


def _is_negligible(
    at: CheckContext, analysis: EigenAnalysis, step: Vector, decrement: Array
) -> Array:
    if at.limits.tol is not None:
        return at.problem.error(at.point) <= at.limits.tol
    creeping = stopping.is_creeping(step, decrement, at.progress, at.problem, at.point)
    is_long = at.is_periodic | (at.nit >= stopping.LONG_SOLVE)
    negligible = stopping.is_negligible(step, decrement, at.problem, at.point, at.point.x)
    return negligible | at.is_good_enough(decrement) | (is_long & analysis.singular & creeping)


def _modest_share(step: Vector, at: CheckContext) -> Array:
    """Keep a step within reach, unless f could show no fall there."""
    slope, noise = xp.abs(vector.dot(step, at.point.grad)), at.problem.noise(at.point.value)
    share = tracking.share_in_reach(at.progress, at.point.x, step)
    return xp.minimum(xp.fmax(share, _VISIBLE_PROMISE * noise / slope), 1)


def plan(analysis: EigenAnalysis, at: CheckContext) -> NewtonStep:
    problem, point = at.problem, at.point
    step = problem.box.inward(point.x, analysis.newton)
    decrement = -vector.dot(analysis.newton, point.grad) / 2
    negligible = _is_negligible(at, analysis, step, decrement)
    step = stopping.with_vanishing_at_zero(step, decrement, at.progress, problem, point)
    step = vector.scale(_modest_share(step, at), step)
    return NewtonStep(step, decrement, xp.abs(vector.dot(step, point.grad)), negligible)
