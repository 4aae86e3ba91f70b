"""A dense quadratic model in the eigenvectors of its scaled Hessian.

In that basis the model is a sum of independent quadratics of one variable each.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics import linalg
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.linalg import matmul
from jaxqn.problems.box import restrict, restrict_matrix
from jaxqn.problems.problem import Point


class Spectrum(NamedTuple):
    """The model Σ slopesᵢ zᵢ + ½ curvaturesᵢ zᵢ² of the step `axes @ z`."""

    curvatures: Array  # These are the eigenvalues, in ascending order.
    slopes: Array  # These are the derivatives of f along the axes.
    axes: Array  # These columns are the eigenvectors, converted back to the unscaled variables.


def decompose(hessian: Array, grad: Array, scale: Array, free: Array | None) -> Spectrum:
    """Diagonalise the Hessian of the free variables, each measured in units of 1/scale."""
    curvatures, vectors = xp.linalg.eigh(restrict_matrix(hessian, free) / scale / scale[:, None])
    axes = vectors / scale[:, None]
    return Spectrum(curvatures, matmul(restrict(grad, free), axes), axes)


def flat_curvature(point: Point) -> Array:
    """Return a curvature for each variable, to use where the Hessian's diagonal is zero.

    It is the curvature for which Newton's step has the length max(|x|, 1).
    """
    return linalg.positive_or(xp.abs(point.grad) / xp.maximum(xp.abs(point.x), 1), 1)
