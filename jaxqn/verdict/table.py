"""A table of the values of f along one ray from x, and the rules that judge it.

A ray is the set of points x + t·d for one direction d and lengths t > 0. Every function here is
pure: it reads a table and evaluates nothing.

Several rules take a `linear_decrease`. That is |gᵀd|, the decrease in f that the slope alone
predicts at t = 1, or 0 if f is not expected to decrease.
"""

import math
from typing import Any, NamedTuple

from jax import Array

from jaxqn.numerics.arrays import xp

# Shortening a step fourfold 64 times takes it past the square of float64's precision.
MOST_ENTRIES = 64
# A step is too long if the slope predicted a decrease of this many times the noise, and f did not
# decrease. Two shorter steps then remain at which a decrease would still show.
_MISSED_DECREASE = 16
# A smooth f rises with the square of a short step, and f at a kink rises in proportion to it. The
# ratio of two rises must match such a power to this tolerance. One match can be chance, or the turn
# between two smooth parts, so a kink needs three, which span a factor of 64 in length.
_RATIO_TOLERANCE = 1 / 8
# Curvature cannot explain a rise of this many times the predicted decrease, right beside a point at
# which f has not risen at all.
_JUMP_OVER_PREDICTION = 1e4
# A quadratic model is confirmed if f rises to within this factor of its prediction.
_AGREEMENT = 2


class RayTable(NamedTuple):
    """The samples of f along a ray, in the order of their evaluation. Unused entries are zero."""

    lengths: Array  # These are the lengths t of the steps from x.
    changes: Array  # Each is f(x + t·d) − f(x), or infinity where f is not finite.
    noises: Array  # Each is the largest change in f at that length that rounding could explain.

    @staticmethod
    def empty(dtype: Any) -> "RayTable":
        zeros = xp.zeros(MOST_ENTRIES, dtype)
        return RayTable(zeros, zeros, zeros)


class RayBracket(NamedTuple):
    """How far f decreases along a ray, and between which lengths it begins to rise."""

    lowest: Array  # This is the length at which f has most surely decreased, or 0 if it has not.
    lowest_change: Array  # This is the change in f at the length `lowest`, or 0.
    near: Array  # This is the longest length up to which f has not risen, or 0.
    far: Array  # This is the next length after `near`, at which f has risen, or infinity.


def bracket(table: RayTable, linear_decrease: Any = 0) -> RayBracket:
    """Find the lowest entry, and bracket the place beyond it where f rises from that value."""
    lengths, changes, noises = table
    sure = xp.where(changes < -noises, changes + noises, 0)
    least = xp.min(sure)
    lowest = xp.where(least < 0, xp.min(xp.where(sure == least, lengths, xp.inf)), 0)
    lowest_change = xp.min(xp.where(lengths == lowest, changes, 0))
    is_too_long = (changes > lowest_change + noises) | (
        linear_decrease * lengths > _MISSED_DECREASE * noises
    )
    far = xp.min(xp.where(is_too_long & (lengths > lowest), lengths, xp.inf))
    return RayBracket(lowest, lowest_change, xp.max(xp.where(lengths < far, lengths, 0)), far)


def rise(table: RayTable) -> Array:
    """Return the largest rise beyond the noise, or 0. An overflow or a NaN is no evidence."""
    has_risen = (table.changes > table.noises) & xp.isfinite(table.changes)
    return xp.max(xp.where(has_risen, table.changes, 0))


def largest_change(table: RayTable, longest: Any = math.inf) -> Array:
    """Return the largest finite change in f over steps no longer than `longest`."""
    counts = (table.lengths <= longest) & xp.isfinite(table.changes)
    return xp.max(xp.where(counts, xp.abs(table.changes), 0))


def rises_as_predicted(change: Array, predicted: Array) -> Array:
    """Tell whether a change in f is within a factor of two of the predicted rise."""
    return (change >= predicted / _AGREEMENT) & (change <= predicted * _AGREEMENT)


def _rises_as_power(table: RayTable, power: int) -> Array:
    """Flag the pairs of neighbouring entries between which f follows this power of the length."""
    lengths, changes, noises = table
    ratios = changes[:-1] / changes[1:] / (lengths[:-1] / lengths[1:]) ** power
    return (changes[1:] > noises[1:]) & (xp.abs(ratios - 1) < _RATIO_TOLERANCE)


def shows_a_kink(table: RayTable) -> Array:
    """Tell whether f rises in proportion to ever shorter steps, as at a kink.

    A linear rise that turns quadratic closer to x is no kink, but the far side of a smooth valley.
    """
    linear, quadratic = (_rises_as_power(table, power) for power in (1, 2))
    position = xp.arange(len(linear))
    last_linear = xp.max(xp.where(linear[2:] & linear[1:-1] & linear[:-2], position[2:], -1))
    return last_linear > xp.max(xp.where(quadratic, position, -1))


def shows_a_jump(
    table: RayTable, linear_decrease: Array, large: Array, least_decrease: Array
) -> Array:
    """Tell whether, among ever shorter steps, f drops from a `large` rise to none at all.

    A rise does not count at a step whose predicted decrease is below `least_decrease`. That may be
    a long step along an axis of weak curvature, which rises by curvature alone.
    """
    predicted = linear_decrease * table.lengths
    is_high = table.changes[:-1] > xp.maximum(large, _JUMP_OVER_PREDICTION * predicted[1:])
    is_back = (table.lengths[1:] > 0) & (table.changes[1:] <= table.noises[1:])
    return xp.any(is_high & is_back & (predicted[:-1] > least_decrease))
