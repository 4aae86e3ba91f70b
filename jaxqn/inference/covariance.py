"""Estimate standard errors from the Hessian of a negative log-likelihood.

At the minimum, that Hessian is the observed information, and its inverse estimates the covariance
of the parameters. `curvature/inverse.py` does the inversion.
"""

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
    """Return the covariance and the standard errors, compiling only the derivatives of f."""
    with arrays.on_host():
        packed = task.layout.pack(x)
        problem = host_problem(task, Kernels(task), packed, None)
        root, flat, negative = inverse.inverse_root(problem, problem.evaluate(packed))
        matrix, errors = inverse.covariance_of(root, flat | negative)
        return jax.device_put((matrix, task.layout.unpack(errors)))


@usual_rules()
def _compiled(task: Task, x: list[Array]) -> tuple[Array, list[Array]]:
    """Return the covariance and the standard errors, in a form that JAX can transform."""
    packed = task.layout.pack(x)
    # Eigenvectors have no derivative where eigenvalues coincide. So the Hessian is factored as a
    # constant, and `with_derivative` then gives the factor its derivative.
    constant_task, constant_x = lax.stop_gradient((task, packed))
    problem = constant_task.problem(constant_x)
    root, flat, negative = inverse.inverse_root(problem, problem.evaluate(constant_x))
    root = inverse.with_derivative(root, task.problem(packed).hessian_in(packed, root.T))
    matrix, errors = inverse.covariance_of(root, flat | negative)
    return matrix, task.layout.unpack(errors)


@entry_point
def covariance(
    fun: Callable[..., Any], x: Any, args: Any = (), *, bounds: Any = None, fixed: Any = None
) -> tuple[Array, Any]:
    """Invert the Hessian of a negative log-likelihood `fun(x, *args)` at its minimum `x`.

        C = (∇²f(x))⁻¹,   stderrᵢ = √Cᵢᵢ

    It works under `jit`, `vmap` and `grad`.

    Args:
        fun: The negative log-likelihood f, a jittable function that returns a real scalar.
        x: The minimum of f, such as the `x` of a result from `minimize`.
        args: Further arguments of `fun`.
        bounds: The bounds that `minimize` was given. The error of a variable that lies on its bound
            ignores that bound, and `profile` gives the better interval there.
        fixed: Booleans in the structure of `x`, or of a prefix of it, which mark the variables that
            were held fixed.

    Returns:
        The covariance matrix over the flattened variables, and the standard errors in the structure
        of `x`. An error is 0 if the variable is fixed. It is infinite if the variable takes part in
        a direction of zero or negative curvature.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> y = jnp.array([1.0, 2.0, 4.0, 5.0])
        >>> cov, stderr = jaxqn.covariance(lambda mean: jnp.sum((y - mean) ** 2) / 2, 3.0)
        >>> print(stderr)
        0.5

    References:
        Pawitan, In All Likelihood, 2001.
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
