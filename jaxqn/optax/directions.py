"""Transformations that turn a gradient g into H⁻¹g, with no sign and no step length.

Like optax's own, a quasi-Newton model learns from the parameters and updates of
successive calls. It discards a pair without positive curvature, starts afresh
if the parameters did not move, and answers a non-finite gradient with zeros.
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
from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.vector import Vector, dot
from jaxqn.optax.adapter import Adapter, Transformation, transformation
from jaxqn.optax.differentiable import with_derivative
from jaxqn.problems.problem import Point, Problem
from jaxqn.runtime import capacity
from jaxqn.runtime.method import ProblemFacts
from jaxqn.steps.searches import Wolfe
from jaxqn.task.task import Kind

# A matrix whose direction needs more is begun again. On 60 small networks, `ssbroyden` otherwise
# enlarges some until they overflow, and a limit of 8 restarts `bfgs` too often.
_MOST_HALVINGS = 16


class CurvatureState(NamedTuple):
    """The field names are a stored format; none is `value` or `grad`, which a search owns."""

    count: Array  # type: ignore[assignment]  # optax's name, though a tuple has it too
    last_params: Vector
    last_updates: Vector
    last_slope: Array  # of the last direction, from which the length then taken follows
    memory: Any


def _stored(memory: Any) -> Any:
    return StoredQuasiNewtonState(*memory) if isinstance(memory, QuasiNewtonState) else memory


def _loaded(memory: Any) -> Any:
    return QuasiNewtonState(*memory) if isinstance(memory, StoredQuasiNewtonState) else memory


def _model(method: methods.Method, adapter: Adapter) -> CurvatureModel:
    return method.parts(ProblemFacts(Kind.MINIMIZE, adapter.layout.size, 0, adapter.on_vectors))[0]


def _scale_by(method: methods.Method) -> Transformation:
    dense = method.is_dense(Kind.MINIMIZE)

    def init(params: Any) -> CurvatureState:
        adapter = Adapter(params, dense)
        capacity.check(method.name, dense, adapter.layout, 0)
        memory = _model(method, adapter).init(adapter.problem({}))
        zeros, zero = vector.zeros_like(adapter.x), jnp.zeros((), adapter.layout.dtype)
        return adapter.placed(CurvatureState(jnp.int32(0), zeros, zeros, zero, _stored(memory)))

    def update(updates: Any, state: CurvatureState, params: Any = None, **extras: Any) -> Any:
        adapter = Adapter(params, dense, state.last_params)
        model, problem = _model(method, adapter), adapter.problem(extras)
        is_searched = extras.get("is_searched", extras.get("value_fn") is not None)
        is_limited = (
            isinstance(model, InverseHessianModel) and model.initial is None and not is_searched
        )
        step = functools.partial(_step, model, problem, is_limited)
        inputs = (adapter.x, adapter.pack(updates), state)
        scaled, state = step(*inputs) if model.exact else with_derivative(step, *inputs)
        return adapter.unpack(scaled), state

    return transformation(init, update)


def _halvings(direction: Array, old: Point, new: Point, learning_rate: Array) -> Array:
    """Return how often to halve a direction, where no search can shorten a step that is too long.

    As in a trust region, a direction may be only twice as long as the last one, and only half as
    long if the slopes show that the loss rose.
    """
    step = new.x - old.x
    has_risen = dot(old.grad + new.grad, step) > 0
    excess = learning_rate * linalg.norm(direction) / linalg.positive_or(linalg.norm(step), jnp.inf)
    needed = jnp.log2(linalg.positive_or(excess, 0.25)) + jnp.where(has_risen, 1, -1)
    return jnp.maximum(jnp.ceil(needed), 0).astype(jnp.int32)


def _step(
    model: CurvatureModel,
    problem: Problem,
    is_limited: bool,
    x: Vector,
    grad: Vector,
    state: CurvatureState,
) -> tuple[Vector, CurvatureState]:
    state = state._replace(memory=_loaded(state.memory))
    sound = ~jnp.isnan(dot(grad, grad) + dot(x, x)) & jnp.isfinite(vector.max_abs(grad))
    unused = jnp.zeros_like(state.last_slope)
    old, new = Point(state.last_params, unused, state.last_updates), Point(x, unused, grad)
    new = loops.update_if(~sound, lambda _: old, new, cheap=True)
    # A gradient of 0 marks a state that has seen no usable point yet.
    is_first = (state.count == 0) | (vector.dot(old.grad, old.grad) == 0) & (state.last_slope == 0)
    old = loops.update_if(is_first, lambda _: new, old, cheap=True)

    step = vector.subtract(new.x, old.x)
    length = (
        linalg.positive_or(dot(step, old.grad) / state.last_slope, 1) if model.dense else unused
    )
    stuck = sound & ~is_first & (dot(step, step) == 0)
    # The scale goes too: one that rounding has shrunk would stop every later search.
    memory = model.limit_first_step(model.without_scale(state.memory, stuck), new, sound)
    memory = model.update(memory, problem, Move(old, new, new, length, sound, stuck))
    direction = model.direction(memory, problem, new)
    slope = dot(direction, new.grad)
    if is_limited:
        # Such a matrix is never enlarged, so its count of sizings is free to hold the halvings.
        rate = length * 2.0 ** jnp.maximum(-state.memory.enlargements_left, 0).astype(length.dtype)
        halvings = _halvings(direction, old, new, rate)
        direction *= 0.5 ** halvings.astype(length.dtype)
        memory = memory._replace(
            enlargements_left=-halvings,
            needs_reset=memory.needs_reset | (halvings > _MOST_HALVINGS),
        )
    usable = sound & jnp.isfinite(slope)
    scaled = jax.tree.map(lambda d: jnp.where(usable, -d, 0), direction)
    count = optax.safe_increment(state.count)
    slope = jnp.where(usable, slope, 0)
    return scaled, CurvatureState(count, new.x, new.grad, slope, _stored(memory))


def scale_by_lbfgs(
    memory_size: int = 10,
    scale_init_precond: bool = True,
    *,
    preconditioner: Callable[[Any], Any] | None = None,
) -> Transformation:
    """Scale by the L-BFGS inverse Hessian; the first two arguments are optax's."""
    # inject_hyperparams traces the size in `update`, where the state's shape gives it instead.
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
    """Scale by the inverse Hessian of `value_fn`, shifted to be definite if `modify`."""
    return _scale_by(methods.Newton(modify=modify))


def scale_by_newton_cg(preconditioner: Callable[[Any], Any] | None = None) -> Transformation:
    """Scale by the inverse Hessian of `value_fn`, approximately and without forming it."""
    return _scale_by(methods.NewtonCG(preconditioner=preconditioner))


def scale_by_bfgs(initial_hess_inv: Any = None) -> Transformation:
    """Scale by the BFGS inverse Hessian."""
    return _scale_by(methods.BFGS(initial_hess_inv=initial_hess_inv))


def scale_by_dfp(initial_hess_inv: Any = None) -> Transformation:
    """Scale by the DFP inverse Hessian."""
    return _scale_by(methods.DFP(initial_hess_inv=initial_hess_inv))


def scale_by_sr1(initial_hess_inv: Any = None) -> Transformation:
    """Scale by the SR1 inverse Hessian, reversing a direction that would climb."""
    return _scale_by(methods.SR1(line_search=Wolfe(), initial_hess_inv=initial_hess_inv))


def scale_by_broyden(phi: float = 0.5, initial_hess_inv: Any = None) -> Transformation:
    """Scale by the inverse Hessian of the Broyden class."""
    return _scale_by(methods.Broyden(phi, initial_hess_inv=initial_hess_inv))


def scale_by_greenstadt(weight: Any = "previous", initial_hess_inv: Any = None) -> Transformation:
    """Scale by Greenstadt's inverse Hessian, reversing a direction that would climb."""
    return _scale_by(methods.Greenstadt(weight, initial_hess_inv=initial_hess_inv))


def scale_by_ssbfgs(initial_hess_inv: Any = None) -> Transformation:
    """Scale by the self-scaled BFGS inverse Hessian."""
    return _scale_by(methods.SSBFGS(initial_hess_inv=initial_hess_inv))


def scale_by_ssbroyden(initial_hess_inv: Any = None) -> Transformation:
    """Scale by the self-scaled Broyden inverse Hessian."""
    return _scale_by(methods.SSBroyden(initial_hess_inv=initial_hess_inv))
