"""The smoothness test: was it rounding that stopped the Newton step, or a kink, a jump or noise?"""

from typing import NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import EigenAnalysis
from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems.residuals import Equations
from jaxqn.verdict import table, tracking
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full import kinks, noise_level
from jaxqn.verdict.full.kinks import Kink
from jaxqn.verdict.full.newton_step import NewtonStep
from jaxqn.verdict.full.search import Findings
from jaxqn.verdict.full.trials import Test
from jaxqn.verdict.status import Cause, first_case

# Noise is worth measuring, and naming, if it is this far above that of rounding.
NOTABLE_NOISE = 100
# A step of this many ulps of x is rounding, since sums of a few dozen terms err by about as much.
_ULPS_OF_ROUNDING = 64


class Roughness(NamedTuple):
    obstacle: Array  # a `Cause` of failure that neither the kink test nor the noise test lifted
    explanation: Array  # the `Cause` by which one of them did
    kink: Kink
    noise: Array
    is_chased: Array  # a long solve has been finding falls that are all within the noise
    trials: Array


def find_obstacle(at: CheckContext, newton: NewtonStep, seen: Findings) -> Array:
    """Return the `Cause` that kept f from falling along Newton's step, unless it is rounding."""
    problem, point, tried = at.problem, at.point, seen.newton
    large = xp.maximum(at.beyond_rounding, seen.noise)
    share = vector.max_abs(newton.step) / vector.max_abs(point.x)
    rounding_of_x = _ULPS_OF_ROUNDING * problem.eps * problem.sensitivity(point)
    is_beside = (tried.lengths * share <= problem.eps**0.25) & (
        tried.lengths * newton.promise <= rounding_of_x
    )
    jumps = table.shows_a_jump(tried, newton.promise, large, problem.eps * xp.abs(point.value))
    is_lost_in_rounding = share <= problem.eps**0.75
    cases = [
        (seen.newton_fell | is_lost_in_rounding, Cause.NONE),
        (seen.is_kinked, Cause.KINK),
        (
            jumps | xp.any(is_beside & (tried.changes > large)) | (tried.changes[-1] > large),
            Cause.JUMP,
        ),
    ]
    return first_case(cases, Cause.NONE)


def begin(analysis: EigenAnalysis, at: CheckContext, newton: NewtonStep) -> dict[str, Test]:
    """Return those of the kink test and the noise test that apply."""
    problem, point, tests = at.problem, at.point, {}
    if at.may_move and not (problem.is_smooth or isinstance(problem, Equations)):
        if vector.size(point.x) <= kinks.MOST_VARIABLES:
            tests["kink"] = kinks.sample_gradients(problem, point, analysis.diagonal)
        reach = tracking.share_in_reach(at.progress, point.x, newton.step)
        tests["noise"] = noise_level.tabulate(problem, point, newton.step, newton.decrement, reach)
    return tests


def _kink(at: CheckContext, states: dict) -> Kink:
    return states["kink"].found if "kink" in states else Kink.unseen(at.point)


def suspicions(
    at: CheckContext, newton: NewtonStep, seen: Findings, obstacle: Array
) -> tuple[Array, Array]:
    """Tell whether to test for a kink, and whether to test for noise.

    Either could be the reason why f does not fall as far as its gradient promises.
    """
    is_visible = (obstacle != Cause.NONE) | (newton.decrement > NOTABLE_NOISE * seen.noise)
    # A step that keeps half its promise shows that f is smooth on that scale.
    is_broken = is_visible & ~newton.is_negligible & ~(-seen.change > newton.decrement / 2)
    # A slight fall short of a kink would only start a crawl along it.
    may_be_a_kink = (is_broken & (seen.change == 0)) | seen.is_kinked
    return may_be_a_kink, is_broken


def are_due(at: CheckContext, suspected: tuple[Array, Array], seen: Findings, states: dict) -> dict:
    if "noise" not in states:
        return {}
    kink = _kink(at, states)
    is_stuck = (seen.change == 0) & (kink.change == 0)
    due = {
        "noise": suspected[1]
        & ~kink.is_minimum
        & states["noise"].is_due
        & (is_stuck | at.is_periodic)
    }
    if "kink" in states:
        due["kink"] = suspected[0] & ~states["kink"].done
    return due


def judge(at: CheckContext, seen: Findings, obstacle: Array, states: dict) -> Roughness:
    problem, point, kink = at.problem, at.point, _kink(at, states)
    if "noise" not in states:
        return Roughness(
            obstacle, xp.int32(Cause.NONE), kink, kink.change, kink.is_minimum, kink.trials
        )
    (_, trials, noise, _), change = states["noise"], xp.minimum(seen.change, kink.change)
    # A row of kinks can look like noise as large as f, and must not end a solve that still falls.
    is_slight = noise <= noise_level.LARGEST_SHARE_OF_F * xp.abs(point.value)
    noise = xp.where((change == 0) | is_slight, noise, 0)

    gains = xp.maximum(at.progress.checked_value - point.value, -change)
    is_notable = noise > NOTABLE_NOISE * problem.eps * xp.abs(point.value)
    is_lifted = (kink.is_minimum | (noise > 0)) & (at.limits.tol is None)
    return Roughness(
        obstacle=xp.where(is_lifted, xp.int32(Cause.NONE), obstacle),
        explanation=first_case(
            [(kink.is_minimum, Cause.KINK), (is_notable, Cause.NOISE)], Cause.NONE
        ),
        kink=kink._replace(change=xp.where(at.last_decrease_held, kink.change, 0)),
        noise=noise,
        is_chased=(noise > 0) & (noise_level.DEVIATIONS * noise >= gains),
        trials=kink.trials + trials,
    )
