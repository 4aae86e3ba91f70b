"""The derivative of a solution x with respect to parameters θ, by the implicit function theorem.

At a solution some condition G(x, θ) = 0 holds: either the gradient vanishes on the free variables,
or the equations are met. Differentiating that condition gives

    dx = −(∂G/∂x)⁻¹ (∂G/∂θ) dθ.

This does not depend on how x was found, so the iterations are never differentiated. A variable that
a bound holds moves with that bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxqn.curvature.local_quadratic import Factor
from jaxqn.curvature.model import CurvatureModel
from jaxqn.implicit import dense_solve, linear_solve
from jaxqn.implicit.kkt import KKTTask
from jaxqn.numerics import vector
from jaxqn.numerics.vector import Vector
from jaxqn.problems.residuals import Equations
from jaxqn.task.task import Kind, Task
from jaxqn.tracing import strong_zero
from jaxqn.tracing.traced import first_supported

AnyTask = Task | KKTTask
# For a fit, ∂G/∂x has the square of the Jacobian's condition number. Iterative refinement recovers
# the lost digits, because the remaining error is computed from the fit's residuals. Two refinements
# after the first solve are enough for a condition number of 1e10.
_SOLVES_FOR_A_FIT = 3


class FinishedSolve(NamedTuple):
    """What a finished solve provides for computing its derivative."""

    x: Vector
    formulation: Any  # This is the residuals' unit, or the `Penalty` of a constrained solve.
    factor: Factor | None = None  # This is the factorisation that the certificate made at x.
    ran_off: Vector = None  # This flags the variables whose best value is infinite.


def _condition(task: AnyTask, formulation: Any, x: Vector, seed: Any = None) -> Vector:
    """Return G, which is the equations' residuals for a root, and else the gradient."""
    problem = task.problem(x, formulation)
    return problem.function(x) if task.kind is Kind.ROOT else problem.gradient(x, seed)


def _jvp(function: Callable[..., Any], primals: tuple, tangents: tuple) -> Any:
    """Return the tangent output of `jax.jvp`, even if the function has only a reverse-mode rule."""

    def forward(primals: tuple, tangents: tuple) -> Any:
        return jax.jvp(function, primals, tangents)[1]

    def transposed_reverse(primals: tuple, tangents: tuple) -> Any:
        output, pull_back = jax.vjp(function, *primals)
        return jax.vjp(pull_back, output)[1](tangents)[0]

    return first_supported([forward, transposed_reverse], primals, primals)(primals, tangents)


def linearised(function: Callable[[Any], Any], primal: Any) -> Partial:
    """Return the derivative at `primal` as a linear map, with 0 for each non-finite coefficient."""
    return strong_zero.with_finite_coefficients(lambda v: _jvp(function, (primal,), (v,)), primal)


def _transposed(linear_map: Any, template: Vector, v: Vector) -> Vector:
    return jax.linear_transpose(linear_map, template)(v)[0]


def _random_like(tree: Any) -> Any:
    def entries(k: int, leaf: Array) -> Array:
        return vector.random_entries(k, jnp.real(leaf).astype(float)).astype(leaf.dtype)

    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [entries(k, jnp.asarray(v)) for k, v in enumerate(leaves)])


def solution_tangent(
    model: CurvatureModel,
    task_at: Callable[[Any], AnyTask],
    solution: FinishedSolve,
    theta: Any,
    dtheta: Any,
    is_wanted: Array,
) -> tuple[Vector, Vector]:
    """Return dx for the change `dtheta`, and flags for the entries that have no derivative.

    `task_at` maps θ to the task. `is_wanted` is false if dx will be discarded, which saves a
    factorisation.
    """
    x, formulation, factor, _ = solution
    task = task_at(theta)
    fixed_x, fixed_theta = lax.stop_gradient((x, theta))
    problem = task_at(fixed_theta).problem(fixed_x, formulation)
    if problem.has_square_root:
        regular_x = problem.regular_place(fixed_x)
        x, fixed_x = vector.add_scaled(regular_x, 1, vector.subtract(x, fixed_x)), regular_x
    free = vector.each(lambda block: jnp.ones_like(block, bool), x)
    dx = vector.zeros_like(x)
    is_root, is_kkt = task.kind is Kind.ROOT, isinstance(task, KKTTask)
    # A root is determined by its equations alone, so no bound holds any of its variables.
    if problem.box.bounded and not is_root:
        grad = problem.evaluate(fixed_x).grad
        free = problem.box.free(fixed_x, grad)

        def held_bound(theta: Any) -> Vector:
            box = task_at(theta).box(fixed_x)
            bounds = vector.each(
                lambda g, lo, hi: jnp.where(g > 0, lo, hi), grad, box.lower, box.upper
            )
            return vector.each(lambda is_free, bound: jnp.where(is_free, 0, bound), free, bounds)

        dx = jax.jvp(held_bound, (theta,), (dtheta,))[1]

    def condition(pair: tuple[Vector, Any], seed: Any = None) -> Vector:
        return _condition(task_at(pair[1]), formulation, pair[0], seed)

    def condition_tangent(direction: Any, seed: Any) -> Vector:
        return _jvp(lambda pair: condition(pair, seed), ((fixed_x, fixed_theta),), (direction,))

    # A random change of θ shows whether the condition has a derivative.
    direction = (vector.zeros_like(fixed_x), _random_like(fixed_theta))
    random_response = problem.guarded(condition_tangent)(direction, problem.unit_seed)
    change = linearised(condition, (x, theta))
    product = linearised(lambda x: condition((x, theta)), x)
    # A system that is not square is solved through its normal equations.
    uses_normal_equations = is_root and problem.residual_count != vector.size(x)
    probe, right_side = vector.finite_or_zero(random_response), change
    if uses_normal_equations:
        jacobian = product
        product = Partial(lambda jacobian, v: _transposed(jacobian, x, jacobian(v)), jacobian)
        right_side = Partial(lambda pair: _transposed(jacobian, x, change(pair)))
        probe = lax.stop_gradient(_transposed(jacobian, x, probe))

    inverse = None
    solve: Any
    is_definite = uses_normal_equations or not (is_root or is_kkt)
    if type(model).inverse_at is not CurvatureModel.inverse_at and is_definite:
        inverse = model.inverse_at(problem, problem.evaluate(fixed_x))
    missing = vector.each(jnp.zeros_like, free)
    is_dense = model.dense or model.may_form_jacobian
    if isinstance(task, KKTTask) and not is_dense:
        inverse = lax.stop_gradient(task).inverse_in_x(model, fixed_x, formulation) or (lambda v: v)
        solve = linear_solve.for_kkt(task.task.layout.size, inverse, task.eps)
    elif isinstance(problem, Equations) and not (uses_normal_equations or is_dense):
        solve = linear_solve.by_gmres(problem, fixed_x, model.lu)
    elif inverse or (is_root and not is_dense) or (is_definite and linear_solve.is_large(x)):
        solve = linear_solve.by_conjugate_gradients(fixed_x, inverse, task.eps)
    else:
        system = dense_solve.LinearSystem(
            lax.stop_gradient(product), probe, free, is_definite, is_kkt, task.eps
        )
        solve, missing = dense_solve.by_a_factor(
            system, None if uses_normal_equations else factor, is_wanted
        )

    def corrected(dx: Vector, _: Any = None) -> tuple[Vector, None]:
        rhs = right_side((dx, dtheta))
        return vector.subtract(dx, linear_solve.on_free(solve, product, rhs, free)), None

    if task.kind is Kind.LEAST_SQUARES and isinstance(solve, tuple):
        dx = lax.scan(corrected, dx, length=_SOLVES_FOR_A_FIT)[0]
    else:
        dx = corrected(dx)[0]
    if is_root:
        return dx, vector.each(lambda flags: flags | ~vector.all_finite(random_response), missing)
    return dx, vector.each(
        lambda m, p, f: m | (f & ~jnp.isfinite(p)), missing, random_response, free
    )
