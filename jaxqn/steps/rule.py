"""What the driver asks of a step rule."""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point, Problem


class Plan(NamedTuple):
    """A step to try from the current point."""

    direction: Vector
    slope: Array  # of f along the direction
    predicted: Array  # the decrease that the model expects of the whole step
    control: Any  # the rule's own state, as this step used it


class LinePoint(NamedTuple):
    """The function at one length along the direction."""

    length: Array
    change: Array  # f there, minus f at length 0
    slope: Array


class LineSearchState(NamedTuple):
    """The progress of the trials along one direction."""

    length: Array  # to try next, or the last one tried once done
    low: LinePoint  # the best acceptable sample so far
    high: LinePoint  # a minimum lies between low and this; of infinite length if none is known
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
    """A rule is fixed settings; its `control` is what it carries between iterations."""

    searches = True  # it may make several trials along one direction

    @property
    def descends(self) -> bool:
        """False for a pure iteration, with which the driver must not interfere."""
        return True

    @property
    def limits_first_trial(self) -> bool:
        """Whether the loop may shorten a first trial that would go far beyond the size of x."""
        return False

    def init(self, dtype: Any) -> Any:
        return ()

    def plan(self, control: Any, model: Any, memory: Any, problem: Problem, point: Point) -> Plan:
        raise NotImplementedError

    def start(self, plan: Plan) -> LineSearchState:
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
    """How far a computed value of f can be believed."""

    noise: Array  # smaller changes may be rounding
    ceiling: Array  # no step may end above this, rounding or not


def measured_change(
    before: Array,
    after: Array,
    linear_before: Array,
    linear_after: Array,
    noise_limits: NoiseLimits,
) -> Array:
    """Return the change in f over a step, or infinity if its end is not finite.

    `linear_*` are the gradients at the two ends times the step. Near a minimum
    f changes by less than its rounding error while the gradient is still
    accurate, and there the trapezoid rule on the slopes measures the change.
    """
    change = after - before
    flat = (xp.abs(change) <= noise_limits.noise) & (after <= noise_limits.ceiling)
    change = xp.where(flat, (linear_before + linear_after) / 2, change)
    return xp.where(xp.isfinite(after) & xp.isfinite(linear_after), change, xp.inf)
