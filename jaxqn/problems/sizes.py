"""Measure how much f and each constraint change around a point, without any derivative.

The functions are sampled along a few random directions. Distant samples give their typical change.
Very close samples give their rounding error, because the second difference
c(x + 2d) − 2c(x + d) + c(x) consists of nothing else when d is tiny.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics import linalg, loops, rows, vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems.lagrangian import AugmentedLagrangian
from jaxqn.problems.perturbations import nudges
from jaxqn.problems.problem import Problem

# Several random directions are needed, because a single one could be tangent to a constraint.
_DIRECTIONS = 3
# The samples are x itself, one point along the step, and three points in each random direction.
SAMPLES = 2 + 3 * _DIRECTIONS
# The distant samples move each variable by this fraction of its scale. That is near enough to give
# a slope, yet far enough to show the curvature where the slope is zero.
_FAR = 1 / 64
# The close samples make a relative move of eps to this power. Such a move is far above the rounding
# error, and its square is below it.
_NEAR_DIGITS = 0.6
# An entry of x0 counts as zero if it is below eps to this power, relative to the largest entry.
# It is then only the rounding error that an earlier solve has left in place of a zero.
_RESIDUE_DIGITS = 0.75
# A constraint's rounding error is taken to be this many ulps (units in the last place) of its
# terms. Newton's method gets this close on nearly all of the CUTEst problems.
_ULPS = 2


class Sizes(NamedTuple):
    """The sizes measured at one point. Each field has an entry for f and one for each constraint.

    The field names are a stored format.
    """

    values: Array
    typical: Array  # This is the change when each variable moves by its own scale.
    rounding: Array  # The last digit of x and the function's own noise can change a value so much.
    # This is `rounding` with room for the errors that reach x through the other constraints.
    wide_rounding: Array


def starting_scales(x0: Array, eps: float) -> Array:
    """Return the scale that the starting point suggests for each variable.

    The scale is |x0|, and a variable that starts at zero gets the largest scale of the others. No
    scale exceeds 1, so that a huge start cannot loosen a test.
    """
    start = xp.abs(x0)
    is_zero = start <= eps**_RESIDUE_DIGITS * xp.max(start)
    return xp.minimum(xp.where(is_zero, linalg.positive_or(xp.max(start), 1), start), 1)


def scales(problem: Problem, x: Array) -> Array:
    """Return the scale of each variable at x. One that is near zero keeps that of its start."""
    return xp.maximum(xp.abs(x), starting_scales(problem.x0, problem.eps))


def measure(problem: AugmentedLagrangian, x: Array, step: Array) -> tuple[Sizes, Array]:
    """Return the sizes at x, and the first-order change in each value over `step`."""
    box, eps, scale = problem.box, problem.eps, scales(problem, x)
    near = eps**_NEAR_DIGITS
    difference_length = linalg.positive_or(eps**0.5 / xp.max(xp.abs(step) / scale), 0)
    scale = xp.minimum(scale, box.upper - box.lower) if box.bounded else scale
    close = near * nudges(x, eps * scale, _DIRECTIONS)
    far = _FAR * nudges(0 * x, scale, _DIRECTIONS)
    if box.bounded:
        leaves_box = (x + far < box.lower) | (x + far > box.upper)
        close, far = xp.where(leaves_box, -close, close), xp.where(leaves_box, -far, far)
    offsets = xp.concatenate([0 * x[None], difference_length * step[None], close, 2 * close, far])

    def sample(k: Array, table: Array) -> Array:
        return rows.write(table, k, problem.plain_values(box.project(x + vector.at(offsets, k))))

    table = loops.repeat(SAMPLES, sample, rows.zeros(SAMPLES, problem.zero_values()))
    values, changes = table[0], vector.finite_or_zero(table[1:] - table[0])
    once, twice, far = changes[1:].reshape(3, _DIRECTIONS, -1)
    terms = xp.max(xp.abs(once), axis=0) / near + xp.abs(values)
    rounding = _ULPS * (eps * terms + xp.max(xp.abs(twice - 2 * once), axis=0))
    typical = linalg.norm(far) / (_FAR * _DIRECTIONS**0.5)
    wide_rounding = rounding + eps**problem.sure_digits * (terms + typical)
    typical = linalg.positive_or(typical, linalg.positive_or(xp.abs(values), 1))
    change_over_step = changes[0] / linalg.positive_or(difference_length, 1)
    return Sizes(values, typical, rounding, wide_rounding), change_over_step
