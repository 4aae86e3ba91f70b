"""The verdict on a paused solve.

A quasi-Newton model can be wrong by many orders of magnitude, so its silence
proves nothing. The probe takes the Newton step of the true curvature, and then
any direction of negative curvature, and backtracks along them. If f falls, the
solve goes on from there. It has converged only if nothing is to be gained.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.model import Survey
from jaxqn.numerics import linalg, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.problem import Point, Problem
from jaxqn.numerics.residuals import Equations
from jaxqn.numerics.vector import Vector, dot
from jaxqn.verdict import roots, stopping
from jaxqn.verdict.ladder import Ladder, descend, far_off, is_obstructed
from jaxqn.verdict.status import RUNNING, Status
from jaxqn.verdict.stopping import Limits, Watch

_LONG_SOLVE = 500


class Finding(NamedTuple):
    status: Array  # RUNNING if the solve should go on, with the step below
    direction: Vector
    length: Array
    watch: Watch
    nfev: Array


def _escape(
    survey: Survey, watch: Watch, problem: Problem, point: Point, skip: Array
) -> tuple[Vector, Ladder]:
    """Try the direction of negative curvature, starting as far out as x is large."""
    peak = vector.max_abs(survey.escape)
    stretch = xp.maximum(vector.max_abs(point.x), 1) / linalg.positive_or(peak, 1)
    forward, backward = (
        problem.box.inward(point.x, vector.scale(sign * stretch, survey.escape)) for sign in (1, -1)
    )
    # Go downhill, unless a bound blocks more of that way.
    room = dot(forward, forward) - dot(backward, backward)
    go_forward = xp.where(room == 0, dot(forward, point.grad) <= 0, room > 0)
    direction = vector.select(go_forward, forward, backward)
    assert survey.escape_curvature is not None
    promise = xp.abs(survey.escape_curvature) * stretch**2 / 2
    return direction, descend(problem, watch, point, direction, promise, 2, skip | (peak == 0))


def _is_harmless(
    ladder: Ladder, watch: Watch, problem: Problem, point: Point, limits: Limits
) -> Array:
    """Tell whether the full Newton step raises f by no more than rounding."""
    slack = stopping.slack(watch, problem, point, limits)
    rounding = xp.minimum(slack.noise + 2 * ladder.jitter, far_off(watch, problem, point))
    return ladder.first_change <= xp.minimum(rounding, slack.ceiling - point.value)


def _after_probe(watch: Watch, point: Point, gain: Array, routine: Array) -> Watch:
    """Probe sooner next time if this outdid the method, and later if it found nothing."""
    outdid = (gain > 0) & (gain > watch.probed_value - watch.probed_gain - point.value)
    patience = xp.where(
        routine & (gain == 0), 2 * xp.minimum(watch.patience, 2**29), watch.patience
    )
    return watch._replace(
        idle=xp.int32(0),
        failures=xp.int32(0),
        probed_value=xp.minimum(point.value, watch.probed_value),
        probed_gain=gain,
        unprobed=xp.int32(0),
        patience=xp.where(outdid, xp.maximum(patience // 4, 10), patience),
    )


def probe(
    survey: Survey,
    watch: Watch,
    problem: Problem,
    point: Point,
    limits: Limits,
    routine: Array,
    nit: Array,
    may_move: bool,
) -> Finding:
    """Judge a point. On a `routine` checkup the method itself can still go on."""
    has_budget = nit < limits.last_iteration
    decrement = -dot(survey.newton, point.grad) / 2
    newton = problem.box.inward(point.x, survey.newton)
    if limits.tol is None:
        settled = stopping.is_negligible(newton, decrement, watch, problem, point)
        creeping = stopping.is_creeping(newton, decrement, watch, problem, point)
        settled |= (routine | (nit >= _LONG_SOLVE)) & survey.singular & creeping
    else:
        settled = problem.error(point) <= limits.tol

    # Two compiled copies of f can round differently, and then a gain does not last.
    credible = (watch.probed_gain == 0) | (point.value < watch.probed_value)
    ladder = descend(problem, watch, point, newton, 2 * decrement, 1, skip=settled)
    obstructed = is_obstructed(ladder, newton, watch, problem, point)
    direction, best, nfev = newton, ladder._replace(gained=ladder.gained & credible), ladder.rungs
    saddle: Any = False
    if survey.escape is not None:
        escape, outward = _escape(survey, watch, problem, point, skip=best.gained | ~credible)
        saddle, nfev = outward.gained, nfev + outward.rungs
        direction, best = vector.select(saddle, (escape, outward), (direction, best))
    gained = best.gained

    # Where f is too coarse to confirm a Newton step, take it on trust while Newton closes in.
    trusted = _is_harmless(ladder, watch, problem, point, limits) & ~survey.singular
    distance, contraction = decrement, xp.full_like(decrement, 0.25)
    rootless: Any = False
    if isinstance(problem, Equations):
        spread = roots.rounding_spread(problem, point, newton, watch.start_extent)
        nfev += roots.SAMPLES
        rootless = xp.any(~(xp.abs(xp.asarray(point.residuals)) <= spread))
        # The rounding of one equation can drown another, which only the step's length shows.
        drowned = rootless & (point.value + ladder.first_change <= xp.sum(spread**2))
        distance = xp.where(drowned, vector.max_abs(newton), distance)
        contraction = xp.where(drowned, 0.9, contraction)
        trusted, obstructed = trusted | drowned, obstructed & ~drowned
        rootless &= limits.tol is None or ~settled
    trusted &= (distance < contraction * watch.trusted_distance) & ~(gained | obstructed) & may_move

    unfinished = gained | trusted | (routine & ~settled)
    failed = obstructed | ~xp.isfinite(decrement) if limits.tol is None else ~settled
    status = stopping.first_case(
        [
            (unfinished & has_budget & may_move, RUNNING),
            (saddle & (not may_move), Status.SADDLE),
            (unfinished & ~has_budget, Status.MAX_ITERATIONS),
            (stopping.has_run_away(watch, problem, point), Status.UNBOUNDED),
            (rootless & ~(obstructed | gained), Status.NOT_A_ROOT),
            (failed | gained, Status.STALLED),
        ],
        Status.CONVERGED,
    )
    going_on = _after_probe(watch, point, xp.where(gained, -best.change, 0), routine)._replace(
        trusted_distance=xp.where(trusted, distance, watch.trusted_distance)
    )
    return Finding(
        status=status,
        direction=vector.finite_or_zero(direction),
        length=xp.where(gained, best.length, xp.where(trusted, 1, 0)),
        watch=vector.select(status == RUNNING, going_on, watch),
        nfev=nfev,
    )
