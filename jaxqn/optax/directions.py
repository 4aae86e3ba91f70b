"""Transformations that multiply the gradient g by an inverse Hessian, or by an estimate H of it.

As in optax, the result Hg has no minus sign and no step length. Later transformations supply those.

A quasi-Newton transformation takes its pair (s, y) from the parameters and the gradients of two
successive calls, as optax's own does. It discards a pair that shows no positive curvature, and
resets H if the parameters did not move. If the gradient is not finite, it returns zeros.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxqn import methods
from jaxqn.curvature.model import CurvatureModel, Move
from jaxqn.loop.stored_names import StoredQuasiNewtonState
from jaxqn.methods.bfgs import InverseHessianModel, QuasiNewtonState
from jaxqn.methods.self_scaled import FactoredModel
from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.vector import Vector, dot
from jaxqn.optax.adapter import Adapter, Transformation, transformation
from jaxqn.optax.differentiable import with_derivative
from jaxqn.problems.problem import Point, Problem
from jaxqn.runtime import capacity
from jaxqn.runtime.method import ProblemFacts
from jaxqn.steps.searches import Wolfe
from jaxqn.task.task import Kind

# If a direction must be halved more often than this, the matrix H is reset. In a test on 60 small
# networks, `ssbroyden` without a limit enlarged some matrices until they overflowed, and a limit of
# 8 reset `bfgs` too often.
_MOST_HALVINGS = 16


class CurvatureState(NamedTuple):
    """What a `scale_by_*` transformation carries from one call to the next.

    The field names are part of the stored format. No field is called `value` or `grad`, because
    optax finds those by name in the state of the line search.
    """

    # This is optax's name for the number of calls, although it hides the tuple method `count`.
    count: Array  # type: ignore[assignment]
    last_params: Vector
    last_updates: Vector  # This is the gradient that the previous call received.
    last_slope: Array  # This is gᵀd for the previous direction d. The step length was gᵀs/gᵀd.
    memory: Any  # This is the state of the curvature model.


def _to_stored(memory: Any) -> Any:
    """Give the state of a curvature model the field names that checkpoints use."""
    return StoredQuasiNewtonState(*memory) if isinstance(memory, QuasiNewtonState) else memory


def _from_stored(memory: Any) -> Any:
    return QuasiNewtonState(*memory) if isinstance(memory, StoredQuasiNewtonState) else memory


def _model(method: methods.Method, adapter: Adapter) -> CurvatureModel:
    return method.parts(ProblemFacts(Kind.MINIMIZE, adapter.layout.size, 0, adapter.on_vectors))[0]


def _scale_by(method: methods.Method) -> Transformation:
    """Return the transformation that applies the curvature model of a method."""
    dense = method.is_dense(Kind.MINIMIZE)

    def init(params: Any) -> CurvatureState:
        adapter = Adapter(params, dense)
        capacity.check(method.name, dense, adapter.layout, 0)
        memory = _model(method, adapter).init(adapter.problem({}))
        zeros, zero = vector.zeros_like(adapter.x), jnp.zeros((), adapter.layout.dtype)
        state = CurvatureState(jnp.int32(0), zeros, zeros, zero, _to_stored(memory))
        return adapter.place_on_mesh(state)

    def update(updates: Any, state: CurvatureState, params: Any = None, **extras: Any) -> Any:
        adapter = Adapter(params, dense, state.last_params)
        model, problem = _model(method, adapter), adapter.problem(extras)
        is_searched = extras.get("is_searched", extras.get("value_fn") is not None)
        if isinstance(model, FactoredModel) and not is_searched:
            raise ValueError("factored=True needs a line search, and so also value_fn.")
        limits_growth = (
            isinstance(model, InverseHessianModel) and model.initial is None and not is_searched
        )
        step = functools.partial(_step, model, problem, limits_growth)
        inputs = (adapter.x, adapter.pack(updates), state)
        scaled, state = step(*inputs) if model.exact else with_derivative(step, *inputs)
        return adapter.unpack(scaled), state

    return transformation(init, update)


def _halvings(direction: Array, old: Point, new: Point, learning_rate: Array) -> Array:
    """Return how many times to halve a direction, when there is no line search to shorten it.

    As in a trust region, a step may be at most twice as long as the previous one. It may be only
    half as long if the loss rose, which the trapezoid rule on the two gradients shows.
    """
    step = new.x - old.x
    has_risen = dot(old.grad + new.grad, step) > 0
    growth = learning_rate * linalg.norm(direction) / linalg.positive_or(linalg.norm(step), jnp.inf)
    needed = jnp.log2(linalg.positive_or(growth, 0.25)) + jnp.where(has_risen, 1, -1)
    return jnp.maximum(jnp.ceil(needed), 0).astype(jnp.int32)


def _step(
    model: CurvatureModel,
    problem: Problem,
    limits_growth: bool,
    x: Vector,
    grad: Vector,
    state: CurvatureState,
) -> tuple[Vector, CurvatureState]:
    """Update the model by the move since the previous call, and return Hg and the new state.

    With `limits_growth`, the result is shortened as `_halvings` describes.
    """
    state = state._replace(memory=_from_stored(state.memory))
    is_finite = ~jnp.isnan(dot(grad, grad) + dot(x, x)) & jnp.isfinite(vector.max_abs(grad))
    unused = jnp.zeros_like(state.last_slope)
    old, new = Point(state.last_params, unused, state.last_updates), Point(x, unused, grad)
    new = loops.update_if(~is_finite, lambda _: old, new, cheap=True)
    # A stored gradient and slope of 0 mean that no call has had a finite point yet.
    is_first = (state.count == 0) | (vector.dot(old.grad, old.grad) == 0) & (state.last_slope == 0)
    old = loops.update_if(is_first, lambda _: new, old, cheap=True)

    step = vector.subtract(new.x, old.x)
    length = (
        linalg.positive_or(dot(step, old.grad) / state.last_slope, 1)
        if model.holds_a_matrix
        else unused
    )
    has_not_moved = is_finite & ~is_first & (dot(step, step) == 0)
    # If the parameters did not move, the scale γ is reset along with H. A γ that rounding error has
    # made tiny would otherwise make every later line search fail.
    memory = model.without_scale(state.memory, has_not_moved)
    memory = model.limit_first_step(memory, new, is_finite)
    memory = model.update(memory, problem, Move(old, new, new, length, is_finite, has_not_moved))
    direction = model.direction(memory, problem, new)
    slope = dot(direction, new.grad)
    if limits_growth:
        # A matrix whose steps are limited is never enlarged, so the field `enlargements_left` is
        # free to store the number of halvings, with a minus sign.
        last_halvings = jnp.maximum(-state.memory.enlargements_left, 0)
        learning_rate = length * 2.0 ** last_halvings.astype(length.dtype)
        halvings = _halvings(direction, old, new, learning_rate)
        direction *= 0.5 ** halvings.astype(length.dtype)
        memory = memory._replace(
            enlargements_left=-halvings,
            needs_reset=memory.needs_reset | (halvings > _MOST_HALVINGS),
        )
    usable = is_finite & jnp.isfinite(slope)
    scaled = jax.tree.map(lambda d: jnp.where(usable, -d, 0), direction)
    count = optax.safe_increment(state.count)
    slope = jnp.where(usable, slope, 0)
    return scaled, CurvatureState(count, new.x, new.grad, slope, _to_stored(memory))


def scale_by_lbfgs(
    memory_size: int = 10,
    scale_init_precond: bool = True,
    *,
    preconditioner: Callable[[Any], Any] | None = None,
) -> Transformation:
    """Multiply the gradient by the L-BFGS estimate H of the inverse Hessian.

        H = γI after a BFGS update by each stored pair,   γ = sᵀy / yᵀy

    Here s is the latest change in the parameters, and y is the change in the gradient g. The first
    two arguments are those of `optax.scale_by_lbfgs`.

    Args:
        memory_size: The number of pairs (s, y) to keep.
        scale_init_precond: Whether γ follows the latest pair. If not, γ is 1.
        preconditioner: A function that applies a positive definite estimate of the inverse Hessian
            to a pytree like the parameters. It takes the place of the identity.

    Returns:
        An optax transformation that turns g into Hg. Its `update` needs the parameters.

    Examples:
        The gradient of 2x² is 4x. Two gradients show that H = 1/4, and so Hg = x.

        >>> import jax.numpy as jnp, jaxqn
        >>> scale = jaxqn.optax.scale_by_lbfgs(memory_size=5)
        >>> state = scale.init(jnp.zeros(1))
        >>> for x in jnp.array([[3.0], [2.0]]):
        ...     direction, state = scale.update(4 * x, state, x)
        >>> print(direction.round(3))
        [2.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, algorithm 7.5.
    """
    # `optax.inject_hyperparams` passes a traced size when it calls `update`. Any size will do
    # there, because `update` reads the true one from the shape of the state.
    traced = isinstance(memory_size, jax.core.Tracer)
    size = 1 if traced else int(memory_size)
    inner = _scale_by(
        methods.LBFGS(size, preconditioner=preconditioner, rescale=scale_init_precond)
    )

    def init(params: Any) -> Any:
        if traced:
            raise TypeError(
                "memory_size sets a shape: pass static_args='memory_size' to inject_hyperparams."
            )
        return inner.init(params)

    return Transformation(init, inner.update)


def scale_by_newton(modify: bool = True) -> Transformation:
    """Multiply the gradient g by the inverse of the Hessian.

        (B + τD²) d = g

    B is the Hessian of `value_fn`, D scales the variables, and τ makes the matrix definite.

    Args:
        modify: Whether to shift a Hessian that is not positive definite. If not, τ is 0.

    Returns:
        An optax transformation that turns g into d. Its `update` needs the parameters and
        `value_fn`.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> loss = lambda x: 2 * jnp.sum(x**2)
        >>> scale, x = jaxqn.optax.scale_by_newton(), jnp.array([3.0])
        >>> direction, state = scale.update(4 * x, scale.init(x), x, value_fn=loss)
        >>> print(f"{direction[0]:.3f}")
        3.000

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, sections 3.3 and 3.4.
    """
    return _scale_by(methods.Newton(modify=modify))


def scale_by_newton_cg(preconditioner: Callable[[Any], Any] | None = None) -> Transformation:
    """Multiply the gradient g by the inverse of the Hessian, approximately.

        ‖Bd − g‖ ≤ η‖g‖

    B is the Hessian of `value_fn`. Conjugate gradients find d from products of B with vectors, so B
    is never formed. The tolerance η is at most 0.1.

    Args:
        preconditioner: A function that applies a positive definite estimate of the inverse Hessian
            to a pytree like the parameters.

    Returns:
        An optax transformation that turns g into d. Its `update` needs the parameters and
        `value_fn`.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> loss = lambda x: 2 * jnp.sum(x**2)
        >>> scale, x = jaxqn.optax.scale_by_newton_cg(), jnp.array([3.0])
        >>> direction, state = scale.update(4 * x, scale.init(x), x, value_fn=loss)
        >>> print(f"{direction[0]:.3f}")
        3.000

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, algorithm 7.1.
    """
    return _scale_by(methods.NewtonCG(preconditioner=preconditioner))


def scale_by_bfgs(initial_hess_inv: Any = None) -> Transformation:
    """Multiply the gradient by the BFGS estimate H of the inverse Hessian.

        H⁺ = (I − ρ s yᵀ) H (I − ρ y sᵀ) + ρ s sᵀ,   ρ = 1 / sᵀy

    Here s is the latest change in the parameters, and y is the change in the gradient g.

    Args:
        initial_hess_inv: The first H, as a matrix or as a multiple of the identity. Without it, the
            first H is scaled to the curvature along the first step.

    Returns:
        An optax transformation that turns g into Hg. Its `update` needs the parameters.

    Examples:
        The gradient of 2x² is 4x. Two gradients show that H = 1/4, and so Hg = x.

        >>> import jax.numpy as jnp, jaxqn
        >>> scale = jaxqn.optax.scale_by_bfgs(initial_hess_inv=1.0)
        >>> state = scale.init(jnp.zeros(1))
        >>> for x in jnp.array([[3.0], [2.0]]):
        ...     direction, state = scale.update(4 * x, state, x)
        >>> print(direction.round(3))
        [2.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, algorithm 6.1.
    """
    return _scale_by(methods.BFGS(initial_hess_inv=initial_hess_inv))


def scale_by_dfp(initial_hess_inv: Any = None) -> Transformation:
    """Multiply the gradient by the DFP estimate H of the inverse Hessian.

        H⁺ = H − Hy yᵀH / yᵀHy + s sᵀ / sᵀy

    Here s is the latest change in the parameters, and y is the change in the gradient g.

    Args:
        initial_hess_inv: The first H, as a matrix or as a multiple of the identity. Without it, the
            first H is scaled to the curvature along the first step.

    Returns:
        An optax transformation that turns g into Hg. Its `update` needs the parameters.

    Examples:
        The gradient of 2x² is 4x. Two gradients show that H = 1/4, and so Hg = x.

        >>> import jax.numpy as jnp, jaxqn
        >>> scale = jaxqn.optax.scale_by_dfp(initial_hess_inv=1.0)
        >>> state = scale.init(jnp.zeros(1))
        >>> for x in jnp.array([[3.0], [2.0]]):
        ...     direction, state = scale.update(4 * x, state, x)
        >>> print(direction.round(3))
        [2.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 6.1.
    """
    return _scale_by(methods.DFP(initial_hess_inv=initial_hess_inv))


def scale_by_sr1(initial_hess_inv: Any = None) -> Transformation:
    """Multiply the gradient by the SR1 estimate H of the inverse Hessian.

        H⁺ = H + e eᵀ / eᵀy,   e = s − Hy

    Here s is the latest change in the parameters, and y is the change in the gradient g. H may
    become indefinite, so a direction that points uphill is reversed.

    Args:
        initial_hess_inv: The first H, as a matrix or as a multiple of the identity. Without it, the
            first H is scaled to the curvature along the first step.

    Returns:
        An optax transformation that turns g into Hg. Its `update` needs the parameters.

    Examples:
        The gradient of 2x² is 4x. Two gradients show that H = 1/4, and so Hg = x.

        >>> import jax.numpy as jnp, jaxqn
        >>> scale = jaxqn.optax.scale_by_sr1(initial_hess_inv=1.0)
        >>> state = scale.init(jnp.zeros(1))
        >>> for x in jnp.array([[3.0], [2.0]]):
        ...     direction, state = scale.update(4 * x, state, x)
        >>> print(direction.round(3))
        [2.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 6.2.
    """
    return _scale_by(methods.SR1(line_search=Wolfe(), initial_hess_inv=initial_hess_inv))


def scale_by_broyden(phi: float = 0.5, initial_hess_inv: Any = None) -> Transformation:
    """Multiply the gradient by an estimate H of the inverse Hessian from the Broyden class.

        B⁺ = (1 − φ) B_BFGS + φ B_DFP,   H = B⁻¹

    Here s is the latest change in the parameters, and y is the change in the gradient g.

    Args:
        phi: The weight φ, from 0 for BFGS to 1 for DFP.
        initial_hess_inv: The first H, as a matrix or as a multiple of the identity. Without it, the
            first H is scaled to the curvature along the first step.

    Returns:
        An optax transformation that turns g into Hg. Its `update` needs the parameters.

    Examples:
        The gradient of 2x² is 4x. Two gradients show that H = 1/4, and so Hg = x.

        >>> import jax.numpy as jnp, jaxqn
        >>> scale = jaxqn.optax.scale_by_broyden(initial_hess_inv=1.0)
        >>> state = scale.init(jnp.zeros(1))
        >>> for x in jnp.array([[3.0], [2.0]]):
        ...     direction, state = scale.update(4 * x, state, x)
        >>> print(direction.round(3))
        [2.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 6.3.
    """
    return _scale_by(methods.Broyden(phi, initial_hess_inv=initial_hess_inv))


def scale_by_greenstadt(weight: Any = "previous", initial_hess_inv: Any = None) -> Transformation:
    """Multiply the gradient by Greenstadt's estimate H of the inverse Hessian.

        H⁺ = H + (e cᵀ + c eᵀ) / cᵀy − (eᵀy) c cᵀ / (cᵀy)²,   e = s − Hy,   c = My

    Here s is the latest change in the parameters, and y is the change in the gradient g. H may
    become indefinite, so a direction that points uphill is reversed.

    Args:
        weight: The matrix M, or "identity", "previous" (M = H) or "next" (M = H⁺).
        initial_hess_inv: The first H, as a matrix or as a multiple of the identity. Without it, the
            first H is scaled to the curvature along the first step.

    Returns:
        An optax transformation that turns g into Hg. Its `update` needs the parameters.

    Examples:
        The gradient of 2x² is 4x. Two gradients show that H = 1/4, and so Hg = x.

        >>> import jax.numpy as jnp, jaxqn
        >>> scale = jaxqn.optax.scale_by_greenstadt(initial_hess_inv=1.0)
        >>> state = scale.init(jnp.zeros(1))
        >>> for x in jnp.array([[3.0], [2.0]]):
        ...     direction, state = scale.update(4 * x, state, x)
        >>> print(direction.round(3))
        [2.]

    References:
        Greenstadt, Variations on variable-metric methods, Mathematics of Computation 24, 1970.
    """
    return _scale_by(methods.Greenstadt(weight, initial_hess_inv=initial_hess_inv))


def scale_by_ssbfgs(initial_hess_inv: Any = None) -> Transformation:
    """Multiply the gradient by the self-scaled BFGS estimate H of the inverse Hessian.

        H⁺ = the BFGS update of H/τ,   τ = min(1, sᵀy / sᵀBs),   B = H⁻¹

    Here s is the latest change in the parameters, and y is the change in the gradient g.

    Args:
        initial_hess_inv: The first H, as a matrix or as a multiple of the identity. Without it, the
            first H is scaled to the curvature along the first step.

    Returns:
        An optax transformation that turns g into Hg. Its `update` needs the parameters.

    Examples:
        The gradient of 2x² is 4x. Two gradients show that H = 1/4, and so Hg = x.

        >>> import jax.numpy as jnp, jaxqn
        >>> scale = jaxqn.optax.scale_by_ssbfgs(initial_hess_inv=1.0)
        >>> state = scale.init(jnp.zeros(1))
        >>> for x in jnp.array([[3.0], [2.0]]):
        ...     direction, state = scale.update(4 * x, state, x)
        >>> print(direction.round(3))
        [2.]

    References:
        Al-Baali, Numerical experience with a class of self-scaling quasi-Newton algorithms,
        Journal of Optimization Theory and Applications 96, 1998.
    """
    return _scale_by(methods.SSBFGS(initial_hess_inv=initial_hess_inv))


def scale_by_ssbroyden(initial_hess_inv: Any = None, *, factored: bool = False) -> Transformation:
    """Multiply the gradient by the self-scaled Broyden estimate H of the inverse Hessian.

        H⁺ = the update of H/τ by the member θ of the Broyden class

    Here s is the latest change in the parameters, and y is the change in the gradient g. Both τ and
    θ are chosen at each step, from the ratios yᵀHy/sᵀy and sᵀH⁻¹s/sᵀy.

    Args:
        initial_hess_inv: The first H, as a matrix or as a multiple of the identity. Without it, the
            first H is scaled to the curvature along the first step.
        factored: Whether to hold H as ZZᵀ, which keeps twice the digits. It needs a line search.

    Returns:
        An optax transformation that turns g into Hg. Its `update` needs the parameters.

    Examples:
        The gradient of 2x² is 4x. Two gradients show that H = 1/4, and so Hg = x.

        >>> import jax.numpy as jnp, jaxqn
        >>> scale = jaxqn.optax.scale_by_ssbroyden(initial_hess_inv=1.0)
        >>> state = scale.init(jnp.zeros(1))
        >>> for x in jnp.array([[3.0], [2.0]]):
        ...     direction, state = scale.update(4 * x, state, x)
        >>> print(direction.round(3))
        [2.]

    References:
        Urbán, Stefanou and Pons, Unveiling the optimization process of physics informed neural
        networks, Journal of Computational Physics 523, 2025.
    """
    return _scale_by(methods.SSBroyden(initial_hess_inv=initial_hess_inv, factored=factored))
