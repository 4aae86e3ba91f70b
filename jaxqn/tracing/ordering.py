"""Keep the reductions of a program on several CPU devices in one order.

There an all-reduce blocks a thread until every device has joined it. XLA starts
independent ones in any order, so devices can take all the threads while waiting
in different ones, and the process aborts. Making each reduction depend on the
one before rules that out. On accelerators XLA itself stacks and orders them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxqn.numerics import devices, sharding
from jaxqn.tracing.traced import equations, trace, with_bodies

_CONTROL_FLOW = ("while", "cond", "scan")
_LARGEST_REDUCED = 1024  # a larger result is itself a vector, and stays split


def _reduces(step: core.JaxprEqn) -> bool:
    name = step.primitive.name
    is_reduction = name.startswith(("reduce_", "arg")) or name == "dot_general"
    return is_reduction and 0 < getattr(step.outvars[0].aval, "size", 0) <= _LARGEST_REDUCED


def _true_after(value: Array) -> Array:
    """Return True, in a way that XLA cannot see through."""
    entry = jnp.real(value[(0,) * value.ndim]).astype(jnp.float32)
    return (entry == entry) | (entry != entry)


def _after(token: Array | None, value: Any) -> Any:
    return value if token is None else jnp.where(token, value, jnp.zeros_like(value))


def _is_scalar(value: Any) -> bool:
    return isinstance(value, Array) and value.ndim == 0 and value.dtype.kind in "biuf"


def _ordered_body(value: core.ClosedJaxpr) -> core.ClosedJaxpr:
    return jax.make_jaxpr(lambda *inputs: _run(value.jaxpr, [*value.consts, *inputs], None)[0])(
        *value.in_avals
    )


def _run(
    jaxpr: core.Jaxpr, inputs: list[Any], token: Array | None
) -> tuple[list[Any], Array | None]:
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(atom: Any) -> Any:
        return values[atom] if isinstance(atom, core.Var) else atom.val

    def bind(step: core.JaxprEqn, operands: list[Any]) -> list[Any]:
        names: list[Any] = [core.Var(atom.aval) for atom in step.invars]
        alone = jaxpr.replace(
            constvars=[],
            invars=names,
            outvars=step.outvars,
            eqns=[step.replace(invars=names)],
            debug_info=jaxpr.debug_info.with_unknown_names(),
        )
        return jax.core.eval_jaxpr(alone, [], *operands)

    for step in jaxpr.eqns:
        name, operands = step.primitive.name, list(map(read, step.invars))
        bodies = core.jaxprs_in_params(step.params)
        holds_reduction = any(_reduces(inner) for body in bodies for inner in equations(body))
        if holds_reduction and name == "jit":
            body = step.params["jaxpr"]
            outputs, token = _run(body.jaxpr, [*body.consts, *operands], token)
        elif holds_reduction and name in _CONTROL_FLOW:
            step = with_bodies(step, _ordered_body)
            outputs = bind(step, [_after(token, v) if _is_scalar(v) else v for v in operands])
            for output in filter(_is_scalar, outputs):
                token = _after(token, _true_after(output))
        elif _reduces(step):
            smallest = min(range(len(operands)), key=lambda k: jnp.size(operands[k]))
            operands[smallest] = _after(token, operands[smallest])
            outputs = bind(step, operands)
            token = token if sharding.is_split(outputs) else _true_after(outputs[0])
        else:
            outputs = bind(step, operands)
        values.update(zip(step.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars)), token


def in_one_order(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function with the same results, safe on several CPU devices."""

    def run(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        is_shared = devices.is_cpu() and any(map(sharding.spans_devices, leaves))
        if not is_shared or jax.sharding.get_abstract_mesh().manual_axes:
            return function(*arguments)
        traced, _ = trace(function, *arguments)
        return traced.output.unflatten(_run(traced.jaxpr, [*traced.constants, *leaves], None)[0])

    return run
