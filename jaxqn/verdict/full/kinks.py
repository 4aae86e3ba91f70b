"""The kink test: a point on a kink is a minimum if the gradients around it enclose zero.

That is, zero must lie in the convex hull of those gradients. Otherwise the shortest vector in the
hull points uphill on every side of the kink, and its opposite is a descent direction. This is
gradient sampling, with each sample taken along the direction that the earlier ones suggest. The
gradients that span the hull are called its corners.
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
# This limits the samples at one radius. Wolfe's method for the shortest vector seldom drops more
# than a few corners.
_SAMPLES_PER_CORNER = 4
# A sampling radius is measured by the change in f that it can cause, as a share of f's scale. A
# wide radius finds kinks that lie ahead and so avoids zigzags, but only the narrowest can show a
# minimum.
_WIDEST, _NARROWING, _NARROWEST_IN_NOISES = 1e-2, 16, 16
# The hull encloses zero if its shortest vector predicts a decrease of at most this many times the
# noise.
_ENCLOSED_IN_NOISES = 4
# A sample that keeps this share of the expected slope is on no new side of the kink.
_STILL_DOWNHILL = 0.9
_SUFFICIENT_DECREASE = 0.1
_LEAST_SLOPE = 0.1
_GROWTH = 2  # A step along which f goes on decreasing is lengthened by this factor.


class Kink(NamedTuple):
    """What the kink test has found: a step to a lower point, or that x is a minimum."""

    step: Vector
    change: Array  # This is the change in f over the step, or 0 if no lower point was found.
    is_minimum: Array
    trials: Array

    @staticmethod
    def not_found(point: Point) -> "Kink":
        return Kink(
            vector.zeros_like(point.x), xp.zeros_like(point.value), xp.array(False), xp.int32(0)
        )


class GradientSampling(NamedTuple):
    """The state of the kink test."""

    found: Kink
    corners: Vector  # This is a stack of the scaled gradients that span the hull.
    gram: Array  # This holds the inner products of the corners.
    weights: Array  # These combine the corners into the shortest vector in the hull.
    radius: Array
    stretch: Array  # This multiplies a step that is being extended, and is otherwise 1.
    samples: Array  # This counts the samples at the present radius.
    done: Array


def sample_gradients(problem: Problem, point: Point, curvature: Vector) -> Test:
    """Return the kink test. `curvature` is the diagonal of the Hessian.

    Each trial steps against the shortest vector, and has one of three outcomes. If f decreases or
    still slopes down, the step is extended. If the gradient there is from a new side of the kink,
    it is added to the hull. Otherwise the hull is started again with a narrower radius.
    """
    magnitudes = problem.magnitudes(point.x)
    # This is the magnitude assumed for a variable that is about 0.
    least = problem.eps**0.25 * vector.max_abs(magnitudes)
    # The slope on one side can be 0 by chance. So |f| divided by the variable's magnitude sets a
    # least scale for its slope.
    slopes = vector.each(
        lambda g, m: xp.maximum(
            xp.abs(g),
            _LEAST_SLOPE * linalg.positive_or(xp.abs(point.value) / xp.maximum(m, least), 0),
        ),
        point.grad,
        magnitudes,
    )
    size = linalg.positive_or(xp.abs(point.value) + vector.dot(slopes, magnitudes), 1)
    # The second term comes from rounding x.
    noise = problem.noise(point.value) + problem.eps * size
    # In these units, half the square of a gradient is the decrease that it predicts, as a share of
    # `size`.
    units = vector.each(
        lambda g, h: 1 / linalg.positive_or(xp.hypot(g, xp.sqrt(xp.abs(h)) * xp.sqrt(size)), 1),
        slopes,
        curvature,
    )
    count = min(vector.size(point.x) + 2, _MOST_CORNERS)
    slots, first = xp.arange(count), vector.multiply(problem.free_gradient(point), units)
    only_first, narrowest = (slots == 0).astype(size.dtype), _NARROWEST_IN_NOISES * noise / size

    def propose(state: GradientSampling, is_turn: Array) -> Proposal:
        shortest = rows.combine(state.weights, state.corners)
        length = xp.sqrt(vector.dot(shortest, shortest))
        reach = state.stretch * state.radius * size
        step = vector.finite_or_zero(
            vector.scale(-reach / length, vector.multiply(shortest, units))
        )
        x = problem.move(point.x, xp.ones_like(size), step)
        return x, lambda evaluated: update(state, shortest, length, step, evaluated.point())

    def update(
        state: GradientSampling, shortest: Vector, length: Array, step: Vector, trial: Point
    ) -> GradientSampling:
        found, reach = state.found, state.stretch * state.radius * size
        change = trial.value - point.value
        corner = vector.multiply(problem.free_gradient(trial), units)
        is_finite, extending = xp.isfinite(change) & vector.all_finite(corner), state.stretch > 1

        has_decreased = is_finite & (change < xp.minimum(found.change, -noise))
        has_decreased &= extending | (-change > _SUFFICIENT_DECREASE * reach * length)
        same_side = vector.dot(corner, shortest) > _STILL_DOWNHILL * length**2
        encloses = length**2 / 2 <= _ENCLOSED_IN_NOISES * noise / size
        # A decrease that is too small to show may show on a longer step.
        extends = has_decreased | (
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
            adds, lambda old: convex_hull.with_new_vertex(gram, old, is_new), state.weights
        )
        found = Kink(
            step=vector.select(has_decreased, step, found.step),
            change=xp.where(has_decreased, change, found.change),
            # If f rises although the slope still leads down, then the gradient is wrong, and x does
            # not count as a minimum.
            is_minimum=(encloses | (extending & ~same_side)) & (found.change == 0) & ~has_decreased,
            trials=found.trials + 1,
        )
        return GradientSampling(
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
    start = GradientSampling(
        Kink.not_found(point), corners, gram, only_first, _WIDEST * one, one, none, no
    )
    return Test(start, propose)
