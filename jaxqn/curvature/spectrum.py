"""A dense quadratic model in the eigenbasis of its scaled Hessian."""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.model import Survey
from jaxqn.numerics import linalg, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.box import restrict, restrict_matrix
from jaxqn.numerics.linalg import matmul
from jaxqn.numerics.problem import Point, Problem

# The error in an eigenvalue of a matrix with entries of order 1, and how far above that one
# must be for its sign to be sure, given the rounding in the matrix itself.
_ULPS_OF_AN_EIGENVALUE, _SURE_MARGIN = 4, 100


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


def second_order(
    hessian: Array, grad: Array, free: Array | None, fallback: Any, eps: float
) -> tuple[Array, Array, Array, Array]:
    """Return the Newton step, the axes, their curvatures and a positive definite inverse.

    The curvatures ascend, and are in units of the least that is surely not rounding.
    """
    scale = linalg.equilibrate(restrict_matrix(hessian, free), fallback)
    # A held variable gets a curvature of 1, so that it is never taken for a flat direction.
    held = (
        0
        if free is None
        else xp.diag(
            xp.where(free, 0, scale**2 + xp.abs(xp.diagonal(hessian)) - xp.diagonal(hessian))
        )
    )
    curvatures, slopes, axes = decompose(hessian + held, grad, scale, free)
    rounding = _ULPS_OF_AN_EIGENVALUE * eps * xp.maximum(xp.max(xp.abs(curvatures)), 1)
    magnitudes = xp.maximum(xp.abs(curvatures), rounding)
    newton = restrict(-matmul(axes, slopes / magnitudes), free)
    inverse = matmul(axes / magnitudes, axes.T)
    return newton, restrict(axes.T, free).T, curvatures / (_SURE_MARGIN * rounding), inverse


def survey_hessian(hessian: Array, problem: Problem, point: Point) -> Survey:
    """Survey a point given its dense Hessian; `learnt` is a positive definite inverse."""
    newton, axes, curvatures, inverse = second_order(
        hessian, point.grad, problem.free(point), flat_curvature(point), problem.eps
    )
    return Survey(
        newton=newton,
        singular=curvatures[0] < 1,
        diagonal=xp.diagonal(hessian),
        doubtful=lambda k: vector.at(axes.T, k),
        doubtful_count=xp.sum(curvatures < 1, dtype=xp.int32),
        learnt=inverse,
    )
