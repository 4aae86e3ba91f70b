"""Decide which parts of a result carry derivatives with respect to the problem's data.

The iterations are never differentiated. The folder `implicit/` computes the derivative of the
solution from the implicit function theorem, and the parts that are smooth functions of x follow
from that.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.curvature.model import CurvatureModel
from jaxqn.implicit import attach
from jaxqn.implicit.inverse_hessian import differentiable_inverse
from jaxqn.implicit.kkt import KKTTask, binding_constraints
from jaxqn.implicit.tangent import FinishedSolve
from jaxqn.loop.constrained import Duals
from jaxqn.numerics import vector
from jaxqn.numerics.vector import Vector
from jaxqn.runtime.outcome import Outcome, Report, report_of
from jaxqn.task.task import Kind, Task
from jaxqn.verdict.status import Cause, Status

# A solve that ends with one of these statuses has derivatives.
_WITH_DERIVATIVES = (
    Status.CONVERGED,
    Status.MAX_ITERATIONS,
    Status.STALLED,
    Status.SADDLE,
    Status.CALLBACK,
    Status.UNCONFIRMED,
)


def _with_multipliers(
    report_at: attach.Report,
    model: CurvatureModel,
    task: Task,
    outcome: Outcome,
    reported: tuple[Report, Any],
    solved: Array,
) -> tuple[Vector, Duals, Report, Any]:
    """Differentiate x and the multipliers together, as a saddle point of the Lagrangian."""
    assert outcome.duals is not None
    penalty, kept = outcome.formulation._replace(multipliers=outcome.duals.multipliers), None
    # If the objective has no weight, x has only been made feasible, and is not a minimiser.
    solved &= penalty.objective > 0
    # A direct linear solve is more accurate once the raised penalty levels are divided out.
    if model.dense:
        penalty = penalty._replace(weights=penalty.weights / outcome.checkpoint.schedule.levels)
        kept = binding_constraints(task, penalty)
    kkt = KKTTask(task, kept)

    def report_of_x(kkt: KKTTask, penalty: Any, joined: Array) -> Report:
        return report_at(kkt.task, None, kkt.split(joined, penalty)[0])

    joined = kkt.join(outcome.point.x, outcome.duals.multipliers, penalty)
    joined, (report, rest) = attach.differentiable(
        report_of_x, model, kkt, FinishedSolve(joined, penalty), reported, solved
    )
    x, multipliers = kkt.split(joined, penalty)
    return x, outcome.duals._replace(multipliers=multipliers), report, rest


def with_derivatives(
    task: Task, model: CurvatureModel, outcome: Outcome, report: Report, rest: Any
) -> tuple[Vector, Duals | None, Report, Any]:
    """Attach derivatives to x and to all that follows smoothly from it.

    The arrays in `rest` have no known derivative, and get NaN for one.
    """
    # The derivative of a root's Jacobian would need more smoothness than the root's own.
    has_smooth_jac = report.jac is not None and task.kind is not Kind.ROOT

    def report_at(task: Task, formulation: Any, x: Vector) -> Report:
        problem = task.problem(x, formulation, guarded=False)
        point = problem.evaluate(x)
        if has_smooth_jac:
            problem = task.problem(x, formulation)
        task = dataclasses.replace(task, summary=task.summary and task.summary.smooth())
        return report_of(task, has_smooth_jac, problem, task.outputs, point)[0]

    solved = jnp.any(outcome.status == jnp.array(_WITH_DERIVATIVES))
    # On a kink the gradient does not vanish, so the implicit function theorem does not apply.
    solved &= outcome.cause != Cause.KINK
    if outcome.duals is not None:
        return _with_multipliers(report_at, model, task, outcome, (report, rest), solved)
    hess_inv, report = report.hess_inv, report._replace(hess_inv=None)
    smooth, jac_without_derivative = (
        (report, None) if has_smooth_jac else (report._replace(jac=None), report.jac)
    )
    found = FinishedSolve(outcome.point.x, outcome.formulation, outcome.factor)
    if task.kind is Kind.MINIMIZE:
        # As some variables go to infinity, f and the other variables tend to limits, and those
        # limits are smooth functions of the data.
        has_diverged = (outcome.status == Status.UNDETERMINED) & (outcome.cause == Cause.RAN_OFF)
        ran_off = vector.each(lambda flags: has_diverged & (flags != 0), outcome.at_fault)
        found, solved = found._replace(ran_off=ran_off), solved | has_diverged
    # These are the positions of `cost` and `fun` among the leaves of the report.
    values_of_f = (0, len(jax.tree.leaves((report.cost, report.grad))))
    x, (report, (jac_without_derivative, rest)) = attach.differentiable(
        report_at, model, task, found, (smooth, (jac_without_derivative, rest)), solved, values_of_f
    )
    if hess_inv is not None:
        report = report._replace(hess_inv=differentiable_inverse(task, x, hess_inv, solved))
    return x, None, report if has_smooth_jac else report._replace(jac=jac_without_derivative), rest
