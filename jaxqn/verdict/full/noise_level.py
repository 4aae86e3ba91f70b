"""The noise test: is the fall that Newton's step promises smaller than the function's own noise?

The noise comes from a difference table, after Moré and Wild. High differences of
a smooth function vanish or keep one sign; those of noise grow and alternate.
"""

import math
from typing import NamedTuple

from jax import Array

from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import LazyPoint, Point, Problem
from jaxqn.verdict.full.trials import Proposal, Test

# One kink or jump spoils at most five of the eleven differences, and so leaves their median.
_POINTS, _ORDER = 16, 5
# Spacings run from this share of the Newton step, growing fourfold. An adaptive integrator is
# smooth between its changes of step, which only the wider ones reach. Of 40 fits through such an
# integrator, six tables leave eight unexplained, and ten tables leave one.
_FIRST_SPACING, _GROWTH, _TABLES = 0.25, 4, 10
_SIGN_CHANGES = 6  # noise gives about eight, and one kink or pole at most five
DEVIATIONS = 8  # the least of many noisy values lies several deviations below the mean
# Over a wide table f is a bowl. If the noise is more than this share of it, it is f's own shape.
_LARGEST_SHARE_OF_A_WIDE_TABLE = 0.01
LARGEST_SHARE_OF_F = 0.01


class NoiseSamples(NamedTuple):
    values: Array  # the changes in f
    trials: Array
    level: Array  # of noise that explains the decrement, or 0
    is_due: Array


def _median(values: Array) -> Array:
    """Unlike a sort, this can share a kernel."""
    is_in_upper_half = xp.sum(values[None] <= values[:, None], axis=1) > len(values) // 2
    return xp.min(xp.where(is_in_upper_half, values, xp.inf))


def _level(
    values: Array, spacing: Array, decrement: Array, problem: Problem, point: Point
) -> Array:
    differences = xp.diff(values, _ORDER)
    level = _median(xp.abs(differences)) / math.sqrt(math.comb(2 * _ORDER, _ORDER))
    alternates = xp.sum(xp.sign(differences[1:]) * xp.sign(differences[:-1]) < 0) >= _SIGN_CHANGES
    is_slight = (spacing < 1) | (level <= _LARGEST_SHARE_OF_A_WIDE_TABLE * xp.max(values))
    # Far out, f may be so large that its mere rounding would explain anything.
    is_slight &= (spacing < 1) | (level > problem.noise(xp.max(values)))
    # Noise is a blur on f. What dwarfs both f and the step's promise is a pole or an overflow.
    is_slight &= level <= xp.maximum(
        LARGEST_SHARE_OF_F * xp.abs(point.value), DEVIATIONS * decrement
    )
    explains = alternates & is_slight & (DEVIATIONS * level >= decrement) & xp.isfinite(level)
    return xp.where(explains, level, 0)


def tabulate(problem: Problem, point: Point, step: Vector, decrement: Array, reach: Array) -> Test:
    """No table spans more than `reach` times the step."""
    widest = reach / _POINTS

    def propose(table: NoiseSamples, is_turn: Array) -> Proposal:
        number, k = divmod(table.trials, xp.int32(_POINTS))
        spacing = xp.minimum(_FIRST_SPACING * _GROWTH ** number.astype(decrement.dtype), widest)

        def update(seen: LazyPoint) -> NoiseSamples:
            values = xp.where(xp.arange(_POINTS) == k, seen.value - point.value, table.values)
            is_full = k == _POINTS - 1
            level = xp.where(is_full, _level(values, spacing, decrement, problem, point), 0)
            is_last = is_full & ((number == _TABLES - 1) | (spacing == widest))
            return NoiseSamples(values, table.trials + 1, level, (level == 0) & ~is_last)

        # The table leaves out x itself, where a kink would pass for noise.
        return problem.move(point.x, spacing * (k + 1).astype(spacing.dtype), step), update

    values, zero = xp.zeros(_POINTS, decrement.dtype), xp.zeros_like(decrement)
    return Test(NoiseSamples(values, xp.int32(0), zero, xp.array(True)), propose)
