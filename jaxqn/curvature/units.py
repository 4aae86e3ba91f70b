"""Guess the units of the variables, before anything is known of the curvature."""

import math

from jax import Array

from jaxqn.numerics.arrays import xp

# A smaller difference between units costs a secant method few steps, and is often mere chance.
_EVIDENT = math.log(10)
# Among many variables a few agree by chance, but they explain little of the spread in size. In a
# cluster of 38 atoms they explain under a tenth, and taking them for units moves its centre.
_SHARE_OF_THE_SPREAD = 0.2


def evident_units(x: Array, grad: Array) -> Array:
    """Return 1 for each variable, unless its size and its slope agree that it is in other units.

    Either alone can be small by chance. But a change of unit multiplies one and divides the other.
    """
    is_known = (x != 0) & (grad != 0)
    logs = xp.log(xp.where(is_known, xp.abs(xp.stack([x, 1 / grad])), 1))
    count = xp.maximum(xp.sum(is_known, dtype=x.dtype), 1)
    by_size, by_slope = logs - xp.sum(logs, axis=1)[:, None] / count
    agreed = xp.clip(by_size, xp.minimum(by_slope, 0), xp.maximum(by_slope, 0))
    agreed = xp.where(is_known & (xp.abs(agreed) > _EVIDENT), agreed, 0)
    spread = xp.sum(xp.where(is_known, by_size, 0) ** 2)
    return xp.exp(xp.where(xp.sum(agreed**2) > _SHARE_OF_THE_SPREAD * spread, agreed, 0))
