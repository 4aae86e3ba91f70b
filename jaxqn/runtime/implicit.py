"""Derivatives of a solution, by the implicit function theorem.

At a solution some condition G(x, θ) = 0 holds: the gradient vanishes on the
free variables, or the equations are met. So dx = −(∂G/∂x)⁻¹ (∂G/∂θ) dθ, whatever
the iterations were, and they are never differentiated.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxqn.numerics import linalg, sharding, vector
from jaxqn.numerics.box import restrict
from jaxqn.numerics.conjugate_gradient import Operator, conjugate_gradient, diagonal_scale
from jaxqn.numerics.problem import Problem, stack_products
from jaxqn.numerics.residuals import Equations
from jaxqn.numerics.tracing import first_supported
from jaxqn.numerics.vector import Vector
from jaxqn.runtime.task import Kind, Task

_LARGEST_DENSE_SOLVE = 500

Report = Callable[[Task, Vector], Any]


def _condition(task: Task, x: Vector) -> Vector:
    problem = task.problem(x)
    return problem.function(x) if task.kind is Kind.ROOT else problem.gradient(x)


def _jvp(function: Callable[..., Any], primals: tuple, tangents: tuple) -> Any:
    """Like `jax.jvp`'s tangent output, but also for functions with only a reverse rule."""

    def forward(primals: tuple, tangents: tuple) -> Any:
        return jax.jvp(function, primals, tangents)[1]

    def transposed_reverse(primals: tuple, tangents: tuple) -> Any:
        output, pull_back = jax.vjp(function, *primals)
        return jax.vjp(pull_back, output)[1](tangents)[0]

    return first_supported([forward, transposed_reverse], primals, primals)(primals, tangents)


def _solve_dense(product: Operator, rhs: Vector, like: Vector, symmetric: bool) -> Vector:
    """Apply the pseudo-inverse, after scaling so that units cannot pose as rank deficiency."""
    flat, unravel = ravel_pytree(like)
    matrix = stack_products(lambda v: ravel_pytree(product(unravel(v)))[0], flat).T
    matrix = vector.finite_or_zero(matrix)
    fixed = lax.stop_gradient(matrix)
    if symmetric:
        row_scale = column_scale = linalg.equilibrate(fixed, jnp.ones_like(flat))
    else:
        row_scale = linalg.positive_or(jnp.max(jnp.abs(fixed), axis=1), 1)
        column_scale = linalg.positive_or(jnp.max(jnp.abs(fixed) / row_scale[:, None], axis=0), 1)
    cutoff = 4 * jnp.finfo(flat.dtype).eps
    inverse = jnp.linalg.pinv(matrix / row_scale[:, None] / column_scale, rtol=cutoff)
    return unravel(linalg.matmul(inverse, ravel_pytree(rhs)[0] / row_scale) / column_scale)


def _solve_iteratively(product: Operator, rhs: Vector, like: Vector, eps: float) -> Vector:
    like = lax.stop_gradient(like)

    def solve(product: Operator, rhs: Vector) -> Vector:
        diagonal = jax.tree.map(lambda d: linalg.positive_or(d, 1), diagonal_scale(product, like))
        limit = min(10 * vector.size(like), 20_000)
        solved = conjugate_gradient(
            product, rhs, lambda v: vector.divide(v, diagonal), eps**0.8, limit
        )
        return solved.solution

    return lax.custom_linear_solve(product, rhs, solve, symmetric=True)


def _linear_solve(task: Task, problem: Problem, x: Vector, free: Vector, rhs: Vector) -> Vector:
    if isinstance(problem, Equations):
        return _solve_dense(lambda v: problem.jacobian_product(x, v), rhs, x, symmetric=False)

    def product(v: Vector) -> Vector:
        return restrict(problem.hessian_product(x, restrict(v, free)), free)

    if vector.size(x) <= _LARGEST_DENSE_SOLVE and not sharding.is_split(x):
        return _solve_dense(product, restrict(rhs, free), x, symmetric=True)
    return _solve_iteratively(product, restrict(rhs, free), x, task.eps)


def differentiable(
    report: Report, task: Task, x: Vector, reported: Any, solved: Array
) -> tuple[Vector, Any]:
    """Return x and `reported`, which equals report(task, x), with their derivatives attached.

    Where `solved` is false, or the derivative is not finite, it is zero. A NaN
    would survive the caller's mask, since 0 · NaN is NaN.
    """

    @jax.custom_jvp
    def attach(task: Task, x: Vector, reported: Any, solved: Array) -> tuple[Vector, Any]:
        return x, reported

    def attach_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        task, _, _, solved = primals
        x, reported = attach(*primals)
        leaves, structure = jax.tree.flatten(task)
        moving = {
            index: tangent
            for index, tangent in enumerate(jax.tree.leaves(tangents[0]))
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }

        def task_at(theta: dict[int, Array]) -> Task:
            return jax.tree.unflatten(
                structure, [theta.get(i, leaf) for i, leaf in enumerate(leaves)]
            )

        def condition(x: Vector, theta: dict[int, Array]) -> Vector:
            return _condition(task_at(theta), x)

        theta = {index: leaves[index] for index in moving}
        fixed = lax.stop_gradient((x, theta))
        sound = solved & vector.all_finite(
            lax.stop_gradient(_jvp(condition, fixed, jax.tree.map(jnp.ones_like, fixed)))
        )

        def masked(tangents: Any) -> Any:
            return jax.tree.map(lambda t: jnp.where(sound, t, 0), tangents)

        theta, dtheta = vector.select(sound, theta, fixed[1]), masked(moving)
        problem = task_at(theta).problem(x)
        dx, free = vector.zeros_like(x), None
        if problem.box.bounded:
            grad = lax.stop_gradient(problem.gradient(x))
            free = problem.box.free(x, grad)

            def held_bound(theta: dict[int, Array]) -> Vector:
                box = task_at(theta).box(x)
                bounds = jax.tree.map(
                    lambda g, lo, hi: jnp.where(g > 0, lo, hi), grad, box.lower, box.upper
                )
                return jax.tree.map(lambda f, bound: jnp.where(f, 0, bound), free, bounds)

            dx = jax.jvp(held_bound, (theta,), (dtheta,))[1]
        shift = _linear_solve(task, problem, x, free, _jvp(condition, (x, theta), (dx, dtheta)))
        dx = masked(vector.subtract(dx, shift))

        outputs, output_structure = jax.tree.flatten(reported)
        smooth = [i for i, leaf in enumerate(outputs) if jnp.issubdtype(leaf.dtype, jnp.inexact)]

        def smooth_outputs(x: Vector, theta: dict[int, Array]) -> dict[int, Array]:
            outputs = jax.tree.leaves(report(task_at(theta), x))
            return {index: outputs[index] for index in smooth}

        changes = masked(_jvp(smooth_outputs, (x, theta), (dx, dtheta)))
        dreported = jax.tree.unflatten(
            output_structure,
            [
                changes[i] if i in changes else np.zeros(leaf.shape, jax.dtypes.float0)
                for i, leaf in enumerate(outputs)
            ],
        )
        return (x, reported), (dx, dreported)

    attach.defjvp(attach_jvp, symbolic_zeros=True)
    return attach(task, x, reported, solved)
