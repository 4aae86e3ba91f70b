"""Draw values for a parameter of which nothing is known, from the scales of the data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.numerics import linalg, vector
from jaxqn.problems.box import Box
from jaxqn.tracing.partition import is_array

_MOST_PREDICTORS = 16
_NEGATIVE_SHARE = 0.2  # most models are written so that their parameters are positive
_BEYOND_THE_DATA = 10  # a scale may exceed the data's by this factor, as an activation energy does


class DataScales(NamedTuple):
    """The first three hold an entry for each predictor."""

    lowest: Array
    span: Array
    finest: Array  # the least positive magnitude, or the mean spacing if that is less
    points: Array
    y: Array


def scales_of(x: Any, y: Array, dtype: Any) -> DataScales:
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
    """Return values shaped as `x0`, whose last axis runs over the parameters."""
    role, predictor, sign, u, v = (vector.uniform(5 * seed + k, like) for k in range(5))
    chosen = (predictor * len(scales.span)).astype(jnp.int32)
    lowest, span, finest = (values[chosen] for values in scales[:3])
    longest = _BEYOND_THE_DATA * jnp.maximum(span, abs(lowest))
    length = jnp.exp(u * jnp.log(finest / 2) + (1 - u) * jnp.log(longest))
    plain = 10 ** (2 * v - 1)
    # The shares follow how often each role occurs, and how narrow its target is.
    roles = [
        (0.25, lowest + u * span),  # a position
        (0.17, length),  # a width or a lifetime
        (0.17, 1 / length),  # a rate
        (0.10, u * jnp.pi * scales.points / span),  # a frequency, up to Nyquist's
        (0.15, plain),  # an exponent or a phase
        (0.05, scales.y * plain),  # a level
        (0.05, length ** jnp.where(v < 0.5, 2, -2)),  # a variance or its inverse
        (0.06, (scales.y * length ** jnp.round(2 * v - 1)) ** jnp.where(u * 1e3 % 1 < 0.5, 1, -1)),
    ]
    value, taken = roles[0][1], roles[0][0]
    signs = jnp.where(sign < _NEGATIVE_SHARE, -1, 1).astype(like.dtype)
    for share, of_role in roles[1:]:
        value, taken = jnp.where(role >= taken, signs * of_role, value), taken + share
    return _into_box(value, u, box) if box.bounded else value


def _into_box(value: Array, fraction: Array, box: Box) -> Array:
    def is_inside(v: Array) -> Array:
        return (box.lower <= v) & (v <= box.upper)

    between = box.lower + fraction * (box.upper - box.lower)
    beside = jnp.where(jnp.isfinite(box.lower), box.lower + abs(value), box.upper - abs(value))
    moved = jnp.where(is_inside(-value), -value, jnp.where(jnp.isfinite(between), between, beside))
    return jnp.where(is_inside(value), value, moved)
