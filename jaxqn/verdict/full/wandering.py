"""The wandering test: where ‖F‖ rests or crawls, do Newton's unguarded steps lead below it?

They may climb over the ridge that holds any descent, or cut across a curved valley. So it is no
proof that there is no root, but it is the last that can be done before saying so.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics import elimination, vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems.problem import LazyPoint
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full.trials import Proposal, Test

# Thrown out to 1e8 by a nearly flat place, the iteration takes 45 steps to come back on a cubic.
_MOST_STEPS = 100
_STEPS_FROM_HERE = 30  # across a curved valley, in which each step regains half of the first rise
_SHARE_TO_COUNT = 0.25  # of ‖F‖², so that the same resting place cannot pass for a lower one
_STEPS_PAST_THE_LOWEST = 8  # towards a singular root, ‖F‖ falls only every few steps


class Wander(NamedTuple):
    x: Array  # the next iterate
    trials: Array
    step: Array  # from the paused point to the lowest iterate
    change: Array  # in ½‖F‖² over that step; 0 if it fell nowhere
    lowest: Array  # ½‖F‖² there
    left: Array  # trials
    may_restart: Array

    @property
    def is_due(self) -> Array:
        return (
            (self.left > 0)
            & (self.trials < _STEPS_FROM_HERE + _MOST_STEPS)
            & vector.all_finite(self.x)
        )


def begin(at: CheckContext) -> Test:
    """Begin here; and again at the solve's own start, since J is singular where ‖F‖ rests."""
    point, box = at.point, at.problem.box

    def propose(last: Wander, is_turn: Array) -> Proposal:
        def update(seen: LazyPoint) -> Wander:
            following = last.x - elimination.solve(seen.columns().T, seen.residuals[:, None])[:, 0]
            going_on = last._replace(x=following, trials=last.trials + 1, left=last.left - 1)
            lower = going_on._replace(
                step=last.x - point.x,
                change=seen.value - point.value,
                lowest=seen.value,
                left=xp.int32(_STEPS_PAST_THE_LOWEST),
            )
            found = vector.select(seen.value < _SHARE_TO_COUNT * last.lowest, lower, going_on)
            again = found._replace(
                x=at.problem.x0, left=xp.int32(_MOST_STEPS), may_restart=xp.array(False)
            )
            restarts = last.may_restart & ~found.is_due & (found.change == 0)
            found = vector.select(restarts, again, found)
            return found._replace(x=box.project(found.x))

        return last.x, update

    zero, left = xp.zeros_like(point.value), xp.int32(_STEPS_FROM_HERE)
    start = Wander(point.x, xp.int32(0), 0 * point.x, zero, point.value, left, ~at.is_periodic)
    return Test(start, propose)
