"""The verdict on a paused solve.

A method's model can be wrong by many orders of magnitude, so its silence proves
nothing. A point is a solution only if it passes these tests, on the true curvature:

1. The Newton step test: f does not fall along the Newton step.
2. The flat direction test: nor along any direction of zero or negative curvature.
3. The refinement test: Newton steps too small for f to show have stopped shrinking.
4. The smoothness test: what stopped the Newton step was rounding, not a kink or a jump. Or else
   the kink test: the gradients around x enclose zero; or the noise test: f's own noise is larger
   than the fall that the step promised.
5. The rank test: no variable has run off, or lost its effect on a poor fit.
6. The root test: each equation is met as well as rounding allows.

Where a test finds a step that lowers f, the solve goes on from there.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.model import Survey
from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.problem import Point, Problem
from jaxqn.numerics.residuals import Equations, LeastSquares
from jaxqn.numerics.vector import Vector, dot
from jaxqn.verdict import (
    flat_test,
    kink_test,
    newton_test,
    noise_test,
    rank_test,
    root_test,
    stopping,
)
from jaxqn.verdict.flat_test import Looks
from jaxqn.verdict.kink_test import Kink
from jaxqn.verdict.newton_test import Backtrack
from jaxqn.verdict.status import RUNNING, Cause, Status, first_case
from jaxqn.verdict.stopping import Limits, Watch

# Newton's method more than halves its distance, and so quarters its decrement, at each step.
_CONTRACTION = 0.25
# Where one equation's rounding hides another, the distance is a length and may shrink slowly.
_CONTRACTION_OF_HIDDEN_EQUATION = 0.9
# The share of a direction's largest relative move for which a variable is named.
_SHARE_TO_NAME = 0.1
# Noise is worth naming if it is this far above that of rounding.
_NOTABLE_NOISE = 100


class Finding(NamedTuple):
    status: Array  # RUNNING if the solve should go on
    cause: Array
    noise: Array
    direction: Vector  # of the step to take; after a failure, nonzero for the variables at fault
    length: Array
    watch: Watch
    nfev: Array


class Situation(NamedTuple):
    problem: Problem
    point: Point
    watch: Watch
    limits: Limits
    nit: Array
    nfev: Array
    is_checkup: Array  # the method itself could still go on
    may_move: bool  # false for a pure iteration


def _is_stationary(at: Situation, survey: Survey, step: Vector, decrement: Array) -> Array:
    if at.limits.tol is not None:
        return at.problem.error(at.point) <= at.limits.tol
    creeping = stopping.is_creeping(step, decrement, at.watch, at.problem, at.point)
    is_long = at.is_checkup | (at.nit >= stopping.LONG_SOLVE)
    negligible = stopping.is_negligible(step, decrement, at.problem, at.point)
    return negligible | (is_long & survey.singular & creeping)


def _is_harmless(at: Situation, tried: Backtrack) -> Array:
    """Tell whether the full Newton step raises f by no more than rounding."""
    slack = stopping.slack(at.watch, at.problem, at.point, at.limits)
    far = newton_test.beyond_rounding(at.watch, at.problem, at.point)
    rounding = xp.minimum(slack.noise + 2 * tried.scatter, far)
    return tried.full_change <= xp.minimum(rounding, slack.ceiling - at.point.value)


def _obstacle(at: Situation, tried: Backtrack, step: Vector) -> Array:
    """The smoothness test."""
    cases = [
        (tried.fell | newton_test.is_lost_in_rounding(step, at.problem, at.point), Cause.NONE),
        (newton_test.meets_a_kink(tried), Cause.KINK),
        (newton_test.meets_a_jump(tried, at.watch, at.problem, at.point), Cause.JUMP),
    ]
    return first_case(cases, Cause.NONE)


def _roughness(
    at: Situation,
    survey: Survey,
    tried: Backtrack,
    step: Vector,
    decrement: Array,
    obstacle: Array,
    fell: Array,
) -> tuple[Kink, Array, Array]:
    """The kink and noise tests: return what the first found, the noise, and their evaluations."""
    problem, point = at.problem, at.point
    kink, unmeasured = Kink.unseen(point), (xp.zeros_like(decrement), xp.int32(0))
    if isinstance(problem, Equations) or not at.may_move:
        return kink, *unmeasured
    if vector.size(point.x) <= kink_test.MOST_VARIABLES:
        # A slight fall short of a kink would only start a crawl along it.
        kink = loops.update_if(
            (obstacle != Cause.NONE) | tried.was_kinked,
            lambda _: kink_test.sample_gradients(problem, point, survey.diagonal),
            kink,
        )
    unexplained = (obstacle != Cause.NONE) | (
        decrement > _NOTABLE_NOISE * problem.noise(point.value)
    )
    noise, trials = loops.update_if(
        unexplained
        & (tried.trials > 0)
        & ~kink.is_minimum
        & (at.is_checkup | ~(fell | (kink.change < 0))),
        lambda _: noise_test.measure(problem, point, step, decrement),
        unmeasured,
    )
    return kink, noise, kink.trials + trials


def _degeneracy(at: Situation, survey: Survey, looks: Looks, skip: Array) -> tuple[Array, Vector]:
    """The rank test: return its cause of failure, and flags for the variables at fault."""
    problem, found = at.problem, survey.degeneracy
    if (
        found is not None
        and isinstance(problem, LeastSquares)
        and not isinstance(problem, Equations)
    ):
        return loops.replace_if(
            ~skip & xp.any(found.variables | looks.without_effect),
            lambda: rank_test.judge(found, looks.without_effect, problem, at.point),
            (xp.int32(Cause.NONE), looks.without_effect),
        )
    moves = vector.finite_or_zero(vector.divide(looks.direction, at.point.x))
    least = _SHARE_TO_NAME * vector.max_abs(moves)
    cause = first_case([(looks.runs_off, Cause.RAN_OFF)], Cause.NONE)
    return cause, vector.each(lambda move: xp.abs(move) > least, moves)


def check(survey: Survey, at: Situation, has_gradient: Array) -> Finding:
    problem, point, watch = at.problem, at.point, at.watch
    step = problem.box.inward(point.x, survey.newton)
    decrement = -dot(survey.newton, point.grad) / 2
    stationary = _is_stationary(at, survey, step, decrement)
    step = stopping.with_vanishing_at_zero(step, decrement, watch, problem, point)

    # Two compiled copies of f can round differently, and then a fall does not last.
    last_fall_held = (watch.probed_gain == 0) | (point.value < watch.probed_value)
    tried = newton_test.backtrack(problem, watch, point, step, skip=stationary)
    newton_fell = tried.fell & last_fall_held
    looks = flat_test.look_around(
        survey, watch, problem, point, newton_fell | ~last_fall_held | survey.is_exact
    )
    flat_fell, nfev = looks.change < 0, tried.trials + looks.trials
    fell, obstacle = newton_fell | flat_fell, _obstacle(at, tried, step)

    kink, noise, rough_trials = _roughness(at, survey, tried, step, decrement, obstacle, fell)
    kink_fell, nfev = (kink.change < 0) & last_fall_held, nfev + rough_trials
    # A long solve can chase noise for ever, by falls that are all smaller than the noise.
    gains = xp.maximum(watch.probed_value - point.value, -xp.minimum(tried.change, kink.change))
    chases_noise = (noise > 0) & (noise_test.DEVIATIONS * noise >= gains) & ~flat_fell
    fell = (fell | kink_fell) & ~chases_noise
    explanation = first_case([(kink.is_minimum, Cause.KINK), (noise > 0, Cause.NOISE)], Cause.NONE)
    if at.limits.tol is None:
        obstacle = xp.where(explanation == Cause.NONE, obstacle, xp.int32(Cause.NONE))

    refinable = _is_harmless(at, tried) & ~survey.singular & ~kink.is_minimum
    distance, contraction = decrement, xp.full_like(decrement, _CONTRACTION)
    rootless: Any = xp.array(False)
    if isinstance(problem, Equations):
        spread = root_test.rounding_spread(problem, point, step, watch.start_extent)
        rootless, nfev = ~root_test.is_root(point, spread), nfev + root_test.SAMPLES
        # The rounding of one equation can hide another, which only the step's length shows.
        hidden = rootless & (point.value + tried.full_change <= xp.sum(spread**2))
        distance = xp.where(hidden, vector.max_abs(step), distance)
        contraction = xp.where(hidden, _CONTRACTION_OF_HIDDEN_EQUATION, contraction)
        refinable, obstacle = refinable | hidden, xp.where(hidden, xp.int32(Cause.NONE), obstacle)
        rootless &= at.limits.tol is None or ~stationary
    blocked = obstacle != Cause.NONE
    refining = refinable & (distance < contraction * watch.trusted_distance)
    refining &= ~(fell | blocked) & at.may_move

    unfinished = fell | refining | (at.is_checkup & ~(stationary | chases_noise | kink.is_minimum))
    degeneracy, suspects = _degeneracy(at, survey, looks, skip=unfinished)
    # With a tol, success means no more than that it is met.
    undetermined = (degeneracy != Cause.NONE) & (at.limits.tol is None)
    stalled = blocked | ~xp.isfinite(decrement) if at.limits.tol is None else ~stationary
    # An unfinished inner solve shows nothing, unless f has lost all its digits on the way to 0.
    has_vanished = xp.abs(point.value) <= problem.eps**1.5 * (watch.start_value - point.value)
    unconfirmed = survey.is_cut_short & ~has_vanished & ~stalled & (at.limits.tol is None)
    stalled, obstacle = (
        stalled | unconfirmed,
        xp.where(unconfirmed, xp.int32(Cause.CUT_SHORT), obstacle),
    )
    unbounded = tried.plunged | looks.plunges | stopping.has_run_away(watch, problem, point)
    funnel = stopping.falls_into_a_funnel(watch, problem, point, survey.diagonal)
    has_budget = ~at.limits.are_reached(at.nit, at.nfev)
    status = first_case(
        [
            (funnel & ~(fell & has_budget), Status.UNBOUNDED),
            (~has_gradient & ~(fell & has_budget & at.may_move), Status.NONFINITE),
            (unfinished & has_budget & at.may_move, RUNNING),
            (flat_fell & (not at.may_move), Status.SADDLE),
            (unfinished & ~has_budget, Status.MAX_ITERATIONS),
            (unbounded, Status.UNBOUNDED),
            (rootless & ~(blocked | fell), Status.NOT_A_ROOT),
            (undetermined, Status.UNDETERMINED),
            (stalled | fell, Status.STALLED),
        ],
        Status.CONVERGED,
    )

    direction, length, change = vector.select(
        flat_fell, (looks.direction, looks.length, looks.change), (step, tried.length, tried.change)
    )
    by_kink = kink_fell & ~((newton_fell | flat_fell) & (change < kink.change))
    direction, length, change = vector.select(
        by_kink, (kink.step, xp.ones_like(length), kink.change), (direction, length, change)
    )
    notable = (at.limits.tol is None) & (
        kink.is_minimum | (noise > _NOTABLE_NOISE * problem.eps * xp.abs(point.value))
    )
    going_on = stopping.after_check(watch, point, xp.where(fell, -change, 0), at.is_checkup)
    going_on = going_on._replace(
        trusted_distance=xp.where(refining, distance, watch.trusted_distance)
    )
    at_fault = vector.each(lambda flag: flag.astype(length.dtype), suspects)
    return Finding(
        status=status,
        cause=xp.where(
            status == Status.UNDETERMINED, degeneracy, xp.where(notable, explanation, obstacle)
        ),
        noise=noise,
        direction=vector.select(status == RUNNING, vector.finite_or_zero(direction), at_fault),
        length=xp.where(fell, length, refining.astype(length.dtype)),
        watch=vector.select(status == RUNNING, going_on, watch),
        nfev=nfev,
    )
