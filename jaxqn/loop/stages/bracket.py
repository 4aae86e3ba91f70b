"""Solve one equation between bounds, by Newton's method safeguarded with bisection.

Once F is known to change sign between two points, those points bracket a root. Newton's step is
taken if it stays inside the bracket and shrinks fast enough, and otherwise the bracket is split. A
bound is evaluated only after Newton's step has been refused, so a good start evaluates neither.

A pole or a jump also changes the sign of F. So when the bracket has shrunk to the last digit of x,
F is evaluated a little way outside it. The point is a root only if |F| grows away from it.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.curvature.jacobian_solve import NEAR_DIGITS, without_cancellation
from jaxqn.curvature.local_quadratic import regular_factor
from jaxqn.loop.stages.newton import NEGLIGIBLE_CORRECTION_ULPS, STEADY
from jaxqn.loop.stages.stage import Stage, StageContext, StageResult, StageStep
from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.problems.residuals import Equations
from jaxqn.verdict.status import IN_FIRST_STAGES, RUNNING, Cause, Status, first_case

# Newton's step may be at most this share of the previous move, so that it keeps up with bisection.
_CONTRACTION = 0.5
# After the first number of passes, every other pass splits the bracket at its geometric mean. That
# halves the count of floats in it, which 66 such passes bring down to one. So only a region where F
# is NaN can use up the second number.
_PASSES_BY_MIDPOINTS, _MOST_PASSES = 24, 180
# To confirm a root, F is evaluated at a distance of √eps·|x| from the change of sign, which in
# float32 is 2,900 times the last digit of x. If |F| follows a power of 0.1 or more of the distance,
# it has grown by at least this factor there.
_GROWTH_OF_A_ROOT = 2
# Near x = 0, a root is confirmed at a distance of this power of eps. That is 50 ulps of 1 in
# float32, which functions such as (1 + r)ⁿ need.
_LEAST_DISTANCE_DIGITS = 0.75
# A true jump is larger than the change in F over 16 ulps of x, so rounding x does not explain it.
# Beside it, F also follows its slope to within 1/256 of the jump. A function that rounding error
# has turned into a staircase does that on both sides only once in 16,000 times.
_ULPS_OF_A_JUMP, _SMOOTH_SHARE_OF_A_JUMP = 16, 1 / 256
# After a trial at which F was NaN, the bracket is split at the fractional part of a multiple of
# this number. Such multiples never split it twice in the same place.
_GOLDEN = 0.618

# These are the purposes of a trial: Newton's step, one of the two bounds, a split of the bracket,
# or a point just outside either end of a bracket that can shrink no more.
_NEWTON, _LOWER, _UPPER, _SPLIT, _BEYOND_BEST, _BEYOND_OTHER = range(6)


class Interval(NamedTuple):
    """What is known about the root of one equation. The field names are a stored format."""

    best: Array  # Newton's steps start from this point.
    value: Array  # This is F at `best`.
    slope: Array  # This is F′ at `best`.
    other: Array  # F has the opposite sign here. It is not finite until such a point is known.
    other_value: Array
    trial: Array  # This point is evaluated next.
    purpose: Array  # This tells why `trial` was chosen.
    has_lower: Array  # F has been evaluated at the lower bound.
    has_upper: Array  # F has been evaluated at the upper bound.
    passes: Array

    @property
    def x(self) -> Array:
        return self.best[None]

    @property
    def residuals(self) -> Array:
        return self.value[None]

    @property
    def is_bracket(self) -> Array:
        return xp.isfinite(self.other)


def _unexplored(x: Array) -> Interval:
    """Return the interval before any evaluation, with x as its first trial."""
    nan, no = xp.full_like(x, xp.nan), xp.array(False)
    # The other end may stay unknown, and `jax.debug_nans` would report a NaN in the result.
    unknown = xp.full_like(x, xp.inf)
    return Interval(x, nan, nan, unknown, unknown, x, xp.int32(_SPLIT), no, no, xp.int32(0))


def _narrowed(old: Interval, value: Array, slope: Array) -> Interval:
    """Update the interval with the value and slope of F at its trial.

    While there is no bracket, a value of zero with no slope is ignored, since it may be an
    underflow.
    """
    may_be_underflow = (value == 0) & (slope == 0) & ~old.is_bracket & (old.passes > 0)
    counts = ~xp.isnan(value) & ~may_be_underflow & (old.purpose < _BEYOND_BEST)
    crosses = counts & (xp.sign(value) * xp.sign(old.value) < 0)
    is_best = counts & (~(xp.abs(value) >= xp.abs(old.value)) | (old.is_bracket & ~crosses))
    best, passed = (old.best, old.value), (old.trial, value)
    other = vector.select(is_best, best, passed)
    return Interval(
        *vector.select(is_best, (*passed, slope), (*best, old.slope)),
        *vector.select(crosses, other, (old.other, old.other_value)),
        old.trial,
        old.purpose,
        old.has_lower | (old.purpose == _LOWER),
        old.has_upper | (old.purpose == _UPPER),
        old.passes + 1,
    )


def _is_certain(old: Interval, value: Array, slope: Array, eps: float) -> Array:
    """Tell whether the certificate holds at the end of Newton's step.

    The slope must have hardly changed, and the next correction must be mere rounding error.
    """
    correction, size = xp.abs(value / slope), xp.abs(old.trial)
    is_rounding = (correction <= NEGLIGIBLE_CORRECTION_ULPS * eps * size) | (
        (correction <= eps**NEAR_DIGITS * size)
        & (correction > _CONTRACTION * xp.abs(old.trial - old.best))
    )
    is_steady = xp.abs(slope - old.slope) < STEADY * xp.abs(slope)
    return (old.purpose == _NEWTON) & is_steady & is_rounding


def _split(now: Interval, met_nan: Array, by_digits: Array) -> Array:
    """Return a point inside the bracket: its midpoint, or with `by_digits` its geometric mean."""
    a, b, tiny = now.best, now.other, xp.finfo(now.best.dtype).tiny
    share = xp.where(met_nan, (now.passes.astype(a.dtype) * _GOLDEN) % 1, 0.5)
    mean = xp.sqrt(xp.maximum(xp.abs(a), tiny)) * xp.sqrt(xp.maximum(xp.abs(b), tiny))
    by_size = xp.where(xp.sign(a) * xp.sign(b) < 0, 0, xp.sign(a / 2 + b / 2) * mean)
    is_inside = (xp.minimum(a, b) < by_size) & (by_size < xp.maximum(a, b))
    return xp.where(by_digits & is_inside & ~met_nan, by_size, (1 - share) * a + share * b)


def _inside_a_bound(now: Interval, problem: Equations) -> tuple[Array, Array]:
    """Return the point to try in place of a bound, after F was NaN at the last trial for it.

    F is often NaN just at a bound, as p·log(p) is at zero. So the trials move inwards from there,
    at first by little more than rounding error. Also tell whether there is room for another one.
    """
    (lower,), (upper,) = problem.box.lower, problem.box.upper
    bound = xp.where(now.purpose == _LOWER, lower, upper)
    extent = xp.minimum(upper - lower, xp.maximum(xp.abs(bound), 1))
    share = xp.abs(now.trial - bound) / extent
    least = xp.maximum(problem.eps**_LEAST_DISTANCE_DIGITS * extent, problem.eps * xp.abs(bound))
    distance = xp.maximum(xp.sqrt(share) * extent, least)
    return bound + xp.where(now.purpose == _LOWER, distance, -distance), share < 1 / 2


def _next_trial(
    now: Interval, longest_step: Array, met_nan: Array, is_over: Array, problem: Equations
) -> tuple[Array, Array, Array]:
    """Return the next point to try, its purpose, and whether there is any such point.

    It is Newton's point if that is inside the bracket or the bounds, and within `longest_step`.
    """
    (lower,), (upper,), eps = problem.box.lower, problem.box.upper, problem.eps
    best, other, step = now.best, now.other, -now.value / now.slope
    step = xp.where(xp.abs(step) < eps * xp.abs(best), xp.sign(step) * eps * xp.abs(best), step)
    newton = best + without_cancellation(best, step, eps)
    by_digits = (now.passes >= _PASSES_BY_MIDPOINTS) & (now.passes % 2 == 1)
    low = xp.where(now.is_bracket, xp.minimum(best, other), lower)
    high = xp.where(now.is_bracket, xp.maximum(best, other), upper)
    is_newton = (low < newton) & (newton < high) & (newton != best)
    is_newton &= ~(xp.abs(step) > longest_step) & ~by_digits & (now.is_bracket | ~met_nan)

    def fallback() -> tuple[Array, Array, Array]:
        """Choose the trial for the case that Newton's step is refused."""
        extent = xp.maximum(xp.abs(best), xp.abs(other))
        is_closed = high - low <= 2 * xp.maximum(eps * extent, xp.finfo(best.dtype).tiny)
        least = eps**_LEAST_DISTANCE_DIGITS * xp.minimum(upper - lower, 1)
        away = xp.sign(best - other) * xp.maximum(eps**0.5 * extent, least)
        inside, has_room = _inside_a_bound(now, problem)
        retries = met_nan & has_room & ((now.purpose == _LOWER) | (now.purpose == _UPPER))
        lacks_lower = ~now.has_lower & (lower > -xp.inf)
        lacks_upper = ~now.has_upper & (upper < xp.inf)
        choices = [
            (now.purpose == _BEYOND_BEST, _BEYOND_OTHER, other - away),
            (now.is_bracket & is_closed, _BEYOND_BEST, best + away),
            (now.is_bracket, _SPLIT, _split(now, met_nan, by_digits)),
            (retries, now.purpose, inside),
            (lacks_upper & ((step > 0) | ~lacks_lower), _UPPER, upper),
        ]
        trial = lower
        for holds, _, point in reversed(choices):
            trial = xp.where(holds, point, trial)
        purpose = first_case([choice[:2] for choice in choices], _LOWER)
        exists = now.is_bracket | retries | lacks_lower | lacks_upper
        return xp.clip(trial, lower, upper), purpose, exists

    by_newton = (newton, xp.int32(_NEWTON), xp.array(True))
    trial, purpose, exists = loops.replace_if(
        ~(is_newton | is_over), fallback, by_newton, cheap=True
    )
    return trial, purpose, exists & (now.passes < _MOST_PASSES)


def _has_jumped(old: Interval, nearer: Array, value: Array, slope: Array, eps: float) -> Array:
    """Tell whether F follows its slope right up to the change of sign, and yet misses zero.

    Rounding error makes jumps too, but it makes them everywhere, so that F does not follow its
    slope. `nearer` is F at the end of the bracket that is nearer to the trial.
    """
    distance = old.trial - xp.where(old.purpose == _BEYOND_BEST, old.best, old.other)
    is_smooth = xp.abs(value - nearer - slope * distance) <= _SMOOTH_SHARE_OF_A_JUMP * xp.abs(
        nearer
    )
    return is_smooth & (xp.abs(nearer) > _ULPS_OF_A_JUMP * eps * xp.abs(slope * old.best))


def _after(old: Interval, value: Array, slope: Array, problem: Equations) -> tuple[Interval, Array]:
    """Return the next interval and the status, given the value and slope of F at the trial.

    An interval whose search has ended has its best point as its trial.
    """
    now = _narrowed(old, value, slope)
    longest_step = xp.where(old.passes == 0, xp.inf, _CONTRACTION * xp.abs(old.trial - old.best))
    nearer = xp.where(old.purpose == _BEYOND_BEST, old.value, old.other_value)
    grows = (old.purpose >= _BEYOND_BEST) & (xp.abs(value) / _GROWTH_OF_A_ROOT > xp.abs(nearer))
    grows &= ~_has_jumped(old, nearer, value, slope, problem.eps)
    is_root = _is_certain(old, value, slope, problem.eps) | grows | (now.value == 0)
    is_over = is_root | (old.purpose == _BEYOND_OTHER)
    trial, purpose, exists = _next_trial(now, longest_step, xp.isnan(value), is_over, problem)
    cases = [(is_root, Status.CONVERGED), (is_over, Status.NOT_A_ROOT), (~exists, RUNNING)]
    trial = xp.where(is_over | ~exists, now.best, trial)
    return now._replace(trial=trial, purpose=purpose), first_case(cases, IN_FIRST_STAGES)


@pytree_dataclass
class BracketStage(Stage):
    """The safeguarded Newton method as a stage. Each pass evaluates F and F′ once."""

    is_stored: bool = static(True)

    def init(self, x: Array) -> Interval:
        return _unexplored(x[0])

    def following(self, x: Array, residuals: Array) -> Interval:
        return self.init(x)._replace(value=residuals[0])

    def advance(self, memory: Interval, starting: Array, context: StageContext) -> StageStep:
        problem, is_resumed = context.problem, context.is_resumed
        old = memory
        if is_resumed is not None or not self.is_stored:
            old = vector.select(starting, _unexplored(memory.best), memory)
        (value,), ((slope,),) = loops.once(
            lambda: problem.residuals_and_columns(old.trial[None]), (old.x, old.x[None])
        )
        now, status = _after(old, value, slope, problem)
        # A stored interval whose search has not ended goes on with the trial that it had planned.
        if is_resumed is not None:
            ends = xp.stack([memory.trial, xp.where(memory.is_bracket, memory.other, memory.trial)])
            resumes = starting & is_resumed(value[None]) & (value == memory.value)
            resumes &= ~xp.any((ends < problem.box.lower) | (ends > problem.box.upper))
            resumes &= memory.trial != memory.best
            now, status = vector.select(resumes, (memory, xp.int32(IN_FIRST_STAGES)), (now, status))
        return StageStep(now, ~starting, xp.ones_like(value), status)

    def conclude(self, memory: Interval, status: Array, problem: Equations) -> StageResult:
        factor, is_root = regular_factor(memory.slope[None, None]), status == Status.CONVERGED
        cases = [
            (is_root & ~factor.is_safe(problem.eps), Cause.SINGULAR_ROOT),
            (is_root, Cause.EQUATIONS_MET),
            (status == Status.NOT_A_ROOT, Cause.JUMP),
        ]
        grad = vector.finite_or_zero(memory.residuals * memory.slope)
        return StageResult(status, first_case(cases, Cause.NONE), grad, factor)
