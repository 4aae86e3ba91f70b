"""Answer questions about a function by reading the operations in its trace.

For example, a solver wants to know whether the function is smooth, whether it has a loop, and which
of its inputs it reads. None of these questions requires evaluating the function.
"""

import math
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxqn.tracing.traced import Traced, equations

T = TypeVar("T")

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
# These functions of JAX's are smooth. They branch only in order to avoid overflow.
_SMOOTH_FUNCTIONS = ("logaddexp", "logaddexp2", "log_softmax", "log_ndtr")
JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


def entries_in(atom: Any) -> float:
    """Return the number of entries, or infinity if the size is symbolic, as in an export."""
    size = getattr(atom.aval, "size", 0)
    return math.inf if jax.export.is_symbolic_dim(size) else size


def can_batch(function: Traced, largest: int) -> bool:
    """Tell whether `vmap` may be applied to a function.

    No array in it may have more than `largest` entries, since batching multiplies the memory. A
    call to foreign code may not allow batching, so it must have asked to be run for one member
    after another.
    """
    return all(
        (
            step.primitive.name not in ("pure_callback", "io_callback", "ffi_call")
            or step.params.get("vmap_method") == "sequential"
        )
        and all(entries_in(output) <= largest for output in step.outvars)
        for step in equations(function.jaxpr)
    )


def carry_forward(
    jaxpr: Any,
    of_inputs: list[T],
    of_constants: T,
    rule: Callable[[core.JaxprEqn, list[T]], T],
    entered: tuple[str, ...],
) -> list[T]:
    """Return a property of each output, given that of the inputs and a `rule` for one operation.

    The calls whose names are in `entered` are followed operation by operation.
    """
    # The properties belong to the last inputs. Any inputs before those are constants.
    found = dict(zip(reversed(jaxpr.invars), reversed(of_inputs), strict=False))

    def property_of(atom: Any) -> T:
        return found.get(atom, of_constants) if isinstance(atom, core.Var) else of_constants

    for step in jaxpr.eqns:
        inputs = list(map(property_of, step.invars))
        if step.primitive.name in entered:
            (inner,) = core.jaxprs_in_params(step.params)
            body = getattr(inner, "jaxpr", inner)
            outputs = carry_forward(body, inputs, of_constants, rule, entered)
        else:
            outputs = [rule(step, inputs)] * len(step.outvars)
        found.update(zip(step.outvars, outputs, strict=True))
    return list(map(property_of, jaxpr.outvars))


def inputs_read(function: Traced, count: int) -> frozenset[int]:
    """Return which of its last `count` inputs some output of a function may depend on."""
    own = [frozenset([index]) for index in range(count)]
    none: frozenset[int] = frozenset()
    calls = ("jit", "custom_jvp_call")
    of_outputs = carry_forward(function.jaxpr, own, none, lambda _, sets: none.union(*sets), calls)
    return none.union(*of_outputs)


def _multiplies_variables(jaxpr: Any, inputs: list[bool], least_terms: int) -> bool:
    """`inputs` flags those of the jaxpr's last inputs that depend on the variables."""
    pairs = zip(reversed(jaxpr.invars), reversed(inputs), strict=False)
    varying = {atom for atom, flag in pairs if flag}
    for step in jaxpr.eqns:
        flags = [isinstance(atom, core.Var) and atom in varying for atom in step.invars]
        if step.primitive.name == "conv_general_dilated" and all(flags):
            return True
        if step.primitive.name == "dot_general" and all(flags):
            (summed, _), _ = step.params["dimension_numbers"]
            terms = math.prod(step.invars[0].aval.shape[axis] for axis in summed)
            # A sum of squares such as `r @ r` is no layer.
            is_square = step.invars[0] is step.invars[1]
            if not is_square and not jax.export.is_symbolic_dim(terms) and terms >= least_terms:
                return True
        bodies = core.jaxprs_in_params(step.params)
        if any(flags) and any(_multiplies_variables(b, flags, least_terms) for b in bodies):
            return True
        varying.update(step.outvars if any(flags) else ())
    return False


def multiplies_variables(function: Traced, count: int, least_terms: int) -> bool:
    """Tell whether a function has a matrix product in which both factors depend on the variables.

    Those are its last `count` inputs, and each entry must be a sum of at least `least_terms`.
    """
    return _multiplies_variables(function.jaxpr, [True] * count, least_terms)


def named_axes(function: Traced) -> set[Any]:
    """Return the names of the axes across which a function communicates, as by `psum`."""
    effects: Any = function.jaxpr.effects
    return {effect.name for effect in effects if type(effect).__name__ == "NamedAxisEffect"}


def has_untyped_sum(function: Traced) -> bool:
    """Tell whether a function sums across devices while JAX does not track which values vary."""
    sums = (step for step in equations(function.jaxpr) if step.primitive.name == "psum")
    return any(jax.lax.axis_size(step.params["axes"]) > 1 for step in sums)


def has_square_root(function: Traced) -> bool:
    """Tell whether a function takes a square root."""
    return any(step.primitive.name == "sqrt" for step in equations(function.jaxpr))


def drops_digits(step: core.JaxprEqn) -> bool:
    """Tell whether an operation converts floats to integers, or to coarser floats."""
    if step.primitive.name != "convert_element_type":
        return False
    before, after = step.invars[0].aval, step.outvars[0].aval
    return _digits(after) < _digits(before) and not getattr(before, "weak_type", False)


def _digits(array_type: Any) -> int:
    """Return the number of bits in the mantissa, or 0 if the type is not floating-point."""
    return jnp.finfo(array_type.dtype).nmant if jnp.issubdtype(array_type.dtype, jnp.inexact) else 0


def _is_a_smooth_step(step: core.JaxprEqn) -> bool:
    bodies = list(core.jaxprs_in_params(step.params))
    if bodies and _is_a_smooth_function_of_jax(bodies[0].debug_info):
        return True
    is_smooth_itself = step.primitive.name in _SMOOTH and not drops_digits(step)
    return is_smooth_itself and all(_is_a_smooth_step(s) for body in bodies for s in body.eqns)


def _is_a_smooth_function_of_jax(source: Any) -> bool:
    is_from_jax = (source.func_filename or "").startswith(JAX_FOLDER)
    return is_from_jax and source.func_name in _SMOOTH_FUNCTIONS


def is_smooth(function: Traced) -> bool:
    """Tell whether a function has only operations that are smooth wherever they are finite.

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
    # Indexing also adds 32-bit integers. So an addition, subtraction or negation counts only if its
    # type has a narrower range than that, or is unsigned.
    return name in _CAN_OVERFLOW or jnp.iinfo(result.dtype).min > -(2**31)


def may_overflow(function: Traced) -> bool:
    """Tell whether a function does arithmetic on integers that could silently wrap round."""
    return any(map(_may_overflow, equations(function.jaxpr)))


def _takes_an_extreme(jaxpr: core.Jaxpr) -> bool:
    """Walk back from the outputs, to find a maximum or minimum that affects the derivative."""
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
    """Tell whether a function takes a maximum or a minimum.

    The maximum that softmax subtracts in order to avoid overflow does not count.
    """
    return _takes_an_extreme(function.jaxpr)


def has_gather(function: Traced) -> bool:
    """Tell whether a function indexes with an array."""
    return any(step.primitive.name == "gather" for step in equations(function.jaxpr))


def has_check(function: Traced) -> bool:
    """Tell whether a function calls `checkify.check`. A `debug_check` does not count."""
    checks = (step for step in equations(function.jaxpr) if step.primitive.name == "check")
    return not all(step.params["debug"] for step in checks)


def has_loop(function: Traced) -> bool:
    return any(step.primitive.name in ("while", "scan") for step in equations(function.jaxpr))
