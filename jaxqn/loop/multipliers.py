"""Correct the Lagrange multipliers at a solution by least squares.

The method of multipliers estimates each multiplier as λ − ρc. With a high weight ρ, the rounding
error in the constraint c can leave that estimate without a correct digit. The gradients have no
such error, so they give better multipliers: those that minimise ‖∇f − Σ λᵢ∇cᵢ‖. The normal
equations for the change in λ are solved by conjugate gradients.
"""

from jax import Array

from jaxqn.numerics import linalg, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.iterative.conjugate_gradient import conjugate_gradient
from jaxqn.problems import sizes
from jaxqn.problems.lagrangian import AugmentedLagrangian, Penalty
from jaxqn.problems.sizes import Sizes

# Conjugate gradients need about one step for each active constraint, and a solve that is cut short
# still improves the multipliers.
_MOST_STEPS = 100


def corrected_multipliers(
    problem: AugmentedLagrangian, penalty: Penalty, x: Array, found: Sizes
) -> Array:
    """Return the multipliers that minimise the norm of the Lagrangian's gradient.

    The old ones are kept unless rounding error explains the change. A larger change would mean that
    x is on a kink, where the gradient need not vanish.
    """
    estimate, zero = penalty.multipliers, xp.zeros(1, x.dtype)
    is_equality = problem.range.lower == problem.range.upper
    units = xp.where((estimate != 0) | is_equality, 1 / found.typical[1:], 0)
    is_free = (x > problem.box.lower) & (x < problem.box.upper) if problem.box.bounded else True
    scales = xp.where(is_free, sizes.scales(problem, x), 0)

    def slopes_along(gradient: Array) -> Array:
        step = scales * (scales * vector.finite_or_zero(gradient))
        return units * vector.finite_or_zero(problem.slopes_along(x, step)[1:])

    def normal_product(v: Array) -> Array:
        return slopes_along(problem.weighted_gradient(x, xp.concatenate([zero, units * v])))

    gradient = problem.weighted_gradient(x, xp.concatenate([zero + 1, -estimate]))
    size = linalg.positive_or(vector.max_abs(scales * gradient), 1)
    solved = conjugate_gradient(
        normal_product, slopes_along(gradient / size), lambda v: v, problem.eps, _MOST_STEPS
    )
    change = size * units * solved.solution
    keeps_its_sign = is_equality | (xp.sign(estimate + change) == xp.sign(estimate))
    is_explained = xp.abs(change) <= penalty.weights * found.wide_rounding[1:]
    return xp.where(xp.all(is_explained & keeps_its_sign), estimate + change, estimate)
