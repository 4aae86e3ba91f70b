"""The noise test: is the decrease that Newton's step predicts below the function's own noise?

The noise is estimated from a table of f at equally spaced points, after Moré and Wild. High
differences of a smooth function vanish or keep one sign, whereas those of noise grow and alternate.
Noise with a standard deviation of σ gives k-th differences of size

    σ √((2k)! / (k!)²).
"""

import math
from typing import NamedTuple

from jax import Array

from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import LazyPoint, Point, Problem
from jaxqn.verdict.full.trials import Proposal, Test

# Sixteen points give eleven fifth differences. One kink or jump affects at most five of them, and
# so does not distort their median.
_POINTS, _ORDER = 16, 5
# The first table's spacing is a quarter of Newton's step, and each further one is four times as
# wide. An adaptive integrator is smooth between its changes of step size, which only the wider
# tables reach. Of 40 fits through such an integrator, six tables leave eight unexplained, and ten
# tables leave one.
_FIRST_SPACING, _GROWTH, _TABLES = 0.25, 4, 10
# The differences must change sign this often. Noise gives about eight changes, and one kink or pole
# at most five.
_SIGN_CHANGES = 6
# Noise explains a decrease of this many standard deviations, since the least of many noisy values
# lies several deviations below the mean.
DEVIATIONS = 8
# Over a wide table, f rises like a quadratic. An estimate of more than this share of that rise
# measures the shape of f, and not its noise.
_LARGEST_SHARE_OF_A_WIDE_TABLE = 0.01
LARGEST_SHARE_OF_F = 0.01


class NoiseSamples(NamedTuple):
    """The state of the noise test."""

    values: Array  # These are the changes in f at the points of the present table.
    trials: Array
    level: Array  # This is the level of noise if it explains the decrement, and otherwise 0.
    is_due: Array


def _median(values: Array) -> Array:
    """Return the median by comparing all pairs, which unlike a sort can share a kernel."""
    is_in_upper_half = xp.sum(values[None] <= values[:, None], axis=1) > len(values) // 2
    return xp.min(xp.where(is_in_upper_half, values, xp.inf))


def _level(
    values: Array, spacing: Array, decrement: Array, problem: Problem, point: Point
) -> Array:
    """Return the noise that a full table shows if it explains the decrement, and otherwise 0."""
    differences = xp.diff(values, _ORDER)
    level = _median(xp.abs(differences)) / math.sqrt(math.comb(2 * _ORDER, _ORDER))
    alternates = xp.sum(xp.sign(differences[1:]) * xp.sign(differences[:-1]) < 0) >= _SIGN_CHANGES
    is_slight = (spacing < 1) | (level <= _LARGEST_SHARE_OF_A_WIDE_TABLE * xp.max(values))
    # Far out, f may be so large that its mere rounding would explain anything.
    is_slight &= (spacing < 1) | (level > problem.noise(xp.max(values)))
    # Noise is a small error in f. Anything far larger than both f and the predicted decrease is a
    # pole or an overflow.
    is_slight &= level <= xp.maximum(
        LARGEST_SHARE_OF_F * xp.abs(point.value), DEVIATIONS * decrement
    )
    explains = alternates & is_slight & (DEVIATIONS * level >= decrement) & xp.isfinite(level)
    return xp.where(explains, level, 0)


def tabulate(problem: Problem, point: Point, step: Vector, decrement: Array, reach: Array) -> Test:
    """Return the noise test along `step`. No table spans more than `reach` times that step."""
    widest = reach / _POINTS

    def propose(table: NoiseSamples, is_turn: Array) -> Proposal:
        number, k = divmod(table.trials, xp.int32(_POINTS))
        spacing = xp.minimum(_FIRST_SPACING * _GROWTH ** number.astype(decrement.dtype), widest)

        def update(evaluated: LazyPoint) -> NoiseSamples:
            values = xp.where(xp.arange(_POINTS) == k, evaluated.value - point.value, table.values)
            is_full = k == _POINTS - 1
            level = xp.where(is_full, _level(values, spacing, decrement, problem, point), 0)
            is_last = is_full & ((number == _TABLES - 1) | (spacing == widest))
            return NoiseSamples(values, table.trials + 1, level, (level == 0) & ~is_last)

        # The table leaves out x itself, where a kink would pass for noise.
        return problem.move(point.x, spacing * (k + 1).astype(spacing.dtype), step), update

    values, zero = xp.zeros(_POINTS, decrement.dtype), xp.zeros_like(decrement)
    return Test(NoiseSamples(values, xp.int32(0), zero, xp.array(True)), propose)
