"""Steps inside the bounds: Newton's method on the optimality conditions of a logarithmic barrier.

The constraints are softened as by an augmented Lagrangian, so that dependent or contradictory
linearisations do no harm. A step is taken if that function falls, or if a filter accepts it. See
Wächter and Biegler (2006) for the barrier's rules, and Armand and Omheni (2017) for the softening.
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

# These are Wächter and Biegler's: the first μ; how far a start is pushed inside; the error, in
# units of μ, at which μ falls; the share and the power by which it does; the share of a gap that a
# step may use; and how far a force may stray from μ over its gap.
_FIRST_WEIGHT, _PUSH, _TOLERANCE, _SHARE, _POWER, _TO_THE_BOUND, _STRAY = (
    0.1,
    0.01,
    10,
    0.2,
    1.5,
    0.99,
    1e10,
)
_FALLS_AT_ONCE = 3
_GOAL_DIGITS = 1 / 3  # μ at the first try of the active set, as a power of eps
# σ is at most this share of μ, and falls tenfold if it leaves the second share of the violation.
_SOFTNESS, _LEFT_BY_SOFTNESS = 1e-3, 0.1
LEAST_SOFTNESS_DIGITS = 0.85
_FILTER_ROWS = 8
_SUFFICIENT_DECREASE, _SUFFICIENT_FEASIBILITY = 1e-4, 1e-2
_LARGEST_VIOLATION = 1  # that the filter allows, in typical changes of a constraint
_MOST_HALVINGS = 30
# Steps aim to stay within this many times x's size. After one that was halved this often, they aim
# at a multiple of what it reached, which then grows by the same factor with each step.
_REACH, _HALVINGS_TO_SHORTEN, _REACH_GROWTH = 10, 3, 4


class NewtonSystem(NamedTuple):
    """One side of Newton's system, before it is solved."""

    is_free: Array  # flags for x
    is_used: Array  # and for c
    top: Array
    bottom: Array
    rhs: Array


def pushed_inside(v: Array, limits: Box, scales: Array) -> Array:
    room = _PUSH * xp.minimum(scales, limits.upper - limits.lower)
    return xp.clip(v, limits.lower + room, limits.upper - room)


def first_barrier(like: Array, eps: float) -> Barrier:
    zero = xp.zeros_like(like)
    empty, goal = xp.full((_FILTER_ROWS, 2), xp.inf, like.dtype), zero + eps**_GOAL_DIGITS
    weight = zero + _FIRST_WEIGHT
    return Barrier(
        weight,
        _SOFTNESS * weight,
        zero,
        zero + _REACH,
        zero,
        empty,
        xp.int32(0),
        goal,
        xp.array(False),
        xp.array(False),
    )


def _guards(memory: PrimalDualState, problem: AugmentedLagrangian) -> Array:
    """Flag the inequalities that hold and must go on holding."""
    holds = (problem.violations(memory.residuals) == 0) & (
        problem.range.lower < problem.range.upper
    )
    return holds & (problem.keeps_feasible | memory.barrier.is_guarded)


def _kept(memory: PrimalDualState, problem: AugmentedLagrangian) -> Array:
    """Flag those that hold strictly. Their slack is c itself."""
    values, sides = memory.residuals[1:], problem.range
    return _guards(memory, problem) & (sides.lower < values) & (values < sides.upper)


def with_true_slacks(memory: PrimalDualState, problem: AugmentedLagrangian) -> PrimalDualState:
    slacks = xp.where(_kept(memory, problem), memory.residuals[1:], memory.at.v[len(memory.x) :])
    return memory._replace(at=memory.at._replace(v=xp.concatenate([memory.x, slacks])))


def _violations(scaled: ScaledProblem, at: Iterate) -> Array:
    return (scaled.values - scaled.split(at.v)[1]) / scaled.split(scaled.scales.v)[1]


def with_next_weight(memory: PrimalDualState, scaled: ScaledProblem) -> Barrier:
    """Lower μ for as long as the iterate solves its barrier problem well enough."""
    at, old = memory.at, memory.barrier
    gaps, is_fixed = (
        gaps_of(at.v, scaled.limits, scaled.scales),
        scaled.limits.lower == scaled.limits.upper,
    )
    imbalance = (
        xp.concatenate([scaled.grad, scaled.multipliers])
        - at.bound_multipliers[0]
        + at.bound_multipliers[1]
    )
    terms = xp.concatenate([scaled.grad_terms(), xp.abs(scaled.multipliers)])
    strength = xp.maximum(xp.mean(xp.abs(scaled.multipliers)) + xp.mean(at.bound_multipliers), 1)
    error = xp.maximum(
        scaled.beyond_rounding(xp.where(is_fixed, 0, imbalance), terms) / strength,
        scaled.beyond_rounding(_violations(scaled, at), scaled.value_terms()),
    )
    products = xp.where(gaps < xp.inf, gaps * at.bound_multipliers, 0)
    error, weight = xp.maximum(error, xp.max(products) / strength), old.weight
    for _ in range(_FALLS_AT_ONCE):
        lower = xp.maximum(xp.minimum(_SHARE * weight, weight**_POWER), _SHARE * old.goal)
        weight = xp.where((error <= _TOLERANCE * weight) & (weight > old.goal), lower, weight)
    has_fallen, least = weight < old.weight, scaled.problem.eps**LEAST_SOFTNESS_DIGITS
    return old._replace(
        weight=weight,
        softness=xp.maximum(xp.minimum(old.softness, _SOFTNESS * weight), least),
        filter=xp.where(has_fallen, xp.inf, old.filter),
        idle=xp.where(has_fallen, 0 * old.idle, old.idle + 1),
    )


class _Terms(NamedTuple):
    gaps: Array
    grad: Array  # of the barrier's Lagrangian, over all of v
    stiffness: Array  # that the bounds add
    compliance: Array  # its inverse for the slacks, and 0 for an equality
    softness: Array
    violations: Array


def _terms(memory: PrimalDualState, scaled: ScaledProblem) -> _Terms:
    at, (weight, softness, *_) = memory.at, memory.barrier
    gaps = gaps_of(at.v, scaled.limits, scaled.scales)
    grad = xp.concatenate([scaled.grad, scaled.multipliers]) - weight / gaps[0] + weight / gaps[1]
    stiffness, sides = xp.sum(at.bound_multipliers / gaps, axis=0), scaled.problem.range
    compliance = 1 / xp.maximum(scaled.split(stiffness)[1], scaled.problem.eps**2)
    return _Terms(
        gaps,
        grad,
        stiffness,
        xp.where(sides.lower == sides.upper, 0, compliance),
        xp.where(_kept(memory, scaled.problem), 0, softness),
        _violations(scaled, at),
    )


def direction(memory: PrimalDualState, scaled: ScaledProblem) -> NewtonSystem:
    """Pose Newton's system, with the slacks and the forces eliminated."""
    terms, is_free = (
        _terms(memory, scaled),
        scaled.split(scaled.limits.lower < scaled.limits.upper)[0],
    )
    grad, slack_grad = scaled.split(terms.grad)
    rhs = [xp.where(is_free, -grad, 0), -terms.violations - terms.compliance * slack_grad]
    top, bottom = scaled.split(terms.stiffness)[0], terms.compliance + terms.softness
    return NewtonSystem(is_free, xp.ones_like(bottom) > 0, top, bottom, xp.concatenate(rhs))


def with_step(
    memory: PrimalDualState, scaled: ScaledProblem, dx: Array, change: Array
) -> PrimalDualState:
    """Recover the whole step from that of x and the `change` of λ."""
    terms, old, bound_multipliers = (
        _terms(memory, scaled),
        memory.barrier,
        memory.at.bound_multipliers,
    )
    left, violations = terms.softness * change, terms.violations
    # Of a slack's two equations, the first is accurate near its bound and the second far away.
    ds = xp.where(
        terms.compliance < 1,
        -terms.compliance * (scaled.split(terms.grad)[1] + change),
        scaled.jacobian.times(dx) + violations + left,
    )
    dv = xp.concatenate([dx, ds])
    growth = xp.stack([dv, -dv]) / terms.gaps
    bound_changes = old.weight / terms.gaps - bound_multipliers - bound_multipliers * growth
    slope = vector.dot(xp.where(dv == 0, 0, terms.grad), dv)
    slope -= vector.dot(violations, violations / old.softness + change)
    is_too_soft = vector.dot(left, left) > _LEFT_BY_SOFTNESS**2 * vector.dot(violations, violations)
    # A bound is active if its gap shrinks faster than its force does, which needs no units.
    is_active = (terms.gaps < xp.inf) & (growth * bound_multipliers < bound_changes) & (growth < 0)
    sides = xp.where(is_active[0], -1, xp.where(is_active[1], 1, 0)).astype(dv.dtype)
    return memory._replace(
        step=scaled.in_users_units(dv, change, bound_changes),
        barrier=old._replace(slope=slope, softness=old.softness / xp.where(is_too_soft, 10, 1)),
        finish=memory.finish._replace(sides=sides),
    )


def _longest(amounts: Array, changes: Array, weight: Array, eps: float) -> Array:
    """Return the longest step, up to 1, that leaves each amount a little above zero."""
    share = xp.clip(1 - weight, _TO_THE_BOUND, 1 - eps**0.5)
    return xp.minimum(xp.min(xp.where(changes < 0, -share * amounts / changes, 1)), 1)


class BarrierTrial(NamedTuple):
    length: Array
    v: Array
    residuals: Array
    is_accepted: Array
    met_nan: Array
    trials: Array


def search(
    memory: PrimalDualState, problem: AugmentedLagrangian, is_plain: Array
) -> tuple[PrimalDualState, BarrierTrial]:
    """Take as much of the step as is acceptable; if `is_plain`, all of it, up to any NaN."""
    at, step, old, scales, n = memory.at, memory.step, memory.barrier, memory.scales, len(memory.x)
    limits, kept, eps = limits_of(problem), _kept(memory, problem), problem.eps
    gaps = gaps_of(at.v, limits, scales)
    multipliers = at.multipliers * scales.v[n:] / scales.f

    def measures(v: Array, residuals: Array) -> tuple[Array, Array, Array]:
        """Return the violation, the barrier function, and its augmented Lagrangian."""
        violations, distances = (residuals[1:] - v[n:]) / scales.v[n:], gaps_of(v, limits, scales)
        logs = xp.sum(xp.log(xp.where(distances < xp.inf, distances, 1)))
        value, square = (
            residuals[0] / scales.f - old.weight * logs,
            vector.dot(violations, violations),
        )
        merit = value - vector.dot(multipliers, violations) + square / (2 * old.softness)
        return xp.sqrt(square), value, merit

    violation, value, merit = measures(at.v, memory.residuals)
    ceiling = xp.maximum(2 * violation, _LARGEST_VIOLATION * len(multipliers) ** 0.5)
    noise = eps**problem.sure_digits * xp.abs(value)

    def try_shorter(last: BarrierTrial) -> BarrierTrial:
        length = last.length / 2
        x = problem.box.project((at.v + length * step.v)[:n])
        residuals = problem.plain_values(x)
        v = xp.concatenate([x, xp.where(kept, residuals[1:], (at.v + length * step.v)[n:])])
        new_violation, new_value, new_merit = measures(v, residuals)
        improves = new_violation < (1 - _SUFFICIENT_FEASIBILITY * length) * violation
        improves |= new_value < value - _SUFFICIENT_DECREASE * violation
        is_new = xp.all((new_violation < old.filter[:, 0]) | (new_value < old.filter[:, 1]))
        falls = new_merit <= merit + _SUFFICIENT_DECREASE * length * old.slope + noise
        is_tiny = (
            vector.max_abs(length * step.v[:n] / xp.maximum(xp.abs(x), scales.v[:n])) < eps**0.5
        )
        is_good = (
            (improves & is_new & (new_violation <= ceiling))
            | falls
            | (is_tiny & (last.trials == 0))
        )
        is_finite = vector.all_finite(residuals)
        is_outside = xp.any(_guards(memory, problem) & (problem.violations(residuals) > 0))
        is_accepted = is_finite & ~is_outside & (is_plain | (is_good & xp.isfinite(new_value)))
        return BarrierTrial(
            length, v, residuals, is_accepted, last.met_nan | ~is_finite, last.trials + 1
        )

    longest = _longest(gaps, xp.stack([step.v, -step.v]) / scales.v, old.weight, eps)
    no, most = xp.array(False), xp.where(is_plain, 1, _MOST_HALVINGS)
    start = BarrierTrial(
        2 * xp.where(is_plain, 1, longest), at.v, memory.residuals, no, no, xp.int32(0)
    )
    found = loops.while_loop(lambda t: ~t.is_accepted & (t.trials < most), try_shorter, start)

    bound_multipliers = (
        at.bound_multipliers
        + _longest(at.bound_multipliers, step.bound_multipliers, old.weight, eps)
        * step.bound_multipliers
    )
    central = old.weight / gaps_of(found.v, limits, scales)
    bound_multipliers = xp.where(
        is_plain,
        at.bound_multipliers,
        xp.clip(bound_multipliers, central / _STRAY, central * _STRAY),
    )
    # Curvature that shortens x's step is no reason to shorten λ's, which corrects that curvature.
    reached = Iterate(
        found.v, at.multipliers + start.length / 2 * step.multipliers, bound_multipliers
    )
    taken = vector.max_abs((found.v - at.v)[:n] / xp.maximum(xp.abs(found.v), scales.v)[:n])
    reach = _REACH_GROWTH * xp.where(found.trials > _HALVINGS_TO_SHORTEN, taken, old.reach)
    entry = xp.stack([violation, value])[None]
    barrier = old._replace(
        filter=xp.where(is_plain, old.filter, xp.concatenate([entry, old.filter[:-1]])),
        reach=xp.minimum(reach, _REACH),
        is_guarded=old.is_guarded | found.met_nan,
    )
    reached, residuals = vector.select(
        found.is_accepted, (reached, found.residuals), (at, memory.residuals)
    )
    return memory._replace(at=reached, residuals=residuals, barrier=barrier), found
