"""Tell a root from a point where ‖F‖ merely stops falling."""

from jax import Array

from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.problem import Point
from jaxqn.numerics.residuals import LeastSquares

SAMPLES = 7


def rounding_spread(
    problem: LeastSquares, point: Point, newton: Array, start_extent: Array
) -> Array:
    """Return how far each equation moves when x moves by no more than rounding.

    An equation is met if its residual is within a few times its own spread.
    Each is judged alone, so that one in large units cannot hide another.
    """
    residuals = xp.asarray(point.residuals)
    eps, extent = problem.eps, xp.maximum(start_extent, vector.max_abs(point.x))
    nudge = 4 * eps * xp.maximum(xp.abs(point.x), eps**0.5 * extent)
    # A variable near zero has ulps far finer than the terms that it is added to.
    last_step = xp.where(vector.max_abs(newton) <= 64 * eps * extent, newton, 0)

    def widen(k: Array, spread: Array) -> Array:
        shift = xp.where(
            k == 0, 8 * last_step, k.astype(nudge.dtype) * nudge * vector.random_entries(k, nudge)
        )
        change = problem.residuals(point.x + shift) - residuals
        return xp.maximum(spread, vector.finite_or_zero(xp.abs(change)))

    return 4 * loops.repeat(SAMPLES, widen, xp.zeros_like(residuals))
