"""The flat direction test: look near and far wherever curvature does not hold x in place.

Those are the directions of zero or negative curvature, the variables that have
no visible effect on f, and, if f has flattened out, the way that x has come.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxqn.curvature.bowl import Survey
from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Look, Point
from jaxqn.verdict.certificate import has_flattened, without_effect
from jaxqn.verdict.full.newton_step import SHRINK, change_at, plunges_at
from jaxqn.verdict.full.trials import Proposal, Test
from jaxqn.verdict.situation import Situation

# Each look costs up to a hundred evaluations. A problem that is too large to look along every
# variable gets the second number of looks, and the last takes all the remaining ones together.
_MOST_VARIABLES_ALONE, _LOOKS_IN_A_LARGE_PROBLEM = 300, 8
_MOST_TRIALS = 32  # on one ray: 4³² is 2e19, the span from 1 to the largest SI values
# Beyond this many, the axes of a null space are as good as random, and a ray along one takes longer
# strides. With 200 variables and a Hessian of rank one, that saves three trials in four.
_AXES_IN_SHORT_STRIDES, _LONG_STRIDE = 8, SHRINK**4
# One stride can pass from a plateau over a dip to a rise, as exp(−eˣ) does within three units of x.
# So the last stride is halved down to this factor, which takes four trials.
_STRIDE_AT_AN_EDGE = 1.1
# A variable's curvature is tried at the distance where it predicts this many times the noise,
# and holds if the rise is within the next factor of that.
_VISIBLE_RISE, _AGREEMENT = 256, 4
# In a bowl, the curvature at the bottom accounts for about twice the fall. With less than this
# share, f has flattened out on the way, as a likelihood of separated classes does.
_FLATTENED = 0.05
# Halfway back along an exponential tail, f has regained the root of its rounding or less.
_DIGITS_OF_A_TAIL = 0.4
# Far out, terms that cancel can have a rounding of any size. But that differs from one float to the
# next, and a true fall does not. So a fall counts if it repeats this often, to within this share,
# at lengths that differ in their last quarter of digits. Rounding does so once in some 400 times.
_REPEATS, _SHARE_TO_REPEAT, _NUDGE_DIGITS = 2, 1 / 8, 0.75
# A product of this many factors that are zero has no curvature, and falls only if all move.
_FACTORS_WITHOUT_CURVATURE = 3
_NO_SCALE = 0.77  # no round number, at which f may be level by chance, as x log x is at 1
_OUTWARDS, _BACKWARDS, _TOWARDS_ZERO = range(3)


class Ray(NamedTuple):
    length: Array  # at which f was least
    change: Array  # in f there; 0 unless it fell beyond rounding
    first_change: Array  # NaN if a bound was in the way
    last_change: Array
    is_level: Array  # f never rose, however far out
    plunges: Array
    trials: Array


class Looks(NamedTuple):
    """What all the rays showed."""

    direction: Vector  # along which f fell, or else along which x runs off
    length: Array
    change: Array  # in f; 0 if it fell nowhere
    runs_off: Array
    plunges: Array
    without_effect: Vector  # flags
    trials: Array


class _Walk(NamedTuple):
    """From length 1, go in until f no longer rises, or out until it does.

    One that comes back over a plateau then closes in on its edge.
    """

    direction: Vector
    bend: Array  # the curvature along it, if that is known and is to be confirmed
    ray: Ray
    t: Array
    stride: Array  # from one t to the next, unless going in
    going_in: Array
    is_closing: Array
    done: Array
    fall: Array  # the change at t, while that is being repeated
    repeats: Array

    @staticmethod
    def along(direction: Vector, bend: Array, stride: Array | float = SHRINK) -> "_Walk":
        zero, none, no = xp.zeros_like(bend), xp.int32(0), xp.array(False)
        ray = Ray(zero, zero, zero, zero, no, no, none)
        return _Walk(direction, bend, ray, zero + 1, zero + stride, no, no, no, zero, none)


def _closing_in(walk: _Walk, fell: Array) -> _Walk:
    """At a plateau's edge, halve the stride until f falls or the edge is narrow."""
    is_over = fell | (walk.stride < _STRIDE_AT_AN_EDGE)
    closer = walk._replace(stride=xp.sqrt(walk.stride), done=is_over)
    return vector.select(walk.is_closing, closer, walk)


def _stepped(walk: _Walk, rose: Array) -> _Walk:
    along = xp.where(rose, walk.t / walk.stride, walk.t * walk.stride)
    return walk._replace(t=xp.where(walk.going_in, walk.t / SHRINK, along))


def _walked(
    walk: _Walk, asymptotic: Array, is_level_beyond: Array, at: Situation, curvature: Vector
) -> tuple[Vector, Callable[[Look], _Walk]]:
    """Propose a walk's next point. An `asymptotic` one nears length 1 and never passes it."""
    problem, point, ray, t = at.problem, at.point, walk.ray, walk.t
    nudged = t * (1 - problem.eps**_NUDGE_DIGITS * walk.repeats.astype(t.dtype))
    length = xp.where(asymptotic, nudged / (1 + nudged), nudged)
    x = problem.move(point.x, length, walk.direction)

    def observe(seen: Look) -> _Walk:
        blocked = xp.array(False)
        if problem.box.bounded:
            blocked = ~vector.equal(x, vector.add_scaled(point.x, length, walk.direction))
        change, noise = change_at(point, x, seen), problem.noise_away(point, x, curvature)
        rose, fell = ~(change <= ray.change + noise), change < xp.minimum(ray.change, -noise)
        is_first = walk.repeats == 0
        fell = xp.where(is_first, fell, xp.abs(change - walk.fall) <= -_SHARE_TO_REPEAT * walk.fall)
        again = walk._replace(fall=xp.where(is_first, change, walk.fall), repeats=walk.repeats + 1)
        is_new = ray.trials == 0
        going_in = xp.where(is_new, rose & ~asymptotic, walk.going_in)
        is_far = (ray.trials >= _MOST_TRIALS) | (t >= float(SHRINK**_MOST_TRIALS))
        at_end = is_far | (asymptotic & (length == 1))
        first_change = xp.where(blocked, xp.nan, change)
        further = Ray(
            length=xp.where(fell, length, ray.length),
            change=xp.where(fell, change, ray.change),
            first_change=xp.where(is_new, first_change, ray.first_change),
            last_change=xp.where(walk.is_closing, ray.last_change, change),
            is_level=~going_in & ~blocked & xp.where(rose, ~xp.isfinite(noise), at_end),
            plunges=ray.plunges | plunges_at(problem, point, x, seen),
            trials=ray.trials + 1,
        )
        is_still = vector.equal(x, point.x) & (going_in | (vector.max_abs(walk.direction) == 0))
        on_a_plateau = asymptotic & (is_level_beyond | ~is_new) & (ray.change == 0)
        onward = walk._replace(
            ray=further,
            going_in=going_in,
            is_closing=walk.is_closing | (on_a_plateau & rose),
            done=at_end | (rose != going_in) | is_still,
            repeats=xp.int32(0),
        )
        onward = _stepped(_closing_in(onward, fell), rose)
        return vector.select(fell & (walk.repeats < _REPEATS), again, onward)

    return x, observe


def _as_long_as_x(direction: Vector, scales: Vector, point: Point) -> Vector:
    """Scale a direction to double some variable, or to move one with no scale by about 1."""
    relative = vector.each(
        lambda d, s: xp.abs(d) / linalg.positive_or(s, _NO_SCALE), direction, scales
    )
    peak = vector.max_abs(relative)
    outward = vector.each(
        lambda r, d, x: xp.where(r == peak, xp.sign(d) * xp.sign(x), 0),
        relative,
        direction,
        point.x,
    )
    sign = xp.where(vector.total(vector.each(xp.sum, outward)) < 0, -1, 1)
    return vector.finite_or_zero(vector.scale(sign / peak, direction))


class Progress(NamedTuple):
    looks: Looks
    walk: _Walk
    rays: Array  # taken so far, three to a direction
    unseen: Vector  # flags for the variables still to look along
    is_level: Array  # outwards along the present direction
    confirmed: Array  # its curvature has held so far
    is_due: Array
    is_early: Array  # it has not got past the lowest axis


def begin(survey: Survey, at: Situation) -> Test:
    problem, point, curvature = at.problem, at.point, survey.diagonal
    noise, scales = problem.noise(point.value), problem.magnitudes(point.x)
    travelled = vector.subtract(point.x, problem.like)
    first_axis = has_flattened(at, curvature, _FLATTENED).astype(xp.int32)
    # Such a variable has no scale, and its rounding can swamp an axis along which the others curve
    # down. So the lowest axes are first taken without them: one for each, and one more.
    unseen, axes = without_effect(problem, point, curvature, scales), survey.doubtful_count
    idle = vector.total(vector.each(lambda flags: xp.sum(flags, dtype=xp.int32), unseen))
    if problem.residual_count:  # a Jacobian's columns have scales
        idle = xp.int32(0)
    first_whole_axis = first_axis + xp.where(idle > 0, xp.minimum(idle + 1, axes), 0)
    joint_look = first_whole_axis + axes
    first_variable = joint_look + (idle >= _FACTORS_WITHOUT_CURVATURE)
    zero, none, no = xp.zeros_like(noise), xp.int32(0), xp.array(False)

    def variables_in(number: Array, unseen: Vector) -> tuple[Vector, Array]:
        """Flag the variables of the present look, and tell whether they are several."""
        together = number < first_variable
        if vector.size(point.x) > _MOST_VARIABLES_ALONE:
            together |= number >= first_variable + _LOOKS_IN_A_LARGE_PROBLEM
        return vector.select(together, unseen, vector.first_true(unseen)), together

    def next_walk(progress: Progress) -> _Walk:
        number, way = divmod(progress.rays, xp.int32(3))
        flags, together = variables_in(number, progress.unseen)
        is_axis, is_last = number < joint_look, way == _TOWARDS_ZERO
        axis = vector.each(
            lambda flag, x: xp.where(flag, xp.where(together & (x != 0), x, 1), 0), flags, point.x
        )
        is_whole = number >= first_whole_axis
        index = number - xp.where(is_whole, first_whole_axis, first_axis)
        doubtful = survey.doubtful(xp.maximum(xp.minimum(index, axes - 1), 0))
        doubtful = restrict(doubtful, vector.each(lambda flag: is_whole | ~flag, unseen))
        direction = vector.select(
            is_axis, vector.select(number < first_axis, travelled, doubtful), axis
        )
        sizes = vector.select(is_last, vector.each(xp.abs, point.x), scales)
        direction = _as_long_as_x(direction, sizes, point)
        # A variable that is merely near zero has a curvature that holds; two trials show it.
        own = vector.total(vector.each(xp.sum, restrict(curvature, flags)))
        bend = xp.where(is_last | together, 0, own)
        visible = xp.sqrt(2 * _VISIBLE_RISE * noise / bend) / vector.max_abs(direction)
        stretch = linalg.positive_or(visible, 1) * xp.where(way == _OUTWARDS, 1, -1)
        stride = xp.where(is_axis & (index >= _AXES_IN_SHORT_STRIDES), _LONG_STRIDE, SHRINK)
        return _Walk.along(vector.scale(stretch, direction), bend, xp.asarray(stride, bend.dtype))

    def after_walk(progress: Progress) -> Progress:
        looks, (number, way) = progress.looks, divmod(progress.rays, xp.int32(3))
        direction, bend, ray, *_ = progress.walk
        flags, together = variables_in(number, progress.unseen)
        is_last, agreement = way == _TOWARDS_ZERO, ray.first_change / (_VISIBLE_RISE * noise)
        confirmed = xp.where(way == _OUTWARDS, bend > 0, progress.confirmed)
        confirmed &= ~((agreement < 1 / _AGREEMENT) | (agreement > _AGREEMENT))
        is_level = xp.where(way == _OUTWARDS, ray.is_level, progress.is_level)

        # f is level out to infinity and rises on the way back. That is a true minimum if f
        # reaches its level and stays there, as a hinge does, and not if it only nears it.
        nears_level = (vector.dot(direction, point.grad) > 0) | (
            ray.last_change <= problem.eps**_DIGITS_OF_A_TAIL * (at.watch.start_value - point.value)
        )
        runs_off = is_last & is_level & ~ray.is_level & (ray.last_change > noise) & nears_level
        needs_no_third = confirmed & (way == _BACKWARDS)
        is_over = (number >= first_variable) & (is_last | needs_no_third)
        has_no_effect = is_over & is_last & (is_level | ~together)
        is_named = (ray.change < 0) | (runs_off & ~looks.runs_off)
        looks = Looks(
            direction=vector.select(is_named, direction, looks.direction),
            length=ray.length,
            change=ray.change,
            runs_off=looks.runs_off | runs_off,
            plunges=looks.plunges | ray.plunges,
            without_effect=vector.each(
                lambda old, new: old | (new & has_no_effect), looks.without_effect, flags
            ),
            trials=looks.trials,
        )
        unseen = vector.each(lambda left, own: left & ~(own & is_over), progress.unseen, flags)
        rays = progress.rays + 1 + needs_no_third
        following = rays // 3
        is_due = (ray.change == 0) & ((following < first_variable) | vector.any_true(unseen))
        is_early = following <= first_whole_axis
        return Progress(looks, progress.walk, rays, unseen, is_level, confirmed, is_due, is_early)

    def propose(progress: Progress, is_turn: Array) -> Proposal:
        walk = loops.update_if(
            is_turn & progress.walk.done, lambda _: next_walk(progress), progress.walk
        )
        asymptotic = progress.rays % 3 == _TOWARDS_ZERO
        x, further = _walked(walk, asymptotic, progress.is_level, at, curvature)

        def observe(seen: Look) -> Progress:
            looks = progress.looks._replace(trials=progress.looks.trials + 1)
            walked = progress._replace(looks=looks, walk=further(seen))
            return loops.update_if(walked.walk.done, after_walk, walked)

        return x, observe

    nowhere = vector.zeros_like(point.x)
    nothing = Looks(nowhere, zero, zero, no, no, vector.zeros_like(unseen), none)
    is_due = (first_variable > 0) | vector.any_true(unseen)
    walk = _Walk.along(nowhere, zero)._replace(done=~no)
    return Test(Progress(nothing, walk, none, unseen, no, no, is_due, ~no), propose)
