"""Where the primal-dual method begins, or begins again, and the scales it measures there."""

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

# With all of x below this power of eps, f changes in under half its digits. A solution at
# zero would shrink for ever.
_SHRUNK_DIGITS, _MOST_RESCALINGS = 0.25, 3
_CURVATURE_IN_SCALE = 0.01  # of f, which is mostly that of its slope


def _scales(problem: AugmentedLagrangian, memory: PrimalDualState, found: Derivatives) -> Scales:
    across, values = (
        xp.maximum(xp.abs(memory.x), memory.scales.v[: len(memory.x)]),
        memory.residuals[1:],
    )
    jacobian = found.jacobian.scaled(xp.ones_like(values), across)
    along = xp.sqrt(squares(jacobian).times(xp.ones_like(across)))
    along = linalg.positive_or(along, linalg.positive_or(xp.abs(values), 1))
    slope = found.grad * across + jacobian.transposed().times(memory.at.multipliers)
    bend = xp.max(xp.abs(found.hessian.scaled(across, across).values))
    of_f = xp.maximum(xp.max(xp.abs(vector.finite_or_zero(slope))), _CURVATURE_IN_SCALE * bend)
    return Scales(xp.concatenate([across, along]), linalg.positive_or(of_f, 1))


def begun(
    memory: PrimalDualState, problem: AugmentedLagrangian, found: Derivatives
) -> PrimalDualState:
    scales, limits = _scales(problem, memory, found), limits_of(problem)
    v = barrier.pushed_inside(xp.concatenate([memory.x, memory.residuals[1:]]), limits, scales.v)
    v = xp.concatenate([memory.x, v[len(memory.x) :]])
    bound_multipliers = (gaps_of(v, limits, scales) < xp.inf).astype(v.dtype)
    first = barrier.first_barrier(scales.f, problem.eps)._replace(
        is_guarded=memory.barrier.is_guarded
    )
    return memory._replace(
        at=Iterate(v, memory.at.multipliers, bound_multipliers), scales=scales, barrier=first
    )


def moved_to(memory: PrimalDualState, at: Iterate, mode: Array | int) -> PrimalDualState:
    return memory._replace(at=at, step=vector.zeros_like(at), mode=xp.int32(mode))


def restarted(
    memory: PrimalDualState, problem: AugmentedLagrangian, x: Array, multipliers: Array, mode: int
) -> PrimalDualState:
    """Return the memory from which the next pass begins afresh, `COLD` or `WARM`."""
    if mode == COLD and problem.box.bounded:
        x = barrier.pushed_inside(x, problem.box, xp.maximum(xp.abs(x), memory.scales.v[: len(x)]))
    v = xp.concatenate([x, 0 * multipliers])
    return moved_to(
        memory, Iterate(v, multipliers, xp.zeros_like(memory.at.bound_multipliers)), mode
    )


def rescaled(
    memory: PrimalDualState, other_x: Array, problem: AugmentedLagrangian
) -> tuple[PrimalDualState, Array]:
    """Begin again on the scale that both points have shrunk to; and tell whether they have."""
    x = xp.where(vector.max_abs(other_x) > vector.max_abs(memory.x), other_x, memory.x)
    share = xp.max(xp.abs(x) / memory.scales.v[: len(x)])
    is_shrunk = (share > 0) & (share < problem.eps**_SHRUNK_DIGITS)
    scales = memory.scales._replace(v=share * memory.scales.v)
    shrunk = memory._replace(scales=scales, rescalings=memory.rescalings + 1)
    again = restarted(shrunk, problem, x, 0 * memory.at.multipliers, COLD)
    return again, is_shrunk & (memory.rescalings < _MOST_RESCALINGS)
