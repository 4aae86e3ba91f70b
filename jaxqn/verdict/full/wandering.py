"""The wandering test: where ‖F‖ hardly decreases any more, do full Newton steps lead below it?

The steps x⁺ = x − J⁻¹F are taken with no line search. So they may climb over a ridge that stops any
descent method, or cut across a curved valley. Their failure does not prove that there is no root,
but this is the last thing to try before reporting that none was found.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics import elimination, vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems.problem import LazyPoint
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full.trials import Proposal, Test

# If a nearly flat place sends the iteration out to 1e8, it takes 45 steps to come back on a cubic.
_MOST_STEPS = 100
# This many steps are taken from x. They are for crossing a curved valley, in which each step
# regains half of the first rise.
_STEPS_FROM_HERE = 30
# An iterate counts as lower only below this share of ‖F‖², so that the same local minimum cannot
# pass for a lower one.
_SHARE_TO_COUNT = 0.25
# This many steps follow each new lowest iterate, since towards a singular root ‖F‖ decreases only
# every few steps.
_STEPS_PAST_THE_LOWEST = 8


class WanderingTest(NamedTuple):
    """The state of the wandering test."""

    x: Array  # This is the next iterate.
    trials: Array
    step: Array  # This step leads from the point being checked to the lowest iterate.
    change: Array  # This is the change in ½‖F‖² over that step, or 0 if no iterate was lower.
    lowest: Array  # This is ½‖F‖² at the lowest iterate.
    left: Array  # So many more trials are allowed.
    may_restart: Array  # The iteration may still begin again from the start of the solve.

    @property
    def is_due(self) -> Array:
        return (
            (self.left > 0)
            & (self.trials < _STEPS_FROM_HERE + _MOST_STEPS)
            & vector.all_finite(self.x)
        )


def begin(context: CheckContext) -> Test:
    """Return the wandering test.

    It iterates from the current point first. If that fails, it begins again from the start of the
    solve, since J is singular at a local minimum of ‖F‖ that is no root.
    """
    point, box = context.point, context.problem.box

    def propose(last: WanderingTest, is_turn: Array) -> Proposal:
        def update(evaluated: LazyPoint) -> WanderingTest:
            following = (
                last.x
                - elimination.solve(evaluated.columns().T, evaluated.residuals[:, None])[:, 0]
            )
            going_on = last._replace(x=following, trials=last.trials + 1, left=last.left - 1)
            lower = going_on._replace(
                step=last.x - point.x,
                change=evaluated.value - point.value,
                lowest=evaluated.value,
                left=xp.int32(_STEPS_PAST_THE_LOWEST),
            )
            found = vector.select(evaluated.value < _SHARE_TO_COUNT * last.lowest, lower, going_on)
            again = found._replace(
                x=context.problem.x0, left=xp.int32(_MOST_STEPS), may_restart=xp.array(False)
            )
            restarts = last.may_restart & ~found.is_due & (found.change == 0)
            found = vector.select(restarts, again, found)
            return found._replace(x=box.project(found.x))

        return last.x, update

    zero, left = xp.zeros_like(point.value), xp.int32(_STEPS_FROM_HERE)
    start = WanderingTest(
        point.x, xp.int32(0), 0 * point.x, zero, point.value, left, ~context.is_periodic
    )
    return Test(start, propose)
