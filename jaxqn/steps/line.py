"""The step rule that runs a line search along the direction of a curvature model.

The searches themselves are in `searches.py`. This file measures each trial for them. It allows for
rounding error in f, and for the projection of the trial point onto the bounds.
"""

from typing import Any

from jax import Array

from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.numerics.vector import Vector, dot
from jaxqn.problems.problem import Point, Problem
from jaxqn.steps.rule import (
    LinePoint,
    LineSearchState,
    NoiseLimits,
    Plan,
    StepRule,
    measured_change,
)
from jaxqn.steps.searches import Line, LineSearch

# A decrease is suspect if it is more than this many times what the slope predicts. A convex
# function decreases by less than its slope predicts, and others seldom by twice as much.
_SUSPECT_DECREASE = 2
# A suspect decrease is rounding error if a change in x of this many ulps (units in the last place)
# explains it. Beside a pole that is k ulps away, one ulp of x changes f by 1/k of itself.
_ULPS_OF_X = 64


def plan_along(direction: Vector, problem: Problem, point: Point) -> Plan:
    """Return the plan for a direction, less any part that would leave the bounds at once.

    The predicted decrease is |gᵀd|/2, which is that of a quadratic whose minimum is at x + d.
    """
    direction = problem.box.inward(point.x, direction)
    slope = dot(direction, point.grad)
    return Plan(direction, slope, xp.abs(slope) / 2, ())


def _is_rounding_error(
    change: Array, linear: Array, problem: Problem, point: Point, trial: Point
) -> Array:
    """Tell whether an unexpectedly large decrease is only the effect of the last digits of x.

    That happens beside a singularity of f. Bounds often lie exactly at one, as where a covariance
    matrix loses its rank.
    """

    def is_explained() -> Array:
        # A variable on a bound of zero is still measured by the size that it had before.
        slopes = vector.each(xp.abs, problem.free_gradient(trial))
        return -change < _ULPS_OF_X * problem.eps * dot(slopes, problem.magnitudes(point.x))

    is_suspect = (change < _SUSPECT_DECREASE * linear) & (
        -change > problem.eps**0.25 * xp.abs(trial.value)
    )
    return loops.replace_if(is_suspect, is_explained, xp.array(False), cheap=True)


@pytree_dataclass
class LineSearchRule(StepRule):
    """Takes the direction from the curvature model, and its length from a line search."""

    search: LineSearch

    @property
    def descends(self) -> bool:
        return self.search.descends

    @property
    def limits_first_trial(self) -> bool:
        return self.search.can_extrapolate

    def plan(self, control: Any, model: Any, memory: Any, problem: Problem, point: Point) -> Plan:
        return plan_along(model.direction(memory, problem, point), problem, point)

    def start(self, plan: Plan) -> LineSearchState:
        can_search = xp.isfinite(plan.slope) & ((plan.slope < 0) | (not self.descends))
        search = LineSearchState.start(plan.slope, self.search.first_length())
        return search._replace(done=~can_search)

    def review(
        self,
        search: LineSearchState,
        plan: Plan,
        problem: Problem,
        point: Point,
        trial: Point,
        noise_limits: NoiseLimits,
    ) -> LineSearchState:
        box, length = problem.box, search.length
        slope = dot(box.inward(trial.x, plan.direction), trial.grad)
        if box.bounded:
            step = vector.subtract(trial.x, point.x)
            linear, linear_after = dot(step, point.grad), dot(step, trial.grad)
        else:
            linear, linear_after = length * plan.slope, length * slope
        change = measured_change(point.value, trial.value, linear, linear_after, noise_limits)
        if box.bounded:
            is_spurious = _is_rounding_error(change, linear, problem, point, trial)
            change = xp.where(is_spurious, xp.inf, change)
        unmoved = (trial.value == point.value) & (slope == plan.slope)
        contact = box.first_contact(point.x, plan.direction)
        line = Line(plan.slope, linear, noise_limits.noise, unmoved, contact)
        return self.search.review(search, LinePoint(length, change, slope), line)


def line_search_rule(search: Any, default: LineSearch) -> LineSearchRule:
    """Return the rule for the `line_search` option of a method, which may be None."""
    if search is not None and not isinstance(search, LineSearch):
        raise TypeError(
            "line_search must be jaxqn.Wolfe(), Backtracking(), ExactSearch(), FixedStep() or an "
            f"instance of your own subclass of jaxqn.LineSearch; got {search!r}."
        )
    kind = type(search or default)
    has_hooks = (kind.accepts, kind.next_length) != (LineSearch.accepts, LineSearch.next_length)
    if has_hooks and kind.review is not LineSearch.review:
        raise TypeError(
            f"{kind.__name__} inherits a search that never calls accepts or next_length. Subclass "
            "jaxqn.LineSearch itself."
        )
    return LineSearchRule(search or default)
