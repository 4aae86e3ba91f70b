"""Steps on the active set, and the certificate that ends them.

Interior-point steps only approach the active bounds, whereas these steps meet them exactly. They
are Newton's method on the KKT conditions, with the active inequalities treated as equalities. An
inequality that is violated joins the active set, and one whose multiplier has the wrong sign leaves
it. A warm start begins here.

The certificate checks the second-order sufficient conditions for a strict local minimum.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.curvature.jacobian_solve import without_cancellation
from jaxqn.loop.interior.barrier import LEAST_SIGMA_DIGITS, NewtonSystem
from jaxqn.loop.interior.iterate import (
    LARGEST_PENALTY_DIGITS,
    ActiveSetState,
    PrimalDualState,
    ScaledProblem,
)
from jaxqn.loop.stages.newton import NEGLIGIBLE_CORRECTION_ULPS
from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.verdict.certificate import ULPS_OF_AN_EQUATION

# The error must halve within this many steps. Each change of the active set costs one or two.
_PATIENCE = 4
# A step longer than this multiple of the size of x shows that the active set lets x diverge.
_LONGEST_STEP = 10
# A Newton correction that is more than rounding error is at most this fraction of the last one.
_CONTRACTION = 0.5
# Near an inflection point each step is half as long as the last. So a step counts as slow if it is
# more than `_SLOW_RATIO` times the last, and less than `_SHORT_STEP` times the size of x. After
# `_SLOW_STEPS` slow steps in a row, no certificate is given.
_SLOW_RATIO, _SHORT_STEP, _SLOW_STEPS = 0.4, 0.1, 4
# The certificate needs a scaled curvature of at least eps to this power. A smaller one has no
# visible effect on f, even when x moves by its whole size.
_LEAST_CURVATURE_DIGITS = 0.75
# A constraint is only weakly active if its multiplier is below eps to this power, relative to the
# terms of the gradient.
_WEAK_DIGITS = 0.6
_LARGEST_SIGMA_DIGITS = 0.35  # The regularisation σ is at most eps to this power.
_PENALTY_TRIALS = 4  # The certificate tries this many sizes of the penalty on the constraints.
# A step aims inside an inequality that must stay feasible, by the error to this power.
_POWER_OF_THE_MARGIN = 1.5
# An inequality that guards the domain of f stays inside its bound by this many ulps of its terms.
_ULPS_INSIDE = 2


def initial_state(sides: Array) -> ActiveSetState:
    """Return the state before the first step on the active set that `sides` describes."""
    unknown = xp.full_like(sides[0], xp.inf)
    return ActiveSetState(sides, unknown, unknown, xp.int32(0), xp.int32(0))


def sides_at(memory: PrimalDualState, scaled: ScaledProblem) -> Array:
    """Return the active set that x and the multipliers of an earlier solve suggest."""
    (lower, _), (upper, _) = scaled.split(scaled.limits.lower), scaled.split(scaled.limits.upper)
    on_bound = xp.where(memory.x <= lower, -1, xp.where(memory.x >= upper, 1, 0))
    sides = xp.concatenate([on_bound.astype(lower.dtype), -xp.sign(scaled.multipliers)])
    return xp.where(
        xp.isfinite(xp.where(sides < 0, scaled.limits.lower, scaled.limits.upper)), sides, 0
    )


class ActiveSetConditions(NamedTuple):
    """How nearly the KKT conditions hold at an iterate, after the active set has been updated."""

    scaled: ScaledProblem  # In this problem the inactive constraints have multipliers of zero.
    sides: Array  # This is the updated active set, in the form of `ActiveSetState.sides`.
    is_held: Array  # This flags the entries of v that are fixed or in the active set.
    is_weak: Array  # This flags the bounds and inequalities whose multiplier is negligible.
    stays_feasible: Array  # This flags the inequalities that no iterate may violate.
    bound_errors: Array  # This is the signed distance of each held entry of v from its bound.
    is_settled: Array  # The update has not changed the active set.
    error: Array  # This is the largest error in the KKT conditions, beyond rounding error.
    is_feasible: Array  # Every held entry of v is on its bound, up to rounding error.
    is_stationary: Array  # The Lagrangian's gradient vanishes on the free variables.
    # The gradient is also small when each variable is taken at its own size. This tests a variable
    # that is far smaller than the others, whose steps seem negligible even when they are not.
    is_stationary_at_own_sizes: Array
    is_stationary_in_each: Array  # Each entry of the gradient is small beside its own terms.


def assess(memory: PrimalDualState, scaled: ScaledProblem, is_new: Array) -> ActiveSetConditions:
    """Update the active set, and measure the error in the KKT conditions.

    An active set that `is_new` has no multipliers of its own yet, so no constraint may leave it.
    """
    limits, eps, old_sides = scaled.limits, scaled.problem.eps, memory.finish.sides
    v = xp.concatenate([memory.x, scaled.values])
    is_fixed = limits.lower == limits.upper
    grad_terms, value_terms = scaled.grad_terms(), scaled.value_terms()
    bound_multipliers = xp.concatenate([scaled.grad, scaled.multipliers])
    wide_rounding = ULPS_OF_AN_EQUATION * eps * xp.max(grad_terms)
    rounding = eps * xp.concatenate([0 * grad_terms, value_terms])
    excess = (v - limits.project(v)) / scaled.scales.v
    sides = xp.where((old_sides * bound_multipliers > wide_rounding) & ~is_new, 0, old_sides)
    sides = xp.where(xp.abs(excess) > ULPS_OF_AN_EQUATION * rounding, xp.sign(excess), sides)
    sides = xp.where(is_fixed, 0, sides)
    is_held = is_fixed | (sides != 0)

    dropped = xp.where(scaled.split(is_held)[1], 0, scaled.multipliers)
    grad = scaled.grad + scaled.jacobian.transposed().times(dropped)
    scaled = scaled._replace(grad=grad, multipliers=scaled.multipliers - dropped)
    stays_feasible = xp.concatenate(
        [grad_terms < 0, scaled.problem.keeps_feasible | memory.barrier.is_guarded]
    )
    bound_errors = (v - xp.where(sides > 0, limits.upper, limits.lower)) / scaled.scales.v
    bound_errors = xp.where(
        is_held,
        bound_errors + xp.where(stays_feasible & ~is_fixed, sides * _ULPS_INSIDE * rounding, 0),
        0,
    )
    free_grad = xp.where(scaled.split(is_held)[0], 0, grad)
    terms = rounding / eps
    tolerance = eps**scaled.problem.sure_digits
    own_sizes = scaled.split(xp.abs(v) / scaled.scales.v)[0]
    own_terms = xp.maximum(xp.max(scaled._replace(sizes=own_sizes).grad_terms()), 1)
    return ActiveSetConditions(
        scaled=scaled,
        sides=sides,
        is_held=is_held,
        is_weak=~is_fixed & (xp.abs(bound_multipliers) <= eps**_WEAK_DIGITS * xp.max(grad_terms)),
        stays_feasible=stays_feasible,
        bound_errors=bound_errors,
        is_settled=xp.all((sides == old_sides) | is_fixed) & xp.all(dropped == 0),
        error=xp.maximum(
            scaled.beyond_rounding(free_grad, grad_terms),
            scaled.beyond_rounding(bound_errors, terms),
        ),
        is_feasible=xp.all(xp.abs(bound_errors) <= tolerance * terms),
        is_stationary=vector.max_abs(free_grad) <= tolerance * xp.max(grad_terms),
        is_stationary_at_own_sizes=vector.max_abs(free_grad) <= eps**_WEAK_DIGITS * own_terms,
        is_stationary_in_each=xp.all(xp.abs(free_grad) <= tolerance * grad_terms),
    )


def _softness(scaled: ScaledProblem) -> Array:
    """Return the regularisation σ of the active constraints.

    If those are dependent, their rounding error divided by σ enters the multipliers, and can give
    them the wrong signs. So σ grows with x, as that error does.
    """
    eps = scaled.problem.eps
    growth = xp.maximum(xp.max(scaled.sizes), 1) ** 2 / xp.maximum(scaled.curvature, 1)
    return xp.minimum(eps**LEAST_SIGMA_DIGITS * growth, eps**_LARGEST_SIGMA_DIGITS)


def direction(conditions: ActiveSetConditions) -> NewtonSystem:
    """Set up Newton's system for the free variables and the active constraints."""
    scaled = conditions.scaled
    is_held, is_used = scaled.split(conditions.is_held)
    off_bound, violations = scaled.split(conditions.bound_errors)
    # A Newton step misses a constraint by about the square of its length. Where an inequality must
    # stay feasible, the step therefore aims a little further inside than that.
    inwards = scaled.split(xp.where(conditions.stays_feasible, conditions.sides, 0))[1]
    margin = xp.minimum(conditions.error**_POWER_OF_THE_MARGIN, conditions.error)
    violations = violations + inwards * margin
    rhs = [
        xp.where(is_held, 0, scaled.hessian.times(off_bound) - scaled.grad),
        xp.where(is_used, scaled.jacobian.times(off_bound) - violations, 0),
    ]
    softness = _softness(scaled)
    return NewtonSystem(
        ~is_held, is_used, xp.zeros_like(off_bound), 0 * violations + softness, xp.concatenate(rhs)
    )


def with_step(
    memory: PrimalDualState, conditions: ActiveSetConditions, dx: Array, change: Array
) -> PrimalDualState:
    """Return the state with the next step planned, given Δx and the `change` Δλ.

    A variable that is held, or that would cross a bound, ends the step exactly on its bound.
    """
    scaled, old, x = conditions.scaled, memory.finish, memory.x
    (lower, _), (upper, _) = scaled.split(scaled.limits.lower), scaled.split(scaled.limits.upper)
    sides, constraint_sides = scaled.split(conditions.sides)
    x_scales = scaled.split(scaled.scales.v)[0]
    end = x + without_cancellation(x, dx * x_scales, scaled.problem.eps)
    sides = xp.where(sides != 0, sides, xp.where(end < lower, -1, xp.where(end > upper, 1, 0)))
    # The step goes twice as far as the bound, so that the projection puts x exactly on it.
    past_bound = 2 * (xp.where(sides < 0, lower, upper) - x)
    dv = xp.concatenate([xp.where(sides != 0, past_bound, end - x), 0 * change])
    multipliers = scaled.in_users_units(dv, scaled.multipliers + change, dv).multipliers
    multipliers = xp.where(scaled.split(conditions.is_held)[1], multipliers, 0)
    has_halved = conditions.error < old.least_error / 2
    correction = _relative_length(scaled, dx)
    is_slow = (
        conditions.is_settled
        & (correction > _SLOW_RATIO * old.correction)
        & (correction < _SHORT_STEP)
    )
    finish = ActiveSetState(
        xp.concatenate([sides, constraint_sides]),
        xp.where(has_halved, conditions.error, old.least_error),
        correction,
        xp.where(has_halved, 0 * old.idle, old.idle + 1),
        xp.where(is_slow, old.slow + 1, 0 * old.slow),
    )
    step = memory.step._replace(v=dv, multipliers=multipliers - memory.at.multipliers)
    return memory._replace(step=step, finish=finish)


def _relative_length(scaled: ScaledProblem, dx: Array) -> Array:
    """Return the largest entry of a step, relative to the size of its variable."""
    return vector.max_abs(xp.where(dx == 0, 0, dx / scaled.sizes))


def has_failed(memory: PrimalDualState, scaled: ScaledProblem) -> Array:
    """Tell whether the error has stopped decreasing, or the step is too long or not finite."""
    step = scaled.split(memory.step.v / memory.scales.v)[0] / xp.maximum(scaled.sizes, 1)
    is_unusable = ~(vector.max_abs(step) <= _LONGEST_STEP) | ~vector.all_finite(memory.step)
    return (memory.finish.idle >= _PATIENCE) | is_unusable


def is_singular(finish: ActiveSetState) -> Array:
    """Tell whether the steps converge only linearly, as they do towards a singular point."""
    return finish.slow >= _SLOW_STEPS


def is_solved_to_rounding(
    conditions: ActiveSetConditions, correction: Array, last: Array, is_quadratic: bool
) -> Array:
    """Tell whether the KKT conditions hold, and Newton's correction is mere rounding error.

    `last` is the length of the previous correction.
    """
    eps = conditions.scaled.problem.eps
    is_rounding = correction <= NEGLIGIBLE_CORRECTION_ULPS * eps
    is_rounding |= (correction <= eps**0.5) & (
        (correction > _CONTRACTION * last) | (last <= eps**0.5)
    )
    if is_quadratic:  # Along a line of minima, rounding error makes corrections of any length.
        is_rounding |= conditions.is_stationary_in_each & (correction > _CONTRACTION * last)
    return (
        conditions.is_settled
        & conditions.is_feasible
        & conditions.is_stationary_at_own_sizes
        & is_rounding
    )


def is_a_minimum(conditions: ActiveSetConditions, is_quadratic: bool) -> Array:
    """Tell whether the second-order sufficient conditions hold.

    The curvature must be safely positive in every direction that the strongly active constraints
    allow. That is so if H plus some penalty on those constraints is positive definite. A penalty
    only as large as H brings the least rounding error into the test, so it is tried first.

    A quadratic programme has no terms of higher order, so a curvature of zero is enough for it. Its
    minimum may then be one of many, as that of a linear programme often is.
    """
    scaled = conditions.scaled
    is_held, is_used = scaled.split(conditions.is_held & ~conditions.is_weak)
    least_curvature = scaled.problem.eps**_LEAST_CURVATURE_DIGITS / xp.maximum(scaled.sizes, 1) ** 2
    margin = 1 if is_quadratic else -1
    top = least_curvature * (scaled.problem.eps if is_quadratic else -1)
    system = scaled.system(~is_held, is_used, top, xp.zeros_like(scaled.values))
    least_inverse_penalty = scaled.problem.eps**LARGEST_PENALTY_DIGITS

    def try_larger_penalty(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse_penalty = carry[1]
        is_definite = scaled.is_definite(system, inverse_penalty, margin)
        return is_definite, inverse_penalty * least_inverse_penalty ** (1 / (_PENALTY_TRIALS - 1))

    start = xp.array(False), xp.ones_like(scaled.curvature)
    return loops.while_loop(
        lambda c: ~c[0] & (c[1] > least_inverse_penalty / 2), try_larger_penalty, start
    )[0]
