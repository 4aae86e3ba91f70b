"""When the iteration pauses or ends.

Nothing here declares convergence unless the user gave `tol`. A small step, a
small predicted decrease or a failed search only pauses the method, and
`probe.py` then decides from the true curvature. Every threshold compares f
with f or x with x, so none depends on their units.
"""

from typing import NamedTuple

import jax
from jax import Array

from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.problem import Point, Problem
from jaxqn.numerics.vector import Vector
from jaxqn.steps.rule import Plan, Slack
from jaxqn.verdict.status import CHECKUP, PAUSED, RUNNING, Status


class Watch(NamedTuple):
    """A record of progress."""

    start_value: Array
    start_extent: Array  # the largest magnitude in the start
    value: Array  # when progress was last made
    best_error: Array
    idle: Array  # iterations since then
    failures: Array  # times that the method has run dry since then
    probed_value: Array  # the least at any probe
    probed_gain: Array  # the fall in f that the last one found
    trusted_distance: Array  # from the solution, at the last Newton step that f could not confirm
    unprobed: Array  # iterations since the last probe
    patience: Array  # iterations allowed between probes

    @staticmethod
    def begin(problem: Problem, point: Point) -> "Watch":
        zero = xp.int32(0)
        return Watch(
            start_value=point.value,
            start_extent=vector.max_abs(point.x),
            value=point.value,
            best_error=xp.full_like(point.value, xp.inf),
            idle=zero,
            failures=zero,
            probed_value=point.value,
            probed_gain=xp.zeros_like(point.value),
            trusted_distance=xp.full_like(point.value, xp.inf),
            unprobed=zero,
            patience=xp.int32(min(100 + 10 * vector.size(point.x), 2**30)),
        )


class Limits(NamedTuple):
    tol: Array | None
    last_iteration: Array


def slack(watch: Watch, problem: Problem, point: Point, limits: Limits) -> Slack:
    if limits.tol is None:
        return Slack(problem.noise(point.value), watch.start_value)
    # A failed search may mean that f is a small difference of terms as large as at the start.
    magnitude = xp.maximum(
        xp.abs(point.value), xp.where(watch.failures > 0, xp.abs(watch.start_value), 0)
    )
    return Slack(problem.noise(magnitude), watch.start_value + problem.noise(watch.start_value))


def has_idled(watch: Watch, limits: Limits, nit: Array) -> Array:
    # To meet a tol the method must go on by slopes alone, and its gradient falls unevenly.
    return watch.idle >= (4 if limits.tol is None else 20 + nit // 10)


def record(
    watch: Watch,
    problem: Problem,
    point: Point,
    error: Array,
    moved: Array,
    failed: Array,
    descends: bool,
) -> Watch:
    """Note one search. Progress is a new least f beyond rounding, or a new least error.

    A pure iteration may wander, so for it any change in f will do.
    """
    fall = watch.value - point.value
    changed = (fall if descends else xp.abs(fall)) > problem.noise(point.value)
    progress = moved & (changed | (error < watch.best_error))
    return watch._replace(
        value=xp.where(changed, point.value, watch.value),
        best_error=xp.where(changed, error, xp.minimum(error, watch.best_error)),
        idle=xp.where(progress | failed, 0, watch.idle + moved),
        failures=xp.where(progress, 0, watch.failures) + failed,
        unprobed=watch.unprobed + moved,
    )


def _modest_extent(watch: Watch, point: Point) -> Array:
    """Return the scale of x, but at most 1, so that a wild start cannot loosen a test."""
    return xp.minimum(xp.maximum(watch.start_extent, vector.max_abs(point.x)), 1)


def is_creeping(
    step: Vector, decrease: Array, watch: Watch, problem: Problem, point: Point
) -> Array:
    """Tell whether a long solve has reached a minimum so flat that rounding hides its curvature.

    Steps there are short and still lower f, for ever, by amounts below all significance.
    """
    extent = xp.maximum(_modest_extent(watch, point), vector.max_abs(point.x))
    short = vector.max_abs(step) <= problem.eps**0.5 * extent
    return short & (decrease <= problem.eps**2 * (watch.start_value - point.value))


def is_negligible(
    step: Vector, decrease: Array, watch: Watch, problem: Problem, point: Point
) -> Array:
    """Tell whether a step, which should lower f by `decrease`, is beyond working precision."""
    eps = problem.eps
    invisible = decrease <= eps**problem.digits_of_f * xp.abs(point.value)
    # A variable that tends to zero never gains relative digits. It is done once both
    # it and f have fallen by far more than the precision, compared with the start.
    collapsed = decrease <= eps**3 * (watch.start_value - point.value)
    floor = xp.where(collapsed, eps**1.5 * _modest_extent(watch, point), 0)
    unmoved = jax.tree.map(lambda d, x: xp.abs(d) <= 2 * eps * xp.abs(x) + floor, step, point.x)
    return invisible | vector.all_true(unmoved)


def has_run_away(watch: Watch, problem: Problem, point: Point) -> Array:
    """Tell whether x is so far out that the start rounds away, with f still on a slope."""
    far = vector.max_abs(point.x) * problem.eps > xp.maximum(watch.start_extent, 1)
    sloping = sensitivity(problem, point) > problem.eps**0.5 * xp.abs(point.value)
    return far & sloping & (point.value < -xp.abs(watch.start_value))


def sensitivity(problem: Problem, point: Point) -> Array:
    """Return Σ|gᵢxᵢ|, which bounds the change in f for a relative change in x."""
    return vector.dot(*jax.tree.map(xp.abs, (problem.free_gradient(point), point.x)))


def decide(
    watch: Watch,
    problem: Problem,
    point: Point,
    error: Array,
    plan: Plan,
    limits: Limits,
    nit: Array,
    probes: bool,
    checkups: bool,
) -> Array:
    """Return the status after a search, given the plan for the next one."""
    huge = float(xp.finfo(point.value.dtype).max) ** 0.75
    abyss = -xp.maximum(huge, xp.abs(watch.start_value) / problem.eps)
    cases: list[tuple[Array, int]] = [
        (~(xp.isfinite(point.value) & xp.isfinite(error)), Status.NONFINITE),
        (point.value < abyss, Status.UNBOUNDED),
    ]
    if limits.tol is None:
        done = is_negligible(plan.direction, xp.abs(plan.predicted), watch, problem, point)
    else:
        done = error <= limits.tol
    if probes:
        cases.append((done | (watch.failures > 0), PAUSED))
    else:
        # The first failure has reset the model, so the second is along the gradient itself.
        cases += [(done, Status.CONVERGED), (watch.failures > 1, Status.STALLED)]
    cases.append((nit >= limits.last_iteration, Status.MAX_ITERATIONS))
    if probes and checkups:
        cases.append((watch.unprobed >= watch.patience, CHECKUP))
    return first_case(cases, RUNNING)


def first_case(cases: list, otherwise: Array | int) -> Array:
    status = xp.asarray(otherwise, xp.int32)
    for holds, code in reversed(cases):
        status = xp.where(holds, xp.int32(code), status)
    return status
