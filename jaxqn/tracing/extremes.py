"""Give `max` and `min` over an axis a derivative that is still right after compilation.

JAX's derivative finds the largest entry by testing each entry for equality with the maximum. But
XLA may compute the entries twice, once with a fused multiply-add and once without. Then no entry
equals the maximum, and the derivative is 0/0. In the derivative here, the entry at `argmax` always
counts.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxqn.tracing.rules import with_known_rule
from jaxqn.tracing.traced import Traced, equations, with_bodies, with_steps

_REDUCTIONS = ("reduce_max", "reduce_min")
_CALLS_AND_LOOPS = ("jit", "scan", "while", "cond")


@with_known_rule
@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _extreme(values: Array, axis: int, is_max: bool) -> Array:
    return (lax.reduce_max if is_max else lax.reduce_min)(values, (axis,))


@_extreme.defjvp
def _(axis: int, is_max: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Return the extreme, and the mean of the tangents of the entries that attain it."""
    (values,) = primals
    extreme = _extreme(values, axis, is_max)
    index = (jnp.argmax if is_max else jnp.argmin)(values, axis, keepdims=True)
    attains = lax.broadcasted_iota(index.dtype, values.shape, axis) == index
    # As in JAX, entries that tie share the derivative.
    attains |= values == jnp.expand_dims(extreme, axis)
    change = jnp.sum(jnp.where(attains, tangents[0], 0), axis)
    return extreme, change * (1 / jnp.sum(attains, axis, values.dtype))


@functools.lru_cache(maxsize=256)
def _replacement(array_type: Any, axes: tuple[int, ...], is_max: bool) -> core.JaxprEqn:
    """Return one operation that applies `_extreme` along each of the axes in turn."""

    def extreme(values: Array) -> Array:
        return functools.reduce(lambda v, k: _extreme(v, k, is_max), sorted(axes)[::-1], values)

    return jax.make_jaxpr(jax.jit(extreme))(array_type).eqns[0]


def _is_affected(step: core.JaxprEqn) -> bool:
    """Tell whether an operation is a maximum or minimum of floats that should be replaced.

    An array on a mesh of devices is left as it is, since the replacement would have the wrong
    types.
    """
    if step.primitive.name not in _REDUCTIONS:
        return False
    array_type: Any = step.invars[0].aval
    has_known_shape = not any(map(jax.export.is_symbolic_dim, array_type.shape))
    return (
        has_known_shape
        and array_type.sharding.mesh.empty
        and jnp.issubdtype(array_type.dtype, jnp.floating)
    )


def _rewrite(body: Any) -> Any:
    def rewritten(step: core.JaxprEqn) -> core.JaxprEqn:
        if _is_affected(step):
            is_max = step.primitive.name == "reduce_max"
            call = _replacement(step.invars[0].aval, tuple(step.params["axes"]), is_max)
            return step.replace(primitive=call.primitive, params=call.params)
        return with_bodies(step, _rewrite) if step.primitive.name in _CALLS_AND_LOOPS else step

    jaxpr = getattr(body, "jaxpr", body)
    if not any(map(_is_affected, equations(jaxpr))):
        return body
    return with_steps(body, list(map(rewritten, jaxpr.eqns)))


def with_safe_extremes(function: Traced) -> Traced:
    """Return the same function, with the safe derivative for each `max` and `min` over an axis."""
    return Traced(function.constants, _rewrite(function.jaxpr), function.output)
