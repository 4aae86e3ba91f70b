"""The certificate: one look at the true curvature, which ends most solves.

It holds if the curvature is safely regular, Newton's correction is within what rounding explains,
and f is seen to rise on both sides of x as that curvature predicts.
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

# Of an equation's terms. A few operations, each good to half an ulp, and x's own last digit.
ULPS_OF_AN_EQUATION = 8
# Newton's method more than halves its distance, and so quarters its decrement, at each step.
CONTRACTION = 0.25
# With a predicted rise of this many times the noise, noise alone cannot halve or double it.
_RISE_IN_NOISES = 8


class Certificate(NamedTuple):
    holds: Array
    is_near: Array  # it does not, but one more Newton step should make it
    step: Vector
    decrement: Array
    evaluations: Array


def without_effect(problem: Problem, point: Point, curvature: Vector, scales: Vector) -> Vector:
    """Flag the free variables whose curvature, over their whole scale, does not show in f."""
    noise = problem.noise(point.value)

    def has_no_effect(h: Array, s: Array) -> Array:
        return ~(h > 0) | ((s > 0) & ((xp.sqrt(h) * s) ** 2 < noise))

    return restrict(vector.each(has_no_effect, curvature, scales), problem.free(point))


def _rises_as_predicted(
    quadratic: LocalQuadratic, at: CheckContext, scales: Vector, is_needed: Array
) -> tuple[Array, Array]:
    """Tell whether f follows its quadratic model on both sides of x, and count the evaluations.

    One direction tests all the axes, since each has an equal share of the predicted rise. An axis
    whose curvature is deceptively slight, as at an inflection, gets a long step and spoils the sum.
    """
    problem, point = at.problem, at.point
    noise = problem.noise_of_terms(point, scales, quadratic.diagonal)
    # A second pair of points allows for a small difference of large terms, such as 1 − cos x.
    terms = size_of_terms(
        vector.each(lambda s: linalg.positive_or(s, 1), scales), quadratic.diagonal
    )
    noises = xp.stack([noise, noise + problem.eps * terms**2])
    slope = vector.dot(quadratic.probe, point.grad)

    def agrees_at(k: Array) -> Array:
        noise = vector.at(noises, k // 2)
        length = xp.sqrt(2 * _RISE_IN_NOISES * noise) * (1 - 2 * (k % 2)).astype(noise.dtype)
        unclipped = vector.add_scaled(point.x, length, quadratic.probe)
        change = problem.value(x := problem.box.project(unclipped)) - point.value - length * slope
        agrees = table.rises_as_predicted(change, _RISE_IN_NOISES * noise) & (noise > 0)
        if problem.box.bounded:  # A step that a bound has changed has no prediction.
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


def take(quadratic: LocalQuadratic, at: CheckContext) -> Certificate:
    problem, point, tol, no = at.problem, at.point, at.limits.tol, xp.array(False)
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
        # Beside a pole F is within its rounding too, but no step can have lowered it by much.
        has_fallen = point.value * ULPS_OF_AN_EQUATION**2 <= at.progress.start_value
        # On a tail, the slope here is far too slight to explain the fall on the way.
        explained = size_of_terms(vector.subtract(point.x, problem.x0), quadratic.diagonal) ** 2
        is_met &= ~(explained < problem.eps**0.5 * at.total_decrease)
        is_met &= has_fallen | at.limits.are_reached(at.nit, at.nfev)
        is_met = is_met if tol is None else problem.error(point) <= tol
        return Certificate(is_met, no, step, error, xp.int32(0))
    lacks_curvature = restrict(
        vector.each(lambda h: ~(h > 0), quadratic.diagonal), problem.free(point)
    )
    is_firm = quadratic.is_regular & ~vector.any_true(lacks_curvature)
    if tol is not None:
        # Far out on a plateau the gradient meets any tol, and the full verdict may find a way off.
        is_idle = vector.any_true(without_effect(problem, point, quadratic.diagonal, scales))
        is_met = is_firm & ~is_idle & (problem.error(point) <= tol)
        holds, evaluations = _rises_as_predicted(quadratic, at, scales, is_met)
        return Certificate(holds, no, step, decrement, evaluations)

    is_invisible = decrement <= problem.noise_of_terms(point, point.x, quadratic.diagonal)
    closes_in = decrement < CONTRACTION * at.progress.trusted_distance
    # A correction that a Newton step has failed to shrink is the gradient's own rounding.
    is_rounding = stopping.is_negligible(step, decrement, problem, point, quadratic.magnitudes)
    is_rounding |= is_invisible & ~closes_in
    is_there = (is_short & is_rounding) | at.is_good_enough(decrement)
    is_near = is_firm & (is_short | is_invisible) & ~(is_rounding | is_there) & closes_in
    if small_variables.may_exist(at):
        is_there &= ~vector.any_true(small_variables.are_unresolved(at))
    holds, evaluations = _rises_as_predicted(quadratic, at, scales, is_firm & is_there)
    return Certificate(
        holds=holds,
        is_near=is_near & at.may_move,
        step=stopping.with_vanishing_at_zero(step, decrement, at.progress, problem, point),
        decrement=decrement,
        evaluations=evaluations,
    )
