"""Make accurate the variables that are too small to show in f, such as trace species in chemistry.

The whole term n·(g + log n) of a species at n = 1e-18 is below the rounding error of f, so no value
of f can tell a right n from a wrong one. But its slope g + log n can. So one secant step in log n
is taken on that slope, and is kept if it has at least halved the slope.
"""

import functools
import math
from typing import NamedTuple

from jax import Array

from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import LazyPoint
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full.trials import Proposal, Test

# A slope is more than rounding error if, over the variable's size at the start, it changes f by a
# share of eps to this power. An ordinary variable that has converged to zero has no such slope.
_DIGITS_OF_A_SLOPE = 0.75
_SECANT_WIDTH = 0.1  # This is the change in log x over which the secant is measured.


class SecantTest(NamedTuple):
    """The state of the test. Its first trial measures the secant, and its second tries the step."""

    step: Vector
    trials: Array
    helps: Array  # The step has improved every variable that it moves, and has not raised f.

    def is_due(self) -> Array:
        return (self.trials < 2) & (vector.max_abs(self.step) > 0)


def may_exist(context: CheckContext) -> bool:
    """Tell whether small variables matter, as only in a bounded minimisation to full precision."""
    is_to_precision = context.limits.tol is None and context.limits.rtol is None
    is_minimisation = context.problem.residual_count == 0
    return context.problem.box.bounded and is_minimisation and is_to_precision and context.may_move


def are_unresolved(context: CheckContext) -> Vector:
    """Flag the variables that have a slope which f cannot show, and bounds that fix their sign."""
    problem, point = context.problem, context.point
    steep = problem.eps**_DIGITS_OF_A_SLOPE * xp.maximum(
        xp.abs(point.value), context.total_decrease
    )

    def is_unresolved(x: Array, g: Array, size: Array, lower: Array, upper: Array) -> Array:
        is_hidden = (x != 0) & (xp.abs(g * x) < problem.noise(point.value))
        return is_hidden & (xp.abs(g) * size > steep) & ((lower >= 0) | (upper <= 0))

    slopes, sizes, box = problem.free_gradient(point), problem.magnitudes(point.x), problem.box
    return vector.each(is_unresolved, point.x, slopes, sizes, box.lower, box.upper)


def secant_step(x: Array, slope: Array, wider_slope: Array, eps: float) -> Array:
    """Return the step to where the slope vanishes, if it is linear in log x, or else 0."""
    change_in_log = -_SECANT_WIDTH * slope / (wider_slope - slope)
    is_useful = (x * (wider_slope - slope) > 0) & (xp.abs(change_in_log) > eps**0.5)
    # A step nearly to zero is limited, so that x + step keeps half of its digits.
    step = x * (xp.maximum(xp.exp(change_in_log), eps**0.5) - 1)
    return xp.where(is_useful & xp.isfinite(step), step, 0)


def begin(context: CheckContext) -> Test:
    """Return the secant test for the unresolved variables."""
    problem, point, flags = context.problem, context.point, are_unresolved(context)

    def propose(last: SecantTest, is_turn: Array) -> Proposal:
        def update(evaluated: LazyPoint) -> SecantTest:
            trial = evaluated.point()
            found = vector.each(
                functools.partial(secant_step, eps=problem.eps), point.x, point.grad, trial.grad
            )
            # A variable that has shrunk by the most allowed has made progress too.
            has_improved = vector.each(
                lambda x, d, old, new: (
                    (d == 0)
                    | (2 * xp.abs(new) < xp.abs(old))
                    | ((xp.abs(x + d) < problem.eps**0.25 * xp.abs(x)) & (new * old > 0))
                ),
                point.x,
                last.step,
                point.grad,
                problem.free_gradient(trial),
            )
            is_safe = trial.value <= point.value + problem.noise(point.value)
            is_first = last.trials == 0
            step = vector.select(is_first, restrict(found, flags), last.step)
            return SecantTest(
                step, last.trials + 1, ~is_first & is_safe & vector.all_true(has_improved)
            )

        return problem.move(point.x, xp.ones_like(point.value), last.step), update

    first = restrict(vector.scale(math.expm1(_SECANT_WIDTH), point.x), flags)
    return Test(SecantTest(first, xp.int32(0), xp.array(False)), propose)
