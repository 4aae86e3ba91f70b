"""The preconditioned conjugate gradient method, which here stops at negative curvature.

It solves Ax = b from products with A alone. With the residual r = b − Ax, the preconditioned
residual z = M⁻¹r and the search direction p, one iteration is

    α = rᵀz / pᵀAp,   x⁺ = x + αp,   r⁺ = r − αAp,   p⁺ = z⁺ + (r⁺ᵀz⁺ / rᵀz) p.

`diagonal_scale` estimates the diagonal of A, which can serve as the preconditioner M.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector

Operator = Callable[[Vector], Vector]


class ConjugateGradientState(NamedTuple):
    """What the conjugate gradient method carries between iterations, and returns at the end."""

    solution: Vector
    residual: Vector
    # This is the next p, or the last one tried if its curvature was not positive.
    direction: Vector
    rz: Array  # This is rᵀz, the residual times the preconditioned residual.
    curvature: Array  # This is pᵀAp for the last direction that was tried.
    longest: Array  # This is the largest step length α so far.
    steps: Array
    converged: Any = None  # This tells whether `rtol` was met, and is set only at the end.
    share_left: Any = None  # This is the final rᵀz over the first, and is set only at the end.


def conjugate_gradient(
    product: Operator, rhs: Vector, precondition: Operator, rtol: Array | float, limit: Any
) -> ConjugateGradientState:
    """Minimise ½ xᵀAx − rhsᵀx until the residual has shrunk by `rtol`, or for `limit` steps.

    A direction of negative curvature is followed as if that curvature were positive, and the
    iteration then ends. The solution is therefore always a descent direction of the quadratic.
    """
    # The right side is scaled, or the inner products of a tiny or huge one would underflow or
    # overflow in float32.
    magnitude = linalg.positive_or(vector.max_abs(rhs), 1)
    rhs = vector.scale(1 / magnitude, rhs)
    first_direction = precondition(rhs)
    first_rz = vector.dot(rhs, first_direction)

    def unfinished(state: ConjugateGradientState) -> Array:
        converged = ~(state.rz > rtol**2 * first_rz)
        return ~converged & (state.curvature > 0) & (state.steps < limit)

    def advance(state: ConjugateGradientState) -> ConjugateGradientState:
        ap = product(state.direction)
        curvature = vector.dot(state.direction, ap)
        # A step that is 1/ε times the longest so far means that the curvature is below rounding
        # error. The step is then cut to that length, and the iteration ends.
        length_limit = state.longest / xp.finfo(curvature.dtype).eps
        length = xp.minimum(state.rz / xp.abs(curvature), linalg.positive_or(length_limit, xp.inf))
        curvature = xp.where(length == length_limit, xp.minimum(curvature, 0), curvature)
        length = linalg.positive_or(length, 0)
        residual = vector.add_scaled(state.residual, -length, ap)
        preconditioned = precondition(residual)
        rz = vector.dot(residual, preconditioned)
        next_direction = vector.add_scaled(preconditioned, rz / state.rz, state.direction)
        return ConjugateGradientState(
            solution=vector.add_scaled(state.solution, length, state.direction),
            residual=residual,
            direction=vector.select(curvature > 0, next_direction, state.direction),
            rz=rz,
            curvature=curvature,
            longest=xp.maximum(state.longest, length),
            steps=state.steps + 1,
        )

    one = xp.ones_like(first_rz)
    start = ConjugateGradientState(
        vector.zeros_like(rhs), rhs, first_direction, first_rz, one, 0 * one, xp.int32(0)
    )
    end = loops.while_loop(unfinished, advance, start)
    return end._replace(
        solution=vector.scale(magnitude, end.solution),
        converged=end.rz <= rtol**2 * first_rz,
        share_left=end.rz / first_rz,
    )


# The exact diagonal costs one product for each variable, so a longer one is only estimated.
_LARGEST_EXACT_DIAGONAL = 256
_EQUILIBRATION_SWEEPS = 5
_SAMPLES_PER_SWEEP = 4


def diagonal_scale(product: Operator, like: Vector) -> Vector:
    """Estimate the magnitudes on the diagonal of a symmetric operator. A zero row gives 0."""
    n = vector.size(like)
    if n <= _LARGEST_EXACT_DIAGONAL:

        def read_entry(k: Array, diagonal: Vector) -> Vector:
            axis = vector.unit(k, like)
            return jax.tree.map(
                lambda d, e, column: xp.where(e > 0, xp.abs(column), d),
                diagonal,
                axis,
                product(axis),
            )

        return loops.repeat(n, read_entry, vector.zeros_like(like))

    # This is Ruiz's equilibration, in which the norm of each row is estimated from products with
    # random vectors.
    def sweep(k: Array, diagonal: Vector) -> Vector:
        root = jax.tree.map(lambda d: xp.sqrt(linalg.positive_or(d, 1)), diagonal)

        def sample(j: Array, sums: Vector) -> Vector:
            image = product(
                vector.divide(vector.random_entries(k * _SAMPLES_PER_SWEEP + j, like), root)
            )
            return jax.tree.map(lambda s, a: s + xp.abs(a) / _SAMPLES_PER_SWEEP, sums, image)

        return vector.multiply(
            root, loops.repeat(_SAMPLES_PER_SWEEP, sample, vector.zeros_like(like))
        )

    return loops.repeat(_EQUILIBRATION_SWEEPS, sweep, jax.tree.map(xp.ones_like, like))
