"""The linear solve that gives a solution's derivative, and its iterative forms for large problems.

Conjugate gradients solve a positive definite system, GMRES solves with a square Jacobian, and a KKT
system is reduced to its Schur complement. Each returns NaN if it does not converge.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.curvature.jacobian_solve import RESTART, RESTART_WITH_A_FACTOR
from jaxqn.curvature.sparse import coloured_products, inverse_by_lu
from jaxqn.numerics import linalg, loops, sharding, vector
from jaxqn.numerics.iterative.conjugate_gradient import Operator, conjugate_gradient, diagonal_scale
from jaxqn.numerics.iterative.gmres import gmres
from jaxqn.numerics.sparse.lu import SparseLU
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import restrict
from jaxqn.problems.residuals import Equations

_LARGEST_DENSE_SOLVE = 500  # At this size an eigendecomposition takes about a tenth of a second.
_MOST_STEPS, _STEPS_PER_VARIABLE = 20_000, 10
# The relative tolerance is eps to this power, which an iterative method can still reach on an
# ill-conditioned system.
_DIGITS = 0.8
# Each equation must be met to this fraction of the digits, and each further solve gains as many.
_DIGITS_OF_EACH = 0.6
# In float32, six solves are enough for equations whose units span about 20 orders of magnitude.
_MOST_SOLVES = 6
# A `Solve` maps a matrix-vector product and a right-hand side to the solution. Where a pair of them
# is given, the second solves the transposed system.
Solve = Callable[[Operator, Vector], Vector]


def is_large(template: Vector) -> bool:
    """Tell whether a dense solve is ruled out, by the vector's size or by its sharding."""
    return vector.size(template) > _LARGEST_DENSE_SOLVE or sharding.is_split(template)


def _step_limit(template: Vector) -> int:
    return min(_STEPS_PER_VARIABLE * vector.size(template), _MOST_STEPS)


def _solution_or_nan(product: Operator, rhs: Vector, precondition: Operator, rtol: Any) -> Vector:
    solved = conjugate_gradient(product, rhs, precondition, rtol, _step_limit(rhs))
    return vector.each(lambda block: jnp.where(solved.converged, block, jnp.nan), solved.solution)


def on_free(solve: Any, product: Operator, rhs: Vector, free: Vector) -> Vector:
    """Solve the system on the free variables, and return zeros for the others.

    `solve` is one `Solve` for a symmetric system, or else a pair. JAX takes all higher derivatives
    from `product`, and never differentiates `solve`.
    """

    def restricted(v: Vector) -> Vector:
        return restrict(product(restrict(v, free)), free)

    solve, transposed = solve if isinstance(solve, tuple) else (solve, None)
    solution = lax.custom_linear_solve(
        restricted, restrict(rhs, free), solve, transposed, transposed is None
    )
    # In `shard_map`, JAX assumes that the solution differs between devices if the product's data
    # do, even after a `psum`. Averaging marks it as varying only where the right-hand side does.
    solution = sharding.averaged_to(rhs, solution)
    # In reverse mode this restricts the right-hand side of the transposed system, which would
    # otherwise have no solution.
    return restrict(solution, free)


def _refined(
    solve: Callable[[Vector, Any], Vector], product: Operator, rhs: Vector, eps: float
) -> Vector:
    """Apply iterative refinement until each equation is met on its own scale.

    An iterative method reduces the norm of the residual, in which equations in small units hardly
    count. So the system is solved again for the residuals of the equations that are not yet met,
    with zeros for the others. `solve` takes a right-hand side and a relative tolerance.
    """

    def improve(carry: tuple[Vector, Vector, Any, Array]) -> tuple[Vector, Vector, Any, Array]:
        old, unmet, rtol, count = carry
        new = vector.add_scaled(old, 1, solve(unmet, rtol))
        has_failed = ~vector.all_finite(new)
        new = vector.select(has_failed & (count > 0), old, new)
        image = product(new)
        # Random factors undo any cancellation, and so show the size of each equation's terms.
        sample = product(vector.multiply(new, vector.random_entries(0, new)))

        def if_unmet(wanted: Array, found: Array, terms: Array) -> Array:
            allowed = eps**_DIGITS_OF_EACH * (jnp.abs(wanted) + jnp.abs(terms))
            return jnp.where((jnp.abs(wanted - found) > allowed) & ~has_failed, wanted - found, 0)

        unmet = vector.each(if_unmet, rhs, image, sample)
        return new, unmet, jnp.full_like(rtol, eps**_DIGITS_OF_EACH), count + 1

    def goes_on(carry: tuple[Vector, Vector, Any, Array]) -> Array:
        return (vector.max_abs(carry[1]) > 0) & (carry[3] < _MOST_SOLVES)

    first_rtol = jnp.asarray(eps**_DIGITS, vector.dtype(rhs))
    start = (vector.zeros_like(rhs), rhs, first_rtol, jnp.int32(0))
    return loops.while_loop(goes_on, improve, start)[0]


def by_conjugate_gradients(template: Vector, inverse: Operator | None, eps: float) -> Solve:
    """Return a solve by conjugate gradients, whose answer is NaN if they do not converge.

    The preconditioner is `inverse` if there is one, and else an estimate of the diagonal.
    """

    def solve(product: Operator, rhs: Vector) -> Vector:
        diagonal = inverse or vector.each(
            lambda d: linalg.positive_or(d, 1), diagonal_scale(product, template)
        )
        precondition = inverse or (lambda v: vector.divide(v, diagonal))
        return _refined(
            lambda rhs, rtol: _solution_or_nan(product, rhs, precondition, rtol), product, rhs, eps
        )

    return solve


def by_gmres(problem: Equations, x: Array, lu: SparseLU | None) -> tuple[Solve, Solve]:
    """Return solves with a square Jacobian and with its transpose, which give NaN on failure."""
    inverses: list[Any] = [
        problem.aligned,
        lambda v: jax.linear_transpose(problem.aligned, x)(v)[0],
    ]
    restart = RESTART
    if lu is not None:
        products = coloured_products(lu.pattern, problem, problem.unevaluated_point(x, x[0]))
        inverses = [inverse_by_lu(lu, products, transposed) for transposed in (False, True)]
        restart = RESTART_WITH_A_FACTOR

    def solve(inverse: Operator, product: Operator, rhs: Array) -> Array:
        def once(rhs: Array, rtol: Any) -> Array:
            cycles = _step_limit(x) // RESTART
            found = gmres(lambda v: product(inverse(v)), rhs, rtol, restart, cycles)
            return jnp.where(found.share <= rtol, inverse(found.x), jnp.nan)

        return _refined(once, product, rhs, problem.eps)

    return functools.partial(solve, inverses[0]), functools.partial(solve, inverses[1])


def for_kkt(n: int, inverse: Any, eps: float) -> Solve:
    """Return a solve with the matrix [[A, B], [Bᵀ, −C]], by its Schur complement BᵀA⁻¹B + C.

    For an augmented Lagrangian with high penalty weights, that complement is nearly the identity.
    `inverse` is a preconditioner for the n×n block A.
    """

    def solve(product: Operator, rhs: Array) -> Array:
        def times(top: Array, bottom: Array) -> list[Array]:
            return jnp.split(product(jnp.concatenate([top, bottom])), [n])

        def solve_with_a(top: Array) -> Array:
            return _solution_or_nan(lambda v: times(v, zero_bottom)[0], top, inverse, eps**_DIGITS)

        def complement(v: Array) -> Array:
            top, bottom = times(zero_top, v)
            return times(solve_with_a(top), zero_bottom)[1] - bottom

        zero_top, zero_bottom = jnp.split(jnp.zeros_like(rhs), [n])
        reduced_rhs = times(solve_with_a(rhs[:n]), zero_bottom)[1] - rhs[n:]
        bottom = _solution_or_nan(complement, reduced_rhs, lambda v: v, eps**_DIGITS)
        return jnp.concatenate([solve_with_a(rhs[:n] - times(zero_top, bottom)[0]), bottom])

    return solve
