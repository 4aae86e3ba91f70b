"""The linear solve behind a solution's derivative, and its iterative forms."""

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

_LARGEST_DENSE_SOLVE = 500  # where an eigendecomposition takes about a tenth of a second
_MOST_STEPS, _STEPS_PER_VARIABLE = 20_000, 10
_DIGITS = 0.8  # the share of them that an iteration can reach on an ill-conditioned system
# Each equation must be met to this share of the digits, which each further solve also gains. So
# in float32 six solves serve equations whose units span about 20 decades.
_DIGITS_OF_EACH, _MOST_SOLVES = 0.6, 6
# Maps a product and a right side to the solution. A pair has one for the transposed product too.
Solve = Callable[[Operator, Vector], Vector]


def is_large(like: Vector) -> bool:
    return vector.size(like) > _LARGEST_DENSE_SOLVE or sharding.is_split(like)


def _step_limit(like: Vector) -> int:
    return min(_STEPS_PER_VARIABLE * vector.size(like), _MOST_STEPS)


def _solution_or_nan(product: Operator, rhs: Vector, precondition: Operator, rtol: Any) -> Vector:
    solved = conjugate_gradient(product, rhs, precondition, rtol, _step_limit(rhs))
    return vector.each(lambda block: jnp.where(solved.converged, block, jnp.nan), solved.solution)


def on_free(solve: Any, product: Operator, rhs: Vector, free: Vector) -> Vector:
    """Solve on the free variables. The product, and not `solve`, gives all higher derivatives."""

    def restricted(v: Vector) -> Vector:
        return restrict(product(restrict(v, free)), free)

    solve, transposed = solve if isinstance(solve, tuple) else (solve, None)
    solution = lax.custom_linear_solve(
        restricted, restrict(rhs, free), solve, transposed, transposed is None
    )
    # In `shard_map` JAX takes the solution to vary if the product's data do, even after a psum.
    solution = sharding.averaged_to(rhs, solution)
    # In reverse mode this restricts the right side, which would otherwise have no solution.
    return restrict(solution, free)


def _refined(
    solve: Callable[[Vector, Any], Vector], product: Operator, rhs: Vector, eps: float
) -> Vector:
    """Solve until each equation is met on its own scale. `solve` takes a right side and an rtol.

    An iteration shrinks the residual's norm, in which equations in small units do not count. So
    the residuals of those that are not yet met are solved for again, without the others.
    """

    def improve(carry: tuple[Vector, Vector, Any, Array]) -> tuple[Vector, Vector, Any, Array]:
        old, unmet, rtol, count = carry
        new = vector.add_scaled(old, 1, solve(unmet, rtol))
        has_failed = ~vector.all_finite(new)
        new = vector.select(has_failed & (count > 0), old, new)
        image, sample = product(new), product(vector.multiply(new, vector.random_entries(0, new)))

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


def by_conjugate_gradients(like: Vector, inverse: Operator | None, eps: float) -> Solve:
    """Precondition with `inverse` if there is one. The answer is NaN if they do not converge."""

    def solve(product: Operator, rhs: Vector) -> Vector:
        diagonal = inverse or vector.each(
            lambda d: linalg.positive_or(d, 1), diagonal_scale(product, like)
        )
        precondition = inverse or (lambda v: vector.divide(v, diagonal))
        return _refined(
            lambda rhs, rtol: _solution_or_nan(product, rhs, precondition, rtol), product, rhs, eps
        )

    return solve


def by_gmres(problem: Equations, x: Array, lu: SparseLU | None) -> tuple[Solve, Solve]:
    """Solve with a square Jacobian and its transpose. The answer is NaN if that fails."""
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
    """Solve [[A, B], [Bᵀ, −C]] by its Schur complement; `inverse` preconditions the n×n block A.

    For an augmented Lagrangian with high weights, that complement is nearly the identity.
    """

    def solve(product: Operator, rhs: Array) -> Array:
        def times(top: Array, bottom: Array) -> list[Array]:
            return jnp.split(product(jnp.concatenate([top, bottom])), [n])

        def inner(top: Array) -> Array:
            return _solution_or_nan(lambda v: times(v, no_bottom)[0], top, inverse, eps**_DIGITS)

        def complement(v: Array) -> Array:
            top, bottom = times(no_top, v)
            return times(inner(top), no_bottom)[1] - bottom

        no_top, no_bottom = jnp.split(jnp.zeros_like(rhs), [n])
        pushed = times(inner(rhs[:n]), no_bottom)[1] - rhs[n:]
        bottom = _solution_or_nan(complement, pushed, lambda v: v, eps**_DIGITS)
        return jnp.concatenate([inner(rhs[:n] - times(no_top, bottom)[0]), bottom])

    return solve
