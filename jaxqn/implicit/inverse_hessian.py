"""The derivative of the inverse Hessian at a minimum, which Laplace's approximation needs.

H depends on the parameters θ both directly and through the minimum x, and

    d(H⁻¹) = −H⁻¹ (dH) H⁻¹.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.implicit.attach import any_tangent, nan_where, perturbed_leaves
from jaxqn.implicit.tangent import linearised
from jaxqn.numerics import linalg, vector
from jaxqn.task.task import Task
from jaxqn.tracing.modes import usual_rules


def _refined(estimate: Array, task: Task, x: Array) -> Array:
    """Take two steps X ← 2X − XHX of Newton and Schulz, each of which squares the error of X.

    From the constant inverse, that gives the right derivatives up to the third.
    """
    hessian = task.problem(x).hessian_in(x, jnp.eye(len(x), dtype=x.dtype))
    for _ in range(2):
        estimate = 2 * estimate - linalg.matmul(estimate, linalg.matmul(hessian, estimate))
    return estimate


@jax.custom_jvp
def _carrier(place: tuple[Task, Array], known: Array, solved: Array) -> Array:
    """Return zeros that carry the derivative. A program that ignores them compiles none of it."""
    # Under `vmap` an output must have a batch axis wherever its tangent has one.
    return jnp.where(solved, jnp.zeros_like(known), jnp.zeros_like(known))


@usual_rules()
def _carrier_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    (place, known, solved), zeros = primals, _carrier(*primals)
    place_at, perturbed = perturbed_leaves(place, tangents[0])
    theta = {index: jax.tree.leaves(place)[index] for index in perturbed}
    estimate = vector.finite_or_zero(known)
    try:
        change = linearised(lambda theta: _refined(estimate, *place_at(theta)), theta)(perturbed)
    except (TypeError, ValueError, NotImplementedError):  # JAX has no third derivative of f.
        change, solved = jnp.zeros_like(known), jnp.array(False)
    else:  # The reported matrix is not the inverse if H is singular or indefinite.
        error = linalg.diagonal(_refined(estimate, *lax.stop_gradient(place)) - known)
        solved &= jnp.all(jnp.abs(error) <= linalg.diagonal(known) / 2) & vector.all_finite(known)
    return zeros, nan_where(~solved, change, any_tangent(perturbed, primals[2]))


_carrier.defjvp(_carrier_jvp, symbolic_zeros=True)


def differentiable_inverse(task: Task, x: Array, known: Array, solved: Array) -> Array:
    """Attach a derivative to the `known` inverse Hessian at x, which must already have its own."""
    return known + _carrier((task, x), known, solved)
