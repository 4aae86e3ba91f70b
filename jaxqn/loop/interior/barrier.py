"""Interior-point steps: Newton's method on the optimality conditions of a logarithmic barrier.

For a barrier parameter μ that decreases towards zero, the steps solve

    minimise φ(v) = f(x) − μ Σ log(gap)   subject to   c(x) = s.

The linearised constraints are regularised as by an augmented Lagrangian with the weight 1/σ,

    J Δx − Δs + σ Δλ = −(c − s),

so that it does no harm if they are dependent or contradictory. A step is taken if it decreases the
merit function φ − λᵀ(c − s) + ‖c − s‖²/2σ, or if a filter accepts it.

See Wächter and Biegler (2006) for the rules of the barrier, and Armand and Omheni (2017) for the
regularisation.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.loop.interior.iterate import (
    Barrier,
    Iterate,
    PrimalDualState,
    ScaledProblem,
    gaps_of,
    limits_of,
)
from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems.box import Box
from jaxqn.problems.lagrangian import AugmentedLagrangian

# The seven constants in this group are Wächter and Biegler's.
_FIRST_MU = 0.1  # This is the first μ.
_BOUND_PUSH = 0.01  # A start is moved inside its bounds by this fraction of its scale.
_MU_TOLERANCE = 10  # Once the barrier problem's error is at most this multiple of μ, μ decreases.
_MU_FACTOR = 0.2  # Each decrease takes μ to this fraction of itself, or lower.
_MU_POWER = 1.5  # Each decrease takes μ to this power of itself, or lower.
_FRACTION_TO_BOUNDARY = 0.99  # A step may use up this fraction of a gap, or 1 − μ if that is more.
_MULTIPLIER_SPREAD = 1e10  # A bound multiplier may differ from μ/gap by at most this factor.
# Where f is level, the barrier of a one-sided bound would push its gap towards infinity. So φ also
# has the term μ·gap times this factor, which holds the gap below the factor's reciprocal. With
# Wächter and Biegler's 1e-4, x drifts by thousands of times its scale along a line of minima.
# With 0.1, CUTEst's EXPFITB is lost.
_DAMPING = 0.03

_DECREASES_AT_ONCE = 3  # In one pass, μ may decrease this many times.
_GOAL_DIGITS = 1 / 3  # The active set is first tried when μ has reached eps to this power.
_SIGMA_PER_MU = 1e-3  # The regularisation σ is at most this fraction of μ.
# If σ makes a step leave more than this fraction of the violation, σ is divided by ten.
_LARGEST_VIOLATION_LEFT = 0.1
LEAST_SIGMA_DIGITS = 0.85  # The lower limit of σ is eps to this power.
_FILTER_ROWS = 8  # The filter remembers this many of the latest iterates.
_SUFFICIENT_DECREASE, _SUFFICIENT_FEASIBILITY = 1e-4, 1e-2
# The filter allows a violation up to this size, in units of a constraint's typical change.
_LARGEST_VIOLATION = 1
_MOST_HALVINGS = 30
# A variable goes no nearer to the end of f's domain than eps to this power, relative to its scale.
# It no longer affects f there, and its curvature would soon overflow.
_NEAR_ZERO_DIGITS = 1.5
_REACH = 10  # Steps aim to stay within this multiple of the size of x.
# After a step that was halved this many times, later steps aim to stay within a multiple of the
# length that it reached.
_HALVINGS_TO_SHORTEN = 3
# The limit on a step's length is then this multiple of the shortened step, and it grows by the same
# factor with each later step.
_REACH_GROWTH = 4


class NewtonSystem(NamedTuple):
    """The parts of Newton's system in which an interior-point step and an active-set step differ.

    The matrix is [[H + top, Jᵀ], [J, −bottom]], and the solution is (Δx, −Δλ).
    """

    is_free: Array  # This flags the entries of x that may move.
    is_used: Array  # This flags the constraints that take part.
    top: Array
    bottom: Array
    rhs: Array


def pushed_inside(v: Array, limits: Box, scales: Array) -> Array:
    """Return v, with each entry that is outside or very near a bound moved a little inside it."""
    room = _BOUND_PUSH * xp.minimum(scales, limits.upper - limits.lower)
    return xp.clip(v, limits.lower + room, limits.upper - room)


def first_barrier(template: Array, eps: float) -> Barrier:
    """Return the barrier's starting state. `template` is any scalar of the right dtype."""
    zero = xp.zeros_like(template)
    empty_filter = xp.full((_FILTER_ROWS, 2), xp.inf, template.dtype)
    goal = zero + eps**_GOAL_DIGITS
    weight = zero + _FIRST_MU
    return Barrier(
        weight,
        _SIGMA_PER_MU * weight,
        zero,
        zero + _REACH,
        zero,
        empty_filter,
        xp.int32(0),
        goal,
        xp.array(False),
        xp.array(False),
    )


def _must_stay_feasible(memory: PrimalDualState, problem: AugmentedLagrangian) -> Array:
    """Flag the inequalities that hold now and that no later iterate may violate."""
    is_inequality = problem.range.lower < problem.range.upper
    holds = (problem.violations(memory.residuals) == 0) & is_inequality
    return holds & (problem.keeps_feasible | memory.barrier.is_guarded)


def _kept_strictly_feasible(memory: PrimalDualState, problem: AugmentedLagrangian) -> Array:
    """Flag the inequalities that must stay feasible and hold strictly. Their slack is c itself."""
    values, bounds = memory.residuals[1:], problem.range
    return _must_stay_feasible(memory, problem) & (bounds.lower < values) & (values < bounds.upper)


def with_true_slacks(memory: PrimalDualState, problem: AugmentedLagrangian) -> PrimalDualState:
    """Set s = c(x) for the inequalities that are kept strictly feasible."""
    slacks = xp.where(
        _kept_strictly_feasible(memory, problem), memory.residuals[1:], memory.at.v[len(memory.x) :]
    )
    return memory._replace(at=memory.at._replace(v=xp.concatenate([memory.x, slacks])))


def _damping_slopes(gaps: Array) -> Array:
    """Return the gradient of the linear term that opposes the barrier of a one-sided bound."""
    has_bound = (gaps < xp.inf).astype(gaps.dtype)
    return _DAMPING * (has_bound[0] - has_bound[1])


def _violations(scaled: ScaledProblem, iterate: Iterate) -> Array:
    """Return c − s, in scaled units."""
    return (scaled.values - scaled.split(iterate.v)[1]) / scaled.split(scaled.scales.v)[1]


def with_next_weight(memory: PrimalDualState, scaled: ScaledProblem) -> Barrier:
    """Decrease μ for as long as the iterate solves the barrier problem for μ well enough."""
    iterate, old = memory.at, memory.barrier
    gaps = gaps_of(iterate.v, scaled.limits, scaled.scales)
    is_fixed = scaled.limits.lower == scaled.limits.upper
    dual_residual = (
        xp.concatenate([scaled.grad, scaled.multipliers])
        - iterate.bound_multipliers[0]
        + iterate.bound_multipliers[1]
    )
    terms = xp.concatenate([scaled.grad_terms(), xp.abs(scaled.multipliers)])
    multiplier_size = xp.maximum(
        xp.mean(xp.abs(scaled.multipliers)) + xp.mean(iterate.bound_multipliers), 1
    )
    error = xp.maximum(
        scaled.beyond_rounding(xp.where(is_fixed, 0, dual_residual), terms) / multiplier_size,
        scaled.beyond_rounding(_violations(scaled, iterate), scaled.value_terms()),
    )
    complementarity = xp.where(gaps < xp.inf, gaps * iterate.bound_multipliers, 0)
    error = xp.maximum(error, xp.max(complementarity) / multiplier_size)
    weight = old.weight
    for _ in range(_DECREASES_AT_ONCE):
        lower = xp.maximum(
            xp.minimum(_MU_FACTOR * weight, weight**_MU_POWER), _MU_FACTOR * old.goal
        )
        weight = xp.where((error <= _MU_TOLERANCE * weight) & (weight > old.goal), lower, weight)
    has_decreased = weight < old.weight
    least_sigma = scaled.problem.eps**LEAST_SIGMA_DIGITS
    return old._replace(
        weight=weight,
        softness=xp.maximum(xp.minimum(old.softness, _SIGMA_PER_MU * weight), least_sigma),
        filter=xp.where(has_decreased, xp.inf, old.filter),
        idle=xp.where(has_decreased, 0 * old.idle, old.idle + 1),
    )


class _Terms(NamedTuple):
    """The quantities that both setting up Newton's system and recovering the step need."""

    gaps: Array
    grad: Array  # This is the gradient of the barrier problem's Lagrangian with respect to v.
    bound_curvature: Array  # This is z/gap, the diagonal that the bounds add to the Hessian.
    slack_inverse: Array  # This is the inverse of z/gap for each slack, or 0 for an equality.
    softness: Array  # This is σ, or 0 for a constraint that is kept strictly feasible.
    violations: Array  # This is c − s.


def _terms(memory: PrimalDualState, scaled: ScaledProblem) -> _Terms:
    iterate = memory.at
    weight, softness, *_ = memory.barrier
    gaps = gaps_of(iterate.v, scaled.limits, scaled.scales)
    grad = xp.concatenate([scaled.grad, scaled.multipliers]) - weight / gaps[0] + weight / gaps[1]
    grad += weight * _damping_slopes(gaps)
    bound_curvature = xp.sum(iterate.bound_multipliers / gaps, axis=0)
    bounds = scaled.problem.range
    slack_inverse = 1 / xp.maximum(scaled.split(bound_curvature)[1], scaled.problem.eps**2)
    return _Terms(
        gaps,
        grad,
        bound_curvature,
        xp.where(bounds.lower == bounds.upper, 0, slack_inverse),
        xp.where(_kept_strictly_feasible(memory, scaled.problem), 0, softness),
        _violations(scaled, iterate),
    )


def direction(memory: PrimalDualState, scaled: ScaledProblem) -> NewtonSystem:
    """Set up Newton's system, with the slacks and the bound multipliers eliminated."""
    terms = _terms(memory, scaled)
    is_free = scaled.split(scaled.limits.lower < scaled.limits.upper)[0]
    grad, slack_grad = scaled.split(terms.grad)
    rhs = [xp.where(is_free, -grad, 0), -terms.violations - terms.slack_inverse * slack_grad]
    top, bottom = scaled.split(terms.bound_curvature)[0], terms.slack_inverse + terms.softness
    return NewtonSystem(is_free, xp.ones_like(bottom) > 0, top, bottom, xp.concatenate(rhs))


def with_step(
    memory: PrimalDualState, scaled: ScaledProblem, dx: Array, change: Array
) -> PrimalDualState:
    """Recover the steps in the slacks and bound multipliers from Δx and the `change` Δλ.

    The state that is returned holds the whole step, and the active set that this step suggests.
    """
    terms = _terms(memory, scaled)
    old, bound_multipliers = memory.barrier, memory.at.bound_multipliers
    remainder, violations = terms.softness * change, terms.violations
    # Two equations give Δs. The stationarity condition is accurate when the slack is near its
    # bound, and the linearised constraint is accurate when it is far away.
    ds = xp.where(
        terms.slack_inverse < 1,
        -terms.slack_inverse * (scaled.split(terms.grad)[1] + change),
        scaled.jacobian.times(dx) + violations + remainder,
    )
    dv = xp.concatenate([dx, ds])
    gap_growth = xp.stack([dv, -dv]) / terms.gaps
    bound_changes = old.weight / terms.gaps - bound_multipliers - bound_multipliers * gap_growth
    slope = vector.dot(xp.where(dv == 0, 0, terms.grad), dv)
    slope -= vector.dot(violations, violations / old.softness + change)
    square_left, square = vector.dot(remainder, remainder), vector.dot(violations, violations)
    sigma_is_too_large = square_left > _LARGEST_VIOLATION_LEFT**2 * square
    # A bound is taken to be active if its gap shrinks by a larger fraction than its multiplier
    # does. This test does not depend on any units.
    is_active = (
        (terms.gaps < xp.inf) & (gap_growth * bound_multipliers < bound_changes) & (gap_growth < 0)
    )
    sides = xp.where(is_active[0], -1, xp.where(is_active[1], 1, 0)).astype(dv.dtype)
    return memory._replace(
        step=scaled.in_users_units(dv, change, bound_changes),
        barrier=old._replace(
            slope=slope, softness=old.softness / xp.where(sigma_is_too_large, 10, 1)
        ),
        finish=memory.finish._replace(sides=sides),
    )


def _longest_step(amounts: Array, changes: Array, weight: Array, eps: float) -> Array:
    """Return the longest step, up to 1, that leaves each amount a little above zero.

    This is the fraction-to-the-boundary rule.
    """
    fraction = xp.clip(1 - weight, _FRACTION_TO_BOUNDARY, 1 - eps**0.5)
    return xp.minimum(xp.min(xp.where(changes < 0, -fraction * amounts / changes, 1)), 1)


class BarrierTrial(NamedTuple):
    """The latest trial point of the line search."""

    length: Array
    v: Array
    residuals: Array
    is_accepted: Array
    met_nan: Array  # At some trial point so far, f or c was not finite.
    trials: Array  # This counts the trial points so far.


def search(
    memory: PrimalDualState, problem: AugmentedLagrangian, is_full_step: Array
) -> tuple[PrimalDualState, BarrierTrial]:
    """Halve the planned step until it is acceptable, and return the new state and the last trial.

    If `is_full_step`, only the whole step is tried. It is then accepted unless f or c is not finite
    there, or it violates an inequality that must stay feasible.
    """
    iterate, step, old = memory.at, memory.step, memory.barrier
    scales, n = memory.scales, len(memory.x)
    limits, kept, eps = limits_of(problem), _kept_strictly_feasible(memory, problem), problem.eps
    gaps = gaps_of(iterate.v, limits, scales)
    multipliers = iterate.multipliers * scales.v[n:] / scales.f

    def measures(v: Array, residuals: Array) -> tuple[Array, Array, Array]:
        """Return the violation ‖c − s‖, the barrier function φ, and the merit function."""
        violations = (residuals[1:] - v[n:]) / scales.v[n:]
        distances = gaps_of(v, limits, scales)
        logs = xp.sum(xp.log(xp.where(distances < xp.inf, distances, 1)))
        damping = vector.dot(_damping_slopes(gaps), v / scales.v)
        value = residuals[0] / scales.f + old.weight * (damping - logs)
        square = vector.dot(violations, violations)
        merit = value - vector.dot(multipliers, violations) + square / (2 * old.softness)
        return xp.sqrt(square), value, merit

    violation, value, merit = measures(iterate.v, memory.residuals)
    largest_violation = xp.maximum(2 * violation, _LARGEST_VIOLATION * len(multipliers) ** 0.5)
    noise = eps**problem.sure_digits * xp.abs(value)

    # The domain of a logarithm or a root ends at zero. So after a NaN, the variables that crossed
    # zero stop short of it, as they would at a bound, and the others take their whole step.
    is_negligible = xp.abs(memory.x) < eps**_NEAR_ZERO_DIGITS * scales.v[:n]
    short_of_zero = xp.where(is_negligible, memory.x, (1 - _FRACTION_TO_BOUNDARY) * memory.x)

    def changes_sign(x: Array) -> Array:
        return xp.sign(x) * xp.sign(memory.x) < 0

    def keeps_length(last: BarrierTrial) -> Array:
        return last.met_nan & (last.trials == 1) & xp.any(changes_sign(last.v[:n]))

    def try_shorter(last: BarrierTrial) -> BarrierTrial:
        length = xp.where(keeps_length(last), last.length, last.length / 2)
        x = problem.box.project((iterate.v + length * step.v)[:n])
        x = xp.where(last.met_nan & changes_sign(x), short_of_zero, x)
        residuals = problem.plain_values(x)
        v = xp.concatenate([x, xp.where(kept, residuals[1:], (iterate.v + length * step.v)[n:])])
        new_violation, new_value, new_merit = measures(v, residuals)
        improves = new_violation < (1 - _SUFFICIENT_FEASIBILITY * length) * violation
        improves |= new_value < value - _SUFFICIENT_DECREASE * violation
        passes_filter = xp.all((new_violation < old.filter[:, 0]) | (new_value < old.filter[:, 1]))
        merit_decreases = new_merit <= merit + _SUFFICIENT_DECREASE * length * old.slope + noise
        is_tiny = (
            vector.max_abs(length * step.v[:n] / xp.maximum(xp.abs(x), scales.v[:n])) < eps**0.5
        )
        is_good = (
            (improves & passes_filter & (new_violation <= largest_violation))
            | merit_decreases
            | (is_tiny & (last.trials == 0))
        )
        is_finite = vector.all_finite(residuals)
        is_outside = xp.any(
            _must_stay_feasible(memory, problem) & (problem.violations(residuals) > 0)
        )
        is_accepted = is_finite & ~is_outside & (is_full_step | (is_good & xp.isfinite(new_value)))
        return BarrierTrial(
            length, v, residuals, is_accepted, last.met_nan | ~is_finite, last.trials + 1
        )

    longest = _longest_step(gaps, xp.stack([step.v, -step.v]) / scales.v, old.weight, eps)
    no, most_trials = xp.array(False), xp.where(is_full_step, 1, _MOST_HALVINGS)
    # Each trial halves the length before it evaluates, so the search starts from twice the length.
    start = BarrierTrial(
        2 * xp.where(is_full_step, 1, longest), iterate.v, memory.residuals, no, no, xp.int32(0)
    )
    trial = loops.while_loop(
        lambda t: ~t.is_accepted & ((t.trials < most_trials) | keeps_length(t)), try_shorter, start
    )

    bound_multipliers = (
        iterate.bound_multipliers
        + _longest_step(iterate.bound_multipliers, step.bound_multipliers, old.weight, eps)
        * step.bound_multipliers
    )
    central = old.weight / gaps_of(trial.v, limits, scales)
    bound_multipliers = xp.where(
        is_full_step,
        iterate.bound_multipliers,
        xp.clip(bound_multipliers, central / _MULTIPLIER_SPREAD, central * _MULTIPLIER_SPREAD),
    )
    # The step in λ is not halved with that in x. What shortens the step in x is an error in the
    # Lagrangian's curvature, and the step in λ is what corrects that error.
    reached = Iterate(
        trial.v, iterate.multipliers + start.length / 2 * step.multipliers, bound_multipliers
    )
    taken = vector.max_abs((trial.v - iterate.v)[:n] / xp.maximum(xp.abs(trial.v), scales.v)[:n])
    reach = _REACH_GROWTH * xp.where(trial.trials > _HALVINGS_TO_SHORTEN, taken, old.reach)
    entry = xp.stack([violation, value])[None]
    barrier = old._replace(
        filter=xp.where(is_full_step, old.filter, xp.concatenate([entry, old.filter[:-1]])),
        reach=xp.minimum(reach, _REACH),
        is_guarded=old.is_guarded | trial.met_nan,
    )
    reached, residuals = vector.select(
        trial.is_accepted, (reached, trial.residuals), (iterate, memory.residuals)
    )
    return memory._replace(at=reached, residuals=residuals, barrier=barrier), trial
