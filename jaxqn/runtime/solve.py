"""One whole solve, as traced under `jit`: from the user's pytrees to a `Result`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.curvature.model import Model
from jaxqn.loop import state as states
from jaxqn.loop.driver import Driver, first_checkpoint
from jaxqn.loop.monitor import Monitor
from jaxqn.loop.progress import Bar
from jaxqn.numerics import sharding
from jaxqn.numerics.box import Box
from jaxqn.numerics.tracing import Traced, trace
from jaxqn.numerics.vector import Vector
from jaxqn.runtime import batching, capacity
from jaxqn.runtime.layout import Layout, blocks_kept_in, blocks_to_keep
from jaxqn.runtime.outcome import Outcome, assemble
from jaxqn.runtime.partition import Fixed, Packed, Skeleton
from jaxqn.runtime.result import Result
from jaxqn.runtime.task import Kind, Task, trace_function
from jaxqn.steps.rule import Rule
from jaxqn.verdict.stopping import Limits


class Setting(NamedTuple):
    """What a method may consult to choose its parts."""

    kind: Kind
    variables: int
    residuals: int
    operator: Callable[[Any], Any]  # turns a user's map of pytrees into one of packed vectors


class Method(Protocol):
    @property
    def name(self) -> str: ...

    def is_dense(self, kind: Kind) -> bool: ...

    def parts(self, setting: Setting) -> tuple[Model, Rule]: ...


@dataclasses.dataclass(frozen=True)
class Options:
    """The settings that shape the compiled program."""

    kind: Kind
    skeleton: Skeleton  # of x0
    has_aux: bool
    history_rows: int
    callback: Fixed
    progress: bool
    loss: str


class Inputs(NamedTuple):
    """The values that can change without compiling again."""

    x0: list[Array]
    call: Any  # the function and its extra arguments, each Packed
    method: Packed
    bounds: tuple[list[Array], list[Array]] | None
    f_scale: Any
    tol: Any
    maxiter: Any
    state: states.State | None


def solve(options: Options, inputs: Inputs) -> Result:
    with sharding.explicit_mesh_of(inputs):
        return _solve(options, sharding.on_current_mesh(inputs))


def _solve(options: Options, inputs: Inputs) -> Result:
    kind, skeleton = options.kind, options.skeleton
    method: Method = inputs.method.open()
    fun, args = (packed.open() for packed in inputs.call)
    x0 = [lax.convert_element_type(array, array.dtype) for array in inputs.x0]
    x0 = sharding.replicated(x0) if method.is_dense(kind) else x0
    variables = ", ".join(f"{array.dtype}{list(array.shape)}" for array in x0)
    label = f"{kind.value} by {method.name}"

    kept = frozenset() if method.is_dense(kind) else blocks_to_keep(inputs.x0)
    if inputs.state is not None:
        states.check_suits(inputs.state, label, variables)
        if not method.is_dense(kind):
            kept = blocks_kept_in(states.stored_x(inputs.state), len(x0))
    layout = Layout.of(x0, kept)

    def call(arrays: list[Array]) -> Any:
        return fun(skeleton.fill(arrays), *args)

    function, shapes = trace_function(call, x0, kind, options.has_aux)
    x0, function = _on_each_shard(call, function, x0, kind, options.has_aux)

    def spread_out(side: list[Array]) -> Vector:
        return layout.pack([jnp.zeros_like(v) + bound for v, bound in zip(x0, side, strict=True)])

    outputs = jax.tree.leaves(shapes)
    inexact = [leaf.dtype for leaf in outputs if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    task = Task(
        function=function,
        box=Box(*map(spread_out, inputs.bounds or ())),
        f_scale=None if inputs.f_scale is None else jnp.asarray(inputs.f_scale, layout.dtype),
        kind=kind,
        layout=layout,
        eps=max([layout.eps, *(float(jnp.finfo(dtype).eps) for dtype in inexact)]),
        loss=options.loss,
        is_complex=any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in inexact),
    )
    x = layout.pack(x0)

    def on_vectors(operator: Callable[[Any], Any] | None) -> Any:
        def apply(v: Vector) -> Vector:
            assert operator is not None
            image = operator(skeleton.fill(layout.unpack(v)))
            return layout.pack(skeleton.extract(image))

        return None if operator is None else trace(apply, x)[0]

    residual_count = 0 if kind is Kind.MINIMIZE else sum(leaf.size for leaf in outputs)
    model, rule = method.parts(Setting(kind, layout.size, residual_count, on_vectors))
    capacity.check(method.name, model.dense, layout, residual_count, options.history_rows)

    tol = None if inputs.tol is None else jnp.asarray(inputs.tol, layout.dtype)
    run = batching.batchable(
        functools.partial(_run, options),
        calls_host=options.callback.value is not None,
        open_bar=functools.partial(Bar, kind.error_name) if options.progress else None,
    )
    settings = (task, model, Packed.of(rule), x, inputs.state, tol, jnp.int32(inputs.maxiter))
    outcome: Outcome = run(lax.stop_gradient(settings))
    return assemble(options.has_aux, task, model, outcome, tol, method.name, label, variables)


def _on_each_shard(
    call: Callable[[list[Array]], Any], function: Traced, x0: list[Array], kind: Kind, has_aux: bool
) -> tuple[list[Array], Traced]:
    """Inside `shard_map`, give each device its own variables if it has its own function."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return x0, function
    axes = sharding.varying_axes(function(x0)[0])
    if sharding.varying_axes(x0) - axes:
        raise ValueError(
            "x0 differs between devices but the function's value does not. To split the variables "
            "of one solve, shard x0 and call the solver outside shard_map."
        )
    x0 = sharding.vary(x0, axes)
    return x0, trace_function(call, x0, kind, has_aux)[0]


def _run(options: Options, settings: tuple, lockstep: bool, progress: bool) -> Outcome:
    task, model, packed_rule, x, state, tol, maxiter = settings
    problem, rule = task.problem(x), packed_rule.open()
    start = first_checkpoint(problem, model, rule, x)
    if state is not None:
        start = states.restore(state, start)
    monitor = Monitor(
        unpack=task.layout.unpack,
        rebuild=options.skeleton.fill,
        history_rows=options.history_rows,
        callback=options.callback.value,
        bar=Bar(options.kind.error_name) if progress else None,
    )
    limits = Limits(tol, start.nit + jnp.minimum(maxiter, jnp.iinfo(jnp.int32).max - start.nit))
    run = Driver(problem, model, rule, limits, monitor).solve(start, lockstep)
    error = problem.error(run.point)
    history = monitor.finish(run.log, run.nit, run.point.value, error)
    return Outcome(run.point, error, run.status, run.checkpoint(), history)
