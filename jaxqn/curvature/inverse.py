"""The inverse of a true Hessian, with infinity where the curvature does not determine it."""

import copy

from jax import Array, lax

from jaxqn.curvature.principal_axes import axes_at
from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems.problem import Point, Problem

# A weak curvature is real if it keeps this close to its value when x moves by a few ulps. Along
# a curved symmetry, as of a·b, it is only as large as the gradient's rounding, and changes with it.
_ULPS, _STEADY = 16, 0.5
_SHARE_TO_TAKE_PART = 1e-3  # of a null axis's largest entry, for variables of unit curvature


def inverse_root(problem: Problem, point: Point) -> tuple[Array, Array, Array]:
    """Return M with MᵀM the inverse of |H| on the variables that are not fixed, and flags.

    They mark the variables that take part in a flat direction, and in one that curves down.
    """
    # A bound does not make an estimate any surer, so a variable on its bound counts as free.
    problem, box = copy.copy(problem), problem.box
    vars(problem)["free"] = lambda point: box.not_fixed()
    point = point._replace(x=problem.regular_place(point.x))
    axes = axes_at(problem, point, least_passes=2)  # the first loses the condition number's digits

    def is_unsteady() -> Array:
        nudged = problem.box.project(
            point.x * (1 + _ULPS * problem.eps * vector.random_entries(0, point.x))
        )
        again = xp.abs(xp.diagonal(problem.hessian_in(nudged, axes.unit)))
        return (xp.abs(again - 1) > _STEADY) & xp.any(axes.unit != 0, axis=0) & axes.is_weak()

    is_flat = axes.is_null | loops.replace_if(axes.doubtful_count > 0, is_unsteady, axes.is_null)
    shares = xp.abs(axes.unit * axes.least[:, None])
    takes_part = shares > _SHARE_TO_TAKE_PART * xp.max(shares, axis=0)
    flat, falling = (
        xp.any(takes_part & flags, axis=1) for flags in (is_flat, axes.is_negative & ~is_flat)
    )
    return xp.where(is_flat, 0, axes.unit).T, flat, falling


def with_derivative(root: Array, matrix_in_its_axes: Array) -> Array:
    """Give a constant M the derivative that it has as a root of the inverse of some matrix A.

    Eigenvectors have no derivative where eigenvalues meet. But MAMᵀ is the
    identity here, and its Cholesky factor is smooth.
    """
    unused = xp.all(root == 0, axis=1) | (lax.stop_gradient(xp.diagonal(matrix_in_its_axes)) <= 0)
    gram = xp.where(
        unused | unused[:, None], xp.eye(len(root), dtype=root.dtype), matrix_in_its_axes
    )
    return linalg.solve_triangular(xp.linalg.cholesky(gram).T, root, transposed=True)


def covariance_of(
    root: Array, undecided: Array, spread: Array | float = 1.0
) -> tuple[Array, Array]:
    """Return (M·spread)ᵀ(M·spread) and the root of its diagonal, infinite where `undecided`."""
    scaled = root * spread
    matrix = xp.where(undecided | undecided[:, None], xp.inf, linalg.matmul(scaled.T, scaled))
    is_held = xp.all(scaled == 0, axis=0)  # the norm has no derivative there
    errors = xp.where(is_held, 0, linalg.norm(xp.where(is_held, 1, scaled)))
    return matrix, xp.where(undecided, xp.inf, errors)
