"""Steps on the active set, which meet its bounds exactly; and the certificate that ends them.

This is Newton's method with the active inequalities as equalities. One that is violated joins the
set, and one whose multiplier has the wrong sign leaves it. A warm start begins here.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.curvature.jacobian_solve import without_cancellation
from jaxqn.loop.interior.barrier import LEAST_SOFTNESS_DIGITS, NewtonSystem
from jaxqn.loop.interior.iterate import (
    STIFFEST_DIGITS,
    ActiveSetState,
    PrimalDualState,
    ScaledProblem,
)
from jaxqn.loop.stages.newton import ULPS_THAT_NO_STEP_CAN_BETTER
from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.verdict.certificate import ULPS_OF_AN_EQUATION

_PATIENCE = 4  # steps in which the error must halve; each change of the set costs one or two
_LONGEST_STEP = 10  # in sizes of x; a longer one shows that the set leaves x free to run off
_CONTRACTION = 0.5  # of a correction that is more than rounding
# Towards an inflection each short step is half the last. After a few such, there is no certificate.
_SLOW, _SHORT, _SLOW_STEPS = 0.4, 0.1, 4
_LEAST_CURVATURE_DIGITS = 0.75  # in f's scale; less has no visible effect over x's whole size
_WEAK_DIGITS = 0.6  # a force below this power of eps, among the gradient's terms, holds nothing
_STIFFNESSES = 4  # tried by the certificate
_POWER_OF_THE_MARGIN = 1.5
_ULPS_INSIDE = 2  # of its terms, by which a constraint that guards f's domain stays inside


def first_finish(sides: Array) -> ActiveSetState:
    unknown = xp.full_like(sides[0], xp.inf)
    return ActiveSetState(sides, unknown, unknown, xp.int32(0), xp.int32(0))


def sides_at(memory: PrimalDualState, scaled: ScaledProblem) -> Array:
    """Return the active set that x and the multipliers of another solve suggest."""
    (lower, _), (upper, _) = scaled.split(scaled.limits.lower), scaled.split(scaled.limits.upper)
    on_bound = xp.where(memory.x <= lower, -1, xp.where(memory.x >= upper, 1, 0))
    sides = xp.concatenate([on_bound.astype(lower.dtype), -xp.sign(scaled.multipliers)])
    return xp.where(
        xp.isfinite(xp.where(sides < 0, scaled.limits.lower, scaled.limits.upper)), sides, 0
    )


class ActiveSetConditions(NamedTuple):
    """How the optimality conditions stand, with the set brought up to date."""

    scaled: ScaledProblem
    sides: Array
    is_held: Array
    is_weak: Array
    is_kept: Array  # flags for the inequalities that no iterate may violate
    misses: Array  # of each held entry of v, from its bound
    is_settled: Array  # the set has not changed
    error: Array  # beyond rounding
    is_feasible: Array
    is_stationary: Array
    is_balanced: Array  # also a variable far smaller than the others, whose steps look like none


def assess(memory: PrimalDualState, scaled: ScaledProblem, is_new: Array) -> ActiveSetConditions:
    """A set that `is_new` has no multipliers of its own yet, and so releases nothing."""
    limits, eps, old = scaled.limits, scaled.problem.eps, memory.finish.sides
    v, is_fixed = xp.concatenate([memory.x, scaled.values]), limits.lower == limits.upper
    grad_terms, value_terms = scaled.grad_terms(), scaled.value_terms()
    bound_multipliers = xp.concatenate([scaled.grad, scaled.multipliers])
    wide_rounding = ULPS_OF_AN_EQUATION * eps * xp.max(grad_terms)
    rounding = eps * xp.concatenate([0 * grad_terms, value_terms])
    excess = (v - limits.project(v)) / scaled.scales.v
    sides = xp.where((old * bound_multipliers > wide_rounding) & ~is_new, 0, old)
    sides = xp.where(xp.abs(excess) > ULPS_OF_AN_EQUATION * rounding, xp.sign(excess), sides)
    sides = xp.where(is_fixed, 0, sides)
    is_held = is_fixed | (sides != 0)

    dropped = xp.where(scaled.split(is_held)[1], 0, scaled.multipliers)
    grad = scaled.grad + scaled.jacobian.transposed().times(dropped)
    scaled = scaled._replace(grad=grad, multipliers=scaled.multipliers - dropped)
    is_kept = xp.concatenate(
        [grad_terms < 0, scaled.problem.keeps_feasible | memory.barrier.is_guarded]
    )
    misses = (v - xp.where(sides > 0, limits.upper, limits.lower)) / scaled.scales.v
    misses = xp.where(
        is_held, misses + xp.where(is_kept & ~is_fixed, sides * _ULPS_INSIDE * rounding, 0), 0
    )
    slopes, terms = xp.where(scaled.split(is_held)[0], 0, grad), rounding / eps
    sure, shares = eps**scaled.problem.sure_digits, scaled.split(xp.abs(v) / scaled.scales.v)[0]
    own_terms = xp.maximum(xp.max(scaled._replace(sizes=shares).grad_terms()), 1)
    return ActiveSetConditions(
        scaled=scaled,
        sides=sides,
        is_held=is_held,
        is_weak=~is_fixed & (xp.abs(bound_multipliers) <= eps**_WEAK_DIGITS * xp.max(grad_terms)),
        is_kept=is_kept,
        misses=misses,
        is_settled=xp.all((sides == old) | is_fixed) & xp.all(dropped == 0),
        error=xp.maximum(
            scaled.beyond_rounding(slopes, grad_terms), scaled.beyond_rounding(misses, terms)
        ),
        is_feasible=xp.all(xp.abs(misses) <= sure * terms),
        is_stationary=vector.max_abs(slopes) <= sure * xp.max(grad_terms),
        is_balanced=vector.max_abs(slopes) <= eps**_WEAK_DIGITS * own_terms,
    )


def direction(now: ActiveSetConditions) -> NewtonSystem:
    scaled = now.scaled
    (is_held, is_used), (off_bound, violations) = (
        scaled.split(now.is_held),
        scaled.split(now.misses),
    )
    # A step errs by the square of its length, and so must aim a little further inside than that.
    inwards = scaled.split(xp.where(now.is_kept, now.sides, 0))[1]
    violations = violations + inwards * xp.minimum(now.error**_POWER_OF_THE_MARGIN, now.error)
    rhs = [
        xp.where(is_held, 0, scaled.hessian.times(off_bound) - scaled.grad),
        xp.where(is_used, scaled.jacobian.times(off_bound) - violations, 0),
    ]
    softness = scaled.problem.eps**LEAST_SOFTNESS_DIGITS / xp.maximum(scaled.curvature, 1)
    return NewtonSystem(
        ~is_held, is_used, xp.zeros_like(off_bound), 0 * violations + softness, xp.concatenate(rhs)
    )


def with_step(
    memory: PrimalDualState, now: ActiveSetConditions, dx: Array, change: Array
) -> PrimalDualState:
    """Plan the step. It ends on the bounds that hold x, and on those that it would cross."""
    scaled, old, x = now.scaled, memory.finish, memory.x
    (lower, _), (upper, _) = scaled.split(scaled.limits.lower), scaled.split(scaled.limits.upper)
    (sides, constraint_sides), across = scaled.split(now.sides), scaled.split(scaled.scales.v)[0]
    end = x + without_cancellation(x, dx * across, scaled.problem.eps)
    sides = xp.where(sides != 0, sides, xp.where(end < lower, -1, xp.where(end > upper, 1, 0)))
    # Going twice as far lets the projection land exactly.
    beyond = 2 * (xp.where(sides < 0, lower, upper) - x)
    dv = xp.concatenate([xp.where(sides != 0, beyond, end - x), 0 * change])
    multipliers = scaled.in_users_units(dv, scaled.multipliers + change, dv).multipliers
    multipliers = xp.where(scaled.split(now.is_held)[1], multipliers, 0)
    has_halved = now.error < old.least_error / 2
    correction = correction_of(scaled, dx)
    is_slow = now.is_settled & (correction > _SLOW * old.correction) & (correction < _SHORT)
    finish = ActiveSetState(
        xp.concatenate([sides, constraint_sides]),
        xp.where(has_halved, now.error, old.least_error),
        correction,
        xp.where(has_halved, 0 * old.idle, old.idle + 1),
        xp.where(is_slow, old.slow + 1, 0 * old.slow),
    )
    step = memory.step._replace(v=dv, multipliers=multipliers - memory.at.multipliers)
    return memory._replace(step=step, finish=finish)


def correction_of(scaled: ScaledProblem, dx: Array) -> Array:
    return vector.max_abs(xp.where(dx == 0, 0, dx / scaled.sizes))


def has_failed(memory: PrimalDualState, scaled: ScaledProblem) -> Array:
    step = scaled.split(memory.step.v / memory.scales.v)[0] / xp.maximum(scaled.sizes, 1)
    is_wild = ~(vector.max_abs(step) <= _LONGEST_STEP) | ~vector.all_finite(memory.step)
    return (memory.finish.idle >= _PATIENCE) | is_wild


def is_singular(finish: ActiveSetState) -> Array:
    return finish.slow >= _SLOW_STEPS


def is_at_rest(now: ActiveSetConditions, correction: Array, last: Array) -> Array:
    """Tell whether the conditions are met, and Newton's correction is within rounding."""
    eps = now.scaled.problem.eps
    is_rounding = correction <= ULPS_THAT_NO_STEP_CAN_BETTER * eps
    is_rounding |= (correction <= eps**0.5) & (
        (correction > _CONTRACTION * last) | (last <= eps**0.5)
    )
    return now.is_settled & now.is_feasible & now.is_balanced & is_rounding


def is_a_strict_minimum(now: ActiveSetConditions) -> Array:
    """The curvature must be safely positive in every direction that no real force forbids.

    Constraints only as stiff as H let less rounding into that test, and so are tried first.
    """
    scaled = now.scaled
    is_held, is_used = scaled.split(now.is_held & ~now.is_weak)
    least = scaled.problem.eps**_LEAST_CURVATURE_DIGITS / xp.maximum(scaled.sizes, 1) ** 2
    system = scaled.system(~is_held, is_used, -least, xp.zeros_like(scaled.values))
    stiffest = scaled.problem.eps**STIFFEST_DIGITS

    def try_stiffer(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return scaled.is_definite(system, carry[1], -1), carry[1] * stiffest ** (
            1 / (_STIFFNESSES - 1)
        )

    start = xp.array(False), xp.ones_like(scaled.curvature)
    return loops.while_loop(lambda c: ~c[0] & (c[1] > stiffest / 2), try_stiffer, start)[0]
