"""Fill the table of one ray, by moving along it until the place where f rises is bracketed."""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.verdict import table as tables
from jaxqn.verdict.context import CheckContext
from jaxqn.verdict.table import RayBracket, RayTable

_SUFFICIENT_DECREASE = 1e-4  # This is Armijo's usual share of the promised fall.
# Far from x, terms that cancel can have a rounding error of any size. But that error differs from
# one float to the next, and a true fall does not. So a fall is evaluated twice more, at lengths
# that differ in their last quarter of digits, and eight times the difference counts as its noise.
# Rounding error passes this test about once in 400 times.
_REPEATS, _REPEAT_DIGITS, _NOISE_OVER_DIFFERENCE = 2, 0.75, 8


class Ladder(NamedTuple):
    """Which lengths to try along a ray."""

    first: Array  # is 0 for a ray that is not needed
    shortest: Array
    longest: Array
    stride: Array  # the least ratio of one length to the next
    resolution: Array  # the ratio to which a bracket is narrowed if f has not fallen


class Ray(NamedTuple):
    direction: Vector
    ladder: Ladder
    # If true, the length t stands for t / (1 + t), so that the ray nears 1 and never passes it.
    is_asymptotic: Array
    promise: Array  # the fall for each unit of length, or 0 unless f is expected to fall
    noise: Array  # as measured at x
    far_noise: Array  # from the rounding of f's terms at length 1; it grows as the length squared

    def distance(self, length: Array) -> Array:
        return xp.where(self.is_asymptotic, length / (1 + length), length)


class Walk(NamedTuple):
    table: RayTable
    bracket: RayBracket
    is_clipped: Array  # a bound was in the way
    plunge: Array  # the least distance at which f was −∞, or infinity
    evaluations: Array

    @staticmethod
    def not_taken(like: Array) -> "Walk":
        zero = xp.zeros_like(like)
        bracket = RayBracket(zero, zero, zero, zero + xp.inf)
        return Walk(RayTable.empty(like.dtype), bracket, xp.array(False), bracket.far, xp.int32(0))


def next_length(bracket: RayBracket, ladder: Ladder, is_asymptotic: Array) -> Array:
    """Go out until f rises, or in until it does not, and then bisect. Return 0 when done."""
    near, far = bracket.near, bracket.far
    # Strides grow far from x. A dip that they pass over is found by the bisection.
    stride = xp.where(is_asymptotic, ladder.stride, xp.maximum(ladder.stride, xp.sqrt(near)))
    outwards = xp.where(near < ladder.longest, xp.minimum(near * stride, ladder.longest), 0)
    inwards = xp.where(far > ladder.shortest, far / ladder.stride, 0)
    may_hide_a_dip = (far > ladder.resolution * near) & (bracket.fall == 0)
    between = xp.where(may_hide_a_dip, xp.sqrt(near) * xp.sqrt(far), 0)
    return xp.where(far == xp.inf, outwards, xp.where(near == 0, inwards, between))


def _noise_at(ray: Ray, distance: Array, change: Array, at: CheckContext) -> Array:
    """Return the largest change in f that rounding error could explain at this distance."""
    # Rounding error grows with x. That must not pass for a rise; a fall has its repeats instead.
    growth = xp.where(change > 0, ray.noise * distance, 0) + ray.far_noise * distance**2
    # Beside a singular point the curvature can be absurd, and must not hide a plain fall.
    noise = xp.maximum(ray.noise, xp.fmin(growth, at.beyond_rounding))
    # A fall that the gradient has predicted needs less evidence than one that is a surprise.
    is_predicted = (change < 0) & (-change <= ray.promise * distance)
    noise = xp.where(is_predicted, at.problem.noise(at.point.value), noise)
    return xp.maximum(noise, _SUFFICIENT_DECREASE * ray.promise * distance)


def walk(ray: Ray, at: CheckContext) -> Walk:
    """Evaluate f along a ray, at the lengths that `next_length` asks for."""
    problem, point = at.problem, at.point

    def evaluate(carry: tuple[Walk, Array, Array, Array]) -> tuple[Walk, Array, Array, Array]:
        so_far, entry, length, repeats = carry
        shortened = 1 - problem.eps**_REPEAT_DIGITS * repeats.astype(length.dtype)
        distance = ray.distance(length * shortened)
        unclipped = vector.add_scaled(point.x, distance, ray.direction)
        value = problem.value(x := problem.box.project(unclipped))
        change = xp.where(xp.isfinite(value - point.value), value - point.value, xp.inf)

        is_entry = xp.arange(tables.MOST_ENTRIES) == entry
        is_new, old = is_entry & (repeats == 0), so_far.table
        changes = xp.where(is_new, change, old.changes)
        noises = xp.where(is_new, _noise_at(ray, distance, change, at), old.noises)
        difference = _NOISE_OVER_DIFFERENCE * xp.abs(change - changes)
        noises = xp.where(is_entry & (difference > noises), difference, noises)
        table = RayTable(xp.where(is_new, length, old.lengths), changes, noises)

        bracket = tables.bracket(table, ray.promise)
        following = next_length(bracket, ray.ladder, ray.is_asymptotic)
        is_stuck = vector.equal(x, point.x) & (following < length)
        following = xp.where(is_stuck | (entry == tables.MOST_ENTRIES - 1), 0, following)
        repeats_it = (bracket.lowest == length) & (repeats < _REPEATS)
        further = Walk(
            table,
            bracket,
            so_far.is_clipped | (problem.box.bounded and ~vector.equal(x, unclipped)),
            xp.where(value == -xp.inf, xp.minimum(distance, so_far.plunge), so_far.plunge),
            so_far.evaluations + 1,
        )
        return further, *vector.select(
            repeats_it, (entry, length, repeats + 1), (entry + 1, following, xp.int32(0))
        )

    start = (Walk.not_taken(ray.noise), xp.int32(0), ray.ladder.first, xp.int32(0))
    return loops.while_loop(lambda carry: carry[2] > 0, evaluate, start)[0]
