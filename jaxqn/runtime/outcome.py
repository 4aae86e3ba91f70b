"""From where the driver stopped to the `Result` that the user sees."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.curvature import inverse
from jaxqn.curvature.model import Model
from jaxqn.loop import state as states
from jaxqn.loop.constrained import Duals
from jaxqn.loop.driver import Checkpoint
from jaxqn.loop.monitor import History
from jaxqn.numerics.partition import Packed
from jaxqn.numerics.problem import Point, Problem
from jaxqn.numerics.residuals import LeastSquares
from jaxqn.numerics.vector import Vector
from jaxqn.runtime import implicit
from jaxqn.runtime.job import Job
from jaxqn.runtime.result import Result
from jaxqn.runtime.saddle import Saddle
from jaxqn.runtime.task import Kind, Task
from jaxqn.verdict import precision_test
from jaxqn.verdict.status import Diagnosis, Status


class Outcome(NamedTuple):
    point: Point
    tuning: Any
    error: Array
    status: Array
    cause: Array
    noise: Array
    at_fault: Vector  # nonzero for the variables that a message should name
    checkpoint: Checkpoint
    history: History | None
    pressed: Vector  # by which of its bounds each variable is held
    duals: Duals | None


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


def _with_multipliers(
    report_at: implicit.Report,
    model: Model,
    task: Task,
    outcome: Outcome,
    reported: tuple[Report, Any],
    solved: Array,
) -> tuple[Vector, Duals, Report, Any]:
    """Differentiate x and the multipliers together, as a saddle point of the Lagrangian."""
    assert outcome.duals is not None
    saddle, penalty = Saddle(task), outcome.tuning
    if model.dense:  # a direct solve is the more accurate without the high levels
        penalty = penalty._replace(weights=penalty.weights / outcome.checkpoint.schedule.levels)

    def report_of_x(saddle: Saddle, penalty: Any, joined: Array) -> Report:
        return report_at(saddle.task, None, saddle.split(joined, penalty)[0])

    joined = saddle.join(outcome.point.x, outcome.duals.multipliers, penalty)
    joined, (report, rest) = implicit.differentiable(
        report_of_x, model, saddle, penalty, joined, reported, solved
    )
    x, multipliers = saddle.split(joined, penalty)
    return x, outcome.duals._replace(multipliers=multipliers), report, rest


def with_derivatives(
    task: Task, model: Model, outcome: Outcome, report: Report, rest: Any
) -> tuple[Vector, Duals | None, Report, Any]:
    """Attach derivatives to x and to all that follows smoothly from it; the rest get NaN."""
    # The derivative of a root's Jacobian would need more smoothness than the root's own.
    has_smooth_jac = report.jac is not None and task.kind is not Kind.ROOT

    def report_at(task: Task, tuning: Any, x: Vector) -> Report:
        problem = task.problem(x, tuning, guarded=False)
        point = problem.evaluate(x)
        if has_smooth_jac:
            problem = task.problem(x, tuning)
        task = dataclasses.replace(task, summary=task.summary and task.summary.smooth())
        return _report(task, has_smooth_jac, problem, task.outputs, point)[0]

    failures = [
        Status.NONFINITE,
        Status.UNBOUNDED,
        Status.INVALID_BOUNDS,
        Status.NOT_A_ROOT,
        Status.UNDETERMINED,
        *[Status.INFEASIBLE] * (task.constraints is not None),
    ]
    solved = jnp.all(outcome.status != jnp.array(failures))
    if outcome.duals is not None:
        return _with_multipliers(report_at, model, task, outcome, (report, rest), solved)
    smooth, rough_jac = (
        (report, None) if has_smooth_jac else (report._replace(jac=None), report.jac)
    )
    x, (report, (rough_jac, rest)) = implicit.differentiable(
        report_at, model, task, outcome.tuning, outcome.point.x, (smooth, (rough_jac, rest)), solved
    )
    return x, None, report if has_smooth_jac else report._replace(jac=rough_jac), rest


def assemble(
    job: Job,
    problem: Problem,
    outputs: Outputs,
    outcome: Outcome,
    attach: Callable[[Outcome, Report, Any], tuple[Vector, Duals | None, Report, Any]]
    | None = None,
) -> Result:
    point, checkpoint, layout = outcome.point, outcome.checkpoint, job.task.layout
    model: Model = job.model.open()
    x, (report, spoilt) = point.x, _report(job.task, job.gives_jacobian, problem, outputs, point)
    hess_inv, history = model.inverse_hessian(checkpoint.memory), outcome.history
    if job.true_inverse:
        root, flat, _ = inverse.inverse_root(problem, point)
        hess_inv = inverse.covariance_of(root, flat)[0]
    duals = outcome.duals
    if attach is not None:
        x, duals, report, (hess_inv, history) = attach(outcome, report, (hess_inv, history))
    status, cause = outcome.status, outcome.cause
    if spoilt is not None:
        status, cause = precision_test.overrule(status, cause, spoilt)
    pressed, constraints = outcome.pressed, job.task.constraints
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
        multipliers=duals and constraints and constraints.shaped(duals.multipliers),
        violation=duals and duals.violation,
        method=job.method,
        _kind=job.task.kind,
        _summary=report.summary,
        _pressed=None if pressed is None else layout.unpack(pressed),
        _diagnosis=Diagnosis(
            cause,
            problem.in_users_unit(outcome.noise),
            [flags != 0 for flags in layout.unpack(outcome.at_fault)],
            duals
            and constraints
            and jax.tree.map(lambda flags: flags != 0, constraints.shaped(duals.unmet)),
        ),
    )
