"""Guess the units of the variables, before anything is known of the curvature.

A change of unit multiplies a variable by some factor, and divides its slope by the same factor. So
a variable that is unusually large and has an unusually small slope is probably in other units.
"""

import math

from jax import Array

from jaxqn.numerics.arrays import xp

# Units that differ by less than a factor of 10 are ignored. Such a difference costs a quasi-Newton
# method few steps, and is often mere chance.
_LEAST_LOG_RATIO = math.log(10)
# The guessed units must explain this share of the variance of log |x|. Among many variables, the
# size and slope of a few agree by chance, but those explain little. In a cluster of 38 atoms they
# explain under a tenth, and taking them for units moves the cluster's centre.
_SHARE_OF_THE_SPREAD = 0.2


def evident_units(x: Array, grad: Array) -> Array:
    """Return a unit for each variable: 1, unless its size and its slope agree on another.

    Either alone can be small by chance, so the unit is only the factor that both of them show.
    """
    is_known = (x != 0) & (grad != 0)
    logs = xp.log(xp.where(is_known, xp.abs(xp.stack([x, 1 / grad])), 1))
    count = xp.maximum(xp.sum(is_known, dtype=x.dtype), 1)
    by_size, by_slope = logs - xp.sum(logs, axis=1)[:, None] / count
    agreed = xp.clip(by_size, xp.minimum(by_slope, 0), xp.maximum(by_slope, 0))
    agreed = xp.where(is_known & (xp.abs(agreed) > _LEAST_LOG_RATIO), agreed, 0)
    spread = xp.sum(xp.where(is_known, by_size, 0) ** 2)
    return xp.exp(xp.where(xp.sum(agreed**2) > _SHARE_OF_THE_SPREAD * spread, agreed, 0))
