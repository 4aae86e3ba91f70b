"""Standard errors from the Hessian of a negative log-likelihood."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxqn.curvature import inverse
from jaxqn.inputs.bounds import read_bounds
from jaxqn.inputs.fixed import with_fixed
from jaxqn.inputs.precision import read_args
from jaxqn.inputs.start import read_extra_arguments, read_start
from jaxqn.numerics import arrays
from jaxqn.numerics.devices import entry_point
from jaxqn.problems.box import Box
from jaxqn.runtime import capacity
from jaxqn.runtime.kernels import Kernels, host_problem
from jaxqn.runtime.solve import is_plain
from jaxqn.task.call import Call
from jaxqn.task.layout import Layout
from jaxqn.task.task import Kind, Task
from jaxqn.tracing import cache
from jaxqn.tracing.modes import usual_rules


def _on_host(task: Task, x: list[Array]) -> tuple[Array, list[Array]]:
    with arrays.on_host():
        packed = task.layout.pack(x)
        problem = host_problem(task, Kernels(task), packed, None)
        root, flat, falling = inverse.inverse_root(problem, problem.evaluate(packed))
        matrix, errors = inverse.covariance_of(root, flat | falling)
        return jax.device_put((matrix, task.layout.unpack(errors)))


@usual_rules()
def _compiled(task: Task, x: list[Array]) -> tuple[Array, list[Array]]:
    packed = task.layout.pack(x)
    fixed_task, fixed_x = lax.stop_gradient((task, packed))
    fixed = fixed_task.problem(fixed_x)
    root, flat, falling = inverse.inverse_root(fixed, fixed.evaluate(fixed_x))
    root = inverse.with_derivative(root, task.problem(packed).hessian_in(packed, root.T))
    matrix, errors = inverse.covariance_of(root, flat | falling)
    return matrix, task.layout.unpack(errors)


@entry_point
def covariance(
    fun: Callable[..., Any], x: Any, args: Any = (), *, bounds: Any = None, fixed: Any = None
) -> tuple[Array, Any]:
    """Invert the Hessian of a negative log-likelihood `fun(x, *args)` at its minimum `x`.

    Return the covariance matrix over the flattened variables, and the standard
    errors, like `x`. An error is 0 where the variable is `fixed`, and
    infinite where the curvature is zero or negative.

    >>> import jax.numpy as jnp, jaxqn
    >>> y = jnp.array([1.0, 2.0, 4.0, 5.0])
    >>> cov, stderr = jaxqn.covariance(lambda mean: jnp.sum((y - mean) ** 2) / 2, 3.0)
    >>> print(stderr)
    0.5
    """
    variables, skeleton = read_start(x)
    sides = with_fixed(read_bounds(bounds, variables, skeleton, True), fixed, variables, skeleton)
    call = Call(fun, read_args(read_extra_arguments(args)), skeleton, Kind.MINIMIZE, False)
    layout, staging = Layout.of(variables), cache.is_staging()
    capacity.check("covariance", True, layout, 0)
    with usual_rules():
        function, shapes = call.trace(variables, reuse=not staging)
        task = Task.of(function, shapes, call.kind, layout, Box(*(sides or ())))
        if staging or not is_plain((task, variables)):
            matrix, errors = jax.jit(lambda *inputs: _compiled(*inputs))(task, variables)
        else:
            matrix, errors = _on_host(task, variables)
    return matrix, skeleton.fill(errors)
