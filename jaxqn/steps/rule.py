"""The interface between the driver and a step rule, such as a line search or a trust region.

In each iteration the driver calls `plan`, which asks the curvature model for a direction d, and
then `start`. It evaluates f at x + αd and calls `review` until the search is done. Last, `adapt`
updates the rule's own state, such as a radius or a damping parameter.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point, Problem


class Plan(NamedTuple):
    """A step to try from the current point."""

    direction: Vector
    slope: Array  # This is gᵀd, the derivative of f along the direction.
    predicted: Array  # This is the decrease in f that the model predicts for the whole step.
    control: Any  # This is the rule's own state, as it was used for this step.


class LinePoint(NamedTuple):
    """The function φ(α) = f(x + αd) at one step length α."""

    length: Array  # This is α.
    change: Array  # This is φ(α) − φ(0).
    slope: Array  # This is φ′(α).


class LineSearchState(NamedTuple):
    """The progress of the trials along one direction."""

    length: Array  # This is the length to try next, or the last one tried if the search is done.
    low: LinePoint  # This is the best acceptable trial so far.
    # A minimum lies between `low` and this trial. Its length is infinite until such a trial is
    # known.
    high: LinePoint
    trials: Array
    done: Array
    accepted: Array

    @staticmethod
    def start(slope: Array, length: Any = 1.0) -> "LineSearchState":
        zero, no = xp.zeros_like(slope), xp.array(False)
        origin = LinePoint(zero, zero, slope)
        return LineSearchState(
            zero + length, origin, LinePoint(zero + xp.inf, zero, zero), xp.int32(0), no, no
        )


class StepRule:
    """The base of all step rules.

    A rule object holds only fixed settings. What it carries from one iteration to the next is
    passed in and out as `control`. The argument `memory` is the state of the curvature model.
    """

    searches = True  # If so, the rule may make several trials along one direction.

    @property
    def descends(self) -> bool:
        """Whether steps must lower f. If not, the method is a pure iteration.

        The driver must not interfere with a pure iteration.
        """
        return True

    @property
    def limits_first_trial(self) -> bool:
        """Whether the loop may shorten a first trial that would go far beyond the size of x."""
        return False

    def init(self, dtype: Any) -> Any:
        """Return the first `control`."""
        return ()

    def plan(self, control: Any, model: Any, memory: Any, problem: Problem, point: Point) -> Plan:
        """Return the step to try from this point."""
        raise NotImplementedError

    def start(self, plan: Plan) -> LineSearchState:
        """Return the state of a search that has made no trial yet."""
        return LineSearchState.start(plan.slope)

    def review(
        self,
        search: LineSearchState,
        plan: Plan,
        problem: Problem,
        point: Point,
        trial: Point,
        noise_limits: Any,
    ) -> LineSearchState:
        """Judge a trial, and either finish or choose the next length."""
        raise NotImplementedError

    def adapt(self, plan: Plan, search: LineSearchState, noise: Array) -> tuple[Any, Array]:
        """Return the next control, and whether the rule has run out of things to try."""
        return plan.control, ~search.accepted


class NoiseLimits(NamedTuple):
    """The limits within which a change in the computed f is put down to rounding error."""

    noise: Array  # A change in f that is smaller than this may be rounding error.
    ceiling: Array  # No step may end with f above this value, even through rounding error.


def measured_change(
    before: Array,
    after: Array,
    linear_before: Array,
    linear_after: Array,
    noise_limits: NoiseLimits,
) -> Array:
    """Return the change in f over a step s, or infinity if f or its slope is not finite after it.

    `linear_before` is gᵀs and `linear_after` is g⁺ᵀs. Near a minimum, f changes by less than its
    rounding error while the gradient is still accurate. There the trapezoid rule measures the
    change:

        f(x + s) − f(x) ≈ (gᵀs + g⁺ᵀs) / 2
    """
    change = after - before
    is_within_noise = (xp.abs(change) <= noise_limits.noise) & (after <= noise_limits.ceiling)
    change = xp.where(is_within_noise, (linear_before + linear_after) / 2, change)
    return xp.where(xp.isfinite(after) & xp.isfinite(linear_after), change, xp.inf)
