"""The inverse of the true Hessian H, from which covariances and standard errors come.

The inverse is held as a factor M with MᵀM = H⁻¹. A variable that the curvature does not determine
gets an infinite variance.
"""

import copy
from typing import Any

from jax import Array, lax

from jaxqn.curvature.principal_axes import axes_at
from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.problems.problem import Point, Problem

# A weak curvature is real if it changes by less than the second number, as a share of itself, when
# x moves by the first number of ulps. Along a curved symmetry, such as that of a product a·b, the
# computed curvature is only as large as the gradient's rounding error, and changes with it.
_ULPS_OF_A_NUDGE, _LARGEST_CHANGE = 16, 0.5
# A variable takes part in an axis if its entry is more than this share of the largest entry, once
# each variable is scaled to unit curvature.
_SHARE_TO_TAKE_PART = 1e-3
# Constraints count as dependent if a singular value of their unit normals is below this many ulps.
# Exactly dependent ones leave up to a few.
_ULPS_OF_A_PROJECTOR = 32


def inverse_root(problem: Problem, point: Point) -> tuple[Array, Array, Array]:
    """Return a matrix M with MᵀM = |H|⁻¹ on the variables that are not fixed, and two masks.

    |H| is the Hessian with its negative curvature taken as positive. The first mask marks the
    variables that take part in a flat direction, and the second those in a direction of negative
    curvature.
    """
    # A bound does not make an estimate any surer, so a variable on its bound counts as free.
    problem, box = copy.copy(problem), problem.box
    vars(problem)["free"] = lambda point: box.not_fixed()
    point = point._replace(x=problem.regular_place(point.x))
    # Two passes are needed, since the first loses as many digits as the condition number has.
    axes = axes_at(problem, point, least_passes=2)

    def is_unsteady() -> Array:
        """Flag the weak axes whose curvature changes when x moves by a few ulps."""
        nudged = problem.box.project(
            point.x * (1 + _ULPS_OF_A_NUDGE * problem.eps * vector.random_entries(0, point.x))
        )
        nudged_curvatures = xp.abs(xp.diagonal(problem.hessian_in(nudged, axes.unit)))
        return (
            (xp.abs(nudged_curvatures - 1) > _LARGEST_CHANGE)
            & xp.any(axes.unit != 0, axis=0)
            & axes.is_weak()
        )

    is_flat = axes.is_null | loops.replace_if(axes.doubtful_count > 0, is_unsteady, axes.is_null)
    shares = xp.abs(axes.unit * axes.least[:, None])
    takes_part = shares > _SHARE_TO_TAKE_PART * xp.max(shares, axis=0)
    in_flat_axis = xp.any(takes_part & is_flat, axis=1)
    in_negative_axis = xp.any(takes_part & (axes.is_negative & ~is_flat), axis=1)
    return xp.where(is_flat, 0, axes.unit).T, in_flat_axis, in_negative_axis


def tangent_projector(normals: Array, eps: float) -> tuple[Array, Array]:
    """Return the orthogonal projector P onto the null space of the rows A, and their pseudoinverse.

    With equality constraints whose Jacobian is A, the covariance is P(PHP + I − P)⁻¹P. The term
    I − P only makes the matrix invertible, in the directions that the outer factors then remove.
    """
    lengths = linalg.positive_or(constant(linalg.norm(normals, 1)), 1)
    unit_rows = normals / lengths[:, None]
    pseudoinverse = xp.linalg.pinv(unit_rows, rtol=_ULPS_OF_A_PROJECTOR * eps)
    identity = xp.eye(normals.shape[1], dtype=normals.dtype)
    projector = identity - linalg.matmul(pseudoinverse, unit_rows)
    # A variable that the constraints alone determine gets an error of exactly zero.
    moves = linalg.norm(constant(projector)) > _ULPS_OF_A_PROJECTOR * eps
    return xp.where(moves & moves[:, None], projector, 0), pseudoinverse / lengths


def constant(tree: Any) -> Any:
    """Stop the derivatives of a pytree. On the host there are none."""
    return tree if is_host() else lax.stop_gradient(tree)


def with_derivative(root: Array, matrix_in_its_axes: Array) -> Array:
    """Give a constant M with MᵀM = A⁻¹ the derivative that follows from that of A.

    Eigenvectors have no derivative where two eigenvalues meet, so M cannot be differentiated as it
    was computed. But the argument `matrix_in_its_axes`, MAMᵀ, is the identity at this point, and
    its Cholesky factor L is smooth. The result L⁻¹M has the value of M and the right derivative.
    """
    unused = xp.all(root == 0, axis=1) | (lax.stop_gradient(xp.diagonal(matrix_in_its_axes)) <= 0)
    gram = xp.where(
        unused | unused[:, None], xp.eye(len(root), dtype=root.dtype), matrix_in_its_axes
    )
    return linalg.solve_triangular(xp.linalg.cholesky(gram).T, root, transposed=True)


def covariance_of(
    root: Array, undecided: Array, spread: Array | float = 1.0
) -> tuple[Array, Array]:
    """Return the covariance (M·spread)ᵀ(M·spread), and the square roots of its diagonal.

    Both are infinite for the variables that `undecided` marks.
    """
    scaled = root * spread
    matrix = xp.where(undecided | undecided[:, None], xp.inf, linalg.matmul(scaled.T, scaled))
    # A held variable has a column of zeros, where the norm has no derivative.
    is_held = xp.all(scaled == 0, axis=0)
    errors = xp.where(is_held, 0, linalg.norm(xp.where(is_held, 1, scaled)))
    return matrix, xp.where(undecided, xp.inf, errors)
