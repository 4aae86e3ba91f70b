"""The Newton step test: backtrack along the true Newton step, by values of f alone.

If f falls, the point is no minimum. If it does not, the way in which it rose
tells rounding from a kink or a jump.
"""

import functools
from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.bowl import Survey
from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Look, Point, Problem
from jaxqn.verdict import progress, runaway, stopping
from jaxqn.verdict.full.trials import Proposal, Test
from jaxqn.verdict.progress import Watch
from jaxqn.verdict.situation import Situation

SHRINK = 4  # from one trial length to the next
_MOST_TRIALS = 100  # 4⁻¹⁰⁰ is past the square of float64's precision
_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual share of the promised fall
# A smooth f rises with the square of a short step. One ratio near 4 can be chance, or the
# turn between two smooth parts; three in a row span a factor of 64 in length.
_LINEAR_RISES_AT_A_KINK = 3
_RATIO_TOLERANCE = 1 / 8
# A rise this many times the promised fall, right beside a point with no rise, is no curvature.
_JUMP_OVER_PROMISE = 1e4
# Ulps of x within which a step is rounding; sums of a few dozen terms err by about as much.
_ULPS_OF_ROUNDING = 64
# By then the step is a thousandth of Newton's, and what changes f is rounding.
_TRIALS_BEFORE_ROUGHNESS = 5
# In units of f's noise. It leaves four trials at which a fall would still show.
_VISIBLE_PROMISE = SHRINK**4


class Backtrack(NamedTuple):
    """What f showed at lengths 1, 1/4, 1/16, ..."""

    length: Array  # of the last trial
    change: Array  # in f there
    full_change: Array  # at length 1
    scatter: Array  # the largest change on short steps: a measure of rounding
    linear_rises: Array  # trials in a row at which f rose in proportion to the length
    was_kinked: Array  # there were enough such trials at some length
    jumped: Array  # f was far off right beside a place where it was not
    plunged: Array
    trials: Array
    fell: Array
    done: Array


def beyond_rounding(watch: Watch, problem: Problem, point: Point) -> Array:
    """Return a change in f too large for rounding, even if f is a difference of large terms."""
    return problem.eps**0.5 * xp.maximum(xp.abs(point.value), xp.abs(watch.start_value))


def change_at(point: Point, x: Vector, seen: Look) -> Array:
    """Return f(x) − f, or infinity where f(x) or x is not finite."""
    change = seen.value - point.value
    return xp.where(xp.isfinite(change) & vector.all_finite(x), change, xp.inf)


def plunges_at(problem: Problem, point: Point, x: Vector, seen: Look) -> Array:
    """Tell whether −∞ is right beside x, or near and down a real slope.

    Past a level stretch it is a mere underflow.
    """
    move, size = vector.subtract(x, point.x), vector.max_abs(point.x)
    slopes_down = -vector.dot(move, point.grad) > problem.eps**0.5 * xp.abs(point.value)
    near = xp.where(slopes_down, size, problem.eps**0.25 * size)
    return (seen.value == -xp.inf) & (vector.max_abs(move) <= near)


def backtrack(problem: Problem, watch: Watch, point: Point, step: Vector, skip: Array) -> Test:
    """Shorten the step until f falls beyond rounding, or no fall could show."""
    size, slope = xp.abs(point.value), xp.abs(vector.dot(step, point.grad))
    noise, far = problem.noise(point.value), beyond_rounding(watch, problem, point)
    rounding_of_x = _ULPS_OF_ROUNDING * problem.eps * runaway.sensitivity(problem, point)

    def shorten(last: Backtrack, is_turn: Array) -> Proposal:
        x = problem.move(point.x, last.length / SHRINK, step)
        return x, functools.partial(observe, last, x)

    def observe(last: Backtrack, x: Vector, seen: Look) -> Backtrack:
        length, moved, change = (
            last.length / SHRINK,
            ~vector.equal(x, point.x),
            change_at(point, x, seen),
        )
        promised = slope * length
        fell = -change > xp.maximum(noise, _SUFFICIENT_DECREASE * promised)

        ratio = xp.where(change > noise, last.change / change, 0)
        linear, quadratic = (xp.abs(ratio / SHRINK**k - 1) < _RATIO_TOLERANCE for k in (1, 2))
        # A linear rise that turns quadratic closer in was only the far side of a smooth bowl.
        still_kinked = (last.linear_rises >= _LINEAR_RISES_AT_A_KINK) & ~quadratic

        cliff = (last.change > xp.maximum(far, _JUMP_OVER_PROMISE * promised)) & (change <= noise)
        cliff &= SHRINK * promised > problem.eps * size
        # A long step along a weak axis promises as little, and may rise by mere curvature.
        is_beside = length * vector.max_abs(step) <= problem.eps**0.25 * vector.max_abs(point.x)
        wall_beside_x = moved & is_beside & (change > far) & (promised <= rounding_of_x)

        # Once no fall could show, go on only to measure rounding that is larger than thought.
        rough = (last.trials >= _TRIALS_BEFORE_ROUGHNESS) & (
            xp.abs(change) <= problem.eps**0.5 * size
        )
        unseeable = (promised * SHRINK**2 <= noise) & ((xp.abs(change) <= noise) | rough)
        return Backtrack(
            length=length,
            change=xp.where(moved, change, last.change),
            full_change=xp.where(last.trials == 0, change, last.full_change),
            scatter=xp.where(last.trials >= 2, xp.maximum(last.scatter, xp.abs(change)), 0),
            linear_rises=xp.where(linear | still_kinked, last.linear_rises + 1, 0),
            was_kinked=last.was_kinked | meets_a_kink(last),
            jumped=last.jumped | cliff | wall_beside_x,
            plunged=last.plunged | plunges_at(problem, point, x, seen),
            trials=last.trials + 1,
            fell=fell,
            done=fell | unseeable | ~moved | (last.trials >= _MOST_TRIALS),
        )

    zero, none, no = xp.zeros_like(size), xp.int32(0), xp.array(False)
    start = Backtrack(zero + SHRINK, zero, zero + xp.inf, zero, none, no, no, no, none, no, skip)
    return Test(start, shorten)


def is_complete(tried: Backtrack) -> Array:
    """Tell whether the steps became too short to show a fall before the trials ran out."""
    return (tried.trials > 0) & (tried.trials <= _MOST_TRIALS)


def meets_a_kink(tried: Backtrack) -> Array:
    """At a kink, or with a wrong gradient, f rises in proportion to the length."""
    return tried.linear_rises >= _LINEAR_RISES_AT_A_KINK


def meets_a_jump(tried: Backtrack, watch: Watch, problem: Problem, point: Point) -> Array:
    """At a jump or the edge of a NaN region, f is far off however short the step."""
    return tried.jumped | (tried.change > beyond_rounding(watch, problem, point))


class NewtonStep(NamedTuple):
    step: Vector
    decrement: Array  # the fall that it promises
    is_negligible: Array  # or, with a tol, that is met
    is_lost_in_rounding: Array  # it touches only the last quarter of the digits of x
    tried: Any = None  # a `Backtrack`
    fell: Any = None

    def after(self, tried: Backtrack, counts: Array) -> "NewtonStep":
        return self._replace(tried=tried, fell=tried.fell & counts)


def has_surely_fallen(newton: NewtonStep, at: Situation) -> Array:
    """A slight fall, over a step that outgrows a variable, may be the rounding out there."""
    problem, point, tried = at.problem, at.point, newton.tried
    outgrown = vector.each(
        lambda d, size: tried.length * xp.abs(d) > size, newton.step, problem.magnitudes(point.x)
    )
    is_slight = -tried.change < problem.eps**0.5 * xp.abs(point.value)
    return newton.fell & ~(is_slight & vector.any_true(outgrown))


def _is_negligible(at: Situation, survey: Survey, step: Vector, decrement: Array) -> Array:
    if at.limits.tol is not None:
        return at.problem.error(at.point) <= at.limits.tol
    creeping = stopping.is_creeping(step, decrement, at.watch, at.problem, at.point)
    is_long = at.is_checkup | (at.nit >= stopping.LONG_SOLVE)
    negligible = stopping.is_negligible(step, decrement, at.problem, at.point, at.point.x)
    return negligible | (is_long & survey.singular & creeping)


def _modest_share(step: Vector, at: Situation) -> Array:
    """Keep a step within reach, unless f could show no fall there."""
    slope, noise = xp.abs(vector.dot(step, at.point.grad)), at.problem.noise(at.point.value)
    share = progress.share_in_reach(at.watch, at.point.x, step)
    return xp.minimum(xp.fmax(share, _VISIBLE_PROMISE * noise / slope), 1)


def begin(survey: Survey, at: Situation) -> tuple[NewtonStep, Test]:
    problem, point = at.problem, at.point
    step = problem.box.inward(point.x, survey.newton)
    decrement = -vector.dot(survey.newton, point.grad) / 2
    negligible = _is_negligible(at, survey, step, decrement)
    step = stopping.with_vanishing_at_zero(step, decrement, at.watch, problem, point)
    step = vector.scale(_modest_share(step, at), step)
    test = backtrack(problem, at.watch, point, step, skip=negligible)
    is_lost = vector.max_abs(step) <= problem.eps**0.75 * vector.max_abs(point.x)
    return NewtonStep(step, decrement, negligible, is_lost), test
