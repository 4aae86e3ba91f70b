"""From where the driver stopped to the `Result` that the user sees."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.curvature.model import Model
from jaxqn.loop import state as states
from jaxqn.loop.driver import Checkpoint
from jaxqn.loop.monitor import History
from jaxqn.numerics.partition import Packed
from jaxqn.numerics.problem import Point, Problem
from jaxqn.numerics.residuals import LeastSquares
from jaxqn.numerics.vector import Vector
from jaxqn.runtime import implicit
from jaxqn.runtime.job import Job
from jaxqn.runtime.result import Result
from jaxqn.runtime.task import Kind, Task
from jaxqn.verdict import precision_test
from jaxqn.verdict.status import Diagnosis, Status


class Outcome(NamedTuple):
    point: Point
    unit: Array | None  # of its residuals
    error: Array
    status: Array
    cause: Array
    at_fault: Vector  # nonzero for the variables that a message should name
    checkpoint: Checkpoint
    history: History | None


class Report(NamedTuple):
    """The parts of a result that follow from x."""

    cost: Array
    grad: Vector
    fun: Any
    aux: Packed | None


Outputs = Callable[[Vector], tuple[Any, Packed]]


def _report(task: Task, problem: Problem, outputs: Outputs, point: Point) -> Report:
    cost, grad = problem.in_users_unit(point.value), problem.in_users_unit(point.grad)
    if task.output_shape is not None and not task.has_aux:
        held = point.residuals * problem.unit if isinstance(problem, LeastSquares) else cost
        return Report(cost, grad, held.reshape(task.output_shape), None)
    fun, aux = outputs(point.x)
    if task.kind is Kind.MINIMIZE and task.output_shape is not None:
        fun = cost
    return Report(cost, grad, fun, aux if task.has_aux else None)


def with_derivatives(task: Task, outcome: Outcome, report: Report) -> tuple[Vector, Report]:
    """Attach derivatives to x, and to all that follows smoothly from it."""

    def report_at(task: Task, x: Vector) -> Report:
        problem = task.problem(x, guarded=False)
        return _report(task, problem, task.outputs, problem.evaluate(x))

    hopeless = jnp.array(
        [Status.NONFINITE, Status.UNBOUNDED, Status.INVALID_BOUNDS, Status.NOT_A_ROOT]
    )
    solved = jnp.all(outcome.status != hopeless)
    return implicit.differentiable(report_at, task, outcome.point.x, report, solved)


def assemble(
    job: Job,
    problem: Problem,
    outputs: Outputs,
    outcome: Outcome,
    attach: Callable[[Outcome, Report], tuple[Vector, Report]] | None = None,
) -> Result:
    point, checkpoint, layout = outcome.point, outcome.checkpoint, job.task.layout
    model: Model = job.model.open()
    x, report = point.x, _report(job.task, problem, outputs, point)
    if attach is not None:
        x, report = attach(outcome, report)
    jac = None
    if isinstance(problem, LeastSquares) and model.dense:
        jac = problem.jacobian_columns(point.x).T
    status, cause, summary = outcome.status, outcome.cause, None
    if job.task.summary is not None:
        summary, spoilt = job.task.summary(problem, point, jac)
        status, cause = precision_test.overrule(status, cause, spoilt)
    return Result(
        x=layout.unpack(x),
        fun=report.fun,
        jac=None if jac is None else jac * problem.unit,
        success=status == Status.CONVERGED,
        status=status,
        nit=checkpoint.nit,
        nfev=checkpoint.nfev,
        optimality=outcome.error,
        cost=report.cost,
        grad=layout.unpack(report.grad),
        aux=report.aux,
        hess_inv=model.inverse_hessian(checkpoint.memory),
        history=outcome.history,
        state=states.capture(checkpoint, job.label, job.variables),
        tol=job.typed_tol(),
        method=job.method,
        _kind=job.task.kind,
        _summary=summary,
        _diagnosis=Diagnosis(cause, [flags != 0 for flags in layout.unpack(outcome.at_fault)]),
    )
