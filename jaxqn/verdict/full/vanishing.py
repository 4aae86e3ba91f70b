"""The vanishing test: is there a root where the unknowns that tend to zero are exactly zero?

At a singular root, such unknowns only halve with each Newton step, and so never gain any relative
accuracy. This test sets them to zero and evaluates F there.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics import linalg, vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems.problem import LazyPoint
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full.roots import RootTest
from jaxqn.verdict.full.trials import Proposal, Test

# The first guess sets to zero the unknowns that are below √eps times their start. Each further
# guess takes the square root of that share, and the last share is about 0.1. Only a root is
# accepted, so a wrong guess costs just one evaluation.
_GUESSES = 4


class VanishingTest(NamedTuple):
    """The state of the vanishing test."""

    step: Array  # This step leads from x to the latest guess.
    residuals: Array  # These are the residuals at that guess.
    trials: Array

    def is_root(self, context: CheckContext, root_test: RootTest) -> Array:
        """Tell whether the guess is a root.

        Each equation must be exactly zero there, unless it was met before and still is.
        """
        stays_met = root_test.are_met(self.residuals) & root_test.are_met(
            xp.asarray(context.point.residuals)
        )
        cost = context.problem.cost(self.residuals)  # type: ignore[attr-defined]
        is_lower = cost < context.point.value
        return xp.all((self.residuals == 0) | stays_met) & is_lower

    def is_due(self, context: CheckContext, root_test: RootTest) -> Array:
        is_unmet = context.point.value > 0
        return is_unmet & (self.trials < _GUESSES) & ~self.is_root(context, root_test)


def begin(context: CheckContext) -> Test:
    """Return the vanishing test, ready for `trials.take_in_turn`."""
    problem, x = context.problem, context.point.x
    sizes = linalg.positive_or(
        xp.abs(problem.x0), linalg.positive_or(context.progress.start_extent, 1)
    )

    def propose(last: VanishingTest, is_turn: Array) -> Proposal:
        share = problem.eps ** (0.5 ** (last.trials + 1).astype(x.dtype))
        guess = problem.box.project(xp.where(xp.abs(x) <= share * sizes, 0, x))

        def update(evaluated: LazyPoint) -> VanishingTest:
            return VanishingTest(guess - x, evaluated.residuals, last.trials + 1)

        return guess, update

    return Test(
        VanishingTest(vector.zeros_like(x), xp.asarray(context.point.residuals), xp.int32(0)),
        propose,
    )
