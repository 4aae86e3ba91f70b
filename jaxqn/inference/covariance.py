"""Estimate standard errors from the Hessian of a negative log-likelihood.

At the minimum, that Hessian is the observed information, and its inverse estimates the covariance
of the parameters. `curvature/inverse.py` does the inversion.
"""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxqn.curvature import inverse
from jaxqn.inputs.bounds import read_bounds
from jaxqn.inputs.constraints import read_constraints
from jaxqn.inputs.fixed import with_fixed
from jaxqn.inputs.precision import read_args
from jaxqn.inputs.start import read_extra_arguments, read_start
from jaxqn.numerics import linalg
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.devices import entry_point
from jaxqn.problems.box import Box
from jaxqn.problems.lagrangian import Penalty
from jaxqn.problems.problem import Problem
from jaxqn.runtime import capacity
from jaxqn.runtime.kernels import equality_normals, problem_at
from jaxqn.runtime.solve import analyse
from jaxqn.task.call import Call
from jaxqn.task.layout import Layout
from jaxqn.task.task import Kind, Task
from jaxqn.tracing import cache
from jaxqn.tracing.modes import usual_rules


def task_at(
    kind: Kind, fun: Any, x: Any, args: Any, bounds: Any, fixed: Any, constraints: Any
) -> Task:
    """Trace a function for an analysis at x."""
    variables, skeleton = read_start(x)
    sides = with_fixed(read_bounds(bounds, variables, skeleton, True), fixed, variables, skeleton)
    call = Call(fun, read_args(read_extra_arguments(args)), skeleton, kind, False)
    layout, reuse = Layout.of(variables), not cache.is_staging()
    with usual_rules():
        task = Task.of(*call.trace(variables, reuse), kind, layout, Box(*(sides or ())))
    if posed := read_constraints(constraints):
        task = dataclasses.replace(task, constraints=posed.traced(variables, skeleton))
    capacity.check("covariance", True, layout, task.residual_count)
    return task


def _along_the_constraints(task: Task, x: Array) -> tuple[Problem, Array | None]:
    """Return a problem whose Hessian is the one to invert, and the projector to apply afterwards.

    Along curved equalities, the curvature of f is that of the Lagrangian. The projector is that of
    `inverse.tangent_projector`, in variables that are scaled to unit curvature.
    """
    plain = problem_at(dataclasses.replace(task, constraints=None), x)
    if task.constraints is None:
        return plain, None
    identity = xp.eye(len(x), dtype=x.dtype)
    curvatures = inverse.constant(xp.abs(linalg.diagonal(plain.hessian_in(x, identity))))
    scale = xp.sqrt(linalg.positive_or(curvatures, 1))
    tangent, pseudoinverse = inverse.tangent_projector(equality_normals(task, x) / scale, task.eps)
    grad = plain.free_gradient(plain.evaluate(x))
    multipliers = linalg.matmul(grad / scale, pseudoinverse)
    lagrangian = problem_at(task, x, Penalty.none(multipliers)._replace(multipliers=multipliers))
    projector, normal = tangent * scale / scale[:, None], (identity - tangent) * scale

    def hessian_in(x: Array, basis: Array) -> Array:
        across = linalg.matmul(normal, basis)
        along = lagrangian.hessian_in(x, linalg.matmul(projector, basis))
        return along + linalg.matmul(across.T, across)

    projected = copy.copy(plain)
    vars(projected)["hessian_in"] = hessian_in
    return projected, projector


def inverse_information(task: Task, x: Array) -> tuple[Array, Array]:
    """Return M such that MᵀM is the inverse Hessian, and flags for the undetermined variables."""
    # Eigenvectors have no derivative where eigenvalues coincide. So the Hessian is factored as a
    # constant, and `with_derivative` then gives the factor its derivative.
    constant_task, constant_x = inverse.constant((task, x))
    problem, projector = _along_the_constraints(constant_task, constant_x)
    root, flat, negative = inverse.inverse_root(problem, problem.evaluate(constant_x))
    if not is_host():
        problem, projector = _along_the_constraints(task, x)
        root = inverse.with_derivative(root, problem.hessian_in(x, root.T))
    return root if projector is None else linalg.matmul(root, projector.T), flat | negative


def _covariance(task: Task, variables: list[Array]) -> tuple[Array, list[Array]]:
    matrix, errors = inverse.covariance_of(*inverse_information(task, task.layout.pack(variables)))
    return matrix, task.layout.unpack(errors)


@entry_point
def covariance(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    fixed: Any = None,
    constraints: Any = None,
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
        constraints: The constraints that `minimize` was given. The equalities hold exactly, so the
            matrix is singular. An inequality is ignored, as a bound is.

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
    task = task_at(Kind.MINIMIZE, fun, x, args, bounds, fixed, constraints)
    matrix, errors = analyse(_covariance, task, variables)
    return matrix, skeleton.fill(errors)
