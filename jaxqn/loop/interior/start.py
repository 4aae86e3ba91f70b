"""Start or restart the primal-dual method, and measure the scales of x, c and f there.

Every threshold of the method refers to these scales. If the iterates become far smaller than the
scales and the method fails, it restarts with smaller ones.
"""

from jax import Array

from jaxqn.curvature.kkt import Derivatives
from jaxqn.loop.interior import barrier
from jaxqn.loop.interior.iterate import (
    COLD,
    Iterate,
    PrimalDualState,
    Scales,
    gaps_of,
    limits_of,
)
from jaxqn.numerics import linalg, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.sparse.matrices import squares
from jaxqn.problems.lagrangian import AugmentedLagrangian

# The scales are too large once all of x, relative to them, is below eps to this power. Then f
# changes in fewer than half of its digits.
_SHRUNK_DIGITS = 0.25
# The number of rescalings is limited, because for a solution at zero they would go on for ever.
_MOST_RESCALINGS = 3
# The scale of f comes mostly from its slope, but is at least this fraction of its curvature.
_CURVATURE_IN_SCALE = 0.01


def _scales(
    problem: AugmentedLagrangian, memory: PrimalDualState, derivatives: Derivatives
) -> Scales:
    """Return the scales of x, and how much c and f change when x moves by those scales."""
    x_scales = xp.maximum(xp.abs(memory.x), memory.scales.v[: len(memory.x)])
    values = memory.residuals[1:]
    jacobian = derivatives.jacobian.scaled(xp.ones_like(values), x_scales)
    c_scales = xp.sqrt(squares(jacobian).times(xp.ones_like(x_scales)))
    c_scales = linalg.positive_or(c_scales, linalg.positive_or(xp.abs(values), 1))
    slope = derivatives.grad * x_scales + jacobian.transposed().times(memory.at.multipliers)
    curvature = xp.max(xp.abs(derivatives.hessian.scaled(x_scales, x_scales).values))
    f_scale = xp.maximum(
        xp.max(xp.abs(vector.finite_or_zero(slope))), _CURVATURE_IN_SCALE * curvature
    )
    return Scales(xp.concatenate([x_scales, c_scales]), linalg.positive_or(f_scale, 1))


def initialised(
    memory: PrimalDualState, problem: AugmentedLagrangian, derivatives: Derivatives
) -> PrimalDualState:
    """Measure the scales at x, and give the slacks, bound multipliers and μ their first values."""
    scales, limits = _scales(problem, memory, derivatives), limits_of(problem)
    v = barrier.pushed_inside(xp.concatenate([memory.x, memory.residuals[1:]]), limits, scales.v)
    v = xp.concatenate([memory.x, v[len(memory.x) :]])
    bound_multipliers = (gaps_of(v, limits, scales) < xp.inf).astype(v.dtype)
    first = barrier.first_barrier(scales.f, problem.eps)._replace(
        is_guarded=memory.barrier.is_guarded
    )
    return memory._replace(
        at=Iterate(v, memory.at.multipliers, bound_multipliers), scales=scales, barrier=first
    )


def moved_to(memory: PrimalDualState, iterate: Iterate, mode: Array | int) -> PrimalDualState:
    """Return the state at another iterate, with no step planned."""
    return memory._replace(at=iterate, step=vector.zeros_like(iterate), mode=xp.int32(mode))


def restarted(
    memory: PrimalDualState, problem: AugmentedLagrangian, x: Array, multipliers: Array, mode: int
) -> PrimalDualState:
    """Return a state from which the next pass starts afresh at x. `mode` is `COLD` or `WARM`."""
    if mode == COLD and problem.box.bounded:
        x = barrier.pushed_inside(x, problem.box, xp.maximum(xp.abs(x), memory.scales.v[: len(x)]))
    v = xp.concatenate([x, 0 * multipliers])
    return moved_to(
        memory, Iterate(v, multipliers, xp.zeros_like(memory.at.bound_multipliers)), mode
    )


def rescaled(
    memory: PrimalDualState, other_x: Array, problem: AugmentedLagrangian
) -> tuple[PrimalDualState, Array]:
    """Return a cold restart with smaller scales, and a flag that tells whether it is called for.

    It is called for if both the state's x and `other_x` are far smaller than the present scales.
    """
    x = xp.where(vector.max_abs(other_x) > vector.max_abs(memory.x), other_x, memory.x)
    ratio = xp.max(xp.abs(x) / memory.scales.v[: len(x)])
    is_shrunk = (ratio > 0) & (ratio < problem.eps**_SHRUNK_DIGITS)
    scales = memory.scales._replace(v=ratio * memory.scales.v)
    shrunk = memory._replace(scales=scales, rescalings=memory.rescalings + 1)
    restart = restarted(shrunk, problem, x, 0 * memory.at.multipliers, COLD)
    return restart, is_shrunk & (memory.rescalings < _MOST_RESCALINGS)
