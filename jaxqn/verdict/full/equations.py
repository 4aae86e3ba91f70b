"""Combine the four tests that only a system of equations takes.

The root test (`roots.py`) asks whether each equation is met, and the asymptote test
(`asymptotes.py`) whether that is only because x has gone far out. The vanishing test
(`vanishing.py`) and the wandering test (`wandering.py`) try to find a root elsewhere.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import EigenAnalysis
from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full import asymptotes, refinement, roots, vanishing, wandering
from jaxqn.verdict.full.newton_step import NewtonStep
from jaxqn.verdict.full.search import RayFindings
from jaxqn.verdict.full.trials import Test


class RootFindings(NamedTuple):
    """What the tests of a system of equations show together."""

    is_met: Array  # Every equation is met.
    is_missing: Array  # Some equation is not met.
    # An unmet equation is hidden in ‖F‖ by the rounding error of the others, so that only the
    # length of Newton's step shows it.
    is_hidden: Array
    is_singular: Array  # Some equation grows faster than in proportion to the distance from x.
    is_on_asymptote: Array  # Some equation is zero only because x has run off towards infinity.
    step: Vector  # This step leads to a lower point, if one of these tests found any.
    change: Array  # This is the change in ½‖F‖² over that step, or 0.
    trials: Array


def begin(analysis: EigenAnalysis, context: CheckContext, newton: NewtonStep) -> dict[str, Test]:
    """Return the tests that apply, by name and in the order in which they are taken."""
    tests = {"root": roots.begin(context, newton.step), "asymptote": asymptotes.begin(context)}
    if context.may_move:
        tests["vanish"] = vanishing.begin(context)
        if analysis.is_dense and context.problem.residual_count == len(newton.step):
            tests["wander"] = wandering.begin(context)
    return tests


def are_due(context: CheckContext, newton: NewtonStep, findings: RayFindings, states: dict) -> dict:
    """Tell, for each of these tests, whether it needs another trial."""
    if "root" not in states:
        return {}
    root_test, root = states["root"], judge(context, newton, findings, states)
    due = {"root": root_test.is_due, "asymptote": states["asymptote"].is_due(context, root_test)}
    if "vanish" in states:
        due["vanish"] = states["vanish"].is_due(context, root_test)
    if "wander" in states:
        is_stuck = (context.is_periodic | (findings.change == 0)) & root.is_missing
        # Where ‖F‖ is down to rounding error, a lower value far away is mere luck, as on a family
        # of roots.
        is_stuck &= ~root.is_hidden
        is_stuck &= ~states["vanish"].is_root(context, root_test) & context.last_decrease_held
        due["wander"] = is_stuck & states["wander"].is_due
    return due


def judge(
    context: CheckContext,
    newton: NewtonStep,
    findings: RayFindings,
    states: dict,
    may_be_singular: Any = True,
) -> RootFindings:
    """Combine the states of the tests. If the problem is no system of equations, all is false."""
    point, no = context.point, xp.array(False)
    step, change = vector.zeros_like(point.x), xp.zeros_like(point.value)
    if "root" not in states:
        return RootFindings(no, no, no, no, no, step, change, xp.int32(0))
    root_test, residuals = states["root"], xp.asarray(point.residuals)
    is_met = xp.all(root_test.are_met(residuals))
    is_missing = ~is_met & (context.limits.tol is None or ~newton.is_negligible)
    is_hidden = root_test.hides_one(
        residuals, point.value + refinement.change_over_the_whole_step(findings)
    )
    is_on_asymptote = states["asymptote"].is_on_asymptote(context, root_test, may_be_singular) & (
        context.limits.tol is None
    )
    if wander := states.get("wander"):
        step, change = wander.step, wander.change
    if vanished := states.get("vanish"):
        vanishes = vanished.is_root(context, root_test) & context.last_decrease_held
        step, change = vector.select(vanishes, (vanished.step, -point.value), (step, change))
    names = [name for name in ("root", "asymptote", "vanish", "wander") if name in states]
    trials = sum((states[name].trials for name in names), xp.int32(0))
    return RootFindings(
        is_met, is_missing, is_hidden, root_test.is_singular, is_on_asymptote, step, change, trials
    )
