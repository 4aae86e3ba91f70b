"""Make the reductions of a program on several CPU devices run in one fixed order.

On CPU devices, a reduction across devices (an all-reduce) blocks a thread until every device has
joined it. XLA starts independent reductions in any order. So the devices can use up all the threads
while they wait in different reductions, and then the process aborts.

That cannot happen if each reduction depends on the one before. So each yields a *token*, which is
always true, and an operand of the next is replaced by `where(token, operand, 0)`. Accelerators do
not need this, since XLA itself combines and orders their reductions.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxqn.numerics import devices, sharding
from jaxqn.tracing.traced import equations, trace, with_bodies

_CONTROL_FLOW = ("while", "cond", "scan")
# A result with more entries than this is itself a vector, and stays split among the devices.
_LARGEST_REDUCED = 1024


def _reduces(step: core.JaxprEqn) -> bool:
    """Tell whether an operation may have to combine values from several devices."""
    name = step.primitive.name
    is_reduction = name.startswith(("reduce_", "arg")) or name == "dot_general"
    return is_reduction and 0 < getattr(step.outvars[0].aval, "size", 0) <= _LARGEST_REDUCED


def _true_after(value: Array) -> Array:
    """Return a token: a true flag that XLA cannot compute before it has the value."""
    entry = jnp.real(value[(0,) * value.ndim]).astype(jnp.float32)
    return (entry == entry) | (entry != entry)


def _after(token: Array | None, value: Any) -> Any:
    """Return the value unchanged, but in a way that makes it wait for the token."""
    return value if token is None else jnp.where(token, value, jnp.zeros_like(value))


def _is_scalar(value: Any) -> bool:
    """A typed random key has a dtype that is not NumPy's, and is no number."""
    is_array = isinstance(value, Array) and isinstance(value.dtype, np.dtype)
    return is_array and value.ndim == 0 and value.dtype.kind in "biuf"


def _ordered_body(value: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """Return the body of a loop or a branch, with its own reductions in order."""
    return jax.make_jaxpr(
        lambda *inputs: _evaluate_in_order(value.jaxpr, [*value.consts, *inputs], None)[0]
    )(*value.in_avals)


def _evaluate_in_order(
    jaxpr: core.Jaxpr, inputs: list[Any], token: Array | None
) -> tuple[list[Any], Array | None]:
    """Evaluate a jaxpr with each reduction waiting for the last. Return its outputs and token.

    A loop or branch that holds a reduction waits through its scalar inputs, and the next token
    comes from its scalar outputs.
    """
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(atom: Any) -> Any:
        return values[atom] if isinstance(atom, core.Var) else atom.val

    def bind(step: core.JaxprEqn, operands: list[Any]) -> list[Any]:
        """Apply one operation to these operands."""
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
            outputs, token = _evaluate_in_order(body.jaxpr, [*body.consts, *operands], token)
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
    """Return a function with the same results that cannot deadlock on several CPU devices."""

    def ordered(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        is_shared = devices.is_cpu() and any(map(sharding.spans_devices, leaves))
        if not is_shared or jax.sharding.get_abstract_mesh().manual_axes:
            return function(*arguments)
        traced, _ = trace(function, *arguments)
        return traced.output.unflatten(
            _evaluate_in_order(traced.jaxpr, [*traced.constants, *leaves], None)[0]
        )

    return ordered
