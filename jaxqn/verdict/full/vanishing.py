"""The vanishing test: are the unknowns that tend to zero a root once they are zero?

At a singular root they only halve with each step, and so never gain a digit of their own.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics import linalg, vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems.problem import LazyPoint
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full.roots import Spread
from jaxqn.verdict.full.trials import Proposal, Test

# An unknown seems to vanish below √eps of its start, or else below the root of that, and so on.
# Only a root is accepted, so a wrong guess costs one evaluation. The last share is about 0.1.
_GUESSES = 4


class Vanished(NamedTuple):
    step: Array
    residuals: Array  # there
    trials: Array

    def is_root(self, at: CheckContext, spread: Spread) -> Array:
        """Each equation must be exactly zero, unless it was met before and still is."""
        stays_met = spread.are_met(self.residuals) & spread.are_met(xp.asarray(at.point.residuals))
        is_lower = at.problem.cost(self.residuals) < at.point.value  # type: ignore[attr-defined]
        return xp.all((self.residuals == 0) | stays_met) & is_lower

    def is_due(self, at: CheckContext, spread: Spread) -> Array:
        is_unmet = at.point.value > 0
        return is_unmet & (self.trials < _GUESSES) & ~self.is_root(at, spread)


def begin(at: CheckContext) -> Test:
    problem, x = at.problem, at.point.x
    sizes = linalg.positive_or(xp.abs(problem.x0), linalg.positive_or(at.progress.start_extent, 1))

    def propose(last: Vanished, is_turn: Array) -> Proposal:
        share = problem.eps ** (0.5 ** (last.trials + 1).astype(x.dtype))
        guess = problem.box.project(xp.where(xp.abs(x) <= share * sizes, 0, x))

        def update(seen: LazyPoint) -> Vanished:
            return Vanished(guess - x, seen.residuals, last.trials + 1)

        return guess, update

    return Test(
        Vanished(vector.zeros_like(x), xp.asarray(at.point.residuals), xp.int32(0)), propose
    )
