"""Draw random values for a parameter of which nothing is known, from the scales of the data.

A parameter usually has one of a few roles, such as a position, a width, a rate or a frequency. For
each role, the range and spacing of the data suggest a range of values. A draw picks a role and a
predictor (an independent variable) at random, and then a value in that range.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.numerics import linalg, vector
from jaxqn.problems.box import Box
from jaxqn.tracing.partition import is_array

_MOST_PREDICTORS = 16
# Most models are written so that their parameters are positive, so only this share of the draws is
# negated.
_NEGATIVE_SHARE = 0.2
# A parameter's scale may exceed that of the data by this factor, as an activation energy does.
_BEYOND_THE_DATA = 10


class DataScales(NamedTuple):
    """The scales of the data. The first three fields hold an entry for each predictor."""

    lowest: Array  # This is the least value.
    span: Array  # This is the greatest value minus the least.
    finest: Array  # This is the least positive magnitude, or the mean spacing if that is less.
    points: Array  # This is the number of points.
    y: Array  # This is the largest magnitude in y.


def scales_of(x: Any, y: Array, dtype: Any) -> DataScales:
    """Measure the data. In a narrow 2-D array, the predictors run along the shorter axis."""
    predictors = []
    for leaf in jax.tree.leaves(x):
        if is_array(leaf) and leaf.size and jnp.issubdtype(leaf.dtype, jnp.number):
            values = jnp.real(leaf).astype(dtype)
            is_table = values.ndim == 2 and min(values.shape) <= _MOST_PREDICTORS
            table = (values if len(values) < values.shape[1] else values.T) if is_table else None
            predictors += [values.ravel()] if table is None else list(table)
    predictors = predictors[:_MOST_PREDICTORS] or [jnp.ones(1, dtype)]
    lowest, highest, least = (
        jnp.stack([measure(p) for p in predictors])
        for measure in (jnp.min, jnp.max, lambda p: jnp.min(jnp.where(p == 0, jnp.inf, abs(p))))
    )
    span = linalg.positive_or(highest - lowest, linalg.positive_or(abs(highest), 1))
    size = linalg.positive_or(jnp.max(jnp.abs(y)), 1).astype(dtype)
    return DataScales(
        lowest, span, jnp.minimum(least, span / y.size), jnp.array(y.size, dtype), size
    )


def draw(seed: Array, like: Array, scales: DataScales, box: Box) -> Array:
    """Return random values in the shape of `like`, whose last axis runs over the parameters."""
    role, predictor, sign, u, v = (vector.uniform(5 * seed + k, like) for k in range(5))
    chosen = (predictor * len(scales.span)).astype(jnp.int32)
    lowest, span, finest = (values[chosen] for values in scales[:3])
    longest = _BEYOND_THE_DATA * jnp.maximum(span, abs(lowest))
    # The length is log-uniform between the finest and the longest scale of the predictor.
    length = jnp.exp(u * jnp.log(finest / 2) + (1 - u) * jnp.log(longest))
    near_one = 10 ** (2 * v - 1)
    # Each row gives the probability of a role and a value for it. A role gets a larger share if it
    # occurs often, or if only a narrow range of its values leads to the fit.
    roles = [
        (0.25, lowest + u * span),  # This is a position.
        (0.17, length),  # This is a width or a lifetime.
        (0.17, 1 / length),  # This is a rate.
        (0.10, u * jnp.pi * scales.points / span),  # This is a frequency, up to Nyquist's.
        (0.15, near_one),  # This is an exponent or a phase angle.
        (0.05, scales.y * near_one),  # This is a level, in the units of y.
        (0.05, length ** jnp.where(v < 0.5, 2, -2)),  # This is a variance or its inverse.
        # This is a slope, a level or an area under the curve, or the inverse of one.
        (0.06, (scales.y * length ** jnp.round(2 * v - 1)) ** jnp.where(u * 1e3 % 1 < 0.5, 1, -1)),
    ]
    value, cumulative_share = roles[0][1], roles[0][0]
    signs = jnp.where(sign < _NEGATIVE_SHARE, -1, 1).astype(like.dtype)
    for share, candidate in roles[1:]:
        value = jnp.where(role >= cumulative_share, signs * candidate, value)
        cumulative_share += share
    return _into_box(value, u, box) if box.bounded else value


def _into_box(value: Array, fraction: Array, box: Box) -> Array:
    """Move the values that lie outside the bounds to a point inside.

    The first choice is −value. The second lies this `fraction` of the way between two finite
    bounds, and the last lies |value| away from the only finite bound.
    """

    def is_inside(v: Array) -> Array:
        return (box.lower <= v) & (v <= box.upper)

    between = box.lower + fraction * (box.upper - box.lower)
    beside = jnp.where(jnp.isfinite(box.lower), box.lower + abs(value), box.upper - abs(value))
    moved = jnp.where(is_inside(-value), -value, jnp.where(jnp.isfinite(between), between, beside))
    return jnp.where(is_inside(value), value, moved)
