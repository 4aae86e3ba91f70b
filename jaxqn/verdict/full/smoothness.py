"""The smoothness test: was it rounding that stopped the Newton step, or a kink, a jump or noise?"""

from typing import NamedTuple

from jax import Array

from jaxqn.curvature.bowl import Survey
from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems.residuals import Equations
from jaxqn.verdict import progress
from jaxqn.verdict.full import kinks, newton_step, noise_level
from jaxqn.verdict.full.kinks import Kink
from jaxqn.verdict.full.newton_step import NewtonStep
from jaxqn.verdict.full.trials import Test
from jaxqn.verdict.situation import Situation
from jaxqn.verdict.status import Cause, first_case

# Noise is worth measuring, and naming, if it is this far above that of rounding.
_NOTABLE_NOISE = 100


class Roughness(NamedTuple):
    obstacle: Array  # a `Cause` of failure that neither the kink test nor the noise test lifted
    explanation: Array  # the `Cause` by which one of them did
    kink: Kink
    noise: Array
    is_chased: Array  # a long solve has been finding falls that are all within the noise
    trials: Array


def _obstacle(at: Situation, newton: NewtonStep) -> Array:
    tried = newton.tried
    cases = [
        (tried.fell | newton.is_lost_in_rounding, Cause.NONE),
        (newton_step.meets_a_kink(tried), Cause.KINK),
        (newton_step.meets_a_jump(tried, at.watch, at.problem, at.point), Cause.JUMP),
    ]
    return first_case(cases, Cause.NONE)


def begin(survey: Survey, at: Situation, newton: NewtonStep) -> dict[str, Test]:
    """Return those of the kink test and the noise test that apply."""
    problem, point, tests = at.problem, at.point, {}
    if at.may_move and not isinstance(problem, Equations):
        if vector.size(point.x) <= kinks.MOST_VARIABLES:
            tests["kink"] = kinks.sample_gradients(problem, point, survey.diagonal)
        reach = progress.share_in_reach(at.watch, point.x, newton.step)
        tests["noise"] = noise_level.tabulate(problem, point, newton.step, newton.decrement, reach)
    return tests


def _kink(at: Situation, states: dict) -> Kink:
    return states["kink"].found if "kink" in states else Kink.unseen(at.point)


def _is_stuck(newton: NewtonStep, kink: Kink, fell_elsewhere: Array) -> Array:
    return ~(newton.fell | fell_elsewhere | (kink.change < 0))


def are_due(at: Situation, newton: NewtonStep, fell_elsewhere: Array, states: dict) -> dict:
    if "noise" not in states:
        return {}
    tried, kink, blocked = newton.tried, _kink(at, states), _obstacle(at, newton) != Cause.NONE
    unexplained = blocked | (newton.decrement > _NOTABLE_NOISE * at.problem.noise(at.point.value))
    # A step that keeps half its promise shows that f is smooth on that scale.
    unexplained &= ~(newton.fell & (-tried.change > newton.decrement / 2))
    unexplained &= (tried.trials > 0) & ~kink.is_minimum & states["noise"].is_due
    due = {"noise": unexplained & (_is_stuck(newton, kink, fell_elsewhere) | at.is_checkup)}
    if "kink" in states:  # A slight fall short of a kink would only start a crawl along it.
        due["kink"] = (blocked | tried.was_kinked) & ~states["kink"].done
    return due


def judge(at: Situation, newton: NewtonStep, fell_elsewhere: Array, states: dict) -> Roughness:
    problem, point, tried = at.problem, at.point, newton.tried
    obstacle, kink = _obstacle(at, newton), _kink(at, states)
    if "noise" not in states:
        return Roughness(
            obstacle, xp.int32(Cause.NONE), kink, kink.change, kink.is_minimum, kink.trials
        )
    (_, trials, noise, _), is_stuck = states["noise"], _is_stuck(newton, kink, fell_elsewhere)
    # A row of kinks can look like noise as large as f, and must not end a solve that still falls.
    is_slight = noise <= noise_level.LARGEST_SHARE_OF_F * xp.abs(point.value)
    noise = xp.where(is_stuck | is_slight, noise, 0)

    gains = xp.maximum(at.watch.probed_value - point.value, -xp.minimum(tried.change, kink.change))
    is_notable = noise > _NOTABLE_NOISE * problem.eps * xp.abs(point.value)
    is_lifted = (kink.is_minimum | (noise > 0)) & (at.limits.tol is None)
    return Roughness(
        obstacle=xp.where(is_lifted, xp.int32(Cause.NONE), obstacle),
        explanation=first_case(
            [(kink.is_minimum, Cause.KINK), (is_notable, Cause.NOISE)], Cause.NONE
        ),
        kink=kink._replace(change=xp.where(at.last_fall_held, kink.change, 0)),
        noise=noise,
        is_chased=(noise > 0) & (noise_level.DEVIATIONS * noise >= gains) & ~fell_elsewhere,
        trials=kink.trials + trials,
    )
