"""The verdict on a paused solve.

A quasi-Newton model can be wrong by many orders of magnitude, so its silence
proves nothing. The probe takes the Newton step of the true curvature, and then
any direction of negative curvature, and backtracks along them. If f falls, the
solve goes on from there. It has converged only if nothing is to be gained.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.core import roots, stopping
from jaxqn.core.status import RUNNING, Status
from jaxqn.core.stopping import Limits, Watch
from jaxqn.curvature.model import Survey
from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.problem import Point, Problem
from jaxqn.numerics.residuals import Equations
from jaxqn.numerics.vector import Vector, dot


class Ladder(NamedTuple):
    """Values of f at lengths 1, 1/4, 1/16, ... along a direction."""

    length: Array  # of the last rung
    change: Array  # in f there
    first_change: Array
    jitter: Array  # the largest change on the short rungs: a measure of rounding
    proportional: Array  # rungs in a row on which f rose in proportion to the length
    walled: Array  # f was far off right beside a rung, or a point, where it was not
    rungs: Array
    gained: Array
    done: Array


def _far_off(watch: Watch, problem: Problem, point: Point) -> Array:
    """Return a change in f too large for rounding, even if f is a difference of large terms."""
    return problem.eps**0.5 * jnp.maximum(jnp.abs(point.value), jnp.abs(watch.start_value))


def descend(
    problem: Problem, watch: Watch, point: Point, direction: Vector, promise: Array, power: int, skip: Array
) -> Ladder:
    """Backtrack until f falls beyond rounding; length t promises a fall of promise·t^power."""
    noise = problem.noise(point.value)
    far_off = _far_off(watch, problem, point)
    next_door = 64 * problem.eps * stopping.sensitivity(problem, point)

    def step_down(ladder: Ladder) -> Ladder:
        length = ladder.length / 4
        x = problem.move(point.x, length, direction)
        moved = ~vector.all_true(jax.tree.map(jnp.equal, x, point.x))
        change = problem.value(x) - point.value
        change = jnp.where(jnp.isfinite(change) & vector.all_finite(x), change, jnp.inf)
        expected = promise * length**power
        gained = -change > jnp.maximum(noise, 1e-4 * expected)
        linear = (change > noise) & (jnp.abs(ladder.change / change - 4) < 0.5)
        # A rise that turns quadratic closer in was only the far side of a smooth bowl.
        smooth = (change > noise) & (jnp.abs(ladder.change / change - 16) < 2)
        kinked = (ladder.proportional >= 3) & ~smooth
        rough = (ladder.rungs >= 5) & (jnp.abs(change) <= problem.eps**0.5 * jnp.abs(point.value))
        hidden = (expected <= noise / 16) & ((jnp.abs(change) <= noise) | rough)
        visible = 4 * expected > problem.eps * jnp.abs(point.value)
        cliff = (ladder.change > far_off) & (change <= noise) & visible & (ladder.change > 1e4 * expected)
        return Ladder(
            length=length,
            change=jnp.where(moved, change, ladder.change),
            first_change=jnp.where(ladder.rungs == 0, change, ladder.first_change),
            jitter=jnp.where(ladder.rungs >= 2, jnp.maximum(ladder.jitter, jnp.abs(change)), 0),
            proportional=jnp.where(linear | kinked, ladder.proportional + 1, 0),
            walled=ladder.walled | cliff | (moved & (change > far_off) & (expected <= next_door)),
            rungs=ladder.rungs + 1,
            gained=gained,
            done=gained | hidden | ~moved | (ladder.rungs >= 100),
        )

    zero, count, no = jnp.zeros_like(promise), jnp.int32(0), jnp.array(False)
    start = Ladder(zero + 4, zero, zero + jnp.inf, zero, count, no, count, no, skip)
    return loops.while_loop(lambda ladder: ~ladder.done, step_down, start)


def _is_obstructed(ladder: Ladder, newton: Vector, watch: Watch, problem: Problem, point: Point) -> Array:
    """Tell whether something other than rounding kept f from falling.

    At a kink, or with a wrong gradient, f rises in proportion to the length.
    At a jump or the edge of a NaN region, it is far off however short the step.
    """
    wall = ladder.walled | (ladder.change > _far_off(watch, problem, point))
    within_rounding = vector.max_abs(newton) <= problem.eps**0.75 * vector.max_abs(point.x)
    return ((ladder.proportional >= 3) | wall) & ~within_rounding


def _escape(survey: Survey, watch: Watch, problem: Problem, point: Point, skip: Array) -> tuple[Vector, Ladder]:
    """Try the direction of negative curvature, starting as far out as x is large."""
    peak = vector.max_abs(survey.escape)
    stretch = jnp.maximum(vector.max_abs(point.x), 1) / linalg.positive_or(peak, 1)
    forward, backward = (
        problem.box.inward(point.x, vector.scale(sign * stretch, survey.escape)) for sign in (1, -1)
    )
    # Go downhill, unless a bound blocks more of that way.
    room = dot(forward, forward) - dot(backward, backward)
    direction = vector.select(jnp.where(room == 0, dot(forward, point.grad) <= 0, room > 0), forward, backward)
    promise = jnp.abs(survey.escape_curvature) * stretch**2 / 2
    return direction, descend(problem, watch, point, direction, promise, 2, skip | (peak == 0))


class Finding(NamedTuple):
    status: Array  # RUNNING if the solve should go on, with the step below
    direction: Vector
    length: Array
    gained: Array
    watch: Watch
    nfev: Array


def probe(
    survey: Survey,
    watch: Watch,
    problem: Problem,
    point: Point,
    limits: Limits,
    routine: Array,
    has_budget: Array,
    may_move: bool,
) -> Finding:
    """Judge a point. On a `routine` checkup the method itself can still go on."""
    decrement = -dot(survey.newton, point.grad) / 2
    newton = problem.box.inward(point.x, survey.newton)
    if limits.tol is None:
        settled = stopping.is_negligible(newton, decrement, watch, problem, point)
    else:
        settled = problem.error(point) <= limits.tol
    ladder = descend(problem, watch, point, newton, 2 * decrement, 1, skip=settled)
    # Two compiled copies of f can round differently, and then a gain does not last.
    credible = (watch.probed_gain == 0) | (point.value < watch.probed_value)
    gained = ladder.gained & credible
    direction, length, gain, nfev = newton, ladder.length, -ladder.change, ladder.rungs
    saddle: Any = False
    if survey.escape is not None:
        escape, outward = _escape(survey, watch, problem, point, skip=gained | ~credible)
        saddle, gained, nfev = outward.gained, gained | outward.gained, nfev + outward.rungs
        direction, length, gain = vector.select(
            saddle, (escape, outward.length, -outward.change), (direction, length, gain)
        )

    # Where f is too coarse to confirm a Newton step, take it on trust while Newton converges.
    obstructed = _is_obstructed(ladder, newton, watch, problem, point)
    slack = stopping.slack(watch, problem, point, limits)
    harmless = ladder.first_change <= jnp.minimum(
        slack.noise + 2 * ladder.jitter, slack.ceiling - point.value
    )
    harmless &= ladder.first_change <= _far_off(watch, problem, point)
    distance, closing_in = decrement, decrement < watch.probed_decrement / 4
    harmless &= ~survey.singular
    rootless: Any = False
    if isinstance(problem, Equations):
        spread = roots.rounding_spread(problem, point, newton, watch.start_extent)
        nfev += roots.SAMPLES
        rootless = ~jnp.all(jnp.abs(point.residuals) <= spread)
        # The rounding of one equation can drown another, which only the step's length shows.
        drowned = rootless & (point.value + ladder.first_change <= jnp.sum(spread**2))
        distance = jnp.where(drowned, vector.max_abs(newton), distance)
        closing_in = jnp.where(drowned, distance < 0.9 * watch.probed_decrement, closing_in)
        harmless, obstructed = harmless | drowned, obstructed & ~drowned
        rootless &= limits.tol is None or ~settled
    polish = harmless & closing_in & ~(gained | obstructed) & may_move
    length = jnp.where(gained, length, jnp.where(polish, 1, 0))

    unfinished = gained | polish | (routine & ~settled)
    failed = ~settled if limits.tol is not None else obstructed | ~jnp.isfinite(decrement)
    cases = [
        (unfinished & has_budget & may_move, RUNNING),
        (saddle & (not may_move), Status.SADDLE),
        (unfinished & ~has_budget, Status.MAX_ITERATIONS),
        (stopping.has_run_away(watch, problem, point), Status.UNBOUNDED),
        (rootless & ~(obstructed | gained), Status.NOT_A_ROOT),
    ]
    status = stopping.first_case([*cases, (failed | gained, Status.STALLED)], Status.CONVERGED)

    # Probe sooner if it did more than the method has since the last one, else later.
    outdid = gained & (gain > watch.probed_value - watch.probed_gain - point.value)
    going_on = watch._replace(
        idle=jnp.int32(0),
        failures=jnp.int32(0),
        probed_value=point.value,
        probed_gain=jnp.where(gained, gain, 0),
        probed_decrement=jnp.where(polish, distance, watch.probed_decrement),
        unprobed=jnp.int32(0),
        patience=jnp.where(outdid, jnp.maximum(watch.patience // 4, 10), jnp.where(routine & ~gained, 2 * jnp.minimum(watch.patience, 2**29), watch.patience)),
    )
    watch = vector.select(status == RUNNING, going_on, watch)
    return Finding(status, vector.finite_or_zero(direction), length, gained, watch, nfev)
