"""Fit with general constraints on the parameters.

The constrained solver minimises the cost as it would any function. The residuals, their Jacobian
and the covariance are then computed at its answer, and get their derivatives through that answer's.
"""

import dataclasses
import functools
from typing import Any

from jax import Array
from jax.tree_util import Partial

from jaxqn.inputs.settings import Settings, make_request
from jaxqn.inputs.start import read_start
from jaxqn.numerics.arrays import is_host
from jaxqn.problems.box import Box
from jaxqn.results.result import Result
from jaxqn.runtime import kernels
from jaxqn.runtime.job import prepare
from jaxqn.runtime.outcome import Report, report_of
from jaxqn.runtime.solve import analyse
from jaxqn.solvers import entry, jacobian_check
from jaxqn.solvers.fitting.data import Data
from jaxqn.task.call import Call
from jaxqn.task.task import Kind, Task
from jaxqn.tracing import cache
from jaxqn.tracing.modes import usual_rules
from jaxqn.verdict import precision
from jaxqn.verdict.status import Status


@usual_rules()
def _cost(task: Task, parameters: Any) -> Array:
    x = task.layout.pack(read_start(parameters)[0])
    return task.problem(x, guarded=False).value(x)


def _report(task: Task, variables: list[Array]) -> tuple[Report, Array]:
    x = task.layout.pack(variables)
    errors = dataclasses.replace(task.summary, normals=kernels.equality_normals(task, x))
    task = dataclasses.replace(task, constraints=None, summary=None)
    problem, outputs = kernels.problem_at(task, x), functools.partial(kernels.outputs_at, task)
    task = dataclasses.replace(task, summary=errors if is_host() else errors.smooth())
    return report_of(task, True, problem, outputs, problem.evaluate(x))


def fit_with_constraints(residuals: Any, start: Any, data: Data, settings: Settings) -> Result:
    """Return a result like that of `least_squares`, with multipliers and a violation as well."""
    if settings.method is not None:
        raise ValueError("A fit with constraints has only one method. Leave method= out.")
    constraints, reuse = settings.constraints, cache.should_reuse()
    assert constraints is not None
    variables, skeleton = read_start(start)
    call = Call(residuals, (data,), skeleton, Kind.LEAST_SQUARES, False)
    of_the_fit = ("bounds", "fixed", "loss", "f_scale", "summary")
    request = make_request(
        call, variables, None, Settings(**{name: getattr(settings, name) for name in of_the_fit})
    )
    with usual_rules():
        task = prepare(request, reuse).task
    cost = Partial(_cost, dataclasses.replace(task, sides=Box(), summary=None))
    of_the_cost = dataclasses.replace(settings, loss="linear", summary=None)
    solved = entry.run(Kind.MINIMIZE, cost, start, (), of_the_cost)

    task = dataclasses.replace(task, constraints=constraints.traced(variables, skeleton))
    report, lacks_precision = analyse(_report, task, read_start(solved.x)[0])
    assert solved._diagnosis is not None
    status, cause = precision.overrule(solved.status, solved._diagnosis.cause, lacks_precision)
    diagnosis = solved._diagnosis._replace(cause=cause)
    result = dataclasses.replace(
        solved,
        fun=report.fun,
        jac=report.jac,
        status=status,
        success=status == Status.CONVERGED,
        _kind=Kind.LEAST_SQUARES,
        _summary=report.summary,
        _diagnosis=diagnosis,
    )
    if not settings.jac_is_attached:
        return result
    # The check works on lists of arrays, and a model with a `jac` has one vector of parameters.
    diagnosis = diagnosis._replace(suspects=[diagnosis.suspects])
    as_lists = dataclasses.replace(result, x=[result.x], _diagnosis=diagnosis)
    checked: Any = jacobian_check.mark_if_wrong(as_lists, request)
    diagnosis = checked._diagnosis._replace(suspects=checked._diagnosis.suspects[0])
    return dataclasses.replace(checked, x=result.x, _diagnosis=diagnosis)
