"""The record of a solve's progress, and its limits. No threshold depends on units."""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics import linalg, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point, Problem
from jaxqn.steps.rule import Slack

# A dense check costs about as much as n iterations, so it adds at most a tenth to a long solve.
_FIRST_CHECKUP, _CHECKUP_PER_VARIABLE = 100, 10
_SOONEST_CHECKUP, _LATEST_CHECKUP = 10, 2**30
# Iterations without progress before a pause. To meet a tol the method must go on by slopes
# alone, and its gradient falls unevenly, so then it gets more, and a tenth of its count so far.
_IDLE, _IDLE_BY_SLOPES = 4, 20
_MOST_BLUR = 0.05  # of f, however far it has fallen

# A first trial moves x by at most this many times its size. Far beyond the scales seen a function
# may raise, as an ODE solver does that runs out of steps; a search goes on only while f falls.
_REACH = 10


class Watch(NamedTuple):
    """A record of progress. Its field names are a stored format, in which a check is a probe."""

    start_value: Array
    start_extent: Array  # the largest magnitude in the start
    value: Array  # when progress was last made
    best_error: Array
    idle: Array  # iterations since then
    failures: Array  # times that the method has run dry since then
    probed_value: Array  # the least at any check
    probed_gain: Array  # the fall in f that the last one found
    trusted_distance: Array  # from the solution, at the last Newton step that f could not confirm
    unprobed: Array  # iterations since the last check
    patience: Array  # iterations allowed between checks

    @staticmethod
    def begin(problem: Problem, point: Point) -> "Watch":
        zero = xp.int32(0)
        return Watch(
            start_value=point.value,
            start_extent=vector.max_abs(problem.box.project(problem.like)),
            value=point.value,
            best_error=xp.full_like(point.value, xp.inf),
            idle=zero,
            failures=zero,
            probed_value=point.value,
            probed_gain=xp.zeros_like(point.value),
            trusted_distance=xp.full_like(point.value, xp.inf),
            unprobed=zero,
            patience=xp.int32(
                min(_FIRST_CHECKUP + _CHECKUP_PER_VARIABLE * vector.size(point.x), _LATEST_CHECKUP)
            ),
        )


class Limits(NamedTuple):
    tol: Array | None
    last_iteration: Array
    last_evaluation: Array | None = None
    is_patient: bool = False  # go on by slopes where f is too coarse, as a `tol` also requires
    rtol: Array | None = None

    def are_reached(self, nit: Array, nfev: Array) -> Array:
        spent = self.last_evaluation is not None and nfev >= self.last_evaluation
        return (nit >= self.last_iteration) | spent


def slack(watch: Watch, problem: Problem, point: Point, limits: Limits) -> Slack:
    if limits.is_patient:
        # As in a sum of squares, whose residuals keep the rounding that they had at the start.
        size, start = xp.abs(point.value), xp.abs(watch.start_value)
        blur = xp.minimum(problem.noise(xp.sqrt(size) * xp.sqrt(start)), _MOST_BLUR * size)
        return Slack(xp.maximum(problem.noise(size), blur), watch.start_value)
    if limits.tol is None:
        return Slack(problem.noise(point.value), watch.start_value)
    # A failed search may mean that f is a small difference of terms as large as at the start.
    magnitude = xp.maximum(
        xp.abs(point.value), xp.where(watch.failures > 0, xp.abs(watch.start_value), 0)
    )
    return Slack(problem.noise(magnitude), watch.start_value + problem.noise(watch.start_value))


def share_in_reach(watch: Watch, x: Vector, step: Vector) -> Array:
    """Return the multiple of a step that is as long as a first trial may be."""
    extent = xp.maximum(xp.maximum(watch.start_extent, vector.max_abs(x)), 1)
    return linalg.positive_or(_REACH * extent / vector.max_abs(step), 1)


def has_idled(watch: Watch, limits: Limits, nit: Array) -> Array:
    if limits.rtol is not None:  # `good_enough.py` then judges the count.
        return xp.array(False)
    by_slopes = limits.is_patient or limits.tol is not None
    return watch.idle >= (_IDLE_BY_SLOPES + nit // 10 if by_slopes else _IDLE)


def record(
    watch: Watch,
    problem: Problem,
    point: Point,
    error: Array,
    moved: Array,
    failed: Array,
    descends: bool,
    rtol: Array | None,
) -> Watch:
    """Note one search. Progress is a new least f beyond rounding, or a new least error.

    A pure iteration may wander, so for it any change in f will do. With an `rtol`, progress is a
    change of more than that share of f.
    """
    fall = watch.value - point.value
    fall = fall if descends else xp.abs(fall)
    changed = fall > problem.noise(point.value)
    if rtol is None:
        progress = moved & (changed | (error < watch.best_error))
        idle = xp.where(progress | failed, 0, watch.idle + moved)
    else:
        progress = changed = changed & (fall > rtol * xp.abs(point.value))
        idle = xp.where(progress, 0, watch.idle + (moved | failed))
    return watch._replace(
        value=xp.where(changed, point.value, watch.value),
        best_error=xp.where(changed, error, xp.minimum(error, watch.best_error)),
        idle=idle,
        failures=xp.where(progress, 0, watch.failures) + failed,
        unprobed=watch.unprobed + moved,
    )


def after_check(watch: Watch, point: Point, gain: Array, was_checkup: Array) -> Watch:
    """Check sooner next time if this outdid the method, and later if it found nothing."""
    outdid = (gain > 0) & (gain > watch.probed_value - watch.probed_gain - point.value)
    later = 2 * xp.minimum(watch.patience, _LATEST_CHECKUP // 2)
    patience = xp.where(was_checkup & (gain == 0), later, watch.patience)
    return watch._replace(
        idle=xp.int32(0),
        failures=xp.int32(0),
        probed_value=xp.minimum(point.value, watch.probed_value),
        probed_gain=gain,
        unprobed=xp.int32(0),
        patience=xp.where(outdid, xp.maximum(patience // 4, _SOONEST_CHECKUP), patience),
    )


def in_another_unit(watch: Watch, ratio: Array) -> Watch:
    """Convert the record for residuals multiplied by `ratio`."""
    largest = xp.finfo(ratio.dtype).max / 4
    names = ("start_value", "value", "probed_value", "probed_gain")
    converted = {name: xp.minimum(getattr(watch, name) * ratio * ratio, largest) for name in names}
    return watch._replace(**converted, trusted_distance=xp.full_like(ratio, xp.inf))
