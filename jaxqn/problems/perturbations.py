"""Random moves of x, from which a function's values show its rounding."""

from jax import Array

from jaxqn.numerics import rows, vector
from jaxqn.numerics.arrays import xp


def nudges(x: Array, least: Array, count: int) -> Array:
    """Return rows of random sign, each entry about as large as its variable or as `least`."""
    return xp.maximum(xp.abs(x), least) * vector.random_entries(0, rows.zeros(count, x))
