"""Preconditioned conjugate gradients that stop at negative curvature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector

Operator = Callable[[Vector], Vector]


class Krylov(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector  # the last one tried; it has the curvature below
    alignment: Array  # residual · preconditioned residual
    curvature: Array
    longest: Array  # of the step lengths so far
    steps: Array
    converged: Any = None  # these two are set at the end
    share_left: Any = None  # of the first alignment


def conjugate_gradient(
    product: Operator, rhs: Vector, precondition: Operator, rtol: Array | float, limit: Any
) -> Krylov:
    """Minimise ½ xᵀAx − rhs·x until the residual has shrunk by `rtol`.

    A direction of negative curvature is followed as if that curvature were
    positive, and ends the iteration, so the solution always points downhill.
    """
    # Inner products of a tiny or huge right side would leave the range of float32.
    magnitude = linalg.positive_or(vector.max_abs(rhs), 1)
    rhs = vector.scale(1 / magnitude, rhs)
    first = precondition(rhs)
    first_alignment = vector.dot(rhs, first)

    def unfinished(state: Krylov) -> Array:
        converged = ~(state.alignment > rtol**2 * first_alignment)
        return ~converged & (state.curvature > 0) & (state.steps < limit)

    def advance(state: Krylov) -> Krylov:
        image = product(state.direction)
        curvature = vector.dot(state.direction, image)
        # Curvature below rounding is taken as that of rounding, and ends the iteration.
        farthest = state.longest / xp.finfo(curvature.dtype).eps
        length = xp.minimum(
            state.alignment / xp.abs(curvature), linalg.positive_or(farthest, xp.inf)
        )
        curvature = xp.where(length == farthest, xp.minimum(curvature, 0), curvature)
        length = linalg.positive_or(length, 0)
        residual = vector.add_scaled(state.residual, -length, image)
        preconditioned = precondition(residual)
        alignment = vector.dot(residual, preconditioned)
        following = vector.add_scaled(preconditioned, alignment / state.alignment, state.direction)
        return Krylov(
            solution=vector.add_scaled(state.solution, length, state.direction),
            residual=residual,
            direction=vector.select(curvature > 0, following, state.direction),
            alignment=alignment,
            curvature=curvature,
            longest=xp.maximum(state.longest, length),
            steps=state.steps + 1,
        )

    one = xp.ones_like(first_alignment)
    start = Krylov(vector.zeros_like(rhs), rhs, first, first_alignment, one, 0 * one, xp.int32(0))
    end = loops.while_loop(unfinished, advance, start)
    return end._replace(
        solution=vector.scale(magnitude, end.solution),
        converged=end.alignment <= rtol**2 * first_alignment,
        share_left=end.alignment / first_alignment,
    )


# The exact diagonal costs one product for each variable.
_LARGEST_EXACT_DIAGONAL = 256
_SWEEPS, _SAMPLES = 5, 4


def diagonal_scale(product: Operator, like: Vector) -> Vector:
    """Estimate the magnitudes on a symmetric operator's diagonal; 0 marks an empty row."""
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

    # Ruiz's equilibration, with each row's norm sampled by random vectors.
    def sweep(k: Array, diagonal: Vector) -> Vector:
        root = jax.tree.map(lambda d: xp.sqrt(linalg.positive_or(d, 1)), diagonal)

        def sample(j: Array, sums: Vector) -> Vector:
            image = product(vector.divide(vector.random_entries(k * _SAMPLES + j, like), root))
            return jax.tree.map(lambda s, a: s + xp.abs(a) / _SAMPLES, sums, image)

        return vector.multiply(root, loops.repeat(_SAMPLES, sample, vector.zeros_like(like)))

    return loops.repeat(_SWEEPS, sweep, jax.tree.map(xp.ones_like, like))
