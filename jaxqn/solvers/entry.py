"""The steps that all the public solvers share.

`run` checks the arguments, turns them into a `Request` for the runtime, and gives the result the
structure of the user's variables. On the way it attaches a Jacobian that the user gave, wraps
functions that are written in NumPy, and rewrites an l1 penalty as bounds.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

from jaxqn.inputs import given_derivatives, l1
from jaxqn.inputs.constraints import ConstraintList
from jaxqn.inputs.free_variables import FreeVariables, expanded_result, shrunk_request
from jaxqn.inputs.numpy_function import NumpyFunction, needs_numpy
from jaxqn.inputs.precision import read_args
from jaxqn.inputs.settings import Settings, make_request
from jaxqn.inputs.start import is_scalar, read_extra_arguments, read_start
from jaxqn.numerics.devices import entry_point
from jaxqn.results.result import Result
from jaxqn.runtime.solve import solve
from jaxqn.solvers import jacobian_check
from jaxqn.task.call import Call
from jaxqn.task.task import Kind
from jaxqn.tracing.partition import Skeleton

# JAX and NumPy use these words in their errors when a scalar is indexed, unpacked or passed to
# `len`. Such an error shows that the function expects a vector.
_WANTS_A_VECTOR = ("0-dimensional", "0-d array", "unsized object")


@entry_point
def run(kind: Kind, fun: Any, x0: Any, args: Any, settings: Settings) -> Result:
    """Check a call, solve it, and return the result in the structure of the user's variables."""
    if not callable(fun):
        raise TypeError(f"The first argument must be the function; got {type(fun).__name__}.")
    settings = settings.with_scipy_options(kind)
    settings.check()
    has_jac = given_derivatives.is_given(settings.jac)
    args = read_extra_arguments(args)

    def solve_from(x0: Any) -> Result:
        if has_jac:
            return _run_with_jac(kind, fun, x0, args, settings)
        return _run(kind, fun, x0, read_args(args), settings)

    try:
        result = solve_from(x0)
    except (IndexError, TypeError) as error:
        if not (is_scalar(x0) and any(words in str(error) for words in _WANTS_A_VECTOR)):
            raise
        result = solve_from([x0])  # SciPy always passes a scalar start as a vector.
    if has_jac:
        jacobian_check.raise_if_wrong(result)
    if settings.disp:
        print(result.message)
    return result


def _run_with_jac(
    kind: Kind, fun: Callable[..., Any], x0: Any, args: tuple, settings: Settings
) -> Result:
    """Solve with the user's derivatives, calling back to Python if JAX cannot trace `fun`."""
    with_jac = given_derivatives.attach_jac(fun, settings.jac, settings.has_aux)
    variables, skeleton = read_start(x0)
    call = Call(with_jac, args, skeleton, kind, settings.has_aux)
    if not needs_numpy(call, variables):
        return _run(kind, with_jac, x0, read_args(args), settings)

    function = NumpyFunction(fun, settings.jac, settings.hess, settings.hessp, args)
    on_host = dataclasses.replace(settings, compiled=False)
    return function.solve_in_float64(
        lambda f, x: _run(kind, f, x, (), on_host), x0, kind is Kind.MINIMIZE
    )


def _run(kind: Kind, fun: Callable[..., Any], x0: Any, args: tuple, settings: Settings) -> Result:
    """Build the request for a function that JAX can trace, and solve it."""
    variables, skeleton = read_start(x0)
    call = Call(fun, args, skeleton, kind, bool(settings.has_aux))
    with contextlib.ExitStack() as stack:
        constraint_list = settings.constraints and settings.constraints.traceable(
            variables, skeleton, stack
        )
        if free := FreeVariables.of(settings, variables, skeleton):
            request = shrunk_request(free, call, constraint_list, settings)
        else:
            request = make_request(call, variables, constraint_list, settings)
        if settings.l1 is None:
            result = solve(request)
        elif kind is Kind.MINIMIZE:
            weights = l1.read_weights(settings.l1, variables, skeleton)
            result = l1.join(solve(l1.split(request, weights)), weights)
        else:
            raise TypeError("Only minimize takes l1=. Give it half the sum of squares.")
        has_jac = settings.jac_is_attached or given_derivatives.is_given(settings.jac)
        if kind is Kind.LEAST_SQUARES and has_jac:
            result = jacobian_check.mark_if_wrong(result, request)
        result = expanded_result(result, free, call, request) if free else result
        return _in_users_structure(result, skeleton, kind, constraint_list)


def _in_users_structure(
    result: Result, skeleton: Skeleton, kind: Kind, constraints: ConstraintList | None
) -> Result:
    """Turn the result's lists of arrays into pytrees like `x0`.

    This puts back the leaves that cannot pass through `jit`, such as strings and functions.
    """
    grad, history, diagnosis = skeleton.fill(result.grad), result.history, result._diagnosis
    if constraints and diagnosis:
        diagnosis = diagnosis._replace(unmet=constraints.as_given(diagnosis.unmet))
    return dataclasses.replace(
        result,
        x=skeleton.fill(result.x),
        grad=grad,
        state=dataclasses.replace(result.state, names=result.state.names or skeleton.names),
        multipliers=constraints and constraints.as_given(result.multipliers),
        jac=grad if kind is Kind.MINIMIZE else result.jac,
        _diagnosis=diagnosis
        and diagnosis._replace(suspects=skeleton.fill_arrays_only(diagnosis.suspects)),
        _pressed=result._pressed and skeleton.fill_arrays_only(result._pressed),
        aux=result.aux and result.aux.open(),
        history=history and history._replace(x=skeleton.fill(history.x)),
    )
