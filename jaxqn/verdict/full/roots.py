"""The root test: tell a root from a point where ‖F‖ merely stops falling.

Each equation must be within what rounding x does to it. So it is beside a pole or a jump too, but
only from a root does F grow on moving further away.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics import linalg, rows, vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems.perturbations import nudges
from jaxqn.problems.problem import LazyPoint
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full.trials import Proposal, Test

_SAMPLES = 7  # the k-th moves x by about k times _ULPS
_ULPS = 4
_MARGIN = 4  # over the largest change seen, since a few samples can miss the worst
_LONGEST_LAST_STEP = 64  # in ulps of each variable
_OVERSHOOT = 8  # of that step, to be sure of crossing the root
# Three more samples move x by multiples of this power of eps, which leaves the rounding around a
# triple root. From the last to the first a simple root grows by 4, and a double one by 16.
_WIDE_DIGITS, _WIDE_MULTIPLES, _GROWTH_IF_SINGULAR = 0.25, (1, -1, 0.25), 10
_GROWTH_OF_A_ROOT = 4  # sin x + 2, where floats are too coarse to follow it, varies by 3


class Spread(NamedTuple):
    changes: Array  # of each equation, when x moves by no more than rounding
    wide: Array  # rows of its magnitude further away
    trials: Array

    @property
    def is_due(self) -> Array:
        return self.trials < _SAMPLES + len(_WIDE_MULTIPLES)

    @property
    def is_singular(self) -> Array:
        return xp.any(self.wide[0] > _GROWTH_IF_SINGULAR * self.wide[-1])

    def hides_one(self, residuals: Array, cost_after_a_step: Array) -> Array:
        """Tell whether an equation is unmet, although the cost is down to the others' rounding."""
        spread = _MARGIN * self.changes
        return xp.any(xp.abs(residuals) > spread) & (cost_after_a_step <= xp.sum(spread**2))

    def are_met(self, residuals: Array) -> Array:
        """Each equation is judged alone, so that one in large units cannot hide another."""
        return xp.abs(residuals) <= xp.minimum(
            _MARGIN * self.changes, xp.max(self.wide, axis=0) / _GROWTH_OF_A_ROOT
        )


def begin(at: CheckContext, newton: Array) -> Test:
    point, eps = at.point, at.problem.eps
    residuals = xp.asarray(point.residuals)
    # A variable near zero has ulps far finer than the terms that it is added to. Its start shows
    # their size; only one that started at zero has to borrow the size of the others.
    extent = xp.minimum(xp.maximum(at.progress.start_extent, vector.max_abs(point.x)), 1)
    sizes = xp.maximum(linalg.positive_or(xp.abs(at.problem.x0), extent), xp.abs(point.x))
    last_step = xp.where(xp.abs(newton) <= _LONGEST_LAST_STEP * eps * sizes, newton, 0)
    random = nudges(point.x, eps**0.5 * sizes, _SAMPLES)
    wide = eps**_WIDE_DIGITS * xp.asarray(_WIDE_MULTIPLES, random.dtype)

    def propose(spread: Spread, is_turn: Array) -> Proposal:
        k = spread.trials
        is_wide, is_row = k >= _SAMPLES, xp.arange(len(wide)) == k - _SAMPLES

        def update(seen: LazyPoint) -> Spread:
            change = vector.finite_or_zero(xp.abs(seen.residuals - residuals))
            # Beyond the edge of its domain an equation shows nothing, and so does not object.
            size = xp.where(xp.isnan(seen.residuals), xp.inf, xp.abs(seen.residuals))
            return Spread(
                xp.where(is_wide, spread.changes, xp.maximum(spread.changes, change)),
                xp.where(is_row[:, None], size, spread.wide),
                k + 1,
            )

        share = xp.where(is_wide, xp.sum(is_row * wide), _ULPS * eps * k.astype(random.dtype))
        nudge = share * vector.at(random, xp.where(is_wide, 0 * k, k))
        x = point.x + xp.where(k == 0, _OVERSHOOT * last_step, nudge)
        return at.problem.box.project(x), update

    zeros = xp.zeros_like(residuals)
    return Test(Spread(zeros, rows.zeros(len(wide), zeros), xp.int32(0)), propose)
