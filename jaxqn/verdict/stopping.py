"""Decide after each step whether the iteration goes on, ends, or needs a convergence check.

Nothing here declares convergence unless the user gave `tol` or `rtol`. A small step, a small
predicted decrease or a failed line search only makes a convergence check due, and the verdict then
decides from the true curvature. Every threshold compares f with f or x with x, so none depends on
their units.
"""

from typing import Any

from jax import Array

from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point, Problem
from jaxqn.steps.rule import LineSearchState, Plan
from jaxqn.verdict import relative_tolerance
from jaxqn.verdict.status import CHECK_DUE, PERIODIC_CHECK, REFORMULATE, RUNNING, Status, first_case
from jaxqn.verdict.tracking import Limits, Progress

# After this many iterations, a solve may end at a very flat minimum (`is_at_a_flat_minimum`). On
# CUTEst, the solves that converge take fewer.
LONG_SOLVE = 500
# A line search with this many trials is suspiciously long. Near a minimum of a smooth f, a search
# takes one or two. In the rounding error of a Kalman filter's likelihood it takes six on average.
_LONG_SEARCH = 6
# A predicted decrease is slight if it is below this share of f. With a larger one, a long line
# search mostly means a curved valley, as on CUTEst.
_SLIGHT_DECREASE = 1e-8
# A variable is not heading for zero if a step leaves more than this share of it. Newton's step on
# x²⁰ leaves 0.95.
_LEFT_OF_A_VANISHING_VARIABLE = 0.95


def _capped_extent(progress: Progress, point: Point) -> Array:
    """Return the scale of x, but at most 1, so that a huge start cannot loosen a test."""
    return xp.minimum(xp.maximum(progress.start_extent, vector.max_abs(point.x)), 1)


def is_at_a_flat_minimum(
    step: Vector, decrease: Array, progress: Progress, problem: Problem, point: Point
) -> Array:
    """Tell whether a long solve has reached a minimum so flat that rounding hides its curvature.

    The steps there are short. They go on lowering f for ever, but by insignificant amounts.
    """
    extent = xp.maximum(_capped_extent(progress, point), vector.max_abs(point.x))
    short = vector.max_abs(step) <= problem.eps**0.5 * extent
    return short & (decrease <= problem.eps**2 * (progress.start_value - point.value))


def is_negligible(
    step: Vector, decrease: Array, problem: Problem, point: Point, sizes: Vector, floor: Any = 0
) -> Array:
    """Tell whether a step, which should lower f by `decrease`, is beyond working precision.

    Each variable has a rounding error of eps times its entry in `sizes`, which is at least its own
    magnitude. A move of no more than `floor` is negligible whatever the size.
    """
    eps = problem.eps
    is_below_precision = decrease <= eps**problem.digits_of_f * xp.abs(point.value)
    unmoved = vector.each(lambda d, size: xp.abs(d) <= 2 * eps * xp.abs(size) + floor, step, sizes)
    return is_below_precision | vector.all_true(unmoved)


def searches_in_noise(
    search: LineSearchState,
    plan: Plan,
    progress: Progress,
    problem: Problem,
    point: Point,
    is_check_cheap: bool,
) -> Array:
    """Tell whether a long line search was only following rounding error, so that a check is due.

    Near a minimum where f is zero, the last digit of one variable can block the steps of the
    others, and each search then gains next to nothing. A noisy f has the same effect at any
    minimum. The full verdict measures that noise, and its Newton steps need no line search.
    """
    is_at_zero = problem.has_collapsed(point.value, progress.start_value)
    is_slight = is_check_cheap & (plan.predicted <= _SLIGHT_DECREASE * xp.abs(point.value))
    return (search.trials >= _LONG_SEARCH) & (is_at_zero | is_slight)


def _vanishing_size(decrease: Array, progress: Progress, problem: Problem, point: Point) -> Array:
    """Return the size below which a variable seems to tend to zero, or 0 if none does.

    Such a variable never gains relative accuracy. It is recognised once both the variable and the
    decrease per step have shrunk by far more than the precision, compared with the start.
    """
    collapsed = decrease <= problem.eps**3 * (progress.start_value - point.value)
    return xp.where(collapsed, problem.eps * _capped_extent(progress, point), 0)


def with_vanishing_at_zero(
    step: Vector, decrease: Array, progress: Progress, problem: Problem, point: Point
) -> Vector:
    """Lengthen a step so that it takes the variables that tend to zero all the way there.

    If their solution is tiny and not zero, the next step can then reach it with all its digits.
    """
    size = _vanishing_size(decrease, progress, problem, point)
    size = xp.where(xp.abs(point.value) <= 4 * decrease, size, 0)

    def lengthen(d: Array, x: Array) -> Array:
        shrinks = xp.abs(x + d) <= _LEFT_OF_A_VANISHING_VARIABLE * xp.abs(x)
        return xp.where(shrinks & (xp.abs(x) < size), -x, d)

    lengthened = vector.each(lengthen, step, point.x)
    return vector.select(vector.dot(lengthened, point.grad) < 0, lengthened, step)


def _failures(
    progress: Progress, problem: Problem, point: Point, error: Array, checks: bool
) -> list:
    """Return the (condition, status) pairs that interrupt the iteration, whatever the tolerance."""
    huge = float(xp.finfo(point.value.dtype).max) ** 0.75
    lowest = -xp.maximum(huge, xp.abs(progress.start_value) / problem.eps)
    return [
        *([(problem.is_out_of_range(point), REFORMULATE)] if problem.residual_count else []),
        (~xp.isfinite(point.value), Status.NONFINITE),
        # The check can use values of f alone, so it may find a way off a point that has no
        # derivative.
        (~problem.has_gradient(point, error), CHECK_DUE if checks else Status.NONFINITE),
        (point.value < lowest, Status.UNBOUNDED),
    ]


def decide(
    progress: Progress,
    problem: Problem,
    point: Point,
    error: Array,
    plan: Plan,
    sizes: Vector,
    limits: Limits,
    nit: Array,
    nfev: Array,
    checks: bool,
    periodic_checks: bool,
) -> tuple[Array, Progress, Plan]:
    """Return the status after a search, and the progress record and plan to go on with.

    `error` is the quantity that `tol` bounds, and `sizes` is as in `is_negligible`. `checks` says
    whether this solve has convergence checks, and `periodic_checks` whether it has periodic ones.
    """
    cases = _failures(progress, problem, point, error, checks)
    if limits.tol is None:
        decrease = xp.abs(plan.predicted)
        floor = problem.eps**0.5 * _vanishing_size(decrease, progress, problem, point)
        done = is_negligible(plan.direction, decrease, problem, point, sizes, floor)
    else:
        done = error <= limits.tol
    if checks:
        if limits.rtol is not None:
            is_idle = progress.idle >= relative_tolerance.idle_iterations_needed(
                nit, has_verdict=True
            )
            done |= is_idle & relative_tolerance.is_slight(plan.predicted, point.value, limits.rtol)
        cases.append((done | (progress.failures > int(limits.continues_by_slopes)), CHECK_DUE))
    elif limits.rtol is not None:
        status, progress, plan = relative_tolerance.decide_without_verdict(
            progress, problem, point, plan, done, limits.rtol, nit
        )
        cases.append((status != RUNNING, status))
    else:
        # The first failed search has reset the curvature model, so the second was along the
        # gradient itself.
        cases += [(done, Status.CONVERGED), (progress.failures > 1, Status.STALLED)]
    cases.append((limits.are_reached(nit, nfev), Status.MAX_ITERATIONS))
    if checks and periodic_checks:
        cases.append((progress.since_check >= progress.check_interval, PERIODIC_CHECK))
    return first_case(cases, RUNNING), progress, plan
