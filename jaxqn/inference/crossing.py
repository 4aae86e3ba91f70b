"""Find one end of a profile-likelihood interval.

One parameter is held at a distance t from its estimate, and the others are refitted. The rise is
the amount by which the negative log-likelihood then exceeds its minimum. The interval ends where

    √(2·rise(t)) = z,

for a given quantile z. The left side is linear in t if the log-likelihood is quadratic, and is
usually close to linear, so Newton's method solves this equation quickly. Bisection safeguards it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.inputs.bounds import Bounds
from jaxqn.numerics import loops
from jaxqn.results.result import Result
from jaxqn.verdict.status import Status

# The first points lie at these fractions of the distance at which a quadratic profile would cross
# the threshold. Each gives the next refit a good start, and they are useful in a plot.
_FIRST_FRACTIONS = (0.3, 0.6, 0.9, 1.2)
# After the first points, the distance grows at most fourfold at each point. A side counts as open
# if 19 points are all below the threshold, which at that rate is beyond 1e9 standard errors. No
# side takes more than 40 points.
_GROWTH, _MOST_OUTWARD, _MOST_POINTS = 4, 19, 40
# This is the relative tolerance on √(2·rise). A quoted error has three digits at most.
_TOLERANCE = 1e-4


class _CrossingSearch(NamedTuple):
    """The state of the search on one side of a parameter. Distances are from the estimate."""

    distance: Array  # This distance is tried next.
    inside: Array  # This is the largest distance at which the rise was below the threshold.
    # This is the smallest distance at which the rise exceeded the threshold, or infinity.
    outside: Array
    start: Array  # This is the solution at the distance `inside`, where the next refit starts.
    points_tried: Array
    crossed: Array  # The crossing has been found, and lies at `distance`.
    done: Array
    points: Array  # These are the values of the parameter that were tried, padded with NaN.
    rises: Array  # These are the rises at those values.


# A refit takes a start and bounds, and returns the result of minimising within those bounds.
Refit = Callable[[Array, Bounds], Result]


def search_side(
    refit: Refit,
    x: Array,
    box: Bounds,
    least_cost: Array,
    scale: Array,
    quantile: Array,
    error: Array,
    index: Array,
    sign: Array,
) -> tuple[Array, ...]:
    """Find where √(2·rise) reaches `quantile`, on one side of the parameter `x[index]`.

    Args:
        refit: The solver for the other parameters.
        x: The estimates, as one vector.
        box: Their bounds, as two vectors.
        least_cost: The cost at x.
        scale: An increase in the cost is divided by this to give the rise.
        quantile: The value z of √(2·rise) at the end of the interval.
        error: The standard error of the parameter, which sets the first distances.
        index: The position of the parameter in x.
        sign: −1 for the lower end, and 1 for the upper.

    Returns:
        The end of the interval, whether this side is open, the values tried, and their rises.
    """
    is_held, centre = jnp.arange(len(x)) == index, x[index]
    room = jnp.abs(jnp.where(sign > 0, box.upper[index], box.lower[index]) - centre)
    first_distances = jnp.minimum(jnp.array(_FIRST_FRACTIONS, x.dtype) * quantile * error, room)

    def try_next(search: _CrossingSearch) -> _CrossingSearch:
        value = jnp.clip(centre + sign * search.distance, box.lower[index], box.upper[index])
        lower, upper, start = (
            jnp.where(is_held, value, v) for v in (box.lower, box.upper, search.start)
        )
        result = refit(start, Bounds(lower, upper))
        rise = (result.cost - least_cost) / scale
        root_rise = jnp.sqrt(2 * jnp.maximum(rise, 0))
        is_inside = root_rise < quantile
        further = is_inside & (search.distance > search.inside)
        inside = jnp.where(further, search.distance, search.inside)
        outside = jnp.where(is_inside, search.outside, jnp.minimum(search.distance, search.outside))

        # By the envelope theorem, the slope of the profile equals the partial derivative of the
        # cost with respect to the held parameter.
        slope = sign * result.grad[index]
        newton = search.distance + (quantile - root_rise) * root_rise * scale / slope
        fallback = jnp.where(outside < jnp.inf, (inside + outside) / 2, _GROWTH * inside)
        is_safe = (newton > inside) & (newton < jnp.minimum(outside, _GROWTH * search.distance))
        count = search.points_tried + 1
        next_distance = jnp.where(
            count < len(_FIRST_FRACTIONS),
            first_distances[count % len(_FIRST_FRACTIONS)],
            jnp.where(is_safe, newton, fallback),
        )
        is_solved = (result.status == Status.CONVERGED) | (result.status == Status.UNDETERMINED)
        crossed = is_solved & (
            (jnp.abs(root_rise - quantile) <= _TOLERANCE * quantile)
            | (outside - inside <= _TOLERANCE * inside)
        )
        is_open = (outside == jnp.inf) & ((inside >= room) | (count >= _MOST_OUTWARD))
        return _CrossingSearch(
            distance=jnp.where(crossed, search.distance, jnp.minimum(next_distance, room)),
            inside=inside,
            outside=outside,
            start=jnp.where(further & is_solved, result.x, search.start),
            points_tried=count,
            crossed=crossed,
            done=crossed | is_open | (count >= _MOST_POINTS),
            points=search.points.at[search.points_tried].set(value),
            rises=search.rises.at[search.points_tried].set(rise),
        )

    zero, no, unknown = 0 * centre, jnp.array(False), jnp.full(_MOST_POINTS, jnp.nan, x.dtype)
    start = _CrossingSearch(
        first_distances[0], zero, zero + jnp.inf, x, jnp.int32(0), no, room == 0, unknown, unknown
    )
    search = loops.while_loop(lambda search: ~search.done, try_next, start)
    is_open = ~search.crossed & (search.outside == jnp.inf)
    distance = jnp.where(search.crossed, search.distance, jnp.where(is_open, room, jnp.nan))
    return (
        centre + sign * distance,
        is_open & (box.lower[index] < box.upper[index]),
        search.points,
        search.rises,
    )
