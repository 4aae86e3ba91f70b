"""The principal axes of a dense Hessian, resolved beyond the rounding error of its entries.

The axes are conjugate directions, which come from an eigendecomposition of the scaled Hessian.
Rounding the entries of a Hessian loses any curvature below eps times the largest. Where f is a sum
over data, products of the Hessian with the axes of weak curvature do not lose it. So an
ill-conditioned Hessian is evaluated again in the axes found so far, and decomposed again. Each such
round is called a pass.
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

# After the first pass, the asymmetry of the computed Hessian shows its rounding error. The square
# of that, with this margin, is taken as the error in a small eigenvalue.
_MARGIN_OVER_ASYMMETRY = 4
# Each pass resolves about five more digits in float32. Three passes solve CUTEst's polynomial fits
# in that precision.
_PASSES = 3
# A curvature below this, relative to a unit diagonal, is clearly negative. Any value from −0.01 to
# −0.3 gives the same counts on CUTEst, and clusters of atoms move least with this one.
_PLAINLY_NEGATIVE = -0.01


class PrincipalAxes(NamedTuple):
    """Conjugate directions of a Hessian, and what is known of the curvature along each."""

    # These columns are the axes, scaled to a curvature of ±1, or less if they are null.
    unit: Array
    is_null: Array  # These flags mark the axes whose curvature is zero to within rounding error.
    is_negative: Array  # These flags mark the axes of negative curvature.
    doubtful: Array  # These are the axes of the first pass, in ascending order of curvature.
    doubtful_count: Array  # So many of the first pass's axes have no surely positive curvature.
    lowest: Array  # This is the lowest curvature of the first pass, relative to a unit diagonal.
    diagonal: Array  # This is the Hessian's diagonal.
    scale: Array  # The first pass scaled each variable by this, to get a unit diagonal.
    # For each variable, this is the square root of the least curvature that the first pass could
    # resolve.
    least: Array

    def newton(self, grad: Array) -> Array:
        """Return Newton's step, with negative curvature taken as positive."""
        return -matmul(self.unit, matmul(grad, self.unit))

    def magnifications(self) -> Array:
        """Return √(c / curvature) for each axis, where c is the least the first pass resolves."""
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
    diagonal_noise: Array | float = 0,
) -> PrincipalAxes:
    """Find the axes in the free variables. Those of the held variables come out as zeros.

    `hessian_in(basis)` returns the Hessian in that basis, and `fallback` takes the place of a zero
    on the diagonal. A diagonal entry below `diagonal_noise` may be mere rounding error, which
    scaling would spread over all the axes, so the scaling treats it as that large.
    """
    identity = xp.eye(len(fallback), dtype=fallback.dtype)

    def resolve(carry: tuple[PrincipalAxes, Array]) -> tuple[PrincipalAxes, Array]:
        """Make one pass: decompose the Hessian in the present axes, and refine them."""
        old, count = carry
        first = count == 0
        inside = restrict(old.unit.T, free).T
        raw, outside = hessian_in(inside), old.unit - inside
        diagonal = linalg.diagonal(raw)
        # A held variable gets a curvature of 1, so that it is never mistaken for a flat direction.
        hessian = raw / 2 + raw.T / 2 + (0 if free is None else matmul(outside.T, outside))
        scale = xp.where(first, linalg.equilibrate(hessian, fallback, diagonal_noise), 1)
        curvatures, vectors = xp.linalg.eigh(hessian / scale / scale[:, None])
        rounding = ULPS_OF_AN_EIGENVALUE * eps * xp.maximum(xp.max(xp.abs(curvatures)), 1)
        asymmetry = _MARGIN_OVER_ASYMMETRY * xp.max(xp.abs(raw - raw.T))
        floor = xp.where(first, rounding, xp.maximum(rounding, asymmetry**2))
        is_null, magnitudes = xp.abs(curvatures) < floor, xp.maximum(xp.abs(curvatures), floor)
        axes = matmul(old.unit, vectors / scale[:, None])
        sure = curvatures >= SURE_MARGIN * rounding
        new = PrincipalAxes(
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

    def unresolved(carry: tuple[PrincipalAxes, Array]) -> Array:
        axes, count = carry
        in_doubt = xp.where(count == 1, axes.doubtful_count > 0, xp.any(axes.is_null))
        return (count < least_passes) | (in_doubt & (count < passes))

    no = xp.zeros(len(fallback), bool)
    start = PrincipalAxes(identity, no, no, identity, xp.int32(0), fallback[0], *[fallback] * 3)
    axes = loops.while_loop(unresolved, resolve, (start, xp.int32(0)))[0]
    # No pass can resolve a curvature below eps² of the largest, since a dependent column leaves
    # that much rounding error.
    magnified = axes.magnifications()
    is_null = axes.is_null | (magnified**2 * eps > 1)
    # Along a null axis the slope is rounding error too, and must not be magnified further.
    unit = axes.unit / xp.where(is_null, xp.maximum(magnified, 1), 1)
    return axes._replace(
        is_null=is_null, unit=restrict(unit.T, free).T, doubtful=restrict(axes.doubtful.T, free).T
    )


def axes_at(problem: Problem, point: Point, least_passes: int = 1) -> PrincipalAxes:
    """Return the principal axes of a problem's Hessian at a point."""
    hessian_in, free = functools.partial(problem.hessian_in, point.x), problem.free(point)
    # A variable that began at zero may still be near it by chance, and then has no known scale.
    scales = xp.maximum(problem.magnitudes(point.x), problem.x0 == 0)
    diagonal_noise = vector.finite_or_zero(problem.noise(point.value) / scales / scales)
    return principal_axes(
        hessian_in, free, flat_curvature(point), problem.eps, _PASSES, least_passes, diagonal_noise
    )


def dense_quadratic(problem: Problem, point: Point) -> LocalQuadratic:
    """Return the local quadratic model at a point, from a factorisation of the dense Hessian."""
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


def _level_axes(axes: PrincipalAxes, problem: Problem, point: Point) -> Array:
    """Flag the axes along which neither slope nor curvature could change f over the size of x."""
    sizes = linalg.positive_or(problem.magnitudes(point.x), 1)
    lengths = 1 / xp.max(xp.abs(axes.unit) / sizes[:, None], axis=0)
    slopes = xp.abs(matmul(point.grad, axes.unit))
    curvature_terms = xp.where(axes.is_null, 0, lengths / 2)
    noise = problem.noise_of_terms(point, point.x, axes.diagonal)
    return axes.is_weak() & ((slopes + curvature_terms) * lengths <= noise)


def _analysis(problem: Problem, point: Point) -> EigenAnalysis:
    """Analyse the dense Hessian at a point. The `restart_data` is a positive definite inverse."""
    axes, free = axes_at(problem, point), problem.free(point)
    # Along a symmetry the slope and the curvature are both rounding error, and their ratio would
    # carry x far away. So Newton's step leaves out such an axis, and it gets a typical curvature.
    is_level = _level_axes(axes, problem, point)
    typical = problem.eps**0.5 / linalg.positive_or(axes.magnifications(), 1)
    curved, root = (xp.where(is_level, level * axes.unit, axes.unit) for level in (0, typical))
    # Where some curvature is clearly negative, the weak axes are those along which the curvature
    # changes sign. A long step along them would, for example, tear a molecule apart. The diagonal
    # is then the better model.
    by_diagonal = xp.diag(restrict(1 / axes.scale, free))
    curved, root = vector.select(
        axes.lowest < _PLAINLY_NEGATIVE, (by_diagonal,) * 2, (curved, root)
    )
    inverse = matmul(root, root.T)
    if free is not None:  # A held variable may be freed later, so it needs a curvature too.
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
