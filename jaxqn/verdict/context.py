"""The facts about a solve that every test of a convergence check receives."""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics.arrays import xp
from jaxqn.problems.problem import Point, Problem
from jaxqn.verdict.relative_tolerance import is_slight
from jaxqn.verdict.tracking import Limits, Progress


class CheckContext(NamedTuple):
    """The problem, the current point, and what the solve has done so far."""

    problem: Problem
    point: Point
    progress: Progress
    limits: Limits
    nit: Array
    nfev: Array
    is_periodic: Array  # The check is a periodic one, so the method itself could still go on.
    gain_per_growth: Array  # This is `Degeneracy.gain_per_growth` as the last check found it.
    # The check may propose a step. That is false for a pure iteration, whose steps need not lower
    # f.
    may_move: bool

    @property
    def total_decrease(self) -> Array:
        return self.progress.start_value - self.point.value

    @property
    def beyond_rounding(self) -> Array:
        """Return a change too large for rounding, even if f is a difference of large terms."""
        return self.problem.eps**0.5 * xp.maximum(
            xp.abs(self.point.value), xp.abs(self.progress.start_value)
        )

    def is_good_enough(self, decrement: Array) -> Array:
        """Tell whether the method has stopped, and the decrement is small enough for `rtol`."""
        if self.limits.rtol is None:
            return xp.array(False)
        return ~self.is_periodic & is_slight(decrement, self.point.value, self.limits.rtol)

    @property
    def last_decrease_held(self) -> Array:
        """Tell whether the decrease that the last check found, if any, was real.

        Two compiled copies of f can round differently. A decrease that the verdict's copy shows may
        then be gone when the iteration evaluates the same point.
        """
        return (self.progress.checked_decrease == 0) | (
            self.point.value < self.progress.checked_value
        )
