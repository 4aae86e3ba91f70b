"""Backtrack along a direction by values of f alone, and note why f would not fall."""

from typing import NamedTuple

import jax
from jax import Array

from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.problem import Point, Problem
from jaxqn.numerics.vector import Vector
from jaxqn.verdict import stopping
from jaxqn.verdict.stopping import Watch

_MAX_RUNGS = 100
_RUNGS_TO_SHOW_A_KINK = 3


class Ladder(NamedTuple):
    """What f showed at lengths 1, 1/4, 1/16, ..."""

    length: Array  # of the last rung
    change: Array  # in f there
    first_change: Array
    jitter: Array  # the largest change on the short rungs: a measure of rounding
    proportional: Array  # rungs in a row on which f rose in proportion to the length
    walled: Array  # f was far off right beside a place where it was not
    rungs: Array
    gained: Array
    done: Array


def far_off(watch: Watch, problem: Problem, point: Point) -> Array:
    """Return a change in f too large for rounding, even if f is a difference of large terms."""
    return problem.eps**0.5 * xp.maximum(xp.abs(point.value), xp.abs(watch.start_value))


def descend(
    problem: Problem,
    watch: Watch,
    point: Point,
    direction: Vector,
    promise: Array,
    power: int,
    skip: Array,
) -> Ladder:
    """Backtrack until f falls beyond rounding; length t promises a fall of promise·t^power."""
    eps, size = problem.eps, xp.abs(point.value)
    noise, far = problem.noise(point.value), far_off(watch, problem, point)
    rounding_of_x = 64 * eps * stopping.sensitivity(problem, point)

    def step_down(ladder: Ladder) -> Ladder:
        length = ladder.length / 4
        x = problem.move(point.x, length, direction)
        moved = ~vector.all_true(jax.tree.map(xp.equal, x, point.x))
        change = problem.value(x) - point.value
        change = xp.where(xp.isfinite(change) & vector.all_finite(x), change, xp.inf)
        expected = promise * length**power
        gained = -change > xp.maximum(noise, 1e-4 * expected)

        # A rise that shrinks fourfold is linear. If it turns quadratic closer in, it was
        # only the far side of a smooth bowl.
        shrinkage = xp.where(change > noise, ladder.change / change, 0)
        linear, quadratic = xp.abs(shrinkage - 4) < 0.5, xp.abs(shrinkage - 16) < 2
        kinked = (ladder.proportional >= _RUNGS_TO_SHOW_A_KINK) & ~quadratic

        cliff = (ladder.change > xp.maximum(far, 1e4 * expected)) & (change <= noise)
        cliff &= 4 * expected > eps * size
        wall_next_door = moved & (change > far) & (expected <= rounding_of_x)

        # Once no gain could show, go on only to measure rounding that is larger than thought.
        rough = (ladder.rungs >= 5) & (xp.abs(change) <= eps**0.5 * size)
        hidden = (expected <= noise / 16) & ((xp.abs(change) <= noise) | rough)
        return Ladder(
            length=length,
            change=xp.where(moved, change, ladder.change),
            first_change=xp.where(ladder.rungs == 0, change, ladder.first_change),
            jitter=xp.where(ladder.rungs >= 2, xp.maximum(ladder.jitter, xp.abs(change)), 0),
            proportional=xp.where(linear | kinked, ladder.proportional + 1, 0),
            walled=ladder.walled | cliff | wall_next_door,
            rungs=ladder.rungs + 1,
            gained=gained,
            done=gained | hidden | ~moved | (ladder.rungs >= _MAX_RUNGS),
        )

    zero, count, no = xp.zeros_like(promise), xp.int32(0), xp.array(False)
    start = Ladder(zero + 4, zero, zero + xp.inf, zero, count, no, count, no, skip)
    return loops.while_loop(lambda ladder: ~ladder.done, step_down, start)


def is_obstructed(
    ladder: Ladder, direction: Vector, watch: Watch, problem: Problem, point: Point
) -> Array:
    """Tell whether something other than rounding kept f from falling.

    At a kink, or with a wrong gradient, f rises in proportion to the length.
    At a jump or the edge of a NaN region, it is far off however short the step.
    """
    wall = ladder.walled | (ladder.change > far_off(watch, problem, point))
    within_rounding = vector.max_abs(direction) <= problem.eps**0.75 * vector.max_abs(point.x)
    return ((ladder.proportional >= _RUNGS_TO_SHOW_A_KINK) | wall) & ~within_rounding
