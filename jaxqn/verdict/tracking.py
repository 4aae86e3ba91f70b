"""The record of a solve's progress, and its limits. No threshold depends on units."""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics import linalg, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point, Problem
from jaxqn.steps.rule import NoiseLimits

# A dense check costs about as much as n iterations, so it adds at most a tenth to a long solve.
_FIRST_INTERVAL, _INTERVAL_PER_VARIABLE = 100, 10
_SHORTEST_INTERVAL, _LONGEST_INTERVAL = 10, 2**30
# Iterations without progress before a pause. To meet a tol the method must go on by slopes
# alone, and its gradient falls unevenly, so then it gets more, and a tenth of its count so far.
_IDLE, _IDLE_BY_SLOPES = 4, 20
_LARGEST_ROUNDING = 0.05  # of f, however far it has fallen

# A first trial moves x by at most this many times its size. Far beyond the scales seen a function
# may raise, as an ODE solver does that runs out of steps; a search goes on only while f falls.
_REACH = 10


class Progress(NamedTuple):
    """A record of progress. Its field names are a stored format, in which a check is a probe."""

    start_value: Array
    start_extent: Array  # the largest magnitude in the start
    value: Array  # when progress was last made
    best_error: Array
    idle: Array  # iterations since then
    failures: Array  # times that the method has run dry since then
    checked_value: Array  # the least at any check
    checked_decrease: Array  # the fall in f that the last one found
    trusted_distance: Array  # from the solution, at the last Newton step that f could not confirm
    since_check: Array  # iterations since the last check
    check_interval: Array  # iterations allowed between checks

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
    tol: Array | None
    last_iteration: Array
    last_evaluation: Array | None = None
    continues_by_slopes: bool = (
        False  # go on by slopes where f is too coarse, as a `tol` also requires
    )
    rtol: Array | None = None

    def are_reached(self, nit: Array, nfev: Array) -> Array:
        spent = self.last_evaluation is not None and nfev >= self.last_evaluation
        return (nit >= self.last_iteration) | spent


def noise_limits(progress: Progress, problem: Problem, point: Point, limits: Limits) -> NoiseLimits:
    if limits.continues_by_slopes:
        # As in a sum of squares, whose residuals keep the rounding that they had at the start.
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
    if limits.rtol is not None:  # `good_enough.py` then judges the count.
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
    """Note one search. Progress is a new least f beyond rounding, or a new least error.

    A pure iteration may wander, so for it any change in f will do. With an `rtol`, progress is a
    change of more than that share of f.
    """
    fall = progress.value - point.value
    fall = fall if descends else xp.abs(fall)
    changed = fall > problem.noise(point.value)
    if rtol is None:
        has_progressed = moved & (changed | (error < progress.best_error))
        idle = xp.where(has_progressed | failed, 0, progress.idle + moved)
    else:
        has_progressed = changed = changed & (fall > rtol * xp.abs(point.value))
        idle = xp.where(has_progressed, 0, progress.idle + (moved | failed))
    return progress._replace(
        value=xp.where(changed, point.value, progress.value),
        best_error=xp.where(changed, error, xp.minimum(error, progress.best_error)),
        idle=idle,
        failures=xp.where(has_progressed, 0, progress.failures) + failed,
        since_check=progress.since_check + moved,
    )


def after_check(progress: Progress, point: Point, gain: Array, was_periodic: Array) -> Progress:
    """Check sooner next time if this outdid the method, and later if it found nothing."""
    outdid = (gain > 0) & (gain > progress.checked_value - progress.checked_decrease - point.value)
    later = 2 * xp.minimum(progress.check_interval, _LONGEST_INTERVAL // 2)
    check_interval = xp.where(was_periodic & (gain == 0), later, progress.check_interval)
    return progress._replace(
        idle=xp.int32(0),
        failures=xp.int32(0),
        checked_value=xp.minimum(point.value, progress.checked_value),
        checked_decrease=gain,
        since_check=xp.int32(0),
        check_interval=xp.where(
            outdid, xp.maximum(check_interval // 4, _SHORTEST_INTERVAL), check_interval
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
