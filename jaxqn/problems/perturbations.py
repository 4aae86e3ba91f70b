"""Random perturbations of x, at which a function is evaluated to estimate its rounding error."""

from jax import Array

from jaxqn.numerics import rows, vector
from jaxqn.numerics.arrays import xp


def nudges(x: Array, least: Array, count: int) -> Array:
    """Return `count` random perturbations of x as rows.

    Each entry has a random sign, and is about as large as its variable or as `least`, whichever is
    the larger.
    """
    return xp.maximum(xp.abs(x), least) * vector.random_entries(0, rows.zeros(count, x))
