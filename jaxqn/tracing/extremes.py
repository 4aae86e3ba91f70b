"""Give `max` and `min` over an axis a derivative that survives compiling.

JAX finds the largest entry again by testing each for equality with the maximum. But XLA may compute
the entries twice, once with a fused multiply-add and once without. Then none is equal, and the
derivative is 0/0. So here the entry at `argmax` always counts.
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
    (values,), found = primals, _extreme(primals[0], axis, is_max)
    place = (jnp.argmax if is_max else jnp.argmin)(values, axis, keepdims=True)
    counts = lax.broadcasted_iota(place.dtype, values.shape, axis) == place
    counts |= values == jnp.expand_dims(found, axis)  # As in JAX, ties share the derivative.
    change = jnp.sum(jnp.where(counts, tangents[0], 0), axis)
    return found, change * (1 / jnp.sum(counts, axis, values.dtype))


@functools.lru_cache(maxsize=256)
def _replacement(kind: Any, axes: tuple[int, ...], is_max: bool) -> core.JaxprEqn:
    def extreme(values: Array) -> Array:
        return functools.reduce(lambda v, k: _extreme(v, k, is_max), sorted(axes)[::-1], values)

    return jax.make_jaxpr(jax.jit(extreme))(kind).eqns[0]


def _is_affected(step: core.JaxprEqn) -> bool:
    """A replacement would have the wrong types for an array on a mesh, which is left as it is."""
    if step.primitive.name not in _REDUCTIONS:
        return False
    kind: Any = step.invars[0].aval
    is_known = not any(map(jax.export.is_symbolic_dim, kind.shape))
    return is_known and kind.sharding.mesh.empty and jnp.issubdtype(kind.dtype, jnp.floating)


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
    return Traced(function.constants, _rewrite(function.jaxpr), function.output)
