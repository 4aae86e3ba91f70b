"""Leave a choice open until a program is lowered, since only then is its target known.

One trace may be run in this process, lowered for an accelerator, or exported for another jaxlib to
load. So each choice is recorded as a custom operation, whose lowering rule can see the target.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxqn.tracing.traced import as_closed, trace

Refine = Callable[[core.Jaxpr], core.Jaxpr]


def _is_for_cpu(context: Any) -> bool:
    return tuple(context.module_context.platforms) == ("cpu",)


def _is_for_export(context: Any) -> bool:
    return context.module_context.lowering_parameters.for_export


def _evaluate(*values: Any, jaxpr: core.ClosedJaxpr, **_: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr.jaxpr, [], *values)


def _lower(
    context: Any, *operands: Any, jaxpr: core.ClosedJaxpr, refine: Refine | None, off_cpu: Any
) -> Any:
    """Lower whichever program suits the target, as `by_target` describes."""
    if off_cpu and not _is_for_cpu(context):
        return mlir.lower_fun(off_cpu)(context, *operands)
    if refine and _is_for_cpu(context) and not _is_for_export(context):
        jaxpr = core.ClosedJaxpr(refine(jaxpr.jaxpr), [])
    return mlir.lower_fun(functools.partial(_evaluate, jaxpr=jaxpr))(context, *operands)


_by_target = core.Primitive("jaxqn_by_target")
_by_target.multiple_results = True
_by_target.def_impl(_evaluate)
_by_target.def_effectful_abstract_eval(lambda *_, jaxpr, **__: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_by_target, _lower)


def by_target(
    function: Callable[[Any], Any],
    refine: Refine | None,
    off_cpu: Callable[[Any], Any] | None,
    inputs: Any,
) -> Any:
    """Return `function(inputs)`, computed in a way that suits the target.

    If the program is to run on this machine's CPU, its jaxpr first passes through `refine`. For
    another platform, `off_cpu` takes the place of `function`. It is traced only during lowering, so
    it must not close over any tracer. The result can be neither differentiated nor batched.
    """
    traced, _ = trace(function, inputs)
    leaves, structure = jax.tree.flatten(inputs)
    count = len(traced.constants)
    outputs = _by_target.bind(
        *traced.constants,
        *leaves,
        jaxpr=as_closed(traced.jaxpr),
        refine=refine,
        off_cpu=off_cpu
        and (lambda *v: jax.tree.leaves(off_cpu(jax.tree.unflatten(structure, v[count:])))),
    )
    return traced.output.unflatten(outputs)


def _refuse_elsewhere(context: Any, operand: Any, remedy: str) -> list[Any]:
    if _is_for_export(context) or (jax.default_backend() == "cpu" and not _is_for_cpu(context)):
        raise ValueError(
            f"This solve calls Python, so it cannot be exported or run on another machine. {remedy}"
        )
    return [operand]


_only_here = core.Primitive("jaxqn_only_here")
_only_here.def_impl(lambda value, remedy: value)
_only_here.def_abstract_eval(lambda value, remedy: value)
batching.defvectorized(_only_here)
mlir.register_lowering(_only_here, _refuse_elsewhere)


def only_here(value: Array, remedy: str) -> Array:
    """Return the value unchanged, but make the program refuse to be lowered for another process.

    The error message ends with `remedy`. This operation has no derivative.
    """
    return _only_here.bind(value, remedy=remedy)
