"""From where the driver stopped to the `Result` that the user sees."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.curvature.model import Model
from jaxqn.loop import state as states
from jaxqn.loop.driver import Checkpoint
from jaxqn.loop.monitor import History
from jaxqn.numerics.problem import Point
from jaxqn.numerics.residuals import LeastSquares
from jaxqn.numerics.vector import Vector
from jaxqn.runtime import implicit
from jaxqn.runtime.partition import Packed
from jaxqn.runtime.result import Result
from jaxqn.runtime.task import Kind, Task
from jaxqn.verdict.status import Status


class Outcome(NamedTuple):
    point: Point
    error: Array
    status: Array
    checkpoint: Checkpoint
    history: History | None


class Report(NamedTuple):
    """The parts of a result that follow from x."""

    cost: Array
    grad: Vector
    fun: Any
    aux: Packed | None


def _report(has_aux: bool, task: Task, x: Vector, point: Point | None = None) -> Report:
    point = point or task.problem(x).evaluate(x)
    fun, aux = task.outputs(x)
    if task.kind is Kind.MINIMIZE and fun.dtype == point.value.dtype:
        fun = point.value
    return Report(point.value, point.grad, fun, aux if has_aux else None)


def assemble(
    has_aux: bool,
    task: Task,
    model: Model,
    outcome: Outcome,
    tol: Array | None,
    name: str,
    label: str,
    variables: str,
) -> Result:
    """Build the result, with derivatives attached to all that follows smoothly from x."""
    point, checkpoint, layout = outcome.point, outcome.checkpoint, task.layout
    fixed = lax.stop_gradient(task)
    report = functools.partial(_report, has_aux)
    hopeless = jnp.array(
        [Status.NONFINITE, Status.UNBOUNDED, Status.INVALID_BOUNDS, Status.NOT_A_ROOT]
    )
    x, reported = implicit.differentiable(
        report, task, point.x, report(fixed, point.x, point), jnp.all(outcome.status != hopeless)
    )
    problem = fixed.problem(point.x)
    jac = None
    if isinstance(problem, LeastSquares) and model.dense:
        jac = problem.jacobian_columns(point.x).T
    return Result(
        x=layout.unpack(x),
        fun=reported.fun,
        jac=jac,
        success=outcome.status == Status.CONVERGED,
        status=outcome.status,
        nit=checkpoint.nit,
        nfev=checkpoint.nfev,
        optimality=outcome.error,
        cost=reported.cost,
        grad=layout.unpack(reported.grad),
        aux=reported.aux,
        hess_inv=model.inverse_hessian(checkpoint.memory),
        history=outcome.history,
        state=states.capture(checkpoint, label, variables),
        tol=tol,
        method=name,
        _kind=task.kind,
    )
