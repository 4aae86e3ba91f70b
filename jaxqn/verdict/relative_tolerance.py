"""The stopping rule for `rtol`: estimate that f − f* ≤ rtol·|f| from the progress of the solve.

One step that gains little shows nothing, since the method may merely be slow. So f must have
decreased by less than rtol·|f| over the last fifth of all the iterations. If the error shrinks by a
steady factor, the error that is left is less than that decrease. If it shrinks only like 1/k, four
times as much is left. An iteration without such a decrease is called idle.

A method that has the true curvature then takes the usual verdict, to this lower accuracy. A
quasi-Newton method takes one step along a scaled gradient instead.
"""

from jax import Array

from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point, Problem
from jaxqn.steps.line import plan_along
from jaxqn.steps.rule import Plan
from jaxqn.verdict import runaway
from jaxqn.verdict.status import RUNNING, Cause, Status, first_case
from jaxqn.verdict.tracking import Progress

_ITERATIONS_PER_IDLE_ONE = 5
# These are the fewest iterations without gain, with and without a verdict to follow. A quasi-Newton
# method can need several steps to learn a weak curvature, once the strong ones are dealt with.
_FEWEST_BEFORE_A_VERDICT, _FEWEST_ALONE = 2, 5
# The decrease predicted for the next step must also be at most this share of the allowed error.
# Near a minimum the predictions soon shrink that far, but in a curved valley they stay as large as
# the gains of the slow steps.
_SHARE_OF_THE_LAST_STEP = 1e-4
# After this many failures, the line searches along the model's direction, the scaled gradient and
# the gradient itself have all failed.
_MOST_FAILURES = 3


def idle_iterations_needed(nit: Array, has_verdict: bool) -> Array:
    """Return how many idle iterations in a row let the solve stop: a fifth of all so far."""
    fewest = _FEWEST_BEFORE_A_VERDICT if has_verdict else _FEWEST_ALONE
    return xp.maximum(nit // _ITERATIONS_PER_IDLE_ONE, fewest)


def is_slight(predicted: Array, value: Array, rtol: Array) -> Array:
    """Tell whether the decrease predicted for the next step is small enough to stop at."""
    return xp.abs(predicted) <= _SHARE_OF_THE_LAST_STEP * rtol * xp.abs(value)


def _scaled_descent(problem: Problem, point: Point, gain: Array) -> Vector:
    """Return a steepest-descent step, with each variable in units of its own size.

    Its length is chosen to lower f by `gain`, to first order. A variable in much smaller units than
    the others has hardly moved so far, and dominates this step.
    """
    sizes = vector.each(lambda size: linalg.positive_or(size, 1), problem.magnitudes(point.x))
    slopes = vector.multiply(problem.free_gradient(point), sizes)
    slopes = vector.scale(1 / (peak := linalg.positive_or(vector.max_abs(slopes), 1)), slopes)
    share = xp.clip(gain / peak / vector.dot(slopes, slopes), problem.eps, 1)
    return vector.scale(-vector.finite_or_zero(share), vector.multiply(slopes, sizes))


def decide_without_verdict(
    progress: Progress,
    problem: Problem,
    point: Point,
    plan: Plan,
    is_negligible: Array,
    rtol: Array,
    nit: Array,
) -> tuple[Array, Progress, Plan]:
    """Return the status, and the progress record and plan to go on with if that is `RUNNING`."""
    needed, allowed = idle_iterations_needed(nit, False), rtol * xp.abs(point.value)
    # A method that can take no further step will gain nothing in the iterations that are left.
    is_stuck = is_negligible | (progress.failures > 1)
    idle = xp.where(is_stuck, xp.maximum(progress.idle, needed), progress.idle)
    # No relative accuracy is possible at a minimum of zero, where rounding error ends the solve.
    is_zero = is_stuck & (xp.abs(point.value) <= problem.eps * (progress.start_value - point.value))
    expects_little = is_slight(plan.predicted, point.value, rtol) | is_negligible | is_zero
    # Where noise in f has ended the line searches, the predicted decrease cannot shrink any
    # further.
    expects_little |= is_stuck & (xp.abs(plan.predicted) <= allowed)
    has_settled = (idle > needed) & expects_little
    cases = [
        (has_settled & runaway.has_run_away(progress, problem, point), Status.UNBOUNDED),
        (has_settled, Status.CONVERGED),
        (progress.failures > _MOST_FAILURES, Status.STALLED),
    ]

    def scaled() -> Plan:
        step = _scaled_descent(problem, point, allowed)
        return plan_along(step, problem, point)._replace(control=plan.control)

    following = loops.replace_if(idle == needed, scaled, plan, cheap=True)
    return first_case(cases, RUNNING), progress._replace(idle=idle), following


def final_status(status: Array, cause: Array) -> tuple[Array, Array]:
    """Return the final status and cause of a solve with `rtol`.

    A variable that has run off towards infinity is no failure here, since `rtol` asks only about f.
    """
    is_met = (status == Status.CONVERGED) | (
        (status == Status.UNDETERMINED) & (cause == Cause.RAN_OFF)
    )
    status = first_case([(is_met, Status.CONVERGED)], status)
    cause = first_case([(is_met, Cause.RTOL_MET)], cause)
    return status, cause
