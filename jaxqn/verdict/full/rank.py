"""The rank test: has a variable run off towards infinity, or lost its effect on f?

The values along rays show that for any function, but the Jacobian of a fit shows more. A symmetry,
or a parameter that the model never uses, lowers its rank everywhere and is harmless. A rank that is
low only at x means that a parameter has run off or lost its effect. That is a failure, unless the
fit is good without that parameter.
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
from jaxqn.verdict.full.search import RayFindings
from jaxqn.verdict.full.trials import Proposal, Test
from jaxqn.verdict.status import Cause, first_case

# The rank is sampled around x and around the start, with each parameter times a random factor
# whose range grows to 1e±12.
_SAMPLES, _DECADES = 64, 12
# A rank counts as higher only by this margin, so that rounding cannot fake it.
_MARGIN = 16
# A good fit's residuals are within a tenth of the model's size, and show no trend. That is, the
# correlation of neighbouring residuals is below 2.5 times its standard error, which is 1/√m for m
# residuals.
_GOOD_MISFIT, _GOOD_CORRELATION = 0.1, 2.5
# An endless valley still holds twice the gain of the parameters' next growth by a factor of e. A
# step that finds more than this many such gains has left the valley.
_GAINS_IN_REACH = 4


def _is_good_fit(found: Degeneracy, problem: LeastSquares, point: Point) -> Array:
    """Tell whether the residuals are small beside the model, and show no trend."""
    residuals = sharding.replicated(problem.reweight(xp.asarray(point.residuals))[1])
    size = linalg.norm(residuals)
    correlation = xp.sum(residuals[1:] / size * (residuals[:-1] / size))
    shows_no_trend = correlation < _GOOD_CORRELATION / len(residuals) ** 0.5
    return (size <= _GOOD_MISFIT * found.model_size) & shows_no_trend


def decrease_left_in_a_valley(analysis: EigenAnalysis, context: CheckContext) -> Array:
    """Return the most that a fit can gain in an endless valley, or 0 if it is not going down one.

    Along such a valley, the fit gains less the further out it goes. If it is on its way back in,
    the gain grows from one check to the next instead.
    """
    if analysis.degeneracy is None or context.limits.tol is not None:
        return xp.zeros_like(context.point.value)
    gain = analysis.degeneracy.gain_per_growth
    return xp.where((gain > 0) & (gain <= context.gain_per_growth), _GAINS_IN_REACH * gain, 0)


class Ranks(NamedTuple):
    """What the Jacobians at other points have shown."""

    least_deficiency: Array  # This is the fewest null directions that any of them had.
    samples: Array
    is_good_fit: Array


def begin(found: Degeneracy, context: CheckContext) -> Test:
    """Return the rank test, which evaluates the Jacobian at random points."""
    problem, point = context.problem, context.point
    assert isinstance(problem, LeastSquares)

    def propose(ranks: Ranks, is_turn: Array) -> Proposal:
        k = ranks.samples
        centre = xp.where(k % 2 == 0, point.x, problem.x0)
        scale = xp.where(centre == 0, 1, centre)
        reach = _DECADES * (k + 1).astype(scale.dtype) / _SAMPLES
        decades = reach * (2 * vector.uniform(k, scale) - 1)

        def update(evaluated: LazyPoint) -> Ranks:
            columns, least = evaluated.columns(), ranks.least_deficiency
            factored = factor(columns, problem, point, 0 * scale)
            weak = xp.sum(weak_axes(factored, problem.free(point), _MARGIN)[-1], dtype=xp.int32)
            least = xp.where(vector.all_finite(columns), xp.minimum(weak, least), least)
            return ranks._replace(least_deficiency=least, samples=k + 1)

        return problem.box.project(scale * 10**decades), update

    unknown = xp.int32(2 * len(point.x))
    return Test(Ranks(unknown, xp.int32(0), _is_good_fit(found, problem, point)), propose)


class _RankLoss(NamedTuple):
    """Which parameters the fit does not determine at x, and whether that is a failure."""

    suspects: Array  # These flags mark the parameters that are not determined.
    ran_off: Array  # These flags mark the parameters that have run off towards infinity.
    matters: Array  # Some parameter has run off, or there are suspects and the fit is poor.
    is_only_here: Array  # The rank is higher at other points, or x is in an endless valley.


def _rank_loss(
    found: Degeneracy, context: CheckContext, findings: RayFindings, ranks: Ranks
) -> _RankLoss:
    without_effect = findings.without_effect & ~found.has_hidden_effect
    suspects, origin = found.variables | without_effect, context.problem.x0
    # Along a valley, rounding error ends a solve once x has grown by about 1/√eps. The growth asked
    # for here is well short of that.
    has_grown = xp.abs(context.point.x) * context.problem.eps ** (1 / 3) > xp.abs(origin)
    ran_off = suspects & (origin != 0) & has_grown
    # A good fit excuses a redundant parameter, but not one that f shows to be best at infinity.
    ran_off |= without_effect & findings.runs_off & ranks.is_good_fit
    matters = xp.any(ran_off) | (xp.any(suspects) & ~ranks.is_good_fit)
    is_higher_elsewhere = ranks.least_deficiency < found.axes + xp.sum(without_effect)
    return _RankLoss(suspects, ran_off, matters, found.is_valley | is_higher_elsewhere)


def is_due(found: Degeneracy, context: CheckContext, findings: RayFindings, ranks: Ranks) -> Array:
    """Tell whether another sample of the rank could change the outcome."""
    loss = _rank_loss(found, context, findings, ranks)
    return loss.matters & ~loss.is_only_here & (ranks.samples < _SAMPLES)


def judge(
    analysis: EigenAnalysis, context: CheckContext, findings: RayFindings, ranks: Ranks | None
) -> tuple[Array, Vector]:
    """Return the cause of a failure or `Cause.NONE`, and flags for the variables at fault."""
    if (found := analysis.degeneracy) is not None and ranks is not None:
        suspects, ran_off, matters, is_only_here = _rank_loss(found, context, findings, ranks)
        has_run_off = xp.any(ran_off) | found.is_valley
        cases = [(~(matters & is_only_here), Cause.NONE), (has_run_off, Cause.RAN_OFF)]
        return first_case(cases, Cause.LOST_EFFECT), xp.where(xp.any(ran_off), ran_off, suspects)
    # If x is so far out that the start is within its rounding error, no ray can reach back to where
    # f rises.
    limit = xp.maximum(context.progress.start_extent, 1) / context.problem.eps
    ran_off = vector.each(
        lambda has_run_off, is_flat, x: has_run_off | (is_flat & (xp.abs(x) > limit)),
        findings.runs_off,
        findings.without_effect,
        context.point.x,
    )
    return first_case([(vector.any_true(ran_off), Cause.RAN_OFF)], Cause.NONE), ran_off
