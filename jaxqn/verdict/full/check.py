"""The full verdict, on a paused solve for which the certificate does not hold.

A method's model can be wrong by many orders of magnitude, so its silence proves
nothing. A point is a solution only if it passes these tests, on the true curvature:

1. The Newton step test: f does not fall along the Newton step.
2. The flat direction test: nor along any direction of zero or negative curvature.
3. The refinement test: Newton steps too small for f to show have stopped shrinking.
4. The smoothness test: what stopped the Newton step was rounding, not a kink or a jump. Or else
   the kink test: the gradients around x enclose zero; or the noise test: f's own noise is larger
   than the fall that the step promised.
5. The rank test: no variable has run off, or lost its effect on a poor fit.
6. The root test: each equation is met as well as rounding allows; and the tail test: not merely
   because x ran off. Or else the vanishing and wandering tests, which seek a root further away.

Each has a module of its own. If one finds a step that lowers f, the solve goes on from there.
Success needs both that none objects, and that one of them gives the evidence for it.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.bowl import Survey
from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.residuals import Equations
from jaxqn.verdict import progress, runaway
from jaxqn.verdict.full import (
    equations,
    flat_directions,
    newton_step,
    rank,
    refinement,
    smoothness,
    trials,
)
from jaxqn.verdict.full.equations import Root
from jaxqn.verdict.full.flat_directions import Looks
from jaxqn.verdict.full.newton_step import NewtonStep
from jaxqn.verdict.full.smoothness import Roughness
from jaxqn.verdict.progress import Watch
from jaxqn.verdict.situation import Situation
from jaxqn.verdict.status import RUNNING, Cause, Status, first_case

# Equations that are met, yet ask for a step this long, are regular only by their rounding.
_SHARE_OF_X_IF_ADRIFT = 0.1


class Finding(NamedTuple):
    status: Array  # RUNNING if the solve should go on
    cause: Array
    noise: Array
    direction: Vector  # of the step to take; after a failure, nonzero for the variables at fault
    length: Array
    watch: Watch
    nfev: Array


class _Descent(NamedTuple):
    direction: Vector
    length: Array
    change: Array  # in f; 0 if no test found a fall


def _best_descent(newton: NewtonStep, looks: Looks, roughness: Roughness, root: Root) -> _Descent:
    best = _Descent(newton.step, newton.tried.length, xp.where(newton.fell, newton.tried.change, 0))
    others = [_Descent(looks.direction, looks.length, looks.change)]
    for found in (roughness.kink, root):
        others.append(_Descent(found.step, xp.ones_like(found.change), found.change))
    for other in others:  # a fall of nearly all of f rounds to the same as one of all of it
        best = vector.select((other.change <= best.change) & (other.change < 0), other, best)
    return best._replace(change=xp.where(roughness.is_chased, 0, best.change))


def _is_cut_short(survey: Survey, at: Situation) -> Array:
    """An unfinished inner solve shows nothing, unless there is nothing left of f."""
    return survey.is_cut_short & ~at.problem.has_collapsed(at.point.value, at.watch.start_value)


def _take_tests(survey: Survey, at: Situation) -> tuple[NewtonStep, dict[str, Any]]:
    """Return Newton's step, and the last state of each test that takes values of f."""
    planned, backtrack = newton_step.begin(survey, at)
    tests = {"newton": backtrack, "flat": flat_directions.begin(survey, at)}
    tests |= smoothness.begin(survey, at, planned)
    if isinstance(at.problem, Equations):
        tests |= equations.begin(survey, at, planned)
    elif survey.degeneracy is not None:
        tests["rank"] = rank.begin(survey.degeneracy, at)

    def newton_in(states: dict[str, Any]) -> NewtonStep:
        tried = states["newton"]
        return planned.after(tried, at.last_fall_held & ~rank.is_hopeless(survey, at, tried))

    def are_due(states: dict[str, Any]) -> list[Array]:
        newton, looks = newton_in(states), states["flat"].looks
        is_sure = newton_step.has_surely_fallen(newton, at)
        has_found = xp.where(states["flat"].is_early, is_sure, newton.fell)
        needs_no_look = has_found | ~at.last_fall_held | survey.is_exact
        due = {"newton": ~newton.tried.done, "flat": states["flat"].is_due & ~needs_no_look}
        due |= smoothness.are_due(at, newton, looks.change < 0, states)
        has_fallen = newton.fell | (looks.change < 0)
        due |= equations.are_due(at, newton, has_fallen, states)
        if survey.degeneracy is not None:
            due["rank"] = rank.is_due(survey.degeneracy, at, looks, states["rank"]) & ~has_fallen
        return [due[name] for name in tests]

    states = trials.take_in_turn(at.problem, at.point.x, tests, are_due)
    return newton_in(states), states


def _evidence(
    at: Situation, newton: NewtonStep, roughness: Roughness, root: Root, is_regular: Array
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
        (newton_step.is_complete(newton.tried) | (roughness.noise > 0), Cause.NO_FALL),
    ]
    return first_case(cases, Cause.NONE)


def check(survey: Survey, at: Situation, has_gradient: Array, is_regular: Array) -> Finding:
    problem, point, watch = at.problem, at.point, at.watch
    newton, states = _take_tests(survey, at)
    looks = states["flat"].looks
    roughness = smoothness.judge(at, newton, looks.change < 0, states)
    root = equations.judge(at, newton, states, ~is_regular | (not survey.is_dense))
    descent = _best_descent(newton, looks, roughness, root)
    # Among singular roots, ‖F‖ falls by rounding alone on sliding from one to the next.
    is_adrift = vector.max_abs(newton.step) >= _SHARE_OF_X_IF_ADRIFT * vector.max_abs(point.x)
    may_slide = root.is_met & (~is_regular | is_adrift) & (root.change == 0)
    fell = (descent.change < 0) & ~may_slide
    obstacle = xp.where(root.is_hidden | root.is_met, xp.int32(Cause.NONE), roughness.obstacle)
    blocked = obstacle != Cause.NONE
    refining, distance = refinement.take(survey, at, newton, root.is_hidden)
    refining &= ~(fell | may_slide | blocked | roughness.kink.is_minimum)

    is_settled = (
        newton.is_negligible | roughness.is_chased | roughness.kink.is_minimum | root.is_met
    )
    unfinished = fell | refining | (at.is_checkup & ~is_settled)
    is_hopeless = rank.is_hopeless(survey, at, newton.tried) & ~fell
    unfinished &= ~is_hopeless
    degeneracy, suspects = rank.judge(survey, at, looks, states.get("rank"))
    cases = [(is_hopeless, Cause.RAN_OFF), (unfinished | root.is_met, Cause.NONE)]
    degeneracy = first_case(cases, degeneracy)
    may_go_on = ~at.limits.are_reached(at.nit, at.nfev)
    in_funnel = runaway.falls_into_a_funnel(watch, problem, point, survey.diagonal)
    plunges = newton.tried.plunged | looks.plunges
    failures = [
        (in_funnel & ~(fell & may_go_on), Status.UNBOUNDED),
        (root.has_faded, Status.NOT_A_ROOT),
        (~has_gradient & ~root.is_met & ~(fell & may_go_on & at.may_move), Status.NONFINITE),
        (unfinished & may_go_on & at.may_move, RUNNING),
        ((looks.change < 0) & (not at.may_move), Status.SADDLE),
        (unfinished & ~may_go_on, Status.MAX_ITERATIONS),
        (plunges | runaway.has_run_away(watch, problem, point), Status.UNBOUNDED),
        (root.is_missing & ~(blocked | fell), Status.NOT_A_ROOT),
    ]
    if at.limits.tol is None:
        cut_short = _is_cut_short(survey, at)
        failures += [
            (degeneracy != Cause.NONE, Status.UNDETERMINED),
            (blocked | fell | cut_short, Status.STALLED),
            (~xp.isfinite(newton.decrement) & ~root.is_met, Status.STALLED),
        ]
        cause = xp.where(cut_short, xp.int32(Cause.CUT_SHORT), roughness.explanation)
        cause = xp.where(degeneracy != Cause.NONE, degeneracy, xp.where(blocked, obstacle, cause))
    else:  # success means no more than that the tol is met
        failures.append((fell, Status.STALLED))
        cause = obstacle
    evidence = _evidence(at, newton, roughness, root, is_regular)
    status = first_case([*failures, (evidence != Cause.NONE, Status.CONVERGED)], Status.STALLED)
    cause = first_case(
        [(status == Status.CONVERGED, evidence), (root.has_faded, Cause.RAN_OFF)], cause
    )

    going_on = progress.after_check(watch, point, -descent.change, at.is_checkup)
    going_on = going_on._replace(
        trusted_distance=xp.where(refining, distance, watch.trusted_distance)
    )
    direction = vector.finite_or_zero(vector.select(fell, descent.direction, newton.step))
    at_fault = vector.each(lambda flag: flag.astype(distance.dtype), suspects)
    return Finding(
        status=status,
        cause=cause,
        noise=roughness.noise,
        direction=vector.select(status == RUNNING, direction, at_fault),
        length=xp.where(fell, descent.length, refining.astype(distance.dtype)),
        watch=vector.select(status == RUNNING, going_on, watch),
        nfev=newton.tried.trials + looks.trials + roughness.trials + root.trials,
    )
