"""The smoothness test: what kept f from decreasing along Newton's step?

Ordinary rounding error is harmless. A kink or a jump is an obstacle, and makes the solve fail,
unless the kink test (`kinks.py`) shows x to be a minimum, or the noise test (`noise_level.py`)
shows the predicted decrease to be within the function's own noise.
"""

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
from jaxqn.verdict.full.search import RayFindings
from jaxqn.verdict.full.trials import Test
from jaxqn.verdict.status import Cause, first_case

# Noise is worth measuring, and naming in the message, if it is this many times the rounding error.
NOTABLE_NOISE = 100
# A step of this many ulps of x counts as rounding error, since sums of a few dozen terms err by
# about as much.
_ULPS_OF_ROUNDING = 64


class Roughness(NamedTuple):
    """What the kink test and the noise test show together."""

    obstacle: Array  # This is a `Cause` of failure that neither test could explain.
    explanation: Array  # This is `Cause.KINK` or `Cause.NOISE` if that test accepts x.
    kink: Kink
    noise: Array
    # The decreases that a long solve still finds are all within the noise.
    is_following_noise: Array
    trials: Array


def find_obstacle(context: CheckContext, newton: NewtonStep, findings: RayFindings) -> Array:
    """Return the `Cause` that kept f from decreasing along Newton's step, unless it is rounding."""
    problem, point, tried = context.problem, context.point, findings.newton
    large = xp.maximum(context.beyond_rounding, findings.noise)
    share = vector.max_abs(newton.step) / vector.max_abs(point.x)
    rounding_of_x = _ULPS_OF_ROUNDING * problem.eps * problem.sensitivity(point)
    is_beside = (tried.lengths * share <= problem.eps**0.25) & (
        tried.lengths * newton.linear_decrease <= rounding_of_x
    )
    jumps = table.shows_a_jump(
        tried, newton.linear_decrease, large, problem.eps * xp.abs(point.value)
    )
    is_lost_in_rounding = share <= problem.eps**0.75
    cases = [
        (findings.newton_has_decreased | is_lost_in_rounding, Cause.NONE),
        (findings.is_kinked, Cause.KINK),
        (
            jumps | xp.any(is_beside & (tried.changes > large)) | (tried.changes[-1] > large),
            Cause.JUMP,
        ),
    ]
    return first_case(cases, Cause.NONE)


def begin(analysis: EigenAnalysis, context: CheckContext, newton: NewtonStep) -> dict[str, Test]:
    """Return those of the kink test and the noise test that apply."""
    problem, point, tests = context.problem, context.point, {}
    if context.may_move and not (problem.is_smooth or isinstance(problem, Equations)):
        if vector.size(point.x) <= kinks.MOST_VARIABLES:
            tests["kink"] = kinks.sample_gradients(problem, point, analysis.diagonal)
        reach = tracking.share_in_reach(context.progress, point.x, newton.step)
        tests["noise"] = noise_level.tabulate(problem, point, newton.step, newton.decrement, reach)
    return tests


def _kink(context: CheckContext, states: dict) -> Kink:
    return states["kink"].found if "kink" in states else Kink.not_found(context.point)


def suspicions(
    context: CheckContext, newton: NewtonStep, findings: RayFindings, obstacle: Array
) -> tuple[Array, Array]:
    """Tell whether to test for a kink, and whether to test for noise.

    Either could be the reason why f does not decrease as much as its gradient predicts.
    """
    is_visible = (obstacle != Cause.NONE) | (newton.decrement > NOTABLE_NOISE * findings.noise)
    # A step that achieves half of the predicted decrease shows that f is smooth on that scale.
    is_mispredicted = (
        is_visible & ~newton.is_negligible & ~(-findings.change > newton.decrement / 2)
    )
    # A kink is tested for even if f decreased a little before it, since that step would only start
    # a series of tiny steps along the kink.
    may_be_a_kink = (is_mispredicted & (findings.change == 0)) | findings.is_kinked
    return may_be_a_kink, is_mispredicted


def are_due(
    context: CheckContext, suspected: tuple[Array, Array], findings: RayFindings, states: dict
) -> dict:
    """Tell, for each of the two tests, whether it needs another trial."""
    if "noise" not in states:
        return {}
    kink = _kink(context, states)
    is_stuck = (findings.change == 0) & (kink.change == 0)
    due = {
        "noise": suspected[1]
        & ~kink.is_minimum
        & states["noise"].is_due
        & (is_stuck | context.is_periodic)
    }
    if "kink" in states:
        due["kink"] = suspected[0] & ~states["kink"].done
    return due


def judge(context: CheckContext, findings: RayFindings, obstacle: Array, states: dict) -> Roughness:
    """Combine the last states of the two tests with the obstacle that Newton's step met."""
    problem, point, kink = context.problem, context.point, _kink(context, states)
    if "noise" not in states:
        return Roughness(
            obstacle, xp.int32(Cause.NONE), kink, kink.change, kink.is_minimum, kink.trials
        )
    (_, trials, noise, _), change = states["noise"], xp.minimum(findings.change, kink.change)
    # A row of kinks can look like noise as large as f, and must not end a solve in which f still
    # decreases.
    is_slight = noise <= noise_level.LARGEST_SHARE_OF_F * xp.abs(point.value)
    noise = xp.where((change == 0) | is_slight, noise, 0)

    gains = xp.maximum(context.progress.checked_value - point.value, -change)
    is_notable = noise > NOTABLE_NOISE * problem.eps * xp.abs(point.value)
    is_explained = (kink.is_minimum | (noise > 0)) & (context.limits.tol is None)
    return Roughness(
        obstacle=xp.where(is_explained, xp.int32(Cause.NONE), obstacle),
        explanation=first_case(
            [(kink.is_minimum, Cause.KINK), (is_notable, Cause.NOISE)], Cause.NONE
        ),
        kink=kink._replace(change=xp.where(context.last_decrease_held, kink.change, 0)),
        noise=noise,
        is_following_noise=(noise > 0) & (noise_level.DEVIATIONS * noise >= gains),
        trials=kink.trials + trials,
    )
