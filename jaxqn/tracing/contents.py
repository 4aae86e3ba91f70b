"""Ask what a traced function contains."""

import math
import os
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxqn.tracing.traced import Traced, equations

_SMOOTH = frozenset(
    """
    add add_any asinh atan atan2 broadcast_in_dim concatenate convert_element_type copy cos cosh
    cumsum div dot_general erf exp expm1 integer_pow iota jit log log1p logistic mul neg pad
    reduce_prod reduce_sum reshape rev scan sin sinh slice split square squeeze stack sub tan tanh
    transpose unstack
    """.split()  # noqa: SIM905
)
_CAN_OVERFLOW = frozenset(
    ["mul", "integer_pow", "square", "dot_general", "reduce_sum", "reduce_prod", "cumsum"]
)
_EXTREMES = ("max", "min", "reduce_max", "reduce_min", "clamp")
# These branch only in order to avoid overflow.
_SMOOTH_FUNCTIONS = ("logaddexp", "logaddexp2", "log_softmax", "log_ndtr")
JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


def entries_in(atom: Any) -> float:
    """A size that is symbolic, as for an export, may be anything."""
    size = getattr(atom.aval, "size", 0)
    return math.inf if jax.export.is_symbolic_dim(size) else size


def can_batch(product: Traced, largest: int) -> bool:
    """Batching would multiply a large function's memory, and foreign calls may not allow it."""
    return all(
        (
            step.primitive.name not in ("pure_callback", "io_callback", "ffi_call")
            or step.params.get("vmap_method") == "sequential"
        )
        and all(entries_in(output) <= largest for output in step.outvars)
        for step in equations(product.jaxpr)
    )


def _dependencies(jaxpr: Any, of_inputs: list[frozenset[int]]) -> list[frozenset[int]]:
    """Return, for each output, the union of the sets of the inputs that it may depend on."""
    found = dict(zip(reversed(jaxpr.invars), reversed(of_inputs), strict=False))  # not constants

    def of(atom: Any) -> frozenset[int]:
        return found.get(atom, frozenset()) if isinstance(atom, core.Var) else frozenset()

    for step in jaxpr.eqns:
        inputs = list(map(of, step.invars))
        if step.primitive.name in ("jit", "custom_jvp_call"):
            (inner,) = core.jaxprs_in_params(step.params)
            outputs = _dependencies(getattr(inner, "jaxpr", inner), inputs)
        else:
            outputs = [frozenset().union(*inputs)] * len(step.outvars)
        found.update(zip(step.outvars, outputs, strict=True))
    return list(map(of, jaxpr.outvars))


def inputs_read(function: Traced, count: int) -> frozenset[int]:
    """Return which of its last `count` inputs some output of a function may depend on."""
    own = [frozenset([index]) for index in range(count)]
    return frozenset().union(*_dependencies(function.jaxpr, own))


def named_axes(function: Traced) -> set[Any]:
    """Return the axes across which a function communicates."""
    effects: Any = function.jaxpr.effects
    return {effect.name for effect in effects if type(effect).__name__ == "NamedAxisEffect"}


def has_untyped_sum(function: Traced) -> bool:
    """Tell whether it sums across devices where JAX does not track which values vary."""
    sums = (step for step in equations(function.jaxpr) if step.primitive.name == "psum")
    return any(jax.lax.axis_size(step.params["axes"]) > 1 for step in sums)


def takes_a_root(function: Traced) -> bool:
    return any(step.primitive.name == "sqrt" for step in equations(function.jaxpr))


def _drops_digits(step: core.JaxprEqn) -> bool:
    """Tell whether an operation converts floats to integers, or to coarser floats."""
    if step.primitive.name != "convert_element_type":
        return False
    before, after = step.invars[0].aval, step.outvars[0].aval
    return _digits(after) < _digits(before) and not getattr(before, "weak_type", False)


def _digits(kind: Any) -> int:
    return jnp.finfo(kind.dtype).nmant if jnp.issubdtype(kind.dtype, jnp.inexact) else 0


def _is_a_smooth_step(step: core.JaxprEqn) -> bool:
    bodies = list(core.jaxprs_in_params(step.params))
    if bodies and _is_a_smooth_function_of_jax(bodies[0].debug_info):
        return True
    is_smooth_itself = step.primitive.name in _SMOOTH and not _drops_digits(step)
    return is_smooth_itself and all(_is_a_smooth_step(s) for body in bodies for s in body.eqns)


def _is_a_smooth_function_of_jax(source: Any) -> bool:
    is_from_jax = (source.func_filename or "").startswith(JAX_FOLDER)
    return is_from_jax and source.func_name in _SMOOTH_FUNCTIONS


def is_smooth(function: Traced) -> bool:
    """Tell whether it is built only of operations that are smooth wherever they are finite.

    Such a function has no kink, its derivatives are right, and its only noise is rounding error.
    """
    return all(map(_is_a_smooth_step, function.jaxpr.eqns))


def _may_overflow(step: core.JaxprEqn) -> bool:
    name = step.primitive.name
    if name not in (*_CAN_OVERFLOW, "add", "sub", "neg"):
        return False
    result: Any = step.outvars[0].aval
    if not jnp.issubdtype(result.dtype, jnp.integer):
        return False
    # Indexing adds 32-bit integers too, so a single sum counts only in a narrower range.
    return name in _CAN_OVERFLOW or jnp.iinfo(result.dtype).min > -(2**31)


def may_overflow(function: Traced) -> bool:
    """Tell whether it does arithmetic on integers that could wrap round without a word."""
    return any(map(_may_overflow, equations(function.jaxpr)))


def _takes_an_extreme(jaxpr: core.Jaxpr) -> bool:
    needed = {atom for atom in jaxpr.outvars if isinstance(atom, core.Var)}
    for step in reversed(jaxpr.eqns):
        if step.primitive.name == "stop_gradient" or needed.isdisjoint(step.outvars):
            continue
        bodies = core.jaxprs_in_params(step.params)
        if step.primitive.name in _EXTREMES or any(
            _takes_an_extreme(b) for b in bodies if not _is_a_smooth_function_of_jax(b.debug_info)
        ):
            return True
        needed.update(atom for atom in step.invars if isinstance(atom, core.Var))
    return False


def takes_an_extreme(function: Traced) -> bool:
    """Tell whether it takes a maximum or a minimum, other than softmax's against overflow."""
    return _takes_an_extreme(function.jaxpr)


def has_loop(function: Traced) -> bool:
    return any(step.primitive.name in ("while", "scan") for step in equations(function.jaxpr))
