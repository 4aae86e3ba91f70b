"""A line search along a Newton step that has been solved again to stay within the bounds.

Where the Hessian is ill-conditioned, as a penalty term makes it, a Newton step that is simply cut
off at the bounds is a poor step. So the variables that would cross a bound are put on it, and
Newton's system is solved again for the others. This is repeated until no variable crosses.
"""

import copy
from typing import Any, NamedTuple

from jax import Array

from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.problems.box import Box
from jaxqn.problems.problem import Point, Problem
from jaxqn.steps.line import LineSearchRule, plan_along
from jaxqn.steps.rule import Plan

# Each solve costs a factorisation, so their number is limited. Most steps need one or two.
_MOST_SOLVES = 6


class _BoundedStep(NamedTuple):
    """What one solve of Newton's system passes on to the next."""

    held: Array  # These flags mark the variables that are held on a bound.
    to_bounds: Array  # This step takes the held variables to their bounds.
    grad_change: Array  # This is the Hessian times `to_bounds`.
    best: Array  # This is the step with the largest predicted decrease so far.
    decrease: Array  # The model predicts this decrease for the best step, up to its first bound.
    solves: Array
    done: Array


@pytree_dataclass
class BoundedLineSearchRule(LineSearchRule):
    """A line search rule whose direction allows for the bounds that the step would cross."""

    def plan(self, control: Any, model: Any, memory: Any, problem: Problem, point: Point) -> Plan:
        box, x = problem.box, point.x
        if not box.bounded:
            return super().plan(control, model, memory, problem, point)

        def solve_again(last: _BoundedStep) -> _BoundedStep:
            narrowed = copy.copy(problem)
            narrowed.box = Box(xp.where(last.held, x, -xp.inf), xp.where(last.held, x, xp.inf))
            shifted = point._replace(grad=point.grad + last.grad_change)
            step = last.to_bounds + model.direction(memory, narrowed, shifted)
            inside = box.project(x + step) - x
            crosses = ((x + step < box.lower) | (x + step > box.upper)) & ~last.held
            blocked = crosses & (inside == 0)
            newly_held = xp.where(xp.any(blocked), blocked, crosses)
            to_bounds = xp.where(newly_held, inside, last.to_bounds)

            step = box.inward(x, step)
            taken = xp.minimum(box.first_contact(x, step), 1) * step
            slope = vector.dot(taken, point.grad)
            decrease = -slope - model.curvature(memory, problem, point, taken) / 2
            is_better = (last.solves == 0) | ((decrease > last.decrease) & (slope < 0))
            return _BoundedStep(
                held=last.held | newly_held,
                to_bounds=to_bounds,
                grad_change=model.product(memory, problem, point, to_bounds),
                best=xp.where(is_better, step, last.best),
                decrease=xp.where(is_better, decrease, last.decrease),
                solves=last.solves + 1,
                done=~xp.any(crosses) | (last.solves + 1 >= _MOST_SOLVES),
            )

        held = ~problem.free(point)
        zeros, no_decrease = xp.zeros_like(x), xp.zeros_like(point.value)
        start = _BoundedStep(held, zeros, zeros, zeros, no_decrease, xp.int32(0), xp.array(False))
        last = loops.while_loop(lambda attempt: ~attempt.done, solve_again, start)
        return plan_along(last.best, problem, point)
