"""Let `jax.grad` pass through an update that writes its buffers in place.

The update is traced twice. The fast form writes in place, and gives the values. The slower form
copies its buffers, and is used only to compute the derivative.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqn.numerics import loops
from jaxqn.numerics.checks import is_traced
from jaxqn.tracing import strong_zero
from jaxqn.tracing.modes import usual_rules
from jaxqn.tracing.traced import Traced, trace


@jax.custom_jvp
def _call(in_place: Traced, copying: Traced, inputs: Any) -> Any:
    return in_place(*inputs)


@_call.defjvp
@usual_rules()
def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """Differentiate the copying form with respect to those of its inputs that are floats."""
    leaves, structure = jax.tree.flatten(primals[1:])
    pairs = enumerate(jax.tree.leaves(tangents[1:]))
    float_tangents = {
        index: tangent for index, tangent in pairs if tangent.dtype != jax.dtypes.float0
    }

    def update(floats: dict[int, Any]) -> Any:
        copying, inputs = jax.tree.unflatten(
            structure, [floats.get(i, v) for i, v in enumerate(leaves)]
        )
        return copying(*inputs)

    def output_tangents(floats: dict[int, Any]) -> Any:
        return jax.jvp(update, ({i: leaves[i] for i in float_tangents},), (floats,))[1]

    outputs = _call(*primals)
    is_float = [jax.numpy.issubdtype(v.dtype, jax.numpy.inexact) for v in jax.tree.leaves(outputs)]

    def float_output_tangents(floats: dict[int, Any]) -> list[Any]:
        return list(itertools.compress(jax.tree.leaves(output_tangents(floats)), is_float))

    # A pair (s, y) that the update discards, as on the first step, has led to a division by zero.
    # Coefficients that are not finite are therefore replaced by 0, to keep the derivative finite.
    derivatives = iter(
        strong_zero.with_finite_coefficients(float_output_tangents, float_tangents)(float_tangents)
    )
    flags = iter(is_float)
    return outputs, jax.tree.map(
        lambda v: next(derivatives) if next(flags) else np.zeros(v.shape, jax.dtypes.float0),
        outputs,
    )


def with_derivative(update: Callable[..., Any], *inputs: Any) -> Any:
    """Return `update(*inputs)` in a form that JAX can differentiate."""
    if not is_traced(inputs):
        return update(*inputs)
    in_place, _ = trace(lambda *inputs: update(*inputs), *inputs)
    with loops.mode("differentiable"):
        copying, _ = trace(lambda *inputs: update(*inputs), *inputs)
    return _call(in_place, copying, inputs)
