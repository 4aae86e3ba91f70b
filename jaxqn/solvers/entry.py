"""What every entry point does: hand the call to the runtime, and reshape the result."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

from jaxqn.inputs import given_derivatives, l1, scipy_names
from jaxqn.inputs.constraints import Listed, read_constraints
from jaxqn.inputs.numpy_function import NumpyFunction, needs_numpy
from jaxqn.inputs.precision import read_args
from jaxqn.inputs.settings import KEYWORDS, Settings, make_request
from jaxqn.inputs.start import is_scalar, read_extra_arguments, read_start
from jaxqn.numerics.checks import unknown_name
from jaxqn.numerics.devices import entry_point
from jaxqn.results.result import Result
from jaxqn.runtime.solve import solve
from jaxqn.solvers import jacobian_check
from jaxqn.task.call import Call
from jaxqn.task.task import Kind
from jaxqn.tracing.partition import Skeleton

# What JAX and NumPy say when a scalar is indexed, unpacked or measured.
_WANTS_A_VECTOR = ("0-dimensional", "0-d array", "unsized object")


@entry_point
def run(
    kind: Kind,
    fun: Any,
    x0: Any,
    args: Any,
    summary: Any = None,
    holds_a_jac: bool = False,
    **keywords: Any,
) -> Result:
    """`holds_a_jac` says that the user's Jacobian has already been joined to `fun`."""
    if not callable(fun):
        raise TypeError(f"The first argument must be the function; got {type(fun).__name__}.")
    is_minimum = kind is Kind.MINIMIZE
    constraints = read_constraints(keywords.pop("constraints", None)) if is_minimum else None
    for name in keywords:
        if name not in KEYWORDS:
            raise TypeError(unknown_name("keyword", name, KEYWORDS))
    if scipy_names.bounds_no_gradient(keywords.get("method"), kind):
        keywords["tol"] = None
        keywords["options"] = {**(keywords.get("options") or {}), "tol": None}
    # As in SciPy, an option overrides the keyword.
    overrides, options = scipy_names.read_options(keywords.get("options"))
    keywords |= overrides | {"options": options, "summary": summary, "constraints": constraints}
    has_a_jac = given_derivatives.is_given(keywords.get("jac"))
    checks_jac = kind is Kind.LEAST_SQUARES and (has_a_jac or holds_a_jac)
    settings = Settings(**keywords, checks_jac=checks_jac)
    settings.check()
    args = read_extra_arguments(args)

    def solved_from(x0: Any) -> Result:
        if has_a_jac:
            return _run_with_jac(kind, fun, x0, args, settings)
        return _run(kind, fun, x0, read_args(args), settings)

    try:
        result = solved_from(x0)
    except (IndexError, TypeError) as error:
        if not (is_scalar(x0) and any(words in str(error) for words in _WANTS_A_VECTOR)):
            raise
        result = solved_from([x0])  # as SciPy always does
    if has_a_jac:
        jacobian_check.raise_if_wrong(result)
    if settings.disp:
        print(result.message)
    return result


def _run_with_jac(
    kind: Kind, fun: Callable[..., Any], x0: Any, args: tuple, settings: Settings
) -> Result:
    joined = given_derivatives.in_jax(fun, settings.jac, settings.has_aux)
    variables, skeleton = read_start(x0)
    call = Call(joined, args, skeleton, kind, settings.has_aux)
    if not needs_numpy(call, variables):
        return _run(kind, joined, x0, read_args(args), settings)

    function = NumpyFunction(fun, settings.jac, settings.hess, settings.hessp, args)
    on_host = dataclasses.replace(settings, compiled=False)
    return function.solved(lambda f, x: _run(kind, f, x, (), on_host), x0, kind is Kind.MINIMIZE)


def _run(kind: Kind, fun: Callable[..., Any], x0: Any, args: tuple, settings: Settings) -> Result:
    variables, skeleton = read_start(x0)
    call = Call(fun, args, skeleton, kind, bool(settings.has_aux))
    with contextlib.ExitStack() as stack:
        listed = settings.constraints and settings.constraints.traceable(variables, skeleton, stack)
        request = make_request(call, variables, listed, settings)
        if settings.l1 is None:
            result = solve(request)
        elif kind is Kind.MINIMIZE:
            weights = l1.read_weights(settings.l1, variables, skeleton)
            result = l1.join(solve(l1.split(request, weights)), weights)
        else:
            raise TypeError("Only minimize takes l1=. Give it half the sum of squares.")
        if settings.checks_jac:
            result = jacobian_check.checked(result, request)
        return _in_users_structure(result, skeleton, kind, listed)


def _in_users_structure(
    result: Result, skeleton: Skeleton, kind: Kind, constraints: Listed | None
) -> Result:
    """Put back the leaves that cannot pass through `jit`."""
    grad, history, diagnosis = skeleton.fill(result.grad), result.history, result._diagnosis
    if constraints and diagnosis:
        diagnosis = diagnosis._replace(unmet=constraints.as_given(diagnosis.unmet))
    return dataclasses.replace(
        result,
        x=skeleton.fill(result.x),
        grad=grad,
        state=dataclasses.replace(result.state, names=skeleton.names),
        multipliers=constraints and constraints.as_given(result.multipliers),
        jac=grad if kind is Kind.MINIMIZE else result.jac,
        _diagnosis=diagnosis
        and diagnosis._replace(suspects=skeleton.fill_alone(diagnosis.suspects)),
        _pressed=result._pressed and skeleton.fill_alone(result._pressed),
        aux=result.aux and result.aux.open(),
        history=history and history._replace(x=skeleton.fill(history.x)),
    )
