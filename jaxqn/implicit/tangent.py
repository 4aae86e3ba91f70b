"""The derivative of a solution, by the implicit function theorem.

At a solution some condition G(x, θ) = 0 holds: the gradient vanishes on the
free variables, or the equations are met. So dx = −(∂G/∂x)⁻¹ (∂G/∂θ) dθ, whatever
the iterations were, and they are never differentiated.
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

Posed = Task | KKTTask
# A fit's gradient squares the condition number of its Jacobian. Solving again for what is left,
# which the residuals then show, gives back the digits: twice is enough for a condition of 1e10.
_SOLVES_FOR_A_FIT = 3


class Solved(NamedTuple):
    x: Vector
    formulation: Any
    factor: Factor | None = None
    ran_off: Vector = None  # flags for the variables whose best value is infinite


def _condition(task: Posed, formulation: Any, x: Vector, seed: Any = None) -> Vector:
    problem = task.problem(x, formulation)
    return problem.function(x) if task.kind is Kind.ROOT else problem.gradient(x, seed)


def _jvp(function: Callable[..., Any], primals: tuple, tangents: tuple) -> Any:
    """Like `jax.jvp`'s tangent output, but also for functions with only a reverse rule."""

    def forward(primals: tuple, tangents: tuple) -> Any:
        return jax.jvp(function, primals, tangents)[1]

    def transposed_reverse(primals: tuple, tangents: tuple) -> Any:
        output, pull_back = jax.vjp(function, *primals)
        return jax.vjp(pull_back, output)[1](tangents)[0]

    return first_supported([forward, transposed_reverse], primals, primals)(primals, tangents)


def linearised(function: Callable[[Any], Any], at: Any) -> Partial:
    return strong_zero.with_finite_coefficients(lambda v: _jvp(function, (at,), (v,)), at)


def _transposed(linear_map: Any, like: Vector, v: Vector) -> Vector:
    return jax.linear_transpose(linear_map, like)(v)[0]


def _random_like(tree: Any) -> Any:
    def entries(k: int, leaf: Array) -> Array:
        return vector.random_entries(k, jnp.real(leaf).astype(float)).astype(leaf.dtype)

    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [entries(k, jnp.asarray(v)) for k, v in enumerate(leaves)])


def solution_tangent(
    model: CurvatureModel,
    task_at: Callable[[Any], Posed],
    found: Solved,
    theta: Any,
    dtheta: Any,
    is_wanted: Array,
) -> tuple[Vector, Vector]:
    """Return dx, and flags for the entries that have no derivative."""
    x, formulation, factor, _ = found
    task = task_at(theta)
    fixed_x, fixed_theta = lax.stop_gradient((x, theta))
    problem = task_at(fixed_theta).problem(fixed_x, formulation)
    if problem.takes_a_root:
        place = problem.regular_place(fixed_x)
        x, fixed_x = vector.add_scaled(place, 1, vector.subtract(x, fixed_x)), place
    free = vector.each(lambda block: jnp.ones_like(block, bool), x)
    dx = vector.zeros_like(x)
    is_root, is_kkt = task.kind is Kind.ROOT, isinstance(task, KKTTask)
    if problem.box.bounded and not is_root:  # a root is held by its equations, and by no bound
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

    def pushed(along: Any, seed: Any) -> Vector:
        return _jvp(lambda pair: condition(pair, seed), ((fixed_x, fixed_theta),), (along,))

    # A random change of θ shows whether the condition has a derivative.
    along = (vector.zeros_like(fixed_x), _random_like(fixed_theta))
    push = problem.guarded(pushed)(along, problem.unit_seed)
    change = linearised(condition, (x, theta))
    product = linearised(lambda x: condition((x, theta)), x)
    is_normal = is_root and problem.residual_count != vector.size(x)
    probe, right_side = vector.finite_or_zero(push), change
    if is_normal:
        jacobian = product
        product = Partial(lambda jacobian, v: _transposed(jacobian, x, jacobian(v)), jacobian)
        right_side = Partial(lambda pair: _transposed(jacobian, x, change(pair)))
        probe = lax.stop_gradient(_transposed(jacobian, x, probe))

    inverse = None
    solve: Any
    is_definite = is_normal or not (is_root or is_kkt)
    if type(model).inverse_at is not CurvatureModel.inverse_at and is_definite:
        inverse = model.inverse_at(problem, problem.evaluate(fixed_x))
    missing = vector.each(jnp.zeros_like, free)
    if isinstance(task, KKTTask) and not model.dense:
        inverse = lax.stop_gradient(task).inverse_in_x(model, fixed_x, formulation)
        solve = linear_solve.for_kkt(task.task.layout.size, inverse, task.eps)
    elif isinstance(problem, Equations) and not (is_normal or model.dense):
        solve = linear_solve.by_gmres(problem, fixed_x, model.lu)
    elif inverse or (is_root and not model.dense) or (is_definite and linear_solve.is_large(x)):
        solve = linear_solve.by_conjugate_gradients(fixed_x, inverse, task.eps)
    else:
        system = dense_solve.LinearSystem(
            lax.stop_gradient(product), probe, free, is_definite, is_kkt, task.eps
        )
        solve, missing = dense_solve.by_a_factor(system, None if is_normal else factor, is_wanted)

    def corrected(dx: Vector, _: Any = None) -> tuple[Vector, None]:
        rhs = right_side((dx, dtheta))
        return vector.subtract(dx, linear_solve.on_free(solve, product, rhs, free)), None

    if task.kind is Kind.LEAST_SQUARES and isinstance(solve, tuple):
        dx = lax.scan(corrected, dx, length=_SOLVES_FOR_A_FIT)[0]
    else:
        dx = corrected(dx)[0]
    if is_root:
        return dx, vector.each(lambda flags: flags | ~vector.all_finite(push), missing)
    return dx, vector.each(lambda m, p, f: m | (f & ~jnp.isfinite(p)), missing, push, free)
