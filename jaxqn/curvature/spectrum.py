"""A dense quadratic model in the eigenbasis of its scaled Hessian."""

from typing import NamedTuple

from jax import Array

from jaxqn.curvature.model import Survey
from jaxqn.numerics import linalg
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.box import restrict, restrict_matrix
from jaxqn.numerics.linalg import matmul
from jaxqn.numerics.problem import Point, Problem


class Spectrum(NamedTuple):
    """The model Σ slopesᵢ zᵢ + ½ curvaturesᵢ zᵢ² of the step `axes @ z`."""

    curvatures: Array  # ascending
    slopes: Array
    axes: Array


def decompose(hessian: Array, grad: Array, scale: Array, free: Array | None) -> Spectrum:
    """Diagonalise the Hessian of the free variables, each measured in units of 1/scale."""
    curvatures, vectors = xp.linalg.eigh(restrict_matrix(hessian, free) / scale / scale[:, None])
    axes = vectors / scale[:, None]
    return Spectrum(curvatures, matmul(restrict(grad, free), axes), axes)


def flat_curvature(point: Point) -> Array:
    """Stand in for a zero diagonal: the curvature for which a Newton step is as long as x."""
    return linalg.positive_or(xp.abs(point.grad) / xp.maximum(xp.abs(point.x), 1), 1)


def survey_hessian(hessian: Array, problem: Problem, point: Point) -> Survey:
    """Survey a point given its dense Hessian; `learnt` is a positive definite inverse."""
    free = problem.free(point)
    scale = linalg.equilibrate(restrict_matrix(hessian, free), flat_curvature(point))
    curvatures, slopes, axes = decompose(hessian, point.grad, scale, free)
    # Eigenvalues below this are rounding error; the scaled matrix has entries of order 1.
    floor = 4 * problem.eps * xp.maximum(xp.max(xp.abs(curvatures)), 1)
    magnitudes = xp.maximum(xp.abs(curvatures), floor)
    negative = curvatures[0] < -100 * floor
    return Survey(
        newton=restrict(-matmul(axes, slopes / magnitudes), free),
        singular=curvatures[0] < 100 * floor,
        escape=xp.where(negative, restrict(axes[:, 0], free), 0),
        escape_curvature=curvatures[0],
        learnt=matmul(axes / magnitudes, axes.T),
    )
