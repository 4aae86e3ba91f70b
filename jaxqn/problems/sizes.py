"""Measure, by values alone, how much f and each constraint change around a point."""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics import linalg, loops, rows, vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems.lagrangian import AugmentedLagrangian
from jaxqn.problems.perturbations import nudges
from jaxqn.problems.problem import Problem

_DIRECTIONS = 3  # random ones; one alone could run along a constraint
SAMPLES = 2 + 3 * _DIRECTIONS
# Of each variable's scale: near enough to give a slope, yet far enough to see curvature if none.
_FAR = 1 / 64
# A relative move of this power of eps is far above rounding, and its square is below.
_NEAR_DIGITS = 0.6
# A start below this power of eps, beside the largest, is what an earlier solve has left of a zero.
_RESIDUE_DIGITS = 0.75
_ULPS = 2  # of a constraint's terms; Newton's method gets this close on nearly all of CUTEst


class Sizes(NamedTuple):
    """Each has an entry for f and then for each constraint. The field names are a stored format."""

    values: Array
    typical: Array  # the change when each variable moves by its own scale
    rounding: Array  # what x's last digit and the function's own noise can change
    wide_rounding: (
        Array  # the same, with room for the rounding that reaches x through other constraints
    )


def of_a_start(x0: Array, eps: float) -> Array:
    """Return each variable's scale: a zero gets that of the others.

    It is at most 1, so that a wild start cannot loosen a test.
    """
    start = xp.abs(x0)
    is_zero = start <= eps**_RESIDUE_DIGITS * xp.max(start)
    return xp.minimum(xp.where(is_zero, linalg.positive_or(xp.max(start), 1), start), 1)


def scales(problem: Problem, x: Array) -> Array:
    """A variable near zero keeps the scale of its start."""
    return xp.maximum(xp.abs(x), of_a_start(problem.x0, problem.eps))


def measure(problem: AugmentedLagrangian, x: Array, step: Array) -> tuple[Sizes, Array]:
    """Return the sizes, and the change in each value over `step`, to first order."""
    box, eps, scale = problem.box, problem.eps, scales(problem, x)
    near = eps**_NEAR_DIGITS
    stretch = linalg.positive_or(eps**0.5 / xp.max(xp.abs(step) / scale), 0)
    scale = xp.minimum(scale, box.upper - box.lower) if box.bounded else scale
    close, far = (
        near * nudges(x, eps * scale, _DIRECTIONS),
        _FAR * nudges(0 * x, scale, _DIRECTIONS),
    )
    if box.bounded:
        leaves = (x + far < box.lower) | (x + far > box.upper)
        close, far = xp.where(leaves, -close, close), xp.where(leaves, -far, far)
    offsets = xp.concatenate([0 * x[None], stretch * step[None], close, 2 * close, far])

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
    return Sizes(values, typical, rounding, wide_rounding), changes[0] / linalg.positive_or(
        stretch, 1
    )
