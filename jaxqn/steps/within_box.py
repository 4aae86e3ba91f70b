"""A line search along a Newton step that has been solved again to stay within the bounds.

Cutting a step off at the bounds spoils it where the Hessian is stiff, as a penalty makes it.
So variables that would cross a bound are put on it, and the others make up for that.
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

# Each costs a factorisation. Most steps need one or two.
_MOST_SOLVES = 6


class _BoundedStep(NamedTuple):
    held: Array  # flags
    to_bounds: Array  # the step of those variables
    image: Array  # the Hessian times that
    best: Array
    gain: Array  # that the model expects of the best step, up to its first bound
    solves: Array
    done: Array


@pytree_dataclass
class BoundedLineSearchRule(LineSearchRule):
    def plan(self, control: Any, model: Any, memory: Any, problem: Problem, point: Point) -> Plan:
        box, x = problem.box, point.x
        if not box.bounded:
            return super().plan(control, model, memory, problem, point)

        def solve_again(last: _BoundedStep) -> _BoundedStep:
            narrowed = copy.copy(problem)
            narrowed.box = Box(xp.where(last.held, x, -xp.inf), xp.where(last.held, x, xp.inf))
            shifted = point._replace(grad=point.grad + last.image)
            step = last.to_bounds + model.direction(memory, narrowed, shifted)
            inside = box.project(x + step) - x
            crosses = ((x + step < box.lower) | (x + step > box.upper)) & ~last.held
            blocked = crosses & (inside == 0)
            newly_held = xp.where(xp.any(blocked), blocked, crosses)
            to_bounds = xp.where(newly_held, inside, last.to_bounds)

            step = box.inward(x, step)
            taken = xp.minimum(box.first_contact(x, step), 1) * step
            slope = vector.dot(taken, point.grad)
            gain = -slope - model.curvature(memory, problem, point, taken) / 2
            is_better = (last.solves == 0) | ((gain > last.gain) & (slope < 0))
            return _BoundedStep(
                held=last.held | newly_held,
                to_bounds=to_bounds,
                image=model.product(memory, problem, point, to_bounds),
                best=xp.where(is_better, step, last.best),
                gain=xp.where(is_better, gain, last.gain),
                solves=last.solves + 1,
                done=~xp.any(crosses) | (last.solves + 1 >= _MOST_SOLVES),
            )

        held, zeros, none = ~problem.free(point), xp.zeros_like(x), xp.zeros_like(point.value)
        start = _BoundedStep(held, zeros, zeros, zeros, none, xp.int32(0), xp.array(False))
        last = loops.while_loop(lambda attempt: ~attempt.done, solve_again, start)
        return plan_along(last.best, problem, point)
