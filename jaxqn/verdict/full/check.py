"""The full verdict, on a paused solve for which the certificate does not hold.

A method's model can be wrong by many orders of magnitude, so its silence proves nothing. The
verdict takes the true curvature, and measures f along the directions that it suggests:

1. `search.py` looks along Newton's step, and both ways along the axes that are in doubt.
2. If Newton's step does not keep its promise, `smoothness.py` asks whether a kink or noise is why.
3. If it is too small for f to show, `refinement.py` takes it on trust while the steps shrink.
4. For a fit, `rank.py` asks whether a parameter has run off or lost its effect.
5. For equations, `equations.py` asks whether each is met, and if not seeks a root further away.

If any of these finds a lower point, the solve goes on from there. Success needs both that none
objects, and that one of them gives the evidence for it.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import EigenAnalysis
from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.lagrangian import AugmentedLagrangian
from jaxqn.problems.residuals import Equations
from jaxqn.verdict import runaway, tracking
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full import (
    equations,
    newton_step,
    rank,
    refinement,
    search,
    small_variables,
    smoothness,
    trials,
)
from jaxqn.verdict.full.equations import Root
from jaxqn.verdict.full.newton_step import NewtonStep
from jaxqn.verdict.full.search import Findings
from jaxqn.verdict.full.smoothness import Roughness
from jaxqn.verdict.status import RUNNING, Cause, Status, first_case
from jaxqn.verdict.tracking import Progress

# Equations that are met, yet ask for a step this long, are regular only by their rounding.
_SHARE_OF_X_IF_ADRIFT = 0.1


class Finding(NamedTuple):
    status: Array  # RUNNING if the solve should go on
    cause: Array
    noise: Array
    direction: Vector  # of the step to take; after a failure, nonzero for the variables at fault
    length: Array
    progress: Progress
    nfev: Array


def _best_descent(seen: Findings, roughness: Roughness, root: Root) -> tuple[Vector, Array]:
    """Return the step to the lowest point found, and the change in f or 0 if there is none."""
    best = (seen.step, seen.change)
    for other in (roughness.kink, root):  # A fall of nearly all of f rounds to one of all of it.
        is_lower = (other.change <= best[1]) & (other.change < 0)
        best = vector.select(is_lower, (other.step, other.change), best)
    return best[0], xp.where(roughness.is_chased, 0, best[1])


def _is_cut_short(analysis: EigenAnalysis, at: CheckContext, seen: Findings) -> Array:
    """An unfinished inner solve shows nothing, unless there is nothing left of f."""
    has_collapsed = at.problem.has_collapsed(at.point.value, at.progress.start_value)
    return analysis.is_cut_short & ~(has_collapsed | (xp.abs(at.point.value) <= seen.noise))


def _is_all_noise(at: CheckContext, seen: Findings) -> Array:
    """Tell whether the solve has followed rounding error to where it hides every change in f."""
    size = xp.maximum(xp.abs(at.point.value), xp.abs(at.progress.start_value))
    return (seen.noise > size) & ~seen.has_risen


def _has_nothing_left(at: CheckContext, newton: NewtonStep, seen: Findings) -> Array:
    """Tell whether both the gain since the last check and the gain in sight are within the noise.

    A method that goes by slopes can creep on like that for ever.
    """
    if at.limits.tol is not None or isinstance(at.problem, Equations):
        return xp.array(False)
    return xp.maximum(newton.decrement, at.progress.checked_value - at.point.value) <= seen.noise


def _take_further_tests(
    analysis: EigenAnalysis, at: CheckContext, newton: NewtonStep, seen: Findings, obstacle: Array
) -> dict[str, Any]:
    """Return the last state of each test that needs more than values of f along rays."""
    tests = smoothness.begin(analysis, at, newton)
    if isinstance(at.problem, Equations):
        tests |= equations.begin(analysis, at, newton)
    elif analysis.degeneracy is not None:
        tests["rank"] = rank.begin(analysis.degeneracy, at)
    if small_variables.may_exist(at):
        tests["small"] = small_variables.begin(at)
    suspected = smoothness.suspicions(at, newton, seen, obstacle)

    def are_due(states: dict[str, Any]) -> list[Array]:
        due = smoothness.are_due(at, suspected, seen, states)
        due |= equations.are_due(at, newton, seen, states)
        if analysis.degeneracy is not None:
            due["rank"] = rank.is_due(analysis.degeneracy, at, seen, states["rank"]) & (
                seen.change == 0
            )
        if "small" in states:
            due["small"] = states["small"].is_due() & (seen.change == 0)
        return [due[name] for name in tests]

    return trials.take_in_turn(at.problem, at.point.x, tests, are_due)


def _evidence(
    at: CheckContext,
    newton: NewtonStep,
    seen: Findings,
    roughness: Roughness,
    root: Root,
    is_regular: Array,
) -> Array:
    """Return the test that shows x to be a solution, if none objects; or else `Cause.NONE`."""
    if at.limits.tol is not None:
        return first_case([(newton.is_negligible, Cause.TOL_MET)], Cause.NONE)
    if isinstance(at.problem, Equations):
        kind = first_case(
            [(is_regular & ~root.is_singular, Cause.EQUATIONS_MET)], Cause.SINGULAR_ROOT
        )
        return first_case([(root.is_met, kind)], Cause.NONE)
    cases = [
        (roughness.explanation != Cause.NONE, roughness.explanation),
        (newton.is_negligible, Cause.NEGLIGIBLE_STEP),
        ((seen.newton.lengths[-1] == 0) | (roughness.noise > 0), Cause.NO_DECREASE),
    ]
    return first_case(cases, Cause.NONE)


def _flatness(at: CheckContext, seen: Findings, root: Root, is_level: Array) -> Array:
    """Return the `Cause` if f or F is flat around x, and so shows no solution there."""
    if at.limits.tol is not None or isinstance(at.problem, AugmentedLagrangian):
        # A point that meets the tol, or the constraints, is a solution even if f is constant.
        return xp.int32(Cause.NONE)
    has_faded = root.has_faded | (root.is_met & vector.any_true(seen.runs_off))
    return first_case([(has_faded, Cause.RAN_OFF), (is_level, Cause.PLATEAU)], Cause.NONE)


def check(
    analysis: EigenAnalysis, at: CheckContext, has_gradient: Array, is_regular: Array
) -> Finding:
    problem, point, progress = at.problem, at.point, at.progress
    newton = newton_step.plan(analysis, at)
    in_a_valley = rank.fall_left_in_a_valley(analysis, at)
    seen, is_level = search.look_around(analysis, at, newton, in_a_valley)
    obstacle = smoothness.find_obstacle(at, newton, seen)
    states = _take_further_tests(analysis, at, newton, seen, obstacle)
    roughness = smoothness.judge(at, seen, obstacle, states)
    root = equations.judge(at, newton, seen, states, ~is_regular | (not analysis.is_dense))

    # Decide whether there is a step to go on with.
    step, change = _best_descent(seen, roughness, root)
    # Among singular roots, ‖F‖ falls by rounding alone on sliding from one to the next.
    is_adrift = vector.max_abs(newton.step) >= _SHARE_OF_X_IF_ADRIFT * vector.max_abs(point.x)
    may_slide = root.is_met & (~is_regular | is_adrift) & (root.change == 0)
    fell = (change < 0) & ~may_slide
    obstacle = xp.where(root.is_hidden | root.is_met, xp.int32(Cause.NONE), roughness.obstacle)
    blocked = obstacle != Cause.NONE
    refined = refinement.consider(analysis, at, newton, seen, root.is_hidden)
    refining = refined.is_due & ~(fell | may_slide | blocked | roughness.kink.is_minimum)
    refining_step, is_fragile = newton.step, refined.is_fragile
    if small := states.get("small"):
        refining_step = vector.select(small.helps, small.step, refining_step)
        refining, is_fragile = refining | (small.helps & ~fell), is_fragile | small.helps
    is_settled = newton.is_negligible | roughness.is_chased | roughness.kink.is_minimum
    is_settled |= _has_nothing_left(at, newton, seen)
    is_hopeless = (in_a_valley > 0) & ~fell
    unfinished = (fell | refining | (at.is_periodic & ~(is_settled | root.is_met))) & ~is_hopeless

    # If there is none, name the first objection to x, or else the evidence for it.
    flatness = _flatness(at, seen, root, is_level & ~unfinished)
    degeneracy, suspects = rank.judge(analysis, at, seen, states.get("rank"))
    cases = [(is_hopeless, Cause.RAN_OFF), (unfinished | root.is_met, Cause.NONE)]
    degeneracy = xp.where(flatness != Cause.NONE, flatness, first_case(cases, degeneracy))
    may_go_on = ~at.limits.are_reached(at.nit, at.nfev)
    in_funnel = runaway.falls_into_a_funnel(progress, problem, point, analysis.diagonal)
    is_a_saddle = (seen.change < 0) & ~seen.newton_fell & (not at.may_move)
    failures = [
        (in_funnel & ~(fell & may_go_on), Status.UNBOUNDED),
        ((flatness != Cause.NONE) & isinstance(problem, Equations), Status.NOT_A_ROOT),
        (~has_gradient & ~root.is_met & ~(fell & may_go_on & at.may_move), Status.NONFINITE),
        (unfinished & may_go_on & at.may_move, RUNNING),
        (is_a_saddle, Status.SADDLE),
        (unfinished & ~may_go_on, Status.MAX_ITERATIONS),
        (seen.plunges | runaway.has_run_away(progress, problem, point), Status.UNBOUNDED),
        (root.is_missing & ~(blocked | fell), Status.NOT_A_ROOT),
    ]
    if at.limits.tol is None:
        cut_short = _is_cut_short(analysis, at, seen)
        is_all_noise = _is_all_noise(at, seen) & ~(analysis.is_exact | root.is_met)
        failures += [
            (is_all_noise, Status.STALLED),
            (degeneracy != Cause.NONE, Status.UNDETERMINED),
            (blocked | fell | cut_short, Status.STALLED),
            (~xp.isfinite(newton.decrement) & ~root.is_met, Status.STALLED),
        ]
        causes = [
            (is_all_noise, Cause.NOISE),
            (degeneracy != Cause.NONE, degeneracy),
            (blocked, obstacle),
            (cut_short, Cause.CUT_SHORT),
        ]
        cause = first_case(causes, roughness.explanation)
    else:  # Success then means no more than that the tol is met.
        failures.append((fell, Status.STALLED))
        cause = obstacle
    evidence = _evidence(at, newton, seen, roughness, root, is_regular)
    status = first_case([*failures, (evidence != Cause.NONE, Status.CONVERGED)], Status.STALLED)

    going_on = tracking.after_check(progress, point, -change, at.is_periodic)
    going_on = going_on._replace(
        since_check=xp.where(refining & is_fragile, going_on.check_interval, going_on.since_check),
        trusted_distance=xp.where(refining, refined.distance, progress.trusted_distance),
    )
    direction = vector.finite_or_zero(vector.select(fell, step, refining_step))
    at_fault = vector.each(lambda flag: flag.astype(change.dtype), suspects)
    return Finding(
        status=status,
        cause=xp.where(status == Status.CONVERGED, evidence, cause),
        noise=roughness.noise,
        direction=vector.select(status == RUNNING, direction, at_fault),
        length=(fell | refining).astype(change.dtype),
        progress=vector.select(status == RUNNING, going_on, progress),
        nfev=seen.evaluations + roughness.trials + root.trials + (small.trials if small else 0),
    )
