"""The feasible region, which is all of space or the box lower ≤ x ≤ upper.

Every method handles bounds in the same way. A variable is *held* if it lies on a bound and the
negative gradient points out of the box there, or if its two bounds are equal. The other variables
are *free*. The model takes a step in the free variables, and each trial point is projected onto the
box before the function is evaluated.
"""

import functools

import jax
from jax import Array

from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.numerics.vector import Vector


@pytree_dataclass
class Box:
    """Bounds with the shapes of the variables. `Box()` has no bounds and costs nothing."""

    lower: Vector = None
    upper: Vector = None

    @property
    def bounded(self) -> bool:
        return self.lower is not None

    def is_valid(self) -> Array:
        """Tell whether every pair of bounds admits a finite value."""

        def ordered(lower: Array, upper: Array) -> Array:
            return (lower <= upper) & (lower < xp.inf) & (upper > -xp.inf)

        return vector.all_true(jax.tree.map(ordered, self.lower, self.upper))

    def project(self, x: Vector) -> Vector:
        return jax.tree.map(xp.clip, x, self.lower, self.upper) if self.bounded else x

    def free(self, x: Vector, grad: Vector) -> Vector:
        """Flag the free variables, or return None if there are no bounds."""
        if not self.bounded:
            return None

        def movable(x: Array, g: Array, lower: Array, upper: Array) -> Array:
            return ~(((x <= lower) & (g > 0)) | ((x >= upper) & (g < 0)) | (lower == upper))

        return jax.tree.map(movable, x, grad, self.lower, self.upper)

    def not_fixed(self) -> Vector:
        """Flag the variables whose two bounds differ, or return None if there are no bounds."""
        return vector.each(xp.less, self.lower, self.upper) if self.bounded else None

    def pressed(self, x: Vector, grad: Vector) -> Vector:
        """Return −1 where a lower bound holds the variable, 1 for an upper one, and else 0."""
        if not self.bounded:
            return None
        return vector.each(lambda g, free: xp.where(free, 0, -xp.sign(g)), grad, self.free(x, grad))

    def with_finite_held_slopes(self, x: Vector, grad: Vector) -> Vector:
        """Replace each infinite slope of a held variable, as of √x at 0, by a tiny one.

        The new slope has the same sign, so it keeps the variable held and has no other effect.
        """
        if not self.bounded:
            return grad

        def limit(g: Array, free: Array) -> Array:
            return xp.where(xp.isinf(g) & ~free, xp.sign(g) * xp.finfo(g.dtype).tiny ** 0.5, g)

        return vector.each(limit, grad, self.free(x, grad))

    def inward(self, x: Vector, direction: Vector) -> Vector:
        """Zero the entries of a direction that would leave the box at once."""
        if not self.bounded:
            return direction
        return restrict(direction, self.free(x, vector.scale(-1, direction)))

    def first_contact(self, x: Vector, direction: Vector) -> Array | float:
        """Return the step length at which an inward direction first meets a bound."""
        if not self.bounded:
            return xp.inf

        def contact(x: Array, d: Array, lower: Array, upper: Array) -> Array:
            return xp.min(xp.where(d == 0, xp.inf, (xp.where(d < 0, lower, upper) - x) / d))

        lengths = jax.tree.leaves(jax.tree.map(contact, x, direction, self.lower, self.upper))
        # The length is slightly too long, so that rounding cannot leave x just short of the bound.
        return functools.reduce(xp.minimum, lengths) * (1 + 8 * xp.finfo(vector.dtype(x)).eps)


def restrict(v: Vector, free: Vector) -> Vector:
    """Zero the entries of held variables."""
    return (
        v
        if free is None
        else jax.tree.map(lambda b, keep: xp.where(keep, b, b.dtype.type(0)), v, free)
    )


def restrict_matrix(matrix: Array, free: Array | None) -> Array:
    """Decouple the held variables by zeroing their rows and columns, apart from the diagonal."""
    if free is None:
        return matrix
    identity = xp.eye(len(matrix), dtype=bool)
    return xp.where(free & free[:, None], matrix, xp.where(identity, xp.abs(matrix), 0))
