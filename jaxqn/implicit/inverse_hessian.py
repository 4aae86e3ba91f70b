"""The derivative of the inverse Hessian at a minimum, which Laplace's approximation needs.

H depends on the parameters θ both directly and through the minimum x, and

    d(H⁻¹) = −H⁻¹ (dH) H⁻¹.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.implicit.tangent import AnyTask, FinishedSolve, linearised
from jaxqn.numerics import linalg, vector


def inverse_tangent(
    task_at: Callable[[Any], AnyTask], solution: FinishedSolve, theta: Any, changes: Any
) -> tuple[Any, Array]:
    """Return d(H⁻¹) for the `changes` in x and θ, and a flag that tells whether it is known.

    It is not if H is singular or indefinite, or if JAX cannot take a third derivative of f.
    """
    known = lax.stop_gradient(jnp.asarray(solution.hess_inv))
    estimate = vector.finite_or_zero(known)

    def inverse(pair: tuple[Array, Any]) -> Array:
        # Each step X ← 2X − XHX of Newton and Schulz squares the error of X. So two steps from the
        # constant inverse give it the right derivatives, up to the third.
        problem, refined = task_at(pair[1]).problem(pair[0], solution.formulation), estimate
        hessian = problem.hessian_in(pair[0], jnp.eye(len(known), dtype=known.dtype))
        for _ in range(2):
            refined = 2 * refined - linalg.matmul(refined, linalg.matmul(hessian, refined))
        return refined

    try:
        change = linearised(inverse, (solution.x, theta))(changes)
    except (TypeError, ValueError, NotImplementedError):
        return 0, jnp.array(False)
    error = linalg.diagonal(inverse(lax.stop_gradient((solution.x, theta))) - known)
    return change, jnp.all(jnp.abs(error) <= linalg.diagonal(known) / 2) & vector.all_finite(known)
