"""Turn the arguments of a call into a `Job`, which holds everything that a solve needs.

`prepare` traces the user's functions, lays out the variables as one vector, and asks the method for
its curvature model and step rule. The job is a pytree in which none of the user's Python is left,
so it can be passed to `jit`, and its structure can be the key for a compiled program.
"""

import dataclasses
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
from jaxqn.numerics import devices, linalg, sharding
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
from jaxqn.task.pointwise import rows_of
from jaxqn.task.task import Kind, Task, coarsest_eps
from jaxqn.tracing.contents import has_gather, multiplies_variables, takes_an_extreme
from jaxqn.tracing.cost import cost_of
from jaxqn.tracing.degree import degree
from jaxqn.tracing.partition import Packed
from jaxqn.tracing.traced import Traced

# A function is taken for a network if it has more variables than the first number, and multiplies
# matrices that both depend on them, with an inner dimension of at least the second. That leaves out
# the rotations of a camera or a molecule, and most physical models that are a sum of components.
_MOST_VARIABLES_OF_A_MODEL, _NARROWEST_LAYER = 64, 8
# Above this many unknowns, forming J only for the result would take longer than a root's solve.
_LARGEST_ROOT_WITH_JACOBIAN = 2000


class Request(NamedTuple):
    """The arguments of an entry point such as `minimize`, after they have been read and checked."""

    call: Call
    x0: list[Array]
    method: Method
    # If it is given, this function chooses the method again once the user's function is traced.
    choose_method: Callable[[ProblemFacts], Method] | None
    bounds: tuple[list[Array], list[Array]] | None
    # This is the name of a loss ρ, or a map from the squared residuals z to the rows ρ, ρ′ and ρ″.
    loss: str | Callable[[Array], Array]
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
    true_inverse: bool  # Report the true inverse Hessian, and not the method's estimate.
    is_default: bool  # The user named no method.
    jac_sparsity: Any
    # This says whether to look for a sparsity pattern. None means to look, unless that would move
    # the solve off an accelerator.
    sparse: bool | None
    # The first part is the constraint function. The second maps the shapes that it returns to the
    # bounds on the constraints and their `keep_feasible` flags.
    constraints: tuple[Call, Callable[..., tuple[Box, list[Any]]]] | None


@pytree_dataclass
class Job:
    """Everything that one solve needs. The static fields are part of its structure."""

    task: Task
    model: Packed
    rule: Packed
    stages: Packed  # These are the first stages, which run before the main loop.
    x0: list[Array]
    state: states.State | None
    tol: Any
    rtol: Any
    maxiter: Any
    max_nfev: Any
    history_rows: int = static()
    true_inverse: bool = static()
    is_quick: bool = static()  # Only the certificate is tried, and never the full verdict.
    may_take_over: bool = static()  # Sparse Newton may take over if L-BFGS proves slow.
    gives_jacobian: bool = static()
    counts_restarts: bool = static()
    method: str = static()
    variables: str = static()  # This lists the dtypes and shapes of the variables.

    def typed_tol(self) -> Array | None:
        """Return `tol` in the dtype of the variables."""
        return None if self.tol is None else xp.asarray(self.tol, self.task.layout.dtype)

    @property
    def has_first_stages(self) -> bool:
        return bool(self.stages.open())

    @property
    def label(self) -> str:
        """The kind of problem and the method, which a stored state must match to be resumed."""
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
    """Trace the constraint function, and add it to the task with its bounds."""
    function, shapes = call.trace(x0, reuse)
    dtype = task.layout.dtype
    constraints = Constraints.of(function, shapes, *sides(shapes, dtype), dtype)
    return dataclasses.replace(task, constraints=constraints, eps=coarsest_eps(task.eps, shapes))


def with_loss(task: Task, loss: str | Callable[[Array], Array], reuse: bool) -> Task:
    """Add a robust loss to the task, either by its name or as a trace of the user's own."""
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
    try:
        review = trace_helper(search.review, reuse, *examples)
    except jax.errors.JAXTypeError as error:
        error.add_note("A line search is traced. Use jnp.where and & in place of `if` and `and`.")
        raise
    return TracedSearch(review, search.first_length(), search.descends, search.can_extrapolate)


def _first_stages(
    method: Method, facts: ProblemFacts, model: CurvatureModel, rule: StepRule, is_bounded: bool
) -> tuple[Stage, ...]:
    """Return the faster iterations to try before the main loop.

    Only constrained problems and square systems of equations have any. One equation with bounds is
    solved in a bracket, if the method is dense and descends.
    """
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


def is_network(function: Traced, layout: Layout) -> bool:
    is_large = layout.size > _MOST_VARIABLES_OF_A_MODEL
    return is_large and multiplies_variables(function, len(layout.shapes), _NARROWEST_LAYER)


def _is_quadratic_programme(task: Task) -> bool:
    assert task.constraints is not None
    count = len(task.layout.shapes)
    return degree(task.constraints.function, count) <= 1 and degree(task.function, count) <= 2


def _facts(request: Request, task: Task, x0: list[Array], reuse: bool) -> ProblemFacts:
    """Collect what is known of the problem, for the choice of the method and of its parts."""
    layout, skeleton, state = task.layout, request.call.skeleton, request.state

    def operator(apply: Callable[[Any], Any] | None) -> Any:
        return apply and _OnVectors(
            trace_helper(lambda v: skeleton.extract(apply(skeleton.fill(v))), reuse, x0), layout
        )

    def update(formula: Callable[..., Array]) -> Traced:
        matrix, v = (jax.ShapeDtypeStruct((layout.size,) * rank, layout.dtype) for rank in (2, 1))
        return trace_helper(lambda *a: jnp.asarray(formula(*a), layout.dtype), reuse, matrix, v, v)

    dense_fits = capacity.is_modest(layout, task.residual_count)
    seeks_pattern = request.sparse
    if seeks_pattern is None:
        seeks_pattern = devices.is_cpu() or not dense_fits

    def factoriser(symmetric: bool, given: Any) -> Any:
        is_wanted = seeks_pattern or (given is not None and request.sparse is None)
        # Layers are dense, unless their weights are picked out by indices. Saturated units could
        # make them look sparse, and the search would cost as much as several steps.
        if given is None and is_network(task.function, layout) and not has_gather(task.function):
            return None
        return find_factoriser(task, x0, symmetric, given) if is_wanted else None

    return ProblemFacts(
        kind=task.kind,
        variables=layout.size,
        residuals=task.residual_count,
        operator=operator,
        update=update,
        find_factoriser=factoriser,
        find_constrained_factoriser=lambda: seeks_pattern and find_constrained_factoriser(task, x0),
        jac_sparsity=request.jac_sparsity,
        may_be_sparse=request.summary is None and not (state and states.holds_a_matrix(state)),
        dense_fits=dense_fits,
        is_default=request.is_default,
        takes_an_extreme=lambda: takes_an_extreme(task.function),
        constraints=task.constraints.layout.size if task.constraints else 0,
        gradient_work=lambda: cost_of(task.function).of_a_gradient,
        is_network=lambda: is_network(task.function, layout),
        is_quadratic_programme=lambda: _is_quadratic_programme(task),
        has_rows=task.rows is not None,
        is_sharded=any(map(sharding.spans_devices, x0)),
        state=state,
    )


def prepare(request: Request, reuse: bool) -> Job:
    """Trace the user's functions, and build the job.

    With `reuse`, functions that compute the same give jobs with equal structures, which then share
    their compiled programs.
    """
    call, state = request.call, request.state
    kind = call.kind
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
    x0 = shards.varying_start(x0, call, request.constraints and request.constraints[0], settings)
    function, shapes = call.trace(x0, reuse)
    layout, sides = Layout.of(x0), Box(*(request.bounds or ()))
    task = Task.of(function, shapes, kind, layout, sides)
    task = with_loss(dataclasses.replace(task, f_scale=request.f_scale), request.loss, reuse)
    # A few columns cost no more than the rows do.
    rows = rows_of(call, shapes, layout, reuse) if layout.size > linalg.SMALL else None
    task = dataclasses.replace(task, has_aux=call.has_aux, summary=request.summary, rows=rows)
    if request.constraints is not None:
        task = _with_constraints(task, *request.constraints, x0, reuse)

    facts = _facts(request, task, x0, reuse)
    method = request.choose_method(facts) if request.choose_method else request.method
    dense = method.is_dense(kind)
    variables = ", ".join(f"{array.dtype.name}{list(array.shape)}" for array in x0)
    if state is not None:
        states.check_compatible(state, f"{kind.value} by {method.name}", variables)
    if not dense:  # Such a method lets large or sharded arrays keep their own shapes.
        stored = state and states.stored_x(state)
        kept = blocks_to_keep(request.x0) if state is None else blocks_kept_in(stored, len(x0))
        layout = Layout.of(x0, kept)
        task = dataclasses.replace(task, layout=layout, rows=None)
        facts = _facts(request, task, x0, reuse)
    model, rule = method.parts(facts)
    if isinstance(rule, LineSearchRule) and not is_built_in(rule.search):
        rule = LineSearchRule(_traced_search(rule.search, layout.dtype, reuse))
    # L-BFGS needs no matrix, so it leaves an accelerator for sparse Newton only if asked to.
    may_go_sparse = devices.is_cpu() if request.sparse is None else request.sparse
    may_take_over = request.is_default and kind is Kind.MINIMIZE and not dense and may_go_sparse
    may_add_jacobian = dense and facts.dense_fits and method.gives_jacobian
    may_add_jacobian &= kind is not Kind.ROOT or layout.size <= _LARGEST_ROOT_WITH_JACOBIAN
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
        gives_jacobian=model.dense or may_add_jacobian,
        counts_restarts=not (model.exact or task.constraints)
        and (not request.is_default or bool(request.observer)),
        method=method.name,
        variables=variables,
    )


def for_host(job: Job) -> Job:
    """Adapt a job to the host, by compiling its method's functions, such as a preconditioner."""

    def compile_traced(node: Any) -> Any:
        return Kernels(node).of(Traced.__call__) if isinstance(node, Traced) else node

    parts = (job.model.open(), job.rule.open())
    model, rule = jax.tree.map(compile_traced, parts, is_leaf=lambda n: isinstance(n, Traced))
    task = dataclasses.replace(job.task, summary=to_numpy(job.task.summary))
    return dataclasses.replace(job, task=task, model=Packed.of(model), rule=Packed.of(rule))
