"""Find a direction of negative curvature, using only products with the Hessian.

Such a direction leads away from a saddle point. There the gradient has no component along it, so a
solve that starts from the gradient cannot find it. A random vector does have such a component.
"""

from typing import Any

import jax
from jax import Array

from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.iterative.conjugate_gradient import Operator, conjugate_gradient
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import restrict

# This pair is a direction, and a flag that says whether f should be evaluated along it.
Candidate = tuple[Vector, Array]
# These limit the steps of conjugate gradients. In a matrix factorisation, equal or zero factors
# give a curvature of −0.1 to −1 relative to a unit diagonal, which is found within ten steps.
_MOST_STEPS, _MOST_STEPS_IF_LARGE = 100, 20
# The descent on the Rayleigh quotient stops after this many steps, or at this curvature. At the
# zero factors of a matrix factorisation, its second step finds a curvature of about −1. Going on to
# the lowest would make the columns of a factor parallel, and from there L-BFGS is slow and can
# stall.
_MOST_DESCENTS, _NEGATIVE_ENOUGH = 20, -0.1


def _lower_curvature(product: Operator, diagonal: Vector, start: Vector) -> Candidate:
    """Make the curvature of a direction more negative, by descent on the Rayleigh quotient.

    The quotient is vᵀHv / vᵀDv, where D is the Hessian's diagonal. Among hundreds of variables, the
    first negative curvature that is found is too slight to show in the values of f.
    """

    def descend(carry: tuple[Array, Vector, Vector]) -> tuple[Array, Vector, Vector]:
        k, direction, image = carry
        curvature = vector.dot(direction, image)
        quotient_gradient = vector.add_scaled(vector.divide(image, diagonal), -curvature, direction)
        quotient_gradient = vector.select(k == 0, start, quotient_gradient)
        length = xp.sqrt(
            vector.dot(quotient_gradient, vector.multiply(diagonal, quotient_gradient))
        )
        across = vector.scale(1 / length, quotient_gradient)
        turned = (across, product(across))
        # The next direction is the lower eigenvector of the 2×2 Hessian in the plane of the present
        # direction and the quotient's gradient.
        half_gap = (vector.dot(*turned) - curvature) / 2
        turn = half_gap - xp.hypot(half_gap, length)
        kept, added = (part / xp.hypot(length, turn) for part in (length, turn))
        mixed = jax.tree.map(lambda old, new: kept * old + added * new, (direction, image), turned)
        mixed = vector.select(k == 0, turned, mixed)
        direction, image = vector.select(vector.all_finite(mixed), mixed, (direction, image))
        return k + 1, direction, image

    def goes_on(carry: tuple[Array, Vector, Vector]) -> Array:
        return (carry[0] < _MOST_DESCENTS) & (vector.dot(*carry[1:]) > _NEGATIVE_ENOUGH)

    zeros = vector.zeros_like(start)
    _, direction, image = loops.while_loop(goes_on, descend, (xp.int32(0), zeros, zeros))
    return direction, vector.dot(direction, image) < 0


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

    Returns:
        That direction, whether one was found, and the solution scaled to unit curvature. The last
        is a random direction in which the axes of weak curvature have their full share.
    """
    rhs = restrict(vector.random_entries(0, diagonal), free)
    rhs = vector.multiply(rhs, vector.each(xp.sqrt, diagonal))
    limit = xp.minimum(limit, _MOST_STEPS_IF_LARGE if is_large else _MOST_STEPS)
    solved = conjugate_gradient(product, rhs, precondition, eps**0.5, limit)
    probe = vector.scale(1 / xp.sqrt(vector.dot(solved.solution, rhs)), solved.solution)
    found = (solved.direction, solved.curvature <= 0)
    if is_large:
        found = loops.replace_if(
            found[1], lambda: _lower_curvature(product, diagonal, found[0]), found
        )
    return *found, vector.finite_or_zero(probe)
