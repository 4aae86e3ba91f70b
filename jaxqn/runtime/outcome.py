"""Build the `Result` that the user sees from the point at which the driver stopped.

The solver leaves an `Outcome`, in terms of one packed vector of variables. `assemble` adds what
follows from x, such as the Jacobian and the inverse Hessian, and restores the user's shapes and
units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqn.curvature import inverse
from jaxqn.curvature.local_quadratic import Factor
from jaxqn.curvature.model import CurvatureModel
from jaxqn.loop import state as states
from jaxqn.loop.constrained import Duals
from jaxqn.loop.monitor import History
from jaxqn.loop.restarts import Restarts
from jaxqn.loop.solver_state import Checkpoint
from jaxqn.numerics import linalg, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point, Problem
from jaxqn.problems.residuals import LeastSquares
from jaxqn.results.result import Result
from jaxqn.runtime.job import Job
from jaxqn.task.task import Kind, Task
from jaxqn.tracing.partition import Packed
from jaxqn.tracing.rarely import rarely
from jaxqn.verdict import precision
from jaxqn.verdict.status import Diagnosis, Status


class Outcome(NamedTuple):
    """How a solve ended, in the solver's own variables and units."""

    point: Point
    formulation: Any
    error: Array
    status: Array
    cause: Array
    noise: Array
    at_fault: Vector  # It is nonzero for the variables that a message should name.
    checkpoint: Checkpoint
    history: History | None
    pressed: Vector  # It is −1 where a lower bound is active, 1 where an upper one is, else 0.
    duals: Duals | None
    factor: Factor | None
    upper: Array | None  # This is R in J = QR, if the model has factored the Jacobian here.
    checks: Array  # This counts the convergence checks, which evaluate the true curvature.
    restarts: Restarts | None


class Report(NamedTuple):
    """The parts of a result that follow from x."""

    cost: Array
    grad: Vector
    fun: Any
    aux: Packed | None
    jac: Array | None
    summary: Any
    hess_inv: Array | None = None  # This is the true inverse Hessian, and never an estimate.


Outputs = Callable[[Vector], tuple[Any, Packed]]
Attach = Callable[[Outcome, Report, Any], tuple[Vector, Duals | None, Report, Any]]


def report_of(
    task: Task, dense: bool, problem: Problem, outputs: Outputs, point: Point, upper: Any = None
) -> tuple[Report, Any]:
    """Return the report, and whether the summary finds that rounding has corrupted the data."""
    cost, grad = problem.in_users_unit(point.value), problem.in_users_unit(point.grad)
    if task.output_shape is None or task.has_aux:
        fun, aux = outputs(point.x)
    if task.output_shape is not None:
        values = point.residuals * problem.unit if isinstance(problem, LeastSquares) else cost
        fun = values.reshape(task.output_shape)
    jac = (
        problem.jacobian_columns(point.x).T if isinstance(problem, LeastSquares) and dense else None
    )
    summary, lacks_precision = (
        (None, None) if task.summary is None else task.summary(problem, point, jac, upper)
    )
    if isinstance(problem, LeastSquares) and jac is not None:
        # As in SciPy, a robust loss weighs the rows, so that JᵀJ approximates the cost's Hessian.
        jac = (jac.T * (problem.unit * problem.hessian_weights(xp.asarray(point.residuals)))).T
    return Report(cost, grad, fun, aux if task.has_aux else None, jac, summary), lacks_precision


def is_accurate(factor: Factor, eps: float) -> Any:
    """Tell whether a factor is conditioned well enough to keep two thirds of the digits."""
    return factor.condition < eps ** (-1 / 3)


def _true_inverse(job: Job, problem: Problem, outcome: Outcome) -> Array:
    """Return the inverse of the true Hessian at the solution.

    It comes from the certificate's factor. If that has lost too many digits, the inverse is
    computed again from the problem, which regains them.
    """

    def recomputed(point: Point) -> Array:
        root, flat, _ = inverse.inverse_root(problem, point)
        return inverse.covariance_of(root, flat)[0]

    if (factor := outcome.factor) is None:
        return recomputed(outcome.point)
    from_factor = linalg.matmul(factor.matrix.T, factor.matrix)
    if problem.box.bounded:  # The factor leaves out the variables that a bound holds.
        is_complete = vector.equal(problem.free(outcome.point), problem.box.not_fixed())
        factor = factor.kept_if(is_complete)
    if job.is_quick:
        return xp.where(factor.is_safe(problem.eps), from_factor, xp.nan)
    return rarely(~is_accurate(factor, problem.eps), recomputed, outcome.point, from_factor)


def _hessian_count(job: Job, outcome: Outcome) -> Array | None:
    """Return `nhev`: one Hessian for each check, and for each iterate of an exact model."""
    if job.task.kind is not Kind.MINIMIZE:
        return None
    return outcome.checks + (outcome.checkpoint.nit + 1 if job.model.open().exact else 0)


def assemble(
    job: Job,
    problem: Problem,
    outputs: Outputs,
    outcome: Outcome,
    attach: Attach | None = None,
) -> Result:
    """Build the result. Under a JAX transformation, `attach` gives its arrays their derivatives."""
    point, checkpoint, layout = outcome.point, outcome.checkpoint, job.task.layout
    model: CurvatureModel = job.model.open()
    x = point.x
    report, lacks_precision = report_of(
        job.task, job.gives_jacobian, problem, outputs, point, outcome.upper
    )
    hess_inv, history = model.inverse_hessian(checkpoint.memory), outcome.history
    if job.true_inverse:
        report, hess_inv = report._replace(hess_inv=_true_inverse(job, problem, outcome)), None
    duals = outcome.duals
    if attach is not None:
        x, duals, report, (hess_inv, history) = attach(outcome, report, (hess_inv, history))
    status, cause = outcome.status, outcome.cause
    if lacks_precision is not None:
        status, cause = precision.overrule(status, cause, lacks_precision)
    pressed, multipliers, unmet = outcome.pressed, None, None
    if duals is not None and (constraints := job.task.constraints) is not None:
        multipliers = constraints.shaped(duals.multipliers)
        unmet = jax.tree.map(lambda flags: flags != 0, constraints.shaped(duals.unmet))
    return Result(
        x=layout.unpack(x),
        fun=report.fun,
        jac=report.jac,
        success=status == Status.CONVERGED,
        status=status,
        nit=checkpoint.nit,
        nfev=checkpoint.nfev,
        nhev=_hessian_count(job, outcome),
        optimality=outcome.error,
        cost=report.cost,
        grad=layout.unpack(report.grad),
        aux=report.aux,
        hess_inv=report.hess_inv if job.true_inverse else hess_inv,
        history=history,
        state=states.capture(checkpoint, job.label, job.variables),
        tol=job.typed_tol(),
        multipliers=multipliers,
        violation=duals and duals.violation,
        method=job.method,
        curvature=model.description,
        _kind=job.task.kind,
        _summary=report.summary,
        _pressed=None if pressed is None else layout.unpack(pressed),
        _diagnosis=Diagnosis(
            cause,
            problem.in_users_unit(outcome.noise),
            [flags != 0 for flags in layout.unpack(outcome.at_fault)],
            unmet,
            outcome.restarts and outcome.restarts[:3],
        ),
    )
