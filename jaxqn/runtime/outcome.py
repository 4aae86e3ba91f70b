"""From where the driver stopped to the `Result` that the user sees."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.curvature import inverse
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
    noise: Array
    at_fault: Vector  # nonzero for the variables that a message should name
    checkpoint: Checkpoint
    history: History | None


class Report(NamedTuple):
    """The parts of a result that follow from x."""

    cost: Array
    grad: Vector
    fun: Any
    aux: Packed | None
    jac: Array | None
    summary: Any


Outputs = Callable[[Vector], tuple[Any, Packed]]


def _report(
    task: Task, dense: bool, problem: Problem, outputs: Outputs, point: Point
) -> tuple[Report, Any]:
    """Return the report, and whether the summary finds the data spoilt by rounding."""
    cost, grad = problem.in_users_unit(point.value), problem.in_users_unit(point.grad)
    if task.output_shape is None or task.has_aux:
        fun, aux = outputs(point.x)
    if task.output_shape is not None:
        held = point.residuals * problem.unit if isinstance(problem, LeastSquares) else cost
        fun = held.reshape(task.output_shape)
    jac = (
        problem.jacobian_columns(point.x).T if isinstance(problem, LeastSquares) and dense else None
    )
    summary, spoilt = (None, None) if task.summary is None else task.summary(problem, point, jac)
    jac = None if jac is None else jac * problem.unit
    return Report(cost, grad, fun, aux if task.has_aux else None, jac, summary), spoilt


def with_derivatives(
    task: Task, model: Model, outcome: Outcome, report: Report, rest: Any
) -> tuple[Vector, Report, Any]:
    """Attach derivatives to x and to all that follows smoothly from it; the rest get NaN."""
    # The derivative of a root's Jacobian would need more smoothness than the root's own.
    has_smooth_jac = report.jac is not None and task.kind is not Kind.ROOT

    def report_at(task: Task, unit: Any, x: Vector) -> Report:
        problem = task.problem(x, unit, guarded=False)
        point = problem.evaluate(x)
        if has_smooth_jac:
            problem = task.problem(x, unit)
        task = dataclasses.replace(task, summary=task.summary and task.summary.smooth())
        return _report(task, has_smooth_jac, problem, task.outputs, point)[0]

    failures = [
        Status.NONFINITE,
        Status.UNBOUNDED,
        Status.INVALID_BOUNDS,
        Status.NOT_A_ROOT,
        Status.UNDETERMINED,
    ]
    solved = jnp.all(outcome.status != jnp.array(failures))
    smooth, rough_jac = (
        (report, None) if has_smooth_jac else (report._replace(jac=None), report.jac)
    )
    x, (report, (rough_jac, rest)) = implicit.differentiable(
        report_at, model, task, outcome.unit, outcome.point.x, (smooth, (rough_jac, rest)), solved
    )
    return x, report if has_smooth_jac else report._replace(jac=rough_jac), rest


def assemble(
    job: Job,
    problem: Problem,
    outputs: Outputs,
    outcome: Outcome,
    attach: Callable[[Outcome, Report, Any], tuple[Vector, Report, Any]] | None = None,
) -> Result:
    point, checkpoint, layout = outcome.point, outcome.checkpoint, job.task.layout
    model: Model = job.model.open()
    x, (report, spoilt) = point.x, _report(job.task, job.gives_jacobian, problem, outputs, point)
    hess_inv, history = model.inverse_hessian(checkpoint.memory), outcome.history
    if job.true_inverse:
        root, flat, _ = inverse.inverse_root(problem, point)
        hess_inv = inverse.covariance_of(root, flat)[0]
    if attach is not None:
        x, report, (hess_inv, history) = attach(outcome, report, (hess_inv, history))
    status, cause = outcome.status, outcome.cause
    if spoilt is not None:
        status, cause = precision_test.overrule(status, cause, spoilt)
    pressed = problem.box.pressed(point.x, point.grad)
    return Result(
        x=layout.unpack(x),
        fun=report.fun,
        jac=report.jac,
        success=status == Status.CONVERGED,
        status=status,
        nit=checkpoint.nit,
        nfev=checkpoint.nfev,
        optimality=outcome.error,
        cost=report.cost,
        grad=layout.unpack(report.grad),
        aux=report.aux,
        hess_inv=hess_inv,
        history=history,
        state=states.capture(checkpoint, job.label, job.variables),
        tol=job.typed_tol(),
        method=job.method,
        _kind=job.task.kind,
        _summary=report.summary,
        _pressed=None if pressed is None else layout.unpack(pressed),
        _diagnosis=Diagnosis(
            cause,
            problem.in_users_unit(outcome.noise),
            [flags != 0 for flags in layout.unpack(outcome.at_fault)],
        ),
    )
