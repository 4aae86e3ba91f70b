"""Search along one side of one parameter for where its profile crosses the threshold."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.inputs.bounds import Bounds
from jaxqn.numerics import loops
from jaxqn.results.result import Result
from jaxqn.verdict.status import Status

# The first points, as shares of the way to a parabola's crossing. They warm the start, and plot.
_MARCH = (0.3, 0.6, 0.9, 1.2)
# After those, a side that grows fourfold at each point is open beyond 1e9 standard errors.
_GROWTH, _MOST_OUTWARD, _MOST_POINTS = 4, 19, 40
_TOLERANCE = 1e-4  # on the root of the rise, relatively; a quoted error has three digits at most


class _Side(NamedTuple):
    """The search along one side of one parameter. Distances are from the estimate."""

    distance: Array  # to try next
    inside: Array  # the farthest below the threshold
    outside: Array  # the nearest above it
    start: Array  # the solution at `inside`
    taken: Array
    crossed: Array
    done: Array
    points: Array
    rises: Array


# Maps a start and the bounds to the refit's result.
Refit = Callable[[Array, Bounds], Result]


def search_side(
    refit: Refit,
    x: Array,
    box: Bounds,
    least: Array,
    scale: Array,
    root: Array,
    error: Array,
    index: Array,
    sign: Array,
) -> tuple[Array, ...]:
    """Find where √(2·rise) reaches `root`. That is nearly linear, so Newton's method is quick."""
    is_own, centre = jnp.arange(len(x)) == index, x[index]
    room = jnp.abs(jnp.where(sign > 0, box.upper[index], box.lower[index]) - centre)
    march = jnp.minimum(jnp.array(_MARCH, x.dtype) * root * error, room)

    def try_next(side: _Side) -> _Side:
        value = jnp.clip(centre + sign * side.distance, box.lower[index], box.upper[index])
        lower, upper, start = (
            jnp.where(is_own, value, v) for v in (box.lower, box.upper, side.start)
        )
        result = refit(start, Bounds(lower, upper))
        rise = (result.cost - least) / scale
        reached = jnp.sqrt(2 * jnp.maximum(rise, 0))
        is_inside = reached < root
        further = is_inside & (side.distance > side.inside)
        inside = jnp.where(further, side.distance, side.inside)
        outside = jnp.where(is_inside, side.outside, jnp.minimum(side.distance, side.outside))

        # By the envelope theorem, the profile's slope is f's own along the held parameter.
        newton = side.distance + (root - reached) * reached * scale / (sign * result.grad[index])
        fallback = jnp.where(outside < jnp.inf, (inside + outside) / 2, _GROWTH * inside)
        trusted = (newton > inside) & (newton < jnp.minimum(outside, _GROWTH * side.distance))
        count = side.taken + 1
        following = jnp.where(
            count < len(_MARCH), march[count % len(_MARCH)], jnp.where(trusted, newton, fallback)
        )
        sound = (result.status == Status.CONVERGED) | (result.status == Status.UNDETERMINED)
        crossed = sound & (
            (jnp.abs(reached - root) <= _TOLERANCE * root)
            | (outside - inside <= _TOLERANCE * inside)
        )
        is_open = (outside == jnp.inf) & ((inside >= room) | (count >= _MOST_OUTWARD))
        return _Side(
            distance=jnp.where(crossed, side.distance, jnp.minimum(following, room)),
            inside=inside,
            outside=outside,
            start=jnp.where(further & sound, result.x, side.start),
            taken=count,
            crossed=crossed,
            done=crossed | is_open | (count >= _MOST_POINTS),
            points=side.points.at[side.taken].set(value),
            rises=side.rises.at[side.taken].set(rise),
        )

    zero, no, unknown = 0 * centre, jnp.array(False), jnp.full(_MOST_POINTS, jnp.nan, x.dtype)
    start = _Side(march[0], zero, zero + jnp.inf, x, jnp.int32(0), no, room == 0, unknown, unknown)
    side = loops.while_loop(lambda side: ~side.done, try_next, start)
    is_open = ~side.crossed & (side.outside == jnp.inf)
    distance = jnp.where(side.crossed, side.distance, jnp.where(is_open, room, jnp.nan))
    return (
        centre + sign * distance,
        is_open & (box.lower[index] < box.upper[index]),
        side.points,
        side.rises,
    )
