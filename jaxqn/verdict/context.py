"""What every test of a paused solve is told."""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics.arrays import xp
from jaxqn.problems.problem import Point, Problem
from jaxqn.verdict.relative_tolerance import is_slight
from jaxqn.verdict.tracking import Limits, Progress


class CheckContext(NamedTuple):
    problem: Problem
    point: Point
    progress: Progress
    limits: Limits
    nit: Array
    nfev: Array
    is_periodic: Array  # the method itself could still go on
    gain_per_growth: Array  # as the last check found it
    may_move: bool  # false for a pure iteration

    @property
    def total_decrease(self) -> Array:
        return self.progress.start_value - self.point.value

    @property
    def beyond_rounding(self) -> Array:
        """A change in f too large for rounding error, even if f is a difference of large terms."""
        return self.problem.eps**0.5 * xp.maximum(
            xp.abs(self.point.value), xp.abs(self.progress.start_value)
        )

    def is_good_enough(self, decrement: Array) -> Array:
        """Tell whether the method has stopped gaining, and Newton's step promises within `rtol`."""
        if self.limits.rtol is None:
            return xp.array(False)
        return ~self.is_periodic & is_slight(decrement, self.point.value, self.limits.rtol)

    @property
    def last_decrease_held(self) -> Array:
        """Two compiled copies of f can round differently, and then a test's fall does not last."""
        return (self.progress.checked_decrease == 0) | (
            self.point.value < self.progress.checked_value
        )
