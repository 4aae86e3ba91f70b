"""The certificate: a cheap test of the second-order conditions, which ends most solves.

It needs one factorisation of the true Hessian H. It holds at a minimum if

1. H is safely positive definite,
2. Newton's step p = −H⁻¹g is no larger than rounding error explains, and
3. f rises on both sides of x by about as much as H predicts.

For a system of equations, the Jacobian must be safely of full rank, Newton's step must be short,
and each residual must be within the rounding error of its terms.

Throughout the verdict, the "decrement" is −gᵀp/2, the decrease in f that the quadratic model
predicts for Newton's step.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import LocalQuadratic
from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Point, Problem, size_of_terms
from jaxqn.problems.residuals import Equations, backward_error
from jaxqn.verdict import stopping, table
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.full import small_variables

# An equation is met if its residual is within this many ulps of its terms. That allows for a few
# operations, each good to half an ulp, and for the last digit of x itself.
ULPS_OF_AN_EQUATION = 8
# Near a regular solution, each Newton step more than halves the distance that is left. So it
# multiplies the decrement by less than this factor.
CONTRACTION = 0.25
# The test points are placed where f should rise by this many times its noise. Noise alone cannot
# halve or double so large a rise.
_RISE_IN_NOISES = 8


class Certificate(NamedTuple):
    """The outcome of the certificate's tests."""

    holds: Array
    is_near: Array  # The certificate does not hold yet, but should after one more Newton step.
    step: Vector  # This is that Newton step.
    decrement: Array  # For a system of equations, this holds the backward error instead.
    evaluations: Array  # This counts the evaluations of f that the tests took.


def without_effect(problem: Problem, point: Point, curvature: Vector, scales: Vector) -> Vector:
    """Flag the free variables whose curvature is too small to change f over their whole scale."""
    noise = problem.noise(point.value)

    def has_no_effect(h: Array, s: Array) -> Array:
        return ~(h > 0) | ((s > 0) & ((xp.sqrt(h) * s) ** 2 < noise))

    return restrict(vector.each(has_no_effect, curvature, scales), problem.free(point))


def _rises_as_predicted(
    quadratic: LocalQuadratic, context: CheckContext, scales: Vector, is_needed: Array
) -> tuple[Array, Array]:
    """Tell whether f follows its quadratic model on both sides of x, and count the evaluations.

    One random direction tests all the axes of the Hessian, since each has an equal share of the
    predicted rise. An axis whose curvature is deceptively small, as at an inflection point, gets a
    long step, and the total change in f then disagrees with the prediction.
    """
    problem, point = context.problem, context.point
    noise = problem.noise_of_terms(point, scales, quadratic.diagonal)
    # If the first pair of points disagrees, a second pair is tried further out. That allows for the
    # larger rounding error of a small difference of large terms, such as 1 − cos x.
    terms = size_of_terms(
        vector.each(lambda s: linalg.positive_or(s, 1), scales), quadratic.diagonal
    )
    noises = xp.stack([noise, noise + problem.eps * terms**2])
    slope = vector.dot(quadratic.probe, point.grad)

    def agrees_at(k: Array) -> Array:
        """Test the k-th point. Points 0 and 1 are the inner pair, and 2 and 3 the outer pair."""
        noise = vector.at(noises, k // 2)
        length = xp.sqrt(2 * _RISE_IN_NOISES * noise) * (1 - 2 * (k % 2)).astype(noise.dtype)
        unclipped = vector.add_scaled(point.x, length, quadratic.probe)
        change = problem.value(x := problem.box.project(unclipped)) - point.value - length * slope
        agrees = table.rises_as_predicted(change, _RISE_IN_NOISES * noise) & (noise > 0)
        # The model's prediction does not apply to a step that a bound has changed.
        if problem.box.bounded:
            is_unpredicted = ~vector.equal(x, unclipped) | (vector.max_abs(quadratic.probe) == 0)
            agrees |= is_unpredicted & (change >= -noise)
        return agrees

    def holds(agreed: Array) -> Array:
        return (agreed[0] & agreed[1]) | (agreed[2] & agreed[3])

    def try_point(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, is_due = xp.asarray(k, xp.int32), is_needed & ~holds(carry[0])
        agrees = loops.replace_if(is_due, lambda: agrees_at(k), xp.array(False))
        return carry[0] | (agrees & (xp.arange(4) == k)), carry[1] + is_due

    agreed, evaluations = loops.repeat(4, try_point, (xp.zeros(4, bool), xp.int32(0)))
    return is_needed & holds(agreed), evaluations


def take(quadratic: LocalQuadratic, context: CheckContext) -> Certificate:
    """Take the certificate's tests at the current point, with the true curvature there."""
    problem, point, tol, no = context.problem, context.point, context.limits.tol, xp.array(False)
    step = problem.box.inward(point.x, quadratic.newton)
    decrement = -vector.dot(quadratic.newton, point.grad) / 2
    scales = vector.each(lambda m, x0: xp.maximum(m, xp.abs(x0)), quadratic.magnitudes, problem.x0)
    # Over so short a step the derivatives are constant, so the solution that they predict exists.
    is_short = vector.all_true(
        vector.each(lambda d, scale: xp.abs(d) <= problem.eps**0.5 * scale, step, scales)
    )
    if isinstance(problem, Equations):
        error = backward_error(xp.asarray(point.residuals), quadratic.terms)
        is_met = quadratic.is_regular & is_short & (error <= ULPS_OF_AN_EQUATION * problem.eps)
        # Beside a pole, F is within its rounding error too. But there no step can have lowered ‖F‖
        # by much, so a root needs a clear decrease since the start.
        has_decreased = point.value * ULPS_OF_AN_EQUATION**2 <= context.progress.start_value
        # Far along an asymptote, the slope of F is much too small to explain the decrease since the
        # start.
        explained = size_of_terms(vector.subtract(point.x, problem.x0), quadratic.diagonal) ** 2
        is_met &= ~(explained < problem.eps**0.5 * context.total_decrease)
        is_met &= has_decreased | context.limits.are_reached(context.nit, context.nfev)
        is_met = is_met if tol is None else problem.error(point) <= tol
        return Certificate(is_met, no, step, error, xp.int32(0))
    lacks_curvature = restrict(
        vector.each(lambda h: ~(h > 0), quadratic.diagonal), problem.free(point)
    )
    is_definite = quadratic.is_regular & ~vector.any_true(lacks_curvature)
    if tol is not None:
        # Far out on a plateau the gradient meets any tol, and the full verdict may find a way off.
        has_flat_variable = vector.any_true(
            without_effect(problem, point, quadratic.diagonal, scales)
        )
        is_met = is_definite & ~has_flat_variable & (problem.error(point) <= tol)
        holds, evaluations = _rises_as_predicted(quadratic, context, scales, is_met)
        return Certificate(holds, no, step, decrement, evaluations)

    is_below_noise = decrement <= problem.noise_of_terms(point, point.x, quadratic.diagonal)
    is_contracting = decrement < CONTRACTION * context.progress.trusted_distance
    # If a Newton step has failed to shrink the next correction, then that correction comes from
    # rounding error in the gradient.
    is_rounding = stopping.is_negligible(step, decrement, problem, point, quadratic.magnitudes)
    is_rounding |= is_below_noise & ~is_contracting
    is_at_solution = (is_short & is_rounding) | context.is_good_enough(decrement)
    is_near = (
        is_definite & (is_short | is_below_noise) & ~(is_rounding | is_at_solution) & is_contracting
    )
    if small_variables.may_exist(context):
        is_at_solution &= ~vector.any_true(small_variables.are_unresolved(context))
    holds, evaluations = _rises_as_predicted(
        quadratic, context, scales, is_definite & is_at_solution
    )
    return Certificate(
        holds=holds,
        is_near=is_near & context.may_move,
        step=stopping.with_vanishing_at_zero(step, decrement, context.progress, problem, point),
        decrement=decrement,
        evaluations=evaluations,
    )
