"""Merge small operations into a few CPU kernels.

On a CPU, XLA compiles and dispatches a separate kernel for nearly every scalar operation. For a
solver, that is most of both the compile time and the run time. A call that is marked with an
undocumented attribute becomes one kernel instead.

Compilation fails if a marked call holds something that XLA's kernel emitter lacks, such as LAPACK,
a sort, a scatter, or a reduction large enough to go to a library. So only sequences of operations
that are known to work are put into marked calls, and everything else is left as it is.

This module affects only speed. `merge_support.py` finds out whether the installed jaxlib can merge
kernels at all.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

from jaxqn.numerics import sharding
from jaxqn.tracing.lowering.merge_support import should_merge
from jaxqn.tracing.lowering.target import by_target
from jaxqn.tracing.traced import equations, with_bodies, with_steps, without_dead_code

ATTRIBUTE = "xla_cpu_small_call"

# XLA hands a reduction of 4,096 entries to a library. This limit is lower, since XLA may combine
# several reductions into one.
LARGEST_ARRAY = 1024
_SHORTEST_KERNEL = 4  # A shorter sequence of operations is merged only if it holds a loop.
# Kernels compile in parallel, and the time for each grows faster than its length. So a kernel ends
# after this many operations, and a longer loop that holds several loops is divided. The verdict is
# such a loop, but an iteration is not.
_LONGEST_KERNEL = 700
# `merge_trial.py` compiles every one of these inside a marked call.
ALLOWED = frozenset(
    """
    abs add add_any and atan atan2 broadcast_in_dim concatenate cond convert_element_type copy cos
    custom_jvp_call div dot_general dynamic_slice dynamic_update_slice eq exp expm1 ge gt
    integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not
    optimization_barrier or pad pow pvary reduce_and reduce_max reduce_min reduce_or reduce_sum
    rem reshape rev rsqrt scan select_n shift_right_logical sign sin slice split sqrt square squeeze
    stack stop_gradient sub tan tanh transpose unstack while xor
    """.split()  # noqa: SIM905
)
_DTYPES = ("bool", "int32", "uint32", "int64", "float32", "float64")

# XLA does not optimise across a barrier. JAX has its own, but inside `shard_map` that refuses a set
# of arrays of which only some differ between devices.
_barrier = core.Primitive("jaxqn_barrier")
_barrier.multiple_results = True
_barrier.def_abstract_eval(lambda *arrays: arrays)
mlir.register_lowering(_barrier, lambda _, *values: stablehlo.OptimizationBarrierOp(values).results)


def _rank(variable: Any) -> int:
    return variable.aval.ndim


def _is_small(equation: core.JaxprEqn) -> bool:
    """Tell whether an operation, with all those inside it, is safe in a marked call."""

    def suits(array: Any) -> bool:
        # A scan may have large arrays, since it reads and writes only one row at a time.
        is_small = getattr(array, "size", 0) <= LARGEST_ARRAY or equation.primitive.name == "scan"
        return getattr(array, "dtype", None) in _DTYPES and array.size > 0 and is_small

    if equation.primitive.name == "dot_general" and min(map(_rank, equation.invars)) > 1:
        return False  # A product of two matrices goes to a library, however small it is.
    return (
        equation.primitive.name in ALLOWED
        and not equation.effects
        and all(suits(variable.aval) for variable in (*equation.invars, *equation.outvars))
        and all(all(map(_is_small, inner.eqns)) for inner in core.jaxprs_in_params(equation.params))
    )


def _inner_names(equation: core.JaxprEqn) -> list[str]:
    bodies = core.jaxprs_in_params(equation.params)
    return [step.primitive.name for body in bodies for step in equations(body)]


def _is_merged_whole(equation: core.JaxprEqn) -> bool:
    """Tell whether an operation can go into one kernel, and is not a long nest of loops."""
    names = _inner_names(equation)
    # The loop of an iteration holds one inner loop, which is its line search.
    loops_in_an_iteration = int(equation.primitive.name != "cond")
    is_nest = len(names) > _LONGEST_KERNEL and names.count("while") > loops_in_an_iteration
    return not is_nest and _is_small(equation)


def _divided(sequence: list[core.JaxprEqn]) -> list[list[core.JaxprEqn]]:
    """Cut a sequence of operations into pieces of about `_LONGEST_KERNEL` operations."""
    pieces, length = [list[core.JaxprEqn]()], 0
    for equation in sequence:
        if length > _LONGEST_KERNEL:
            pieces, length = [*pieces, []], 0
        pieces[-1].append(equation)
        length += 1 + len(_inner_names(equation))
    return pieces


def _variables(atoms: Any) -> list[core.Var]:
    return [atom for atom in atoms if isinstance(atom, core.Var)]


def _layers(steps: list[core.JaxprEqn]) -> list[list[core.JaxprEqn]]:
    """Sort operations into layers, so that those that can be merged are next to each other.

    Those that can be merged go into even layers, and the others into odd ones. Each goes into the
    first such layer that does not come before any of its inputs. Side effects keep their order.
    """
    layer_of: dict[core.Var, int] = {}
    layers: dict[int, list[core.JaxprEqn]] = {}
    last_effect = 0
    for equation in steps:
        layer = max((layer_of.get(v, 0) for v in _variables(equation.invars)), default=0)
        layer += (layer % 2 == 0) != _is_merged_whole(equation)
        if equation.effects:
            layer = last_effect = max(layer, last_effect)
        layers.setdefault(layer, []).append(equation)
        layer_of.update(dict.fromkeys(equation.outvars, layer))
    return [layers.get(layer, []) for layer in range(max(layers, default=0) + 1)]


def _marked_call(
    sequence: list[core.JaxprEqn], needed: set, mark: core.JaxprEqn, parent: core.Jaxpr
) -> list:
    """Return equations that compute the `needed` results of a sequence in one marked call.

    `mark` is an example of a marked call, which is copied with a new body.
    """
    made = [variable for equation in sequence for variable in equation.outvars]
    read = dict.fromkeys(
        variable for equation in sequence for variable in _variables(equation.invars)
    )
    local = set(made)
    inputs, outputs = [v for v in read if v not in local], [v for v in made if v in needed]
    if not outputs or not inputs:
        return sequence
    # XLA aborts on a marked call with a parameter that its own simplifications leave unused. So the
    # call also returns its inputs. A barrier before the call keeps XLA from folding constants into
    # it, and a barrier after it keeps JAX from pruning those extra results.
    returned = outputs + inputs
    body = core.Jaxpr(
        [], inputs, returned, sequence, debug_info=parent.debug_info.with_unknown_names()
    )
    after_barrier, results, unused = (
        [core.Var(v.aval) for v in vs] for vs in (inputs, returned, inputs)
    )

    def barrier(invars: list, outvars: list) -> core.JaxprEqn:
        return mark.replace(primitive=_barrier, params={}, invars=invars, outvars=outvars)

    params = mark.params | {"jaxpr": core.ClosedJaxpr(body, [])}
    return [
        barrier(inputs, after_barrier),
        mark.replace(params=params, invars=list(after_barrier), outvars=results),
        barrier(results, outputs + unused),
    ]


def _merge(body: Any, mark: core.JaxprEqn) -> Any:
    """Put the small operations of a jaxpr into marked calls, also inside large loops and calls."""
    # Dead code is dropped first, since JAX does not prune the body of a loop, and nothing can prune
    # the results of a marked call.
    jaxpr = without_dead_code(getattr(body, "jaxpr", body))
    needed, merged = set(_variables(jaxpr.outvars)), list[core.JaxprEqn]()
    sequences = [
        (k % 2, piece) for k, layer in enumerate(_layers(jaxpr.eqns)) for piece in _divided(layer)
    ]
    # Going backwards shows which results of each sequence the later ones need.
    for is_large, sequence in reversed(sequences):
        if is_large:
            sequence = [
                with_bodies(e, lambda inner: _merge(inner, mark))
                if e.primitive.name in ("while", "cond", "scan", "jit")
                else e
                for e in sequence
            ]
        elif len(sequence) >= _SHORTEST_KERNEL or any(
            e.primitive.name in ("while", "scan") for e in sequence
        ):
            sequence = _marked_call(sequence, needed, mark, jaxpr)
        needed.update(variable for equation in sequence for variable in _variables(equation.invars))
        merged = sequence + merged
    return with_steps(body, merged)


def merged(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Return the program with its sequences of small operations in marked calls."""
    # This experimental module may move. Importing it here means that only the trial in
    # `merge_trial.py` would then fail.
    from jax.experimental.scheduling_groups import xla_metadata_call

    marked = xla_metadata_call(jax.lax.neg, **{ATTRIBUTE: "true", "inlineable": "false"})
    return _merge(jaxpr, mark=jax.make_jaxpr(marked)(0).eqns[0])


def _merged_if_supported(jaxpr: core.Jaxpr) -> core.Jaxpr:
    return merged(jaxpr) if should_merge() else jaxpr


def fused(
    function: Callable[[Any], Any], off_cpu: Callable[[Any], Any] | None = None
) -> Callable[[Any], Any]:
    """Return a function with the same results, whose small operations share kernels.

    A program that is exported gets no marked calls. If the program is lowered for a platform other
    than the CPU, then `off_cpu`, if given, takes the place of `function`.
    """
    refine = _merged_if_supported if sharding.is_one_cpu() else None
    if not (refine or off_cpu):
        return function
    return functools.partial(by_target, function, refine, off_cpu)
