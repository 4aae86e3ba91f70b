"""Fill the table of one ray, by sampling f along it until the place where f rises is bracketed."""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.lagrangian import AugmentedLagrangian
from jaxqn.verdict import table as tables
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.table import RayBracket, RayTable

_SUFFICIENT_DECREASE = 1e-4  # This is the usual constant of the Armijo condition.
# Far from x, terms that cancel can have a rounding error of any size. But that error differs from
# one float to the next, and a true decrease does not. So a decrease is evaluated twice more, at
# lengths that differ in their last quarter of digits, and eight times the difference counts as its
# noise. Rounding error passes this test about once in 400 times.
_REPEATS, _REPEAT_DIGITS, _NOISE_OVER_DIFFERENCE = 2, 0.75, 8


class LengthGrid(NamedTuple):
    """Which lengths to try along a ray."""

    first: Array  # This length is tried first. It is 0 for a ray that is not needed.
    shortest: Array
    longest: Array
    stride: Array  # This is the least ratio of one length to the next.
    resolution: Array  # If f has not decreased, the bracket is narrowed to this ratio.


class Ray(NamedTuple):
    """A direction from x, with the lengths to try and the changes in f to expect along it."""

    direction: Vector
    grid: LengthGrid
    # If true, the length t stands for the distance t / (1 + t), so that the ray approaches x +
    # `direction` and never passes it.
    is_asymptotic: Array
    # This is the decrease predicted for each unit of length, or 0 unless f is expected to decrease.
    linear_decrease: Array
    noise: Array  # This is the noise in f, as measured at x.
    # This is the rounding error of f's terms at a length of 1. It grows with the square of the
    # length.
    far_noise: Array

    def distance(self, length: Array) -> Array:
        return xp.where(self.is_asymptotic, length / (1 + length), length)


class RaySamples(NamedTuple):
    """What the evaluations along one ray have shown."""

    table: RayTable
    bracket: RayBracket
    is_clipped: Array  # Some trial point was projected onto the bounds.
    minus_infinity_at: Array  # This is the least distance at which f was −∞, or infinity.
    evaluations: Array

    @staticmethod
    def not_taken(like: Array) -> "RaySamples":
        zero = xp.zeros_like(like)
        bracket = RayBracket(zero, zero, zero, zero + xp.inf)
        return RaySamples(
            RayTable.empty(like.dtype), bracket, xp.array(False), bracket.far, xp.int32(0)
        )


def next_length(bracket: RayBracket, grid: LengthGrid, is_asymptotic: Array) -> Array:
    """Return the next length to try, or 0 when the ray is done.

    The lengths grow until f rises, or shrink until it does not, and then bisect the bracket.
    """
    near, far = bracket.near, bracket.far
    # Strides grow far from x. A dip that they pass over is found by the bisection.
    stride = xp.where(is_asymptotic, grid.stride, xp.maximum(grid.stride, xp.sqrt(near)))
    outwards = xp.where(near < grid.longest, xp.minimum(near * stride, grid.longest), 0)
    inwards = xp.where(far > grid.shortest, far / grid.stride, 0)
    may_hide_a_dip = (far > grid.resolution * near) & (bracket.lowest_change == 0)
    between = xp.where(may_hide_a_dip, xp.sqrt(near) * xp.sqrt(far), 0)
    return xp.where(far == xp.inf, outwards, xp.where(near == 0, inwards, between))


def _noise_at(ray: Ray, distance: Array, change: Array, context: CheckContext) -> Array:
    """Return the largest change in f that rounding error could explain at this distance."""
    # Rounding error grows with x, and that must not pass for a rise. A decrease is checked by
    # repeating the evaluation instead.
    growth = xp.where(change > 0, ray.noise * distance, 0) + ray.far_noise * distance**2
    # Beside a singular point the curvature can be absurdly large. The noise is capped, so that such
    # an estimate cannot hide a clear decrease.
    noise = xp.maximum(ray.noise, xp.fmin(growth, context.beyond_rounding))
    # A decrease that the gradient has predicted needs less evidence than an unexpected one.
    is_predicted = (change < 0) & (-change <= ray.linear_decrease * distance)
    noise = xp.where(is_predicted, context.problem.noise(context.point.value), noise)
    return xp.maximum(noise, _SUFFICIENT_DECREASE * ray.linear_decrease * distance)


def _value_at(x: Vector, context: CheckContext) -> Array:
    """Return f at a point of a ray, or infinity if it has risen beyond an inactive inequality.

    Such a rise is the penalty's, and tells nothing about f. The ray ends there, as at a bound.
    """
    problem, point = context.problem, context.point
    if not isinstance(problem, AugmentedLagrangian):
        return problem.value(x)
    value = problem.merit(values := problem.plain_values(x))
    is_newly_active = problem.gaps(values)[0] & ~problem.gaps(xp.asarray(point.residuals))[0]
    return xp.where(xp.any(is_newly_active) & (value > point.value), xp.inf, value)


def sample(ray: Ray, context: CheckContext) -> RaySamples:
    """Evaluate f along a ray, at the lengths that `next_length` asks for."""
    problem, point = context.problem, context.point

    def evaluate(
        carry: tuple[RaySamples, Array, Array, Array],
    ) -> tuple[RaySamples, Array, Array, Array]:
        """Make one evaluation, which either adds an entry to the table or repeats the last."""
        so_far, entry, length, repeats = carry
        shortened = 1 - problem.eps**_REPEAT_DIGITS * repeats.astype(length.dtype)
        distance = ray.distance(length * shortened)
        unclipped = vector.add_scaled(point.x, distance, ray.direction)
        value = _value_at(x := problem.box.project(unclipped), context)
        change = xp.where(xp.isfinite(value - point.value), value - point.value, xp.inf)

        is_entry = xp.arange(tables.MOST_ENTRIES) == entry
        is_new, old = is_entry & (repeats == 0), so_far.table
        changes = xp.where(is_new, change, old.changes)
        noises = xp.where(is_new, _noise_at(ray, distance, change, context), old.noises)
        difference = _NOISE_OVER_DIFFERENCE * xp.abs(change - changes)
        noises = xp.where(is_entry & (difference > noises), difference, noises)
        table = RayTable(xp.where(is_new, length, old.lengths), changes, noises)

        bracket = tables.bracket(table, ray.linear_decrease)
        following = next_length(bracket, ray.grid, ray.is_asymptotic)
        is_stuck = vector.equal(x, point.x) & (following < length)
        following = xp.where(is_stuck | (entry == tables.MOST_ENTRIES - 1), 0, following)
        repeats_it = (bracket.lowest == length) & (repeats < _REPEATS)
        further = RaySamples(
            table,
            bracket,
            so_far.is_clipped | (problem.box.bounded and ~vector.equal(x, unclipped)),
            xp.where(
                value == -xp.inf,
                xp.minimum(distance, so_far.minus_infinity_at),
                so_far.minus_infinity_at,
            ),
            so_far.evaluations + 1,
        )
        return further, *vector.select(
            repeats_it, (entry, length, repeats + 1), (entry + 1, following, xp.int32(0))
        )

    start = (RaySamples.not_taken(ray.noise), xp.int32(0), ray.grid.first, xp.int32(0))
    return loops.while_loop(lambda carry: carry[2] > 0, evaluate, start)[0]
