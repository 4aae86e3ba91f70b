"""The principal axes of a dense Hessian, resolved beyond the rounding of its entries.

A Hessian's entries round away any curvature below eps times the largest. Its
products with the weak axes do not, where f is a sum over data. So an
ill-conditioned Hessian is taken again, in the axes found so far.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import (
    SURE_MARGIN,
    ULPS_OF_AN_EIGENVALUE,
    EigenAnalysis,
    LocalQuadratic,
    coupled_magnitudes,
    definite_factor,
    newton_by,
    random_mixture,
)
from jaxqn.curvature.spectrum import flat_curvature
from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.linalg import matmul
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Point, Problem

# A later Hessian's asymmetry shows its rounding, whose square is the error in a small eigenvalue.
_MARGIN_OVER_ASYMMETRY = 4
# Each resolves about five more digits in float32. Three solve CUTEst's polynomial fits there.
_PASSES = 3
# For a unit diagonal. From −0.01 to −0.3 the counts on CUTEst are the same, and clusters of atoms
# travel least at this end.
_PLAINLY_NEGATIVE = -0.01


class Axes(NamedTuple):
    """Columns of `unit` are conjugate directions of curvature ±1, or less where `is_null`."""

    unit: Array
    is_null: Array
    is_negative: Array
    doubtful: Array  # the first pass's axes, in ascending order of curvature
    doubtful_count: Array  # of those whose curvature is not surely positive
    lowest: Array  # the first pass's lowest curvature, for a unit diagonal
    diagonal: Array
    scale: Array  # of each variable, which gave the first pass that diagonal
    least: Array  # the root of the least curvature that the first pass could see, by variable

    def newton(self, grad: Array) -> Array:
        return -matmul(self.unit, matmul(grad, self.unit))

    def magnifications(self) -> Array:
        """Return the root of how many times weaker each axis is than the first pass could see."""
        return linalg.norm(self.unit * self.least[:, None])

    def is_weak(self) -> Array:
        """Flag the axes whose curvature the first pass could not be sure of."""
        return self.magnifications() ** 2 * SURE_MARGIN > 1


def principal_axes(
    hessian_in: Callable[[Array], Array],
    free: Array | None,
    fallback: Array,
    eps: float,
    passes: int = _PASSES,
    least_passes: int = 1,
    invisible: Array | float = 0,
) -> Axes:
    """Find the axes in the free variables; those of the held ones come out as zeros.

    `hessian_in(basis)` is the Hessian in that basis, and `fallback` stands in for a zero diagonal.
    One below `invisible` may be mere rounding, which scaling would spread over all the axes.
    """
    identity = xp.eye(len(fallback), dtype=fallback.dtype)

    def resolve(carry: tuple[Axes, Array]) -> tuple[Axes, Array]:
        old, count = carry
        first = count == 0
        inside = restrict(old.unit.T, free).T
        raw, outside = hessian_in(inside), old.unit - inside
        diagonal = linalg.diagonal(raw)
        # A held variable gets a curvature of 1, so that it never passes for a flat direction.
        hessian = raw / 2 + raw.T / 2 + (0 if free is None else matmul(outside.T, outside))
        scale = xp.where(first, linalg.equilibrate(hessian, fallback, invisible), 1)
        curvatures, vectors = xp.linalg.eigh(hessian / scale / scale[:, None])
        rounding = ULPS_OF_AN_EIGENVALUE * eps * xp.maximum(xp.max(xp.abs(curvatures)), 1)
        asymmetry = _MARGIN_OVER_ASYMMETRY * xp.max(xp.abs(raw - raw.T))
        floor = xp.where(first, rounding, xp.maximum(rounding, asymmetry**2))
        is_null, magnitudes = xp.abs(curvatures) < floor, xp.maximum(xp.abs(curvatures), floor)
        axes = matmul(old.unit, vectors / scale[:, None])
        sure = curvatures >= SURE_MARGIN * rounding
        new = Axes(
            axes / xp.sqrt(magnitudes),
            is_null,
            (curvatures < 0) & ~is_null,
            axes,
            xp.sum(~sure, dtype=xp.int32),
            curvatures[0],
            diagonal,
            scale,
            scale * xp.sqrt(rounding),
        )
        kept = new._replace(
            doubtful=old.doubtful,
            doubtful_count=old.doubtful_count,
            lowest=old.lowest,
            diagonal=old.diagonal,
            scale=old.scale,
            least=old.least,
        )
        return vector.select(first, new, kept), count + 1

    def unresolved(carry: tuple[Axes, Array]) -> Array:
        axes, count = carry
        in_doubt = xp.where(count == 1, axes.doubtful_count > 0, xp.any(axes.is_null))
        return (count < least_passes) | (in_doubt & (count < passes))

    no = xp.zeros(len(fallback), bool)
    start = Axes(identity, no, no, identity, xp.int32(0), fallback[0], *[fallback] * 3)
    axes = loops.while_loop(unresolved, resolve, (start, xp.int32(0)))[0]
    # No pass can see below the square of the precision: a dependent column leaves that much.
    magnified = axes.magnifications()
    is_null = axes.is_null | (magnified**2 * eps > 1)
    # Along a null axis the slope is rounding too, and must not be magnified further.
    unit = axes.unit / xp.where(is_null, xp.maximum(magnified, 1), 1)
    return axes._replace(
        is_null=is_null, unit=restrict(unit.T, free).T, doubtful=restrict(axes.doubtful.T, free).T
    )


def axes_at(problem: Problem, point: Point, least_passes: int = 1) -> Axes:
    hessian_in, free = functools.partial(problem.hessian_in, point.x), problem.free(point)
    # A variable that began at zero may still be near it by chance, and then has no known scale.
    scales = xp.maximum(problem.magnitudes(point.x), problem.x0 == 0)
    invisible = vector.finite_or_zero(problem.noise(point.value) / scales / scales)
    return principal_axes(
        hessian_in, free, flat_curvature(point), problem.eps, _PASSES, least_passes, invisible
    )


def dense_quadratic(problem: Problem, point: Point) -> LocalQuadratic:
    free, identity = problem.free(point), xp.eye(len(point.x), dtype=point.x.dtype)
    hessian = restrict(problem.hessian_products(point.x, restrict(identity, free)), free)
    factor, diagonal = definite_factor(hessian, free), linalg.diagonal(hessian)
    return LocalQuadratic(
        newton=newton_by(factor, point.grad),
        is_regular=factor.is_safe(problem.eps),
        diagonal=diagonal,
        magnitudes=coupled_magnitudes(factor.matrix, xp.sqrt(xp.abs(diagonal)), point.x),
        probe=random_mixture(factor.matrix, free),
        analyse=lambda: _analysis(problem, point),
        factor=factor,
    )


def _level_axes(axes: Axes, problem: Problem, point: Point) -> Array:
    """Flag the axes along which neither slope nor curvature could change f over the size of x."""
    sizes = linalg.positive_or(problem.magnitudes(point.x), 1)
    lengths = 1 / xp.max(xp.abs(axes.unit) / sizes[:, None], axis=0)
    slopes, bends = xp.abs(matmul(point.grad, axes.unit)), xp.where(axes.is_null, 0, lengths / 2)
    noise = problem.noise_of_terms(point, point.x, axes.diagonal)
    return axes.is_weak() & ((slopes + bends) * lengths <= noise)


def _analysis(problem: Problem, point: Point) -> EigenAnalysis:
    """Survey a point by its dense Hessian; `restart_data` is a positive definite inverse."""
    axes, free = axes_at(problem, point), problem.free(point)
    # Along a symmetry the slope and the curvature are both rounding error, and their ratio would
    # carry x far away. So Newton's step leaves out such an axis, and it gets a typical curvature.
    is_level = _level_axes(axes, problem, point)
    typical = problem.eps**0.5 / linalg.positive_or(axes.magnifications(), 1)
    curved, root = (xp.where(is_level, level * axes.unit, axes.unit) for level in (0, typical))
    # Where f plainly curves down, the weak axes are where its curvature changes sign, and a long
    # step along them would tear a molecule apart. There the diagonal is the better model.
    by_diagonal = xp.diag(restrict(1 / axes.scale, free))
    curved, root = vector.select(
        axes.lowest < _PLAINLY_NEGATIVE, (by_diagonal,) * 2, (curved, root)
    )
    inverse = matmul(root, root.T)
    if free is not None:  # a held variable may be let go later
        inverse += xp.diag(xp.where(free, 0, 1 / flat_curvature(point)))
    return EigenAnalysis(
        newton=-matmul(curved, matmul(point.grad, curved)),
        singular=axes.doubtful_count > 0,
        diagonal=axes.diagonal,
        axes=axes.doubtful.T,
        is_doubtful=xp.arange(len(inverse)) < axes.doubtful_count,
        probe=random_mixture(xp.where(axes.is_null | is_level, 0, axes.unit).T),
        is_exact=xp.array(False),
        restart_data=inverse,
    )
