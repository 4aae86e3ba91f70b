"""The values of f along one ray from x, and the rules that judge them.

Every function here is pure: it reads a table and evaluates nothing.
"""

import math
from typing import Any, NamedTuple

from jax import Array

from jaxqn.numerics.arrays import xp

# Shortening a step fourfold 64 times takes it past the square of float64's precision.
MOST_ENTRIES = 64
# A step is too long if the slope promised this many times the noise and f did not fall. Then two
# shorter steps remain at which a fall would still show.
_BROKEN_PROMISE = 16
# A smooth f rises with the square of a short step, and f at a kink rises in proportion to it. One
# such ratio can be chance, or the turn between two smooth parts; three span a factor of 64.
_RATIO_TOLERANCE = 1 / 8
# A rise this many times the promised fall, right beside a point with no rise, is not curvature.
_JUMP_OVER_PROMISE = 1e4
# A quadratic model is confirmed if f rises to within this factor of its prediction.
_AGREEMENT = 2


class RayTable(NamedTuple):
    """The entries are in the order in which they were evaluated. Unused ones are zeros."""

    lengths: Array  # of the step from x
    changes: Array  # f there minus f at x, or infinity where f is not finite
    noises: Array  # the largest change there that rounding could explain

    @staticmethod
    def empty(dtype: Any) -> "RayTable":
        zeros = xp.zeros(MOST_ENTRIES, dtype)
        return RayTable(zeros, zeros, zeros)


class RayBracket(NamedTuple):
    """How far f falls along a ray, and where it begins to rise."""

    lowest: Array  # the length at which f has most surely fallen, or 0
    fall: Array  # the change in f there, or 0
    near: Array  # the longest length up to which f has not risen, or 0
    far: Array  # the next length, at which it has, or infinity


def bracket(table: RayTable, promise: Any = 0) -> RayBracket:
    """Count a rise from the lowest value. `promise` is the predicted fall at a length of 1."""
    lengths, changes, noises = table
    sure = xp.where(changes < -noises, changes + noises, 0)
    least = xp.min(sure)
    lowest = xp.where(least < 0, xp.min(xp.where(sure == least, lengths, xp.inf)), 0)
    fall = xp.min(xp.where(lengths == lowest, changes, 0))
    is_too_long = (changes > fall + noises) | (promise * lengths > _BROKEN_PROMISE * noises)
    far = xp.min(xp.where(is_too_long & (lengths > lowest), lengths, xp.inf))
    return RayBracket(lowest, fall, xp.max(xp.where(lengths < far, lengths, 0)), far)


def rise(table: RayTable) -> Array:
    """Return the largest rise beyond the noise, or 0. An overflow or a NaN is no evidence."""
    has_risen = (table.changes > table.noises) & xp.isfinite(table.changes)
    return xp.max(xp.where(has_risen, table.changes, 0))


def largest_change(table: RayTable, longest: Any = math.inf) -> Array:
    """Return the largest finite change in f over steps no longer than `longest`."""
    counts = (table.lengths <= longest) & xp.isfinite(table.changes)
    return xp.max(xp.where(counts, xp.abs(table.changes), 0))


def rises_as_predicted(change: Array, predicted: Array) -> Array:
    return (change >= predicted / _AGREEMENT) & (change <= predicted * _AGREEMENT)


def _rises_as_power(table: RayTable, power: int) -> Array:
    """Flag the pairs of neighbouring entries between which f follows this power of the length."""
    lengths, changes, noises = table
    ratios = changes[:-1] / changes[1:] / (lengths[:-1] / lengths[1:]) ** power
    return (changes[1:] > noises[1:]) & (xp.abs(ratios - 1) < _RATIO_TOLERANCE)


def shows_a_kink(table: RayTable) -> Array:
    """Tell whether f rises in proportion to ever shorter steps, as at a kink.

    A linear rise that turns quadratic closer in was only the far side of a smooth valley.
    """
    linear, quadratic = (_rises_as_power(table, power) for power in (1, 2))
    position = xp.arange(len(linear))
    last_linear = xp.max(xp.where(linear[2:] & linear[1:-1] & linear[:-2], position[2:], -1))
    return last_linear > xp.max(xp.where(quadratic, position, -1))


def shows_a_jump(table: RayTable, promise: Array, large: Array, least_promise: Array) -> Array:
    """Tell whether, among ever shorter steps, f drops from a `large` rise to none at all.

    That does not count at a step whose promised fall is below `least_promise`. It may be a long
    one along a weak axis, which rises by mere curvature.
    """
    promised = promise * table.lengths
    is_high = table.changes[:-1] > xp.maximum(large, _JUMP_OVER_PROMISE * promised[1:])
    is_back = (table.lengths[1:] > 0) & (table.changes[1:] <= table.noises[1:])
    return xp.any(is_high & is_back & (promised[:-1] > least_promise))
