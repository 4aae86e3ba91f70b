"""The tests that only a system of equations takes, and what they show together."""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import EigenAnalysis
from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full import asymptotes, refinement, roots, vanishing, wandering
from jaxqn.verdict.full.newton_step import NewtonStep
from jaxqn.verdict.full.search import Findings
from jaxqn.verdict.full.trials import Test


class Root(NamedTuple):
    is_met: Array  # every equation is
    is_missing: Array  # some equation is not
    is_hidden: Array  # by the rounding of the others, so that only the step's length shows it
    is_singular: Array  # some equation grows faster than in proportion
    has_faded: Array  # some equation is zero only because x has run off
    step: Vector  # to a lower point, if one of these tests found any
    change: Array
    trials: Array


def begin(analysis: EigenAnalysis, at: CheckContext, newton: NewtonStep) -> dict[str, Test]:
    tests = {"root": roots.begin(at, newton.step), "tail": asymptotes.begin(at)}
    if at.may_move:
        tests["vanish"] = vanishing.begin(at)
        if analysis.is_dense and at.problem.residual_count == len(newton.step):
            tests["wander"] = wandering.begin(at)
    return tests


def are_due(at: CheckContext, newton: NewtonStep, seen: Findings, states: dict) -> dict:
    if "root" not in states:
        return {}
    spread, root = states["root"], judge(at, newton, seen, states)
    due = {"root": spread.is_due, "tail": states["tail"].is_due(at, spread)}
    if "vanish" in states:
        due["vanish"] = states["vanish"].is_due(at, spread)
    if "wander" in states:
        is_stuck = (at.is_periodic | (seen.change == 0)) & root.is_missing
        # Where ‖F‖ is down to rounding, a lower value far away is luck, as on a family of roots.
        is_stuck &= ~root.is_hidden
        is_stuck &= ~states["vanish"].is_root(at, spread) & at.last_decrease_held
        due["wander"] = is_stuck & states["wander"].is_due
    return due


def judge(
    at: CheckContext, newton: NewtonStep, seen: Findings, states: dict, may_be_singular: Any = True
) -> Root:
    point, no = at.point, xp.array(False)
    step, change = vector.zeros_like(point.x), xp.zeros_like(point.value)
    if "root" not in states:
        return Root(no, no, no, no, no, step, change, xp.int32(0))
    spread, residuals = states["root"], xp.asarray(point.residuals)
    is_met = xp.all(spread.are_met(residuals))
    is_missing = ~is_met & (at.limits.tol is None or ~newton.is_negligible)
    is_hidden = spread.hides_one(
        residuals, point.value + refinement.change_over_the_whole_step(seen)
    )
    has_faded = states["tail"].has_faded(at, spread, may_be_singular) & (at.limits.tol is None)
    if wander := states.get("wander"):
        step, change = wander.step, wander.change
    if vanished := states.get("vanish"):
        vanishes = vanished.is_root(at, spread) & at.last_decrease_held
        step, change = vector.select(vanishes, (vanished.step, -point.value), (step, change))
    names = [name for name in ("root", "tail", "vanish", "wander") if name in states]
    trials = sum((states[name].trials for name in names), xp.int32(0))
    return Root(is_met, is_missing, is_hidden, spread.is_singular, has_faded, step, change, trials)
