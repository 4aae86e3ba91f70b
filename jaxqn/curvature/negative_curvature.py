"""Find by products a direction in which the Hessian curves down, and so the way off a saddle.

There the gradient has no part along the way down, but a random vector has.
"""

from typing import Any

import jax
from jax import Array

from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.iterative.conjugate_gradient import Operator, conjugate_gradient
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import restrict

Escape = tuple[Vector, Array]  # a direction, and whether it is worth a look
# Equal or zero factors of a matrix leave a curvature of −0.1 to −1 beside a unit diagonal, which
# conjugate gradients meet within ten steps.
_MOST_STEPS, _MOST_STEPS_IF_LARGE = 100, 20
# At zero factors the second descent finds a curvature of about −1. Going on to the lowest would
# make the columns of a factor parallel, and from there L-BFGS is slow and can stall.
_MOST_DESCENTS, _STEEP_ENOUGH = 20, -0.1


def _downwards(product: Operator, diagonal: Vector, start: Vector) -> Escape:
    """Descend on the Rayleigh quotient, in the variables that give the Hessian a unit diagonal.

    Among hundreds of variables, the first direction to curve down does so too little for f to show.
    """

    def descend(carry: tuple[Array, Vector, Vector]) -> tuple[Array, Vector, Vector]:
        k, way, image = carry
        bend = vector.dot(way, image)
        slope = vector.add_scaled(vector.divide(image, diagonal), -bend, way)
        slope = vector.select(k == 0, start, slope)
        length = xp.sqrt(vector.dot(slope, vector.multiply(diagonal, slope)))
        across = vector.scale(1 / length, slope)
        turned = (across, product(across))
        # The lower eigenvector of the 2×2 matrix in the plane of the two.
        half_gap = (vector.dot(*turned) - bend) / 2
        turn = half_gap - xp.hypot(half_gap, length)
        kept, added = (part / xp.hypot(length, turn) for part in (length, turn))
        mixed = jax.tree.map(lambda old, new: kept * old + added * new, (way, image), turned)
        mixed = vector.select(k == 0, turned, mixed)
        way, image = vector.select(vector.all_finite(mixed), mixed, (way, image))
        return k + 1, way, image

    def goes_on(carry: tuple[Array, Vector, Vector]) -> Array:
        return (carry[0] < _MOST_DESCENTS) & (vector.dot(*carry[1:]) > _STEEP_ENOUGH)

    nowhere = vector.zeros_like(start)
    _, way, image = loops.while_loop(goes_on, descend, (xp.int32(0), nowhere, nowhere))
    return way, vector.dot(way, image) < 0


def search(
    product: Operator,
    diagonal: Vector,
    precondition: Operator,
    eps: float,
    free: Vector,
    limit: Any,
    is_large: bool,
) -> tuple[Vector, Array, Vector]:
    """Run conjugate gradients from a random vector until they meet curvature that is not positive.

    Return that direction, and whether there is one. Also return their solution, scaled to unit
    curvature: it is a random direction in which the weak axes have their full share.
    """
    rhs = restrict(vector.random_entries(0, diagonal), free)
    rhs = vector.multiply(rhs, vector.each(xp.sqrt, diagonal))
    limit = xp.minimum(limit, _MOST_STEPS_IF_LARGE if is_large else _MOST_STEPS)
    sought = conjugate_gradient(product, rhs, precondition, eps**0.5, limit)
    probe = vector.scale(1 / xp.sqrt(vector.dot(sought.solution, rhs)), sought.solution)
    found = (sought.direction, sought.curvature <= 0)
    if is_large:
        found = loops.replace_if(found[1], lambda: _downwards(product, diagonal, found[0]), found)
    return *found, vector.finite_or_zero(probe)
