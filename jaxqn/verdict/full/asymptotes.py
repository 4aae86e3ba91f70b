"""The asymptote test: did an equation reach zero, or does it only tend to zero as x grows?

Far out, exp(−x) underflows and (x + 1/x) − x rounds to zero, although neither has a root. A hinge
such as max(1 − x, 0) is also zero on one side of x, but has true roots. To tell them apart, F is
sampled on the way back to the start. An asymptote stays small for long, whereas a hinge soon
regains a fair share of its first value.

The test also catches an x that has drifted far along a null vector of the Jacobian. There any
residual is within the rounding error of x, although it never decreased.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics.arrays import xp
from jaxqn.problems.problem import LazyPoint
from jaxqn.problems.residuals import Equations
from jaxqn.verdict import runaway
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full.roots import RootTest
from jaxqn.verdict.full.trials import Proposal, Test

# Each trial keeps the share `_KEPT` of the last one's distance from the start. So the fourth trial
# at which an equation is nonzero is halfway from the hinge's corner to the start. After the last
# trial, the start is within the rounding error of x.
_KEPT, _HALFWAY, _MOST_TRIALS = 0.8, 4, 165
# A drift is suspected if the rounding of x changes F by this share of the first residual. A drift
# makes the equations seem met only once that share is near 1.
_ROUNDING_SHARE = 0.01
# Halfway back, a hinge raised to a power of at most 6 has regained this share of its first value.
_SHARE_OF_A_HINGE = 0.01


class AsymptoteTest(NamedTuple):
    """The state of the test. Its first trial is at the start, and the others lead back from x."""

    first: Array  # This is each equation's magnitude at the start.
    regained: Array  # This is each equation's magnitude halfway back.
    # For each equation, this counts the trials on the way back at which it was clear of underflow.
    nonzero_count: Array
    trials: Array

    def suspects(self, context: CheckContext, root_test: RootTest) -> Array:
        """Flag the equations that are zero, or next to underflow, on some side of x.

        An equation that began next to underflow is negligible beside the others. So it is no
        suspect, unless all of them began so.
        """
        began_near_underflow = _is_near_underflow(self.first, context)
        has_underflowed = (
            xp.all(began_near_underflow) & (self.first > 0) & xp.any(root_test.wide == 0, axis=0)
        )
        return (
            xp.any(_is_near_underflow(root_test.wide, context), axis=0) & ~began_near_underflow
        ) | has_underflowed

    def is_due(self, context: CheckContext, root_test: RootTest) -> Array:
        has_grown = xp.any(xp.abs(context.point.x) > xp.abs(context.problem.x0))
        is_open = xp.any(self.suspects(context, root_test) & (self.nonzero_count < _HALFWAY))
        is_open |= (self.trials == 0) & _is_far(context)
        return has_grown & is_open & (self.trials <= _MOST_TRIALS)

    def is_on_asymptote(
        self, context: CheckContext, root_test: RootTest, may_be_singular: Array
    ) -> Array:
        """Tell whether some equation seems to be met only because x has gone far out."""
        is_slight = self.regained < _SHARE_OF_A_HINGE * self.first
        is_slight |= runaway.is_far_out(context.progress, context.problem, context.point.x)
        is_within_rounding = xp.max(root_test.changes) >= _ROUNDING_SHARE * xp.max(self.first)
        is_within_rounding &= (
            _is_far(context)
            & may_be_singular
            & xp.all(root_test.are_met(xp.asarray(context.point.residuals)))
        )
        return (self.trials > 0) & (
            xp.any(self.suspects(context, root_test) & is_slight) | is_within_rounding
        )


def _is_far(context: CheckContext) -> Array:
    assert isinstance(context.problem, Equations)
    return context.problem.has_grown(context.point.x)


def _is_near_underflow(magnitudes: Array, context: CheckContext) -> Array:
    """Flag the magnitudes that are within a factor of 1/eps of underflow, in the user's units."""
    limits = xp.finfo(magnitudes.dtype)
    return magnitudes * context.problem.unit <= limits.tiny / limits.eps


def begin(context: CheckContext) -> Test:
    """Return the asymptote test, ready for `trials.take_in_turn`."""
    start = context.problem.box.project(context.problem.x0)
    residuals = xp.asarray(context.point.residuals)

    def propose(last: AsymptoteTest, is_turn: Array) -> Proposal:
        is_first = last.trials == 0

        def update(evaluated: LazyPoint) -> AsymptoteTest:
            size = xp.abs(evaluated.residuals)
            is_counted = (
                ~_is_near_underflow(size, context) & ~is_first & (last.nonzero_count < _HALFWAY)
            )
            return AsymptoteTest(
                xp.where(is_first, size, last.first),
                xp.where(is_counted, size, last.regained),
                last.nonzero_count + is_counted,
                last.trials + 1,
            )

        share = xp.where(is_first, 0, _KEPT ** last.trials.astype(start.dtype))
        return start + share * (context.point.x - start), update

    zeros = xp.zeros_like(residuals)
    return Test(AsymptoteTest(zeros + xp.inf, zeros, zeros.astype(xp.int32), xp.int32(0)), propose)
