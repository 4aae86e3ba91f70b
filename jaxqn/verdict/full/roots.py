"""The root test: tell a root from a point where ‖F‖ merely stops decreasing.

Each residual must be within the change that the rounding of x causes in it. That also holds beside
a pole or a jump. So each residual must also grow on moving further from x, which it does only at a
root.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics import linalg, rows, vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems.perturbations import nudges
from jaxqn.problems.problem import LazyPoint
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full.trials import Proposal, Test

_SAMPLES = 7  # The k-th of these samples moves x by about k times `_ULPS` ulps.
_ULPS = 4
# A residual may be this many times the largest change seen, since a few samples can miss the worst.
_MARGIN = 4
# The first sample follows Newton's step in the variables that it moves by at most this many ulps.
_LONGEST_LAST_STEP = 64
# The first sample takes this multiple of that step, to be sure of crossing the root.
_OVERSHOOT = 8
# Three more samples move x further, by 1, −1 and 0.25 times the fourth root of eps. That is far
# enough to leave the rounding error around a triple root. From the last of these to the first, F
# grows by a factor of 4 at a simple root, and of 16 at a double one.
_WIDE_DIGITS, _WIDE_MULTIPLES, _GROWTH_IF_SINGULAR = 0.25, (1, -1, 0.25), 10
# Away from a root, F must grow by this factor. Where floats are too coarse to follow it, sin x + 2
# varies by a factor of 3.
_GROWTH_OF_A_ROOT = 4


class RootTest(NamedTuple):
    """The state of the root test."""

    changes: Array  # This is the largest change in each equation when x moves by a few ulps.
    wide: Array  # Each row holds the equations' magnitudes at one of the samples further away.
    trials: Array

    @property
    def is_due(self) -> Array:
        return self.trials < _SAMPLES + len(_WIDE_MULTIPLES)

    @property
    def is_singular(self) -> Array:
        """Tell whether some equation grows faster than linearly, as at a multiple root."""
        return xp.any(self.wide[0] > _GROWTH_IF_SINGULAR * self.wide[-1])

    def hides_one(self, residuals: Array, cost_after_a_step: Array) -> Array:
        """Tell whether an equation is unmet, although the cost is down to the others' rounding."""
        allowed = _MARGIN * self.changes
        return xp.any(xp.abs(residuals) > allowed) & (cost_after_a_step <= xp.sum(allowed**2))

    def are_met(self, residuals: Array) -> Array:
        """Flag the equations that are met.

        Each equation is judged alone, so that one in large units cannot hide another.
        """
        return xp.abs(residuals) <= xp.minimum(
            _MARGIN * self.changes, xp.max(self.wide, axis=0) / _GROWTH_OF_A_ROOT
        )


def begin(context: CheckContext, newton: Array) -> Test:
    """Return the root test. `newton` is Newton's step from the current point."""
    point, eps = context.point, context.problem.eps
    residuals = xp.asarray(point.residuals)
    # A variable near zero has ulps far finer than those of the terms that it is added to. Its
    # starting value shows the size of those terms. Only a variable that started at zero has to take
    # its size from the others.
    extent = xp.minimum(xp.maximum(context.progress.start_extent, vector.max_abs(point.x)), 1)
    sizes = xp.maximum(linalg.positive_or(xp.abs(context.problem.x0), extent), xp.abs(point.x))
    last_step = xp.where(xp.abs(newton) <= _LONGEST_LAST_STEP * eps * sizes, newton, 0)
    random = nudges(point.x, eps**0.5 * sizes, _SAMPLES)
    wide = eps**_WIDE_DIGITS * xp.asarray(_WIDE_MULTIPLES, random.dtype)

    def propose(last: RootTest, is_turn: Array) -> Proposal:
        k = last.trials
        is_wide, is_row = k >= _SAMPLES, xp.arange(len(wide)) == k - _SAMPLES

        def update(evaluated: LazyPoint) -> RootTest:
            change = vector.finite_or_zero(xp.abs(evaluated.residuals - residuals))
            # Beyond the edge of its domain an equation gives no evidence, so a NaN counts as
            # growth.
            size = xp.where(xp.isnan(evaluated.residuals), xp.inf, xp.abs(evaluated.residuals))
            return RootTest(
                xp.where(is_wide, last.changes, xp.maximum(last.changes, change)),
                xp.where(is_row[:, None], size, last.wide),
                k + 1,
            )

        share = xp.where(is_wide, xp.sum(is_row * wide), _ULPS * eps * k.astype(random.dtype))
        nudge = share * vector.at(random, xp.where(is_wide, 0 * k, k))
        x = point.x + xp.where(k == 0, _OVERSHOOT * last_step, nudge)
        return context.problem.box.project(x), update

    zeros = xp.zeros_like(residuals)
    return Test(RootTest(zeros, rows.zeros(len(wide), zeros), xp.int32(0)), propose)
