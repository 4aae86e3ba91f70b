"""The rank test: has a variable run off, or lost its effect?

The rays show that for any function. A fit's Jacobian shows more.
A symmetry, or a parameter that the model never uses, lowers the rank everywhere
and is harmless. A rank that is low only here means that a parameter has run off
or lost its effect. That is a failure, unless the fit is good without it.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.curvature.fit_analysis import weak_axes
from jaxqn.curvature.jacobian_qr import factor
from jaxqn.curvature.local_quadratic import Degeneracy, EigenAnalysis
from jaxqn.numerics import linalg, sharding, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import LazyPoint, Point
from jaxqn.problems.residuals import LeastSquares
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full.search import Findings
from jaxqn.verdict.full.trials import Proposal, Test
from jaxqn.verdict.status import Cause, first_case

# The rank is sampled around x and around the start, with each parameter times a random factor
# whose range grows to 1e±12.
_SAMPLES, _DECADES = 64, 12
# A rank counts as higher only by this margin, so that rounding cannot fake it.
_MARGIN = 16
# A good fit's residuals are within this share of the model, and show no trend: their
# correlation with their neighbours is below this many of its standard errors, 1/√m.
_GOOD_MISFIT, _GOOD_CORRELATION = 0.1, 2.5
# All of such a valley holds twice the gain of its next e-fold. A step that finds more has left it.
_GAINS_IN_REACH = 4


def _is_good_fit(found: Degeneracy, problem: LeastSquares, point: Point) -> Array:
    residuals = sharding.replicated(problem.reweight(xp.asarray(point.residuals))[1])
    size = linalg.norm(residuals)
    correlation = xp.sum(residuals[1:] / size * (residuals[:-1] / size))
    shows_no_trend = correlation < _GOOD_CORRELATION / len(residuals) ** 0.5
    return (size <= _GOOD_MISFIT * found.model_size) & shows_no_trend


def fall_left_in_a_valley(analysis: EigenAnalysis, at: CheckContext) -> Array:
    """Return the most that a fit can gain in an endless valley, or 0 if it is not running down one.

    In such a valley it gains less the further it goes. On the way back in, the gain grows instead.
    """
    if analysis.degeneracy is None or at.limits.tol is not None:
        return xp.zeros_like(at.point.value)
    gain = analysis.degeneracy.gain_per_growth
    return xp.where((gain > 0) & (gain <= at.gain_per_growth), _GAINS_IN_REACH * gain, 0)


class Ranks(NamedTuple):
    """What the Jacobians at other points have shown."""

    least_deficiency: Array
    samples: Array
    is_good_fit: Array


def begin(found: Degeneracy, at: CheckContext) -> Test:
    problem, point = at.problem, at.point
    assert isinstance(problem, LeastSquares)

    def propose(ranks: Ranks, is_turn: Array) -> Proposal:
        k = ranks.samples
        centre = xp.where(k % 2 == 0, point.x, problem.x0)
        scale = xp.where(centre == 0, 1, centre)
        reach = _DECADES * (k + 1).astype(scale.dtype) / _SAMPLES
        decades = reach * (2 * vector.uniform(k, scale) - 1)

        def update(seen: LazyPoint) -> Ranks:
            columns, least = seen.columns(), ranks.least_deficiency
            factored = factor(columns, problem, point, 0 * scale)
            weak = xp.sum(weak_axes(factored, problem.free(point), _MARGIN)[-1], dtype=xp.int32)
            least = xp.where(vector.all_finite(columns), xp.minimum(weak, least), least)
            return ranks._replace(least_deficiency=least, samples=k + 1)

        return problem.box.project(scale * 10**decades), update

    unknown = xp.int32(2 * len(point.x))
    return Test(Ranks(unknown, xp.int32(0), _is_good_fit(found, problem, point)), propose)


class _Doubt(NamedTuple):
    suspects: Array
    ran_off: Array
    matters: Array
    is_only_here: Array


def _doubt(found: Degeneracy, at: CheckContext, seen: Findings, ranks: Ranks) -> _Doubt:
    without_effect = seen.without_effect & ~found.has_hidden_effect
    suspects, origin = found.variables | without_effect, at.problem.x0
    # Along a valley, rounding ends a solve after a growth of about 1/√eps; this is well short.
    has_grown = xp.abs(at.point.x) * at.problem.eps ** (1 / 3) > xp.abs(origin)
    ran_off = suspects & (origin != 0) & has_grown
    # A good fit excuses a redundant parameter, but not one that f shows to be best at infinity.
    ran_off |= without_effect & seen.runs_off & ranks.is_good_fit
    matters = xp.any(ran_off) | (xp.any(suspects) & ~ranks.is_good_fit)
    is_higher_elsewhere = ranks.least_deficiency < found.axes + xp.sum(without_effect)
    return _Doubt(suspects, ran_off, matters, found.is_valley | is_higher_elsewhere)


def is_due(found: Degeneracy, at: CheckContext, seen: Findings, ranks: Ranks) -> Array:
    doubt = _doubt(found, at, seen, ranks)
    return doubt.matters & ~doubt.is_only_here & (ranks.samples < _SAMPLES)


def judge(
    analysis: EigenAnalysis, at: CheckContext, seen: Findings, ranks: Ranks | None
) -> tuple[Array, Vector]:
    """Return the cause of a failure or `Cause.NONE`, and flags for the variables at fault."""
    if (found := analysis.degeneracy) is not None and ranks is not None:
        suspects, ran_off, matters, is_only_here = _doubt(found, at, seen, ranks)
        runs = xp.any(ran_off) | found.is_valley
        cases = [(~(matters & is_only_here), Cause.NONE), (runs, Cause.RAN_OFF)]
        return first_case(cases, Cause.LOST_EFFECT), xp.where(xp.any(ran_off), ran_off, suspects)
    # From so far out that the start has rounded away, no ray can reach back to where f rises.
    limit = xp.maximum(at.progress.start_extent, 1) / at.problem.eps
    ran_off = vector.each(
        lambda runs, is_idle, x: runs | (is_idle & (xp.abs(x) > limit)),
        seen.runs_off,
        seen.without_effect,
        at.point.x,
    )
    return first_case([(vector.any_true(ran_off), Cause.RAN_OFF)], Cause.NONE), ran_off
