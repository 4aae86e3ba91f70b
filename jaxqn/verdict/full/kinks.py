"""The kink test: a point on a kink is a minimum if the gradients around it enclose zero.

Otherwise the shortest vector in their convex hull points uphill on every side
of the kink, and its opposite leads on down. This is gradient sampling, with each
sample taken along the direction that the earlier ones suggest.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics import linalg, loops, rows, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.iterative import convex_hull
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point, Problem
from jaxqn.verdict.full.trials import Proposal, Test

# The hull needs up to n + 1 gradients, and each sample solves a system of that size.
MOST_VARIABLES = 256
_MOST_CORNERS = 64
_SAMPLES_PER_CORNER = 4  # at one radius; Wolfe's method seldom drops more than a few
# Radii are measured by the change in f that they can cause, as a share of f's scale. A wide one
# sees kinks ahead and so avoids zigzags; only the narrowest can show a minimum.
_WIDEST, _NARROWING, _NARROWEST_IN_NOISES = 1e-2, 16, 16
_ENCLOSED_IN_NOISES = 4  # the fall that the shortest vector may still promise
_STILL_DOWNHILL = 0.9  # a sample with this share of the expected slope shows no new side
_SUFFICIENT_DECREASE = 0.1
_LEAST_SLOPE = 0.1
_GROWTH = 2  # of a step that goes on down


class Kink(NamedTuple):
    step: Vector
    change: Array  # in f over the step; 0 if it fell nowhere
    is_minimum: Array
    trials: Array

    @staticmethod
    def unseen(point: Point) -> "Kink":
        return Kink(
            vector.zeros_like(point.x), xp.zeros_like(point.value), xp.array(False), xp.int32(0)
        )


class Sampling(NamedTuple):
    found: Kink
    corners: Vector  # a stack of scaled gradients
    gram: Array
    weights: Array
    radius: Array
    stretch: Array  # of a step that is being extended, or else 1
    samples: Array  # at this radius
    done: Array


def sample_gradients(problem: Problem, point: Point, curvature: Vector) -> Test:
    magnitudes = problem.magnitudes(point.x)
    least = problem.eps**0.25 * vector.max_abs(magnitudes)  # for a variable that is about 0
    # One side's slope can be 0 by chance, so f over the variable's magnitude is the least scale.
    slopes = vector.each(
        lambda g, m: xp.maximum(
            xp.abs(g),
            _LEAST_SLOPE * linalg.positive_or(xp.abs(point.value) / xp.maximum(m, least), 0),
        ),
        point.grad,
        magnitudes,
    )
    size = linalg.positive_or(xp.abs(point.value) + vector.dot(slopes, magnitudes), 1)
    noise = problem.noise(point.value) + problem.eps * size  # the second from rounding x
    # In these units, half a gradient's square is the fall that it promises, as a share of `size`.
    units = vector.each(
        lambda g, h: 1 / linalg.positive_or(xp.hypot(g, xp.sqrt(xp.abs(h)) * xp.sqrt(size)), 1),
        slopes,
        curvature,
    )
    count = min(vector.size(point.x) + 2, _MOST_CORNERS)
    slots, first = xp.arange(count), vector.multiply(problem.free_gradient(point), units)
    only_first, narrowest = (slots == 0).astype(size.dtype), _NARROWEST_IN_NOISES * noise / size

    def propose(state: Sampling, is_turn: Array) -> Proposal:
        shortest = rows.combine(state.weights, state.corners)
        length = xp.sqrt(vector.dot(shortest, shortest))
        reach = state.stretch * state.radius * size
        step = vector.finite_or_zero(
            vector.scale(-reach / length, vector.multiply(shortest, units))
        )
        x = problem.move(point.x, xp.ones_like(size), step)
        return x, lambda seen: update(state, shortest, length, step, seen.point())

    def update(
        state: Sampling, shortest: Vector, length: Array, step: Vector, trial: Point
    ) -> Sampling:
        found, reach = state.found, state.stretch * state.radius * size
        change, corner = (
            trial.value - point.value,
            vector.multiply(problem.free_gradient(trial), units),
        )
        is_finite, extending = xp.isfinite(change) & vector.all_finite(corner), state.stretch > 1

        fell = is_finite & (change < xp.minimum(found.change, -noise))
        fell &= extending | (-change > _SUFFICIENT_DECREASE * reach * length)
        same_side = vector.dot(corner, shortest) > _STILL_DOWNHILL * length**2
        encloses = length**2 / 2 <= _ENCLOSED_IN_NOISES * noise / size
        # A fall that is too slight to show may show on a longer step.
        extends = fell | (
            is_finite
            & (same_side | extending)
            & (change <= found.change + noise)
            & ~encloses
            & (reach < size)
        )
        slot = xp.min(xp.where(state.weights == 0, slots, count - 1)).astype(xp.int32)
        has_room = (xp.min(state.weights) == 0) & (state.samples < _SAMPLES_PER_CORNER * count)
        adds = is_finite & has_room & ~(extends | extending | same_side | encloses)
        narrows = ~(extends | adds)

        corners = loops.update_if(
            adds | narrows,
            lambda old: rows.write(
                old, xp.where(narrows, 0, slot), vector.select(narrows, first, corner)
            ),
            state.corners,
        )
        is_new = slots == xp.where(narrows, 0, slot)
        products = rows.dot(corners, vector.select(narrows, first, corner))
        gram = xp.where((adds | narrows) & is_new, products[:, None], state.gram)
        gram = xp.where((adds | narrows) & is_new[:, None], products, gram)
        weights = loops.update_if(
            adds, lambda old: convex_hull.with_new_corner(gram, old, is_new), state.weights
        )
        found = Kink(
            step=vector.select(fell, step, found.step),
            change=xp.where(fell, change, found.change),
            # Where f rises against a slope that still leads down, it is the gradient that is wrong.
            is_minimum=(encloses | (extending & ~same_side)) & (found.change == 0) & ~fell,
            trials=found.trials + 1,
        )
        return Sampling(
            found=found,
            corners=corners,
            gram=gram,
            weights=xp.where(narrows, only_first, weights),
            radius=xp.where(
                narrows, xp.maximum(state.radius / _NARROWING, narrowest), state.radius
            ),
            stretch=xp.where(extends, _GROWTH * state.stretch, 1),
            samples=xp.where(narrows, 0, state.samples + 1),
            done=narrows & ((found.change < 0) | ~(state.radius > narrowest)),
        )

    corners = rows.write(rows.zeros(count, first), xp.int32(0), first)
    gram = xp.outer(only_first, only_first) * vector.dot(first, first)
    one, none, no = xp.ones_like(size), xp.int32(0), xp.array(False)
    start = Sampling(Kink.unseen(point), corners, gram, only_first, _WIDEST * one, one, none, no)
    return Test(start, propose)
