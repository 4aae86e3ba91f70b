"""Everything that a solve needs, as one pytree in which no Python of the user's is left."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.curvature.model import CurvatureModel
from jaxqn.loop import state as states
from jaxqn.loop.callback import Callback
from jaxqn.loop.stages.anderson import AndersonStage
from jaxqn.loop.stages.bracket import BracketStage
from jaxqn.loop.stages.stage import Stage
from jaxqn.numerics import devices, sharding
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import Box
from jaxqn.runtime import capacity, shards
from jaxqn.runtime.kernels import Kernels, to_numpy
from jaxqn.runtime.method import Method, ProblemFacts
from jaxqn.runtime.patterns import find_constrained_factoriser, find_factoriser
from jaxqn.steps.line import LineSearchRule
from jaxqn.steps.rule import LinePoint, LineSearchState, StepRule
from jaxqn.steps.searches import Line, LineSearch, TracedSearch, is_built_in
from jaxqn.task.call import Call, trace_helper
from jaxqn.task.constraints import Constraints
from jaxqn.task.layout import Layout, blocks_kept_in, blocks_to_keep
from jaxqn.task.task import Kind, Task, coarsest_eps
from jaxqn.tracing.contents import takes_an_extreme
from jaxqn.tracing.cost import cost_of
from jaxqn.tracing.partition import Packed
from jaxqn.tracing.traced import Traced

# A dense update takes about one unit of work for each entry of the matrix. It may cost a few
# gradients, since on a network it gains as much as ten or more iterations of L-BFGS.
_GRADIENTS_PER_UPDATE = 4
# A function with less is a stencil or the like, and no sum over data. Sparse Newton suits it.
_LEAST_WORK_PER_VARIABLE = 200


class Request(NamedTuple):
    """The arguments of an entry point, read and checked."""

    call: Call
    x0: list[Array]
    method: Method
    method_if_expensive: (
        Method | None
    )  # a dense one, which takes its place if a gradient costs more
    bounds: tuple[list[Array], list[Array]] | None
    loss: str | Callable[[Array], Array]  # a name, or a map from z to the rows ρ, ρ′ and ρ″
    f_scale: Any
    tol: Any
    rtol: Any
    maxiter: Any
    max_nfev: Any
    state: states.State | None
    history_rows: int
    callback: Callback | None
    observer: Callable[..., None] | None
    progress: bool
    compiled: bool | None
    is_quick: bool
    summary: Any
    true_inverse: bool  # report the true inverse Hessian, and not the method's estimate
    is_default: bool
    jac_sparsity: Any
    sparse: bool | None  # whether to seek a pattern; by default, unless it would leave a device
    # Their function, and a map from the shapes that it returns to their bounds and `keep_feasible`.
    constraints: tuple[Call, Callable[..., tuple[Box, list[Any]]]] | None


@pytree_dataclass
class Job:
    task: Task
    model: Packed
    rule: Packed
    stages: Packed  # of the opening
    x0: list[Array]
    state: states.State | None
    tol: Any
    rtol: Any
    maxiter: Any
    max_nfev: Any
    history_rows: int = static()
    true_inverse: bool = static()
    is_quick: bool = static()  # no verdict but the certificate
    may_take_over: bool = static()  # sparse Newton, if L-BFGS proves slow
    gives_jacobian: bool = static()
    counts_restarts: bool = static()
    method: str = static()
    variables: str = static()  # their dtypes and shapes

    def typed_tol(self) -> Array | None:
        return None if self.tol is None else xp.asarray(self.tol, self.task.layout.dtype)

    @property
    def has_first_stages(self) -> bool:
        return bool(self.stages.open())

    @property
    def label(self) -> str:
        return f"{self.task.kind.value} by {self.method}"


@pytree_dataclass
class _OnVectors:
    """A map of the user's arrays, applied to packed vectors."""

    function: Traced
    layout: Layout = static()

    def __call__(self, v: Vector) -> Vector:
        return self.layout.pack(self.function(self.layout.unpack(v)))


def _with_constraints(
    task: Task,
    call: Call,
    sides: Callable[..., tuple[Box, list[Any]]],
    x0: list[Array],
    reuse: bool,
) -> Task:
    function, shapes = call.trace(x0, reuse)
    dtype = task.layout.dtype
    constraints = Constraints.of(function, shapes, *sides(shapes, dtype), dtype)
    return dataclasses.replace(task, constraints=constraints, eps=coarsest_eps(task.eps, shapes))


def _with_loss(task: Task, loss: str | Callable[[Array], Array], reuse: bool) -> Task:
    if isinstance(loss, str):
        return dataclasses.replace(task, loss=loss)
    squares = jax.ShapeDtypeStruct(
        (task.residual_count // (1 + task.is_complex),), task.layout.dtype
    )
    return dataclasses.replace(task, own_loss=trace_helper(loss, reuse, squares))


def _traced_search(search: LineSearch, dtype: Any, reuse: bool) -> TracedSearch:
    """Trace a user's line search like their function, so that a change to it is always seen."""
    number, flag = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((), bool)
    examples = (
        jax.eval_shape(LineSearchState.start, number),
        LinePoint(*[number] * 3),  # type: ignore[arg-type]
        Line(number, number, number, flag, number),  # type: ignore[arg-type]
    )
    review = trace_helper(search.review, reuse, *examples)
    return TracedSearch(review, search.first_length(), search.descends)


def _first_stages(
    method: Method, facts: ProblemFacts, model: CurvatureModel, rule: StepRule, is_bounded: bool
) -> tuple[Stage, ...]:
    if facts.constraints:
        return method.first_stages(facts, model)
    if facts.kind is not Kind.ROOT or facts.residuals != facts.variables:
        return ()
    if facts.variables == 1 and is_bounded and rule.descends and model.dense:
        # A fixed point is first sought where plain iteration leads, and only then in a bracket.
        first = method.first_stages(facts, model)[:1]
        if first and isinstance(first[0], AndersonStage) and first[0].mixing is not None:
            return first[0], BracketStage(is_stored=False)
        return (BracketStage(),)
    return method.first_stages(facts, model)


def _chosen_method(request: Request, function: Traced, x0: list[Array]) -> Method:
    """A state goes on with the method that left it, whatever the function costs by now."""
    if (dense := request.method_if_expensive) is None:
        return request.method
    if request.state is not None:
        return dense if states.holds_a_factor(request.state) else request.method
    layout = Layout.of(x0)
    if not capacity.is_modest(layout, 0) or any(map(sharding.spans_devices, x0)):
        return request.method
    least = layout.size * max(layout.size / _GRADIENTS_PER_UPDATE, _LEAST_WORK_PER_VARIABLE)
    is_expensive = least <= cost_of(function).of_a_gradient < math.inf
    return dense if is_expensive else request.method


def prepare(request: Request, reuse: bool) -> Job:
    """Trace the user's functions. With `reuse`, equal functions give equal structures."""
    call, state, kind, skeleton = (
        request.call,
        request.state,
        request.call.kind,
        request.call.skeleton,
    )
    settings = (
        request.bounds,
        request.f_scale,
        request.tol,
        request.rtol,
        request.maxiter,
        request.max_nfev,
        state,
    )
    x0 = sharding.placed(request.x0, whole=request.method.is_dense(kind))
    x0 = shards.own_variables(x0, call, request.constraints and request.constraints[0], settings)
    function, shapes = call.trace(x0, reuse)
    method = _chosen_method(request, function, x0)
    dense = method.is_dense(kind)
    variables = ", ".join(f"{array.dtype.name}{list(array.shape)}" for array in x0)
    kept = frozenset() if dense else blocks_to_keep(request.x0)
    if state is not None:
        states.check_suits(state, f"{kind.value} by {method.name}", variables)
        kept = kept if dense else blocks_kept_in(states.stored_x(state), len(x0))
    layout = Layout.of(x0, kept)

    sides = Box(*(request.bounds or ()))
    task = Task.of(function, shapes, kind, layout, sides)
    task = _with_loss(dataclasses.replace(task, f_scale=request.f_scale), request.loss, reuse)
    task = dataclasses.replace(task, has_aux=call.has_aux, summary=request.summary)
    if request.constraints is not None:
        task = _with_constraints(task, *request.constraints, x0, reuse)

    def operator(apply: Callable[[Any], Any] | None) -> Any:
        return apply and _OnVectors(
            trace_helper(lambda v: skeleton.extract(apply(skeleton.fill(v))), reuse, x0), layout
        )

    def update(formula: Callable[..., Array]) -> Traced:
        matrix, v = (jax.ShapeDtypeStruct((layout.size,) * rank, layout.dtype) for rank in (2, 1))
        return trace_helper(lambda *a: jnp.asarray(formula(*a), layout.dtype), reuse, matrix, v, v)

    dense_fits, seeks = capacity.is_modest(layout, task.residual_count), request.sparse
    if seeks is None:
        seeks = devices.is_cpu() or not dense_fits
    # L-BFGS needs no matrix, so it leaves an accelerator for sparse Newton only if asked to.
    may_go_sparse = devices.is_cpu() if request.sparse is None else request.sparse

    def factoriser(symmetric: bool, given: Any) -> Any:
        is_wanted = seeks or (given is not None and request.sparse is None)
        return find_factoriser(task, x0, symmetric, given) if is_wanted else None

    facts = ProblemFacts(
        kind=kind,
        variables=layout.size,
        residuals=task.residual_count,
        operator=operator,
        update=update,
        find_factoriser=factoriser,
        find_constrained_factoriser=lambda: seeks and find_constrained_factoriser(task, x0),
        jac_sparsity=request.jac_sparsity,
        may_be_sparse=request.summary is None and not (state and states.holds_a_matrix(state)),
        dense_fits=dense_fits,
        is_default=request.is_default,
        takes_an_extreme=lambda: takes_an_extreme(function),
        constraints=task.constraints.layout.size if task.constraints else 0,
    )
    model, rule = method.parts(facts)
    if isinstance(rule, LineSearchRule) and not is_built_in(rule.search):
        rule = LineSearchRule(_traced_search(rule.search, layout.dtype, reuse))
    may_take_over = request.is_default and kind is Kind.MINIMIZE and not dense and may_go_sparse
    capacity.check(
        method.name,
        model.holds_a_matrix,
        layout,
        task.residual_count,
        inputs=(x0, function),
    )
    return Job(
        task=task,
        model=Packed.of(model),
        rule=Packed.of(rule),
        stages=Packed.of(_first_stages(method, facts, model, rule, sides.bounded)),
        x0=x0,
        state=state,
        tol=request.tol,
        rtol=request.rtol,
        maxiter=request.maxiter,
        max_nfev=request.max_nfev,
        history_rows=request.history_rows,
        true_inverse=request.true_inverse,
        is_quick=request.is_quick,
        may_take_over=may_take_over and request.observer is None,
        gives_jacobian=model.dense or (dense and facts.dense_fits and method.gives_jacobian),
        counts_restarts=not model.exact and (not request.is_default or bool(request.observer)),
        method=method.name,
        variables=variables,
    )


def for_host(job: Job) -> Job:
    """Return the job with its method's own functions, such as a preconditioner, compiled."""

    def compile_traced(node: Any) -> Any:
        return Kernels(node).of(Traced.__call__) if isinstance(node, Traced) else node

    parts = (job.model.open(), job.rule.open())
    model, rule = jax.tree.map(compile_traced, parts, is_leaf=lambda n: isinstance(n, Traced))
    task = dataclasses.replace(job.task, summary=to_numpy(job.task.summary))
    return dataclasses.replace(job, task=task, model=Packed.of(model), rule=Packed.of(rule))
