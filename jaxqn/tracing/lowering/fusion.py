"""Merge small operations into few CPU kernels.

XLA on CPU compiles and dispatches a kernel for nearly every scalar, and for a
solver that is most of both the compile time and the run time. A call marked
with an undocumented attribute becomes one kernel instead. Compilation fails if
such a call holds something that the kernel emitter lacks, such as LAPACK, a
sort, a scatter, or a reduction large enough to go to a library. So only runs of
operations known to work are marked, and everything else is left as it is.

Nothing depends on this module but speed. `merge_support.py` finds out whether
the installed jaxlib can merge at all.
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

# XLA hands reductions of 4,096 entries to a library; this leaves room for it to merge some.
LARGEST_ARRAY = 1024
_SHORTEST_RUN = 4
# Kernels compile side by side, and each in more than linear time. So one ends after this many
# operations, and a longer loop of loops, which a verdict is and an iteration is not, is divided.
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

# Inside `shard_map`, JAX's own barrier refuses arrays of which only some differ between devices.
_barrier = core.Primitive("jaxqn_barrier")
_barrier.multiple_results = True
_barrier.def_abstract_eval(lambda *arrays: arrays)
mlir.register_lowering(_barrier, lambda _, *values: stablehlo.OptimizationBarrierOp(values).results)


def _rank(variable: Any) -> int:
    return variable.aval.ndim


def _is_small(equation: core.JaxprEqn) -> bool:
    def suits(array: Any) -> bool:
        # A scan only reads and writes rows of its own arrays.
        is_small = getattr(array, "size", 0) <= LARGEST_ARRAY or equation.primitive.name == "scan"
        return getattr(array, "dtype", None) in _DTYPES and array.size > 0 and is_small

    if equation.primitive.name == "dot_general" and min(map(_rank, equation.invars)) > 1:
        return False  # a product of two matrices goes to a library, however small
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
    names = _inner_names(equation)
    loops_in_an_iteration = int(equation.primitive.name != "cond")  # its search
    is_nest = len(names) > _LONGEST_KERNEL and names.count("while") > loops_in_an_iteration
    return not is_nest and _is_small(equation)


def _divided(run: list[core.JaxprEqn]) -> list[list[core.JaxprEqn]]:
    pieces, length = [list[core.JaxprEqn]()], 0
    for equation in run:
        if length > _LONGEST_KERNEL:
            pieces, length = [*pieces, []], 0
        pieces[-1].append(equation)
        length += 1 + len(_inner_names(equation))
    return pieces


def _variables(atoms: Any) -> list[core.Var]:
    return [atom for atom in atoms if isinstance(atom, core.Var)]


def _stages(steps: list[core.JaxprEqn]) -> list[list[core.JaxprEqn]]:
    """Sort equations into stages after their inputs: small ones in even stages, others in odd."""
    stage_of: dict[core.Var, int] = {}
    stages: dict[int, list[core.JaxprEqn]] = {}
    last_effect = 0
    for equation in steps:
        stage = max((stage_of.get(v, 0) for v in _variables(equation.invars)), default=0)
        stage += (stage % 2 == 0) != _is_merged_whole(equation)
        if equation.effects:
            stage = last_effect = max(stage, last_effect)
        stages.setdefault(stage, []).append(equation)
        stage_of.update(dict.fromkeys(equation.outvars, stage))
    return [stages.get(stage, []) for stage in range(max(stages, default=0) + 1)]


def _marked_call(
    run: list[core.JaxprEqn], needed: set, mark: core.JaxprEqn, parent: core.Jaxpr
) -> list:
    """Return equations that compute what is `needed` of a run, in one marked call."""
    made = [variable for equation in run for variable in equation.outvars]
    read = dict.fromkeys(variable for equation in run for variable in _variables(equation.invars))
    local = set(made)
    inputs, outputs = [v for v in read if v not in local], [v for v in made if v in needed]
    if not outputs or not inputs:
        return run
    # XLA aborts on a marked call with a parameter that its own simplifications leave unused.
    # So the call also returns its inputs. A barrier before it keeps XLA from folding constants
    # into it, and one after it keeps JAX from pruning those results.
    returned = outputs + inputs
    body = core.Jaxpr([], inputs, returned, run, debug_info=parent.debug_info.with_unknown_names())
    opaque, results, spare = ([core.Var(v.aval) for v in vs] for vs in (inputs, returned, inputs))

    def barrier(invars: list, outvars: list) -> core.JaxprEqn:
        return mark.replace(primitive=_barrier, params={}, invars=invars, outvars=outvars)

    params = mark.params | {"jaxpr": core.ClosedJaxpr(body, [])}
    return [
        barrier(inputs, opaque),
        mark.replace(params=params, invars=list(opaque), outvars=results),
        barrier(results, outputs + spare),
    ]


def _merge(body: Any, mark: core.JaxprEqn) -> Any:
    # JAX does not prune the body of a loop, and nothing can prune a marked call's results.
    jaxpr = without_dead_code(getattr(body, "jaxpr", body))
    needed, merged = set(_variables(jaxpr.outvars)), list[core.JaxprEqn]()
    runs = [(k % 2, piece) for k, run in enumerate(_stages(jaxpr.eqns)) for piece in _divided(run)]
    for is_large, run in reversed(runs):
        if is_large:
            run = [
                with_bodies(e, lambda inner: _merge(inner, mark))
                if e.primitive.name in ("while", "cond", "scan", "jit")
                else e
                for e in run
            ]
        elif len(run) >= _SHORTEST_RUN or any(e.primitive.name in ("while", "scan") for e in run):
            run = _marked_call(run, needed, mark, jaxpr)
        needed.update(variable for equation in run for variable in _variables(equation.invars))
        merged = run + merged
    return with_steps(body, merged)


def merged(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Return the program with its runs of small operations in marked calls."""
    # An experimental module may move, and then only the trial should fail.
    from jax.experimental.scheduling_groups import xla_metadata_call

    marked = xla_metadata_call(jax.lax.neg, **{ATTRIBUTE: "true", "inlineable": "false"})
    return _merge(jaxpr, mark=jax.make_jaxpr(marked)(0).eqns[0])


def _merged_if_supported(jaxpr: core.Jaxpr) -> core.Jaxpr:
    return merged(jaxpr) if should_merge() else jaxpr


def fused(
    function: Callable[[Any], Any], off_cpu: Callable[[Any], Any] | None = None
) -> Callable[[Any], Any]:
    """Return a function with the same results, whose small operations share kernels.

    A program that is exported gets no marks. One for another platform is that of `off_cpu`.
    """
    refine = _merged_if_supported if sharding.is_one_cpu() else None
    if not (refine or off_cpu):
        return function
    return functools.partial(by_target, function, refine, off_cpu)
