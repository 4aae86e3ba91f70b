"""The tail test: did an equation that is zero on one side of x reach zero, or only fade away?

Far out, exp(−x) underflows and (x + 1/x) − x rounds to nothing. On the way back to the start such
an equation stays slight for long, whereas a hinge regains a fair share of its first value. And
far enough along a null vector, any residual is within the rounding of x, though it never fell.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics.arrays import xp
from jaxqn.problems.problem import LazyPoint
from jaxqn.problems.residuals import Equations
from jaxqn.verdict import runaway
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full.roots import Spread
from jaxqn.verdict.full.trials import Proposal, Test

# Each trial keeps this share of the way travelled. So the fourth at which an equation is heard is
# halfway from its corner to the start, and after the last the start rounds away.
_KEPT, _HALFWAY, _MOST_TRIALS = 0.8, 4, 165
_SHARE_OF_A_BLUR = 0.01  # of the first residual; a drift is met only once that share is near 1
_SHARE_OF_A_HINGE = 0.01  # of its first value, halfway back, if its power is at most 6


class Retreat(NamedTuple):
    first: Array  # each equation's magnitude at the start
    regained: Array  # and halfway back
    heard: Array  # counts of the points on the way back at which it was not silent
    trials: Array

    def suspects(self, at: CheckContext, spread: Spread) -> Array:
        """One that began next to underflow is negligible beside the others, unless they all did."""
        was_silent = _is_silent(self.first, at)
        has_underflowed = xp.all(was_silent) & (self.first > 0) & xp.any(spread.wide == 0, axis=0)
        return (xp.any(_is_silent(spread.wide, at), axis=0) & ~was_silent) | has_underflowed

    def is_due(self, at: CheckContext, spread: Spread) -> Array:
        has_grown = xp.any(xp.abs(at.point.x) > xp.abs(at.problem.x0))
        is_open = xp.any(self.suspects(at, spread) & (self.heard < _HALFWAY))
        is_open |= (self.trials == 0) & _is_far(at)
        return has_grown & is_open & (self.trials <= _MOST_TRIALS)

    def has_faded(self, at: CheckContext, spread: Spread, may_be_singular: Array) -> Array:
        is_slight = self.regained < _SHARE_OF_A_HINGE * self.first
        is_slight |= runaway.is_far_out(at.progress, at.problem, at.point.x)
        is_within_rounding = xp.max(spread.changes) >= _SHARE_OF_A_BLUR * xp.max(self.first)
        is_within_rounding &= (
            _is_far(at) & may_be_singular & xp.all(spread.are_met(xp.asarray(at.point.residuals)))
        )
        return (self.trials > 0) & (
            xp.any(self.suspects(at, spread) & is_slight) | is_within_rounding
        )


def _is_far(at: CheckContext) -> Array:
    assert isinstance(at.problem, Equations)
    return at.problem.has_grown(at.point.x)


def _is_silent(magnitudes: Array, at: CheckContext) -> Array:
    limits = xp.finfo(magnitudes.dtype)
    return magnitudes * at.problem.unit <= limits.tiny / limits.eps


def begin(at: CheckContext) -> Test:
    start, residuals = at.problem.box.project(at.problem.x0), xp.asarray(at.point.residuals)

    def propose(last: Retreat, is_turn: Array) -> Proposal:
        is_first = last.trials == 0

        def update(seen: LazyPoint) -> Retreat:
            size = xp.abs(seen.residuals)
            is_heard = ~_is_silent(size, at) & ~is_first & (last.heard < _HALFWAY)
            return Retreat(
                xp.where(is_first, size, last.first),
                xp.where(is_heard, size, last.regained),
                last.heard + is_heard,
                last.trials + 1,
            )

        share = xp.where(is_first, 0, _KEPT ** last.trials.astype(start.dtype))
        return start + share * (at.point.x - start), update

    zeros = xp.zeros_like(residuals)
    return Test(Retreat(zeros + xp.inf, zeros, zeros.astype(xp.int32), xp.int32(0)), propose)
