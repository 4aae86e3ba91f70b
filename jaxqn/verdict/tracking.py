"""The record of a solve's progress, and the limits on the solve.

The stopping rules read this record to tell whether the method is still gaining, and when the next
periodic check is due. No threshold depends on units.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics import linalg, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point, Problem
from jaxqn.steps.rule import NoiseLimits

# The first periodic check comes after 100 + 10n iterations. A dense check costs about as much as n
# iterations, so it adds at most a tenth to a long solve.
_FIRST_INTERVAL, _INTERVAL_PER_VARIABLE = 100, 10
_SHORTEST_INTERVAL, _LONGEST_INTERVAL = 10, 2**30
# A convergence check is due after `_IDLE` iterations without progress. To meet a `tol`, the method
# must go on by slopes alone, and its gradient shrinks unevenly. So then it gets `_IDLE_BY_SLOPES`
# iterations, plus a tenth of its count so far.
_IDLE, _IDLE_BY_SLOPES = 4, 20
# Rounding error is taken to be at most this share of f, however far f has decreased.
_LARGEST_ROUNDING = 0.05

# The first trial of a line search moves x by at most this many times its size. Far beyond the
# scales seen so far, a function may raise an exception, as an ODE solver does when it runs out of
# steps. A search goes further only while f decreases.
_REACH = 10


class Progress(NamedTuple):
    """What a solve has achieved so far, and when its next periodic check is due.

    The fields are stored in checkpoints, some under the older names in `loop/stored_names.py`.
    """

    start_value: Array
    start_extent: Array  # This is the largest magnitude among the variables at the start.
    value: Array  # This is f when progress was last made.
    best_error: Array  # This is the least `Problem.error` since `value` last changed.
    idle: Array  # This counts the iterations since progress was last made.
    # This counts the times that the method has failed since progress was last made.
    failures: Array
    checked_value: Array  # This is the least f at any check.
    checked_decrease: Array  # This is the decrease in f that the last check found.
    # This measures the distance from the solution at the last Newton step that was taken on trust,
    # because f was too coarse to confirm it.
    trusted_distance: Array
    since_check: Array  # This counts the iterations since the last check.
    check_interval: Array  # A periodic check is due after this many iterations.

    @staticmethod
    def begin(problem: Problem, point: Point) -> "Progress":
        zero = xp.int32(0)
        return Progress(
            start_value=point.value,
            start_extent=vector.max_abs(problem.box.project(problem.x0)),
            value=point.value,
            best_error=xp.full_like(point.value, xp.inf),
            idle=zero,
            failures=zero,
            checked_value=point.value,
            checked_decrease=xp.zeros_like(point.value),
            trusted_distance=xp.full_like(point.value, xp.inf),
            since_check=zero,
            check_interval=xp.int32(
                min(
                    _FIRST_INTERVAL + _INTERVAL_PER_VARIABLE * vector.size(point.x),
                    _LONGEST_INTERVAL,
                )
            ),
        )


class Limits(NamedTuple):
    """The tolerances of a solve, and its limits on iterations and evaluations."""

    tol: Array | None
    last_iteration: Array
    last_evaluation: Array | None = None
    # If true, the method goes on by slopes alone where f is too coarse to show a decrease. A `tol`
    # requires that too.
    continues_by_slopes: bool = False
    rtol: Array | None = None

    def are_reached(self, nit: Array, nfev: Array) -> Array:
        spent = self.last_evaluation is not None and nfev >= self.last_evaluation
        return (nit >= self.last_iteration) | spent


def noise_limits(progress: Progress, problem: Problem, point: Point, limits: Limits) -> NoiseLimits:
    """Return the change in f that may be rounding error, and the highest f that is acceptable."""
    if limits.continues_by_slopes:
        # Assume that f is like a sum of squares, whose residuals keep the rounding error that they
        # had at the start.
        size, start = xp.abs(point.value), xp.abs(progress.start_value)
        rounding = xp.minimum(
            problem.noise(xp.sqrt(size) * xp.sqrt(start)), _LARGEST_ROUNDING * size
        )
        return NoiseLimits(xp.maximum(problem.noise(size), rounding), progress.start_value)
    if limits.tol is None:
        return NoiseLimits(problem.noise(point.value), progress.start_value)
    # A failed search may mean that f is a small difference of terms as large as at the start.
    magnitude = xp.maximum(
        xp.abs(point.value), xp.where(progress.failures > 0, xp.abs(progress.start_value), 0)
    )
    return NoiseLimits(
        problem.noise(magnitude), progress.start_value + problem.noise(progress.start_value)
    )


def share_in_reach(progress: Progress, x: Vector, step: Vector) -> Array:
    """Return the multiple of a step that is as long as a first trial may be."""
    extent = xp.maximum(xp.maximum(progress.start_extent, vector.max_abs(x)), 1)
    return linalg.positive_or(_REACH * extent / vector.max_abs(step), 1)


def has_idled(progress: Progress, limits: Limits, nit: Array) -> Array:
    """Tell whether so many iterations have made no progress that the method has failed."""
    if limits.rtol is not None:  # Then `relative_tolerance.py` judges the count.
        return xp.array(False)
    by_slopes = limits.continues_by_slopes or limits.tol is not None
    return progress.idle >= (_IDLE_BY_SLOPES + nit // 10 if by_slopes else _IDLE)


def record(
    progress: Progress,
    problem: Problem,
    point: Point,
    error: Array,
    moved: Array,
    failed: Array,
    descends: bool,
    rtol: Array | None,
) -> Progress:
    """Add the outcome of one search to the progress record.

    Progress is a new least f, by more than rounding error, or a new least error. A pure iteration
    need not descend, so for it any change in f will do. With an `rtol`, progress is a change of
    more than that share of f.
    """
    decrease = progress.value - point.value
    decrease = decrease if descends else xp.abs(decrease)
    changed = decrease > problem.noise(point.value)
    if rtol is None:
        has_progressed = moved & (changed | (error < progress.best_error))
        idle = xp.where(has_progressed | failed, 0, progress.idle + moved)
    else:
        has_progressed = changed = changed & (decrease > rtol * xp.abs(point.value))
        idle = xp.where(has_progressed, 0, progress.idle + (moved | failed))
    return progress._replace(
        value=xp.where(changed, point.value, progress.value),
        best_error=xp.where(changed, error, xp.minimum(error, progress.best_error)),
        idle=idle,
        failures=xp.where(has_progressed, 0, progress.failures) + failed,
        since_check=progress.since_check + moved,
    )


def after_check(progress: Progress, point: Point, gain: Array, was_periodic: Array) -> Progress:
    """Update the record after a check that lowered f by `gain`.

    The next periodic check comes sooner if this one gained more than the method had since the last
    check. It comes later if this one was periodic and found nothing.
    """
    has_gained_more = (gain > 0) & (
        gain > progress.checked_value - progress.checked_decrease - point.value
    )
    later = 2 * xp.minimum(progress.check_interval, _LONGEST_INTERVAL // 2)
    check_interval = xp.where(was_periodic & (gain == 0), later, progress.check_interval)
    return progress._replace(
        idle=xp.int32(0),
        failures=xp.int32(0),
        checked_value=xp.minimum(point.value, progress.checked_value),
        checked_decrease=gain,
        since_check=xp.int32(0),
        check_interval=xp.where(
            has_gained_more, xp.maximum(check_interval // 4, _SHORTEST_INTERVAL), check_interval
        ),
    )


def in_another_unit(progress: Progress, ratio: Array) -> Progress:
    """Convert the record for residuals multiplied by `ratio`."""
    largest = xp.finfo(ratio.dtype).max / 4
    names = ("start_value", "value", "checked_value", "checked_decrease")
    converted = {
        name: xp.minimum(getattr(progress, name) * ratio * ratio, largest) for name in names
    }
    return progress._replace(**converted, trusted_distance=xp.full_like(ratio, xp.inf))
