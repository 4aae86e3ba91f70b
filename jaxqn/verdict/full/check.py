"""The full verdict: judge a point at which the certificate does not hold.

A method's curvature model can be wrong by many orders of magnitude, so its failure to find a step
proves nothing. The verdict takes the true curvature, and measures f along the directions that it
suggests:

1. `search.py` evaluates f along Newton's step, and both ways along the axes of negative or no
   curvature.
2. If Newton's step gains less than predicted, `smoothness.py` tests for a kink and for noise.
3. If its gain is too small for f to show, `refinement.py` takes it on trust while the steps shrink.
4. For a fit, `rank.py` asks whether a parameter has run off towards infinity or lost its effect.
5. For equations, `equations.py` asks whether each is met, and if not seeks a root further away.

If any of these finds a lower point, the solve goes on from there. Success needs both that no test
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
from jaxqn.verdict.full.directions import Directions
from jaxqn.verdict.full.equations import RootFindings
from jaxqn.verdict.full.newton_step import NewtonStep
from jaxqn.verdict.full.search import RayFindings
from jaxqn.verdict.full.smoothness import Roughness
from jaxqn.verdict.status import RUNNING, Cause, Status, first_case
from jaxqn.verdict.tracking import Progress

# If the equations are met and Newton's step is still this share of x, then the Jacobian seems
# regular only because of rounding error.
_LONG_STEP_SHARE = 0.1


class FullVerdict(NamedTuple):
    """The outcome of the full verdict: a final status, or a step with which to go on."""

    status: Array  # This is `RUNNING` if the solve should go on.
    cause: Array
    noise: Array
    # This is the step to take. After a failure, it is instead nonzero for the variables at fault.
    direction: Vector
    length: Array  # This is 1 if there is a step to take, and otherwise 0.
    progress: Progress
    nfev: Array  # This counts the evaluations of f that the verdict took.


def _best_descent(
    findings: RayFindings, roughness: Roughness, root: RootFindings
) -> tuple[Vector, Array]:
    """Return the step to the lowest point found, and the change in f or 0 if there is none."""
    best = (findings.step, findings.change)
    # A tie goes to the later candidate, since a decrease of nearly all of f rounds to a decrease of
    # all of it.
    for other in (roughness.kink, root):
        is_lower = (other.change <= best[1]) & (other.change < 0)
        best = vector.select(is_lower, (other.step, other.change), best)
    return best[0], xp.where(roughness.is_following_noise, 0, best[1])


def _is_cut_short(analysis: EigenAnalysis, context: CheckContext, findings: RayFindings) -> Array:
    """Tell whether the linear solve for Newton's step did not finish, and so proves nothing.

    That does not matter if f has already decreased to zero.
    """
    has_collapsed = context.problem.has_collapsed(context.point.value, context.progress.start_value)
    return analysis.is_cut_short & ~(
        has_collapsed | (xp.abs(context.point.value) <= findings.noise)
    )


def _is_all_noise(context: CheckContext, findings: RayFindings) -> Array:
    """Tell whether the solve has followed rounding error to where it hides every change in f."""
    size = xp.maximum(xp.abs(context.point.value), xp.abs(context.progress.start_value))
    return (findings.noise > size) & ~findings.has_risen


def _has_nothing_left(context: CheckContext, newton: NewtonStep, findings: RayFindings) -> Array:
    """Tell whether both the gain since the last check and the decrement are within the noise.

    A method that goes by slopes alone can take such useless steps for ever.
    """
    if context.limits.tol is not None or isinstance(context.problem, Equations):
        return xp.array(False)
    return (
        xp.maximum(newton.decrement, context.progress.checked_value - context.point.value)
        <= findings.noise
    )


def _take_further_tests(
    analysis: EigenAnalysis,
    context: CheckContext,
    newton: NewtonStep,
    findings: RayFindings,
    obstacle: Array,
) -> dict[str, Any]:
    """Run the tests that need more than values of f along rays, and return their last states."""
    tests = smoothness.begin(analysis, context, newton)
    if isinstance(context.problem, Equations):
        tests |= equations.begin(analysis, context, newton)
    elif analysis.degeneracy is not None:
        tests["rank"] = rank.begin(analysis.degeneracy, context)
    if small_variables.may_exist(context):
        tests["small"] = small_variables.begin(context)
    suspected = smoothness.suspicions(context, newton, findings, obstacle)

    def are_due(states: dict[str, Any]) -> list[Array]:
        due = smoothness.are_due(context, suspected, findings, states)
        due |= equations.are_due(context, newton, findings, states)
        if analysis.degeneracy is not None:
            due["rank"] = rank.is_due(analysis.degeneracy, context, findings, states["rank"]) & (
                findings.change == 0
            )
        if "small" in states:
            due["small"] = states["small"].is_due() & (findings.change == 0)
        return [due[name] for name in tests]

    return trials.take_in_turn(context.problem, context.point.x, tests, are_due)


def _evidence(
    context: CheckContext,
    newton: NewtonStep,
    findings: RayFindings,
    roughness: Roughness,
    root: RootFindings,
    is_regular: Array,
) -> Array:
    """Return the `Cause` that shows x to be a solution if no test objects, or `Cause.NONE`."""
    if context.limits.tol is not None:
        return first_case([(newton.is_negligible, Cause.TOL_MET)], Cause.NONE)
    if isinstance(context.problem, Equations):
        kind = first_case(
            [(is_regular & ~root.is_singular, Cause.EQUATIONS_MET)], Cause.SINGULAR_ROOT
        )
        return first_case([(root.is_met, kind)], Cause.NONE)
    cases = [
        (roughness.explanation != Cause.NONE, roughness.explanation),
        (newton.is_negligible, Cause.NEGLIGIBLE_STEP),
        ((findings.newton.lengths[-1] == 0) | (roughness.noise > 0), Cause.NO_DECREASE),
    ]
    return first_case(cases, Cause.NONE)


def _flatness(
    context: CheckContext, findings: RayFindings, root: RootFindings, is_level: Array
) -> Array:
    """Return the `Cause` if f or F is flat around x, and so shows no solution there."""
    if context.limits.tol is not None or isinstance(context.problem, AugmentedLagrangian):
        # A point that meets the tol, or the constraints, is a solution even if f is constant.
        return xp.int32(Cause.NONE)
    is_on_asymptote = root.is_on_asymptote | (root.is_met & vector.any_true(findings.runs_off))
    return first_case([(is_on_asymptote, Cause.RAN_OFF), (is_level, Cause.PLATEAU)], Cause.NONE)


def check(
    analysis: EigenAnalysis, context: CheckContext, has_gradient: Array, is_regular: Array
) -> FullVerdict:
    """Run all the tests at the current point, and combine their findings.

    `has_gradient` says whether the gradient is finite. `is_regular` says whether the Hessian is
    safely positive definite, or the Jacobian safely of full rank.
    """
    problem, point, progress = context.problem, context.point, context.progress
    newton = newton_step.plan(analysis, context)
    valley_decrease = rank.decrease_left_in_a_valley(analysis, context)
    is_falling = runaway.is_still_falling(progress, problem, point)
    directions = Directions(analysis, context, newton.step, is_falling)
    findings, is_level = search.search_all_directions(
        directions, analysis, context, newton, valley_decrease
    )
    obstacle = smoothness.find_obstacle(context, newton, findings)
    states = _take_further_tests(analysis, context, newton, findings, obstacle)
    roughness = smoothness.judge(context, findings, obstacle, states)
    root = equations.judge(context, newton, findings, states, ~is_regular | (not analysis.is_dense))

    # Decide whether there is a step to go on with.
    step, change = _best_descent(findings, roughness, root)
    # Where the roots form a continuum, a move from one to the next lowers ‖F‖ by rounding error
    # alone. That is no reason to go on.
    is_step_long = vector.max_abs(newton.step) >= _LONG_STEP_SHARE * vector.max_abs(point.x)
    may_slide = root.is_met & (~is_regular | is_step_long) & (root.change == 0)
    has_decreased = (change < 0) & ~may_slide
    obstacle = xp.where(root.is_hidden | root.is_met, xp.int32(Cause.NONE), roughness.obstacle)
    blocked = obstacle != Cause.NONE
    refined = refinement.consider(analysis, context, newton, findings, root.is_hidden)
    refining = refined.is_due & ~(has_decreased | may_slide | blocked | roughness.kink.is_minimum)
    refining_step, is_fragile = newton.step, refined.is_fragile
    if small := states.get("small"):
        refining_step = vector.select(small.helps, small.step, refining_step)
        refining, is_fragile = refining | (small.helps & ~has_decreased), is_fragile | small.helps
    is_settled = newton.is_negligible | roughness.is_following_noise | roughness.kink.is_minimum
    is_settled |= _has_nothing_left(context, newton, findings)
    is_in_endless_valley = (valley_decrease > 0) & ~has_decreased
    unfinished = (
        has_decreased | refining | (context.is_periodic & ~(is_settled | root.is_met))
    ) & ~is_in_endless_valley

    # If there is no step to go on with, name the first objection to x, or else the evidence for it.
    flatness = _flatness(context, findings, root, is_level & ~unfinished)
    degeneracy, suspects = rank.judge(analysis, context, findings, states.get("rank"))
    cases = [(is_in_endless_valley, Cause.RAN_OFF), (unfinished | root.is_met, Cause.NONE)]
    degeneracy = xp.where(flatness != Cause.NONE, flatness, first_case(cases, degeneracy))
    may_go_on = ~context.limits.are_reached(context.nit, context.nfev)
    in_funnel = runaway.descends_into_a_funnel(
        progress, problem, point, analysis.diagonal, is_falling
    )
    has_run_away = is_falling & runaway.is_far_out(progress, problem, point.x)
    is_a_saddle = (findings.change < 0) & ~findings.newton_has_decreased & (not context.may_move)
    failures = [
        (in_funnel & ~(has_decreased & may_go_on), Status.UNBOUNDED),
        ((flatness != Cause.NONE) & isinstance(problem, Equations), Status.NOT_A_ROOT),
        (
            ~has_gradient & ~root.is_met & ~(has_decreased & may_go_on & context.may_move),
            Status.NONFINITE,
        ),
        (unfinished & may_go_on & context.may_move, RUNNING),
        (is_a_saddle, Status.SADDLE),
        (unfinished & ~may_go_on, Status.MAX_ITERATIONS),
        (findings.is_unbounded | has_run_away, Status.UNBOUNDED),
        (root.is_missing & ~(blocked | has_decreased), Status.NOT_A_ROOT),
    ]
    if context.limits.tol is None:
        cut_short = _is_cut_short(analysis, context, findings)
        is_all_noise = _is_all_noise(context, findings) & ~(analysis.is_exact | root.is_met)
        failures += [
            (is_all_noise, Status.STALLED),
            (degeneracy != Cause.NONE, Status.UNDETERMINED),
            (blocked | has_decreased | cut_short, Status.STALLED),
            (~xp.isfinite(newton.decrement) & ~root.is_met, Status.STALLED),
        ]
        causes = [
            (is_all_noise, Cause.NOISE),
            (degeneracy != Cause.NONE, degeneracy),
            (blocked, obstacle),
            (cut_short, Cause.CUT_SHORT),
        ]
        cause = first_case(causes, roughness.explanation)
    else:  # With a `tol`, success means no more than that the `tol` is met.
        failures.append((has_decreased, Status.STALLED))
        cause = obstacle
    evidence = _evidence(context, newton, findings, roughness, root, is_regular)
    status = first_case([*failures, (evidence != Cause.NONE, Status.CONVERGED)], Status.STALLED)

    going_on = tracking.after_check(progress, point, -change, context.is_periodic)
    going_on = going_on._replace(
        since_check=xp.where(refining & is_fragile, going_on.check_interval, going_on.since_check),
        trusted_distance=xp.where(refining, refined.distance, progress.trusted_distance),
    )
    direction = vector.finite_or_zero(vector.select(has_decreased, step, refining_step))
    at_fault = vector.each(lambda flag: flag.astype(change.dtype), suspects)
    return FullVerdict(
        status=status,
        cause=xp.where(status == Status.CONVERGED, evidence, cause),
        noise=roughness.noise,
        direction=vector.select(status == RUNNING, direction, at_fault),
        length=(has_decreased | refining).astype(change.dtype),
        progress=vector.select(status == RUNNING, going_on, progress),
        nfev=findings.evaluations + roughness.trials + root.trials + (small.trials if small else 0),
    )
