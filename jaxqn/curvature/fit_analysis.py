"""Survey a sum of squares, in the axes in which its Gauss-Newton model is a round bowl.

There the true Hessian is the identity plus what Gauss-Newton leaves out. Taking
its products along those axes, and not forming it first, squares no condition number.
"""

import math
from typing import NamedTuple

from jax import Array

from jaxqn.curvature.jacobian_qr import (
    LEAST_SINGULAR_VALUE,
    JacobianQR,
    balanced,
    undamped,
)
from jaxqn.curvature.local_quadratic import (
    Degeneracy,
    EigenAnalysis,
    Factor,
    LocalQuadratic,
    coupled_magnitudes,
    definite_factor,
    newton_by,
    random_mixture,
)
from jaxqn.curvature.principal_axes import principal_axes
from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.linalg import matmul
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Point, Problem

# An axis is null if its singular value is within this factor of the least that is allowed.
_NULL_MARGIN = 4
# By Gershgorin's theorem, row sums below 1 make the Hessian definite; below this,
# Gauss-Newton steps also halve the distance to the minimum.
_LARGEST_NEGLECTED = 0.5
# The share of the cost that Gauss-Newton must still promise along an axis for that to be an
# endless valley. At a true minimum the share is rounding, and in a valley most of the cost.
_VALLEY_SHARE = 1e-3
_SHARE_TO_NAME = 0.1  # of an axis's largest entry
_ULPS_OF_AN_EXACT_FIT = 4
# Newton's step ends below √eps of x at a minimum, or at what noise allows. In such a valley it is
# about a tenth of x in float32, and a thousandth in float64, where the effect is far slighter.
_UNSETTLED_SHARE, _SETTLED_DIGITS = 0.01, 0.4


def weak_axes(
    factored: JacobianQR, free: Array | None, margin: float = 1
) -> tuple[Array, Array, Array, Array]:
    """Return the Gauss-Newton step, R for unit columns, R⁻¹, and flags for its null columns."""
    least = LEAST_SINGULAR_VALUE * float(xp.finfo(factored.upper.dtype).eps)
    step, upper = undamped(factored, free)
    axes = linalg.invert_upper(upper)
    null = restrict(linalg.norm(axes, 0) * least * _NULL_MARGIN * margin > 1, free)
    return step, upper, axes, null


def magnitudes_in_a_fit(factored: JacobianQR, x: Array) -> Array:
    return coupled_magnitudes(factored.upper, factored.column_norms(), x)


class _Axes(NamedTuple):
    """Of the Gauss-Newton model."""

    step: Array
    upper: Array  # R for unit columns
    axes: Array  # R⁻¹
    null: Array
    basis: Array  # the axes in the user's variables
    norms: Array  # of the columns

    @staticmethod
    def of(factored: JacobianQR, free: Array | None) -> "_Axes":
        found, norms = weak_axes(factored, free), factored.column_norms()
        return _Axes(
            *found, restrict(found[2] / linalg.positive_or(norms, 1)[:, None], free), norms
        )

    def probe(self) -> Array:
        return random_mixture(xp.where(self.null, 0, self.basis).T)


def _is_exact(norms: Array, problem: Problem, point: Point) -> Array:
    """Residuals at the level of rounding are a global minimum, whatever the curvature."""
    rounding = _ULPS_OF_AN_EXACT_FIT * problem.eps * linalg.norm(norms * point.x)
    return xp.sqrt(2 * point.value) <= rounding


def quadratic_of_equations(columns: Array, problem: Problem, point: Point) -> LocalQuadratic:
    """Away from a root, ‖F‖ can rest only where J is singular. So its weakest axis is in doubt."""
    factored, norms = (
        balanced(columns, problem, point),
        linalg.norm(vector.finite_or_zero(columns), 1),
    )
    found, diagonal = _Axes.of(factored, problem.free(point)), norms * norms

    def analyse() -> EigenAnalysis:
        lengths, is_exact = linalg.norm(found.axes, 0), _is_exact(norms, problem, point)
        in_doubt = found.null | (lengths == xp.max(lengths))
        axes, is_singular = found.basis.T, xp.array(False)
        return EigenAnalysis(
            found.step, is_singular, diagonal, axes, in_doubt, found.probe(), is_exact
        )

    is_regular = ~xp.any(found.null) & vector.all_finite(columns)
    magnitudes, terms = (
        magnitudes_in_a_fit(factored, point.x),
        matmul(xp.abs(point.x), xp.abs(columns)),
    )
    return LocalQuadratic(
        found.step, is_regular, diagonal, magnitudes, found.probe(), analyse, terms=terms
    )


def quadratic_of_a_fit(factored: JacobianQR, problem: Problem, point: Point) -> LocalQuadratic:
    free = problem.free(point)
    found = _Axes.of(factored, free)
    hessian = problem.hessian_in(point.x, found.basis)
    inner = definite_factor(hessian, free)
    # Curvature that cancels Gauss-Newton's down to rounding is no curvature.
    is_cancelled = restrict(linalg.diagonal(hessian) <= problem.eps**0.5, free)
    is_regular = inner.is_safe(problem.eps) & ~xp.any(found.null | is_cancelled)
    whole = Factor(matmul(inner.matrix, found.basis.T), inner.condition).kept_if(is_regular)
    return LocalQuadratic(
        newton=newton_by(whole, point.grad),
        is_regular=is_regular,
        diagonal=_diagonal(found, hessian),
        magnitudes=magnitudes_in_a_fit(factored, point.x),
        probe=random_mixture(whole.matrix, free),
        analyse=lambda: _analysis(found, hessian, problem, point),
        factor=whole,
    )


def _diagonal(found: _Axes, hessian: Array) -> Array:
    scale = linalg.positive_or(found.norms, 1)
    return xp.sum(found.upper * matmul(hessian, found.upper), axis=0) * scale * scale


def _is_adrift(found: _Axes, bends: Array, slopes: Array, problem: Problem, point: Point) -> Array:
    """Flag the axes of a valley to which rounding in the model gives a false curvature.

    Unlike a true minimum, that leaves a long Newton step, along an axis on which doubling x would
    not double the cost.
    """
    misfit = xp.sqrt(2 * point.value)
    effect = xp.maximum(linalg.norm(found.norms * point.x) / misfit, 1) / linalg.norm(found.axes, 0)
    settled = xp.maximum(_UNSETTLED_SHARE * effect, problem.eps**_SETTLED_DIGITS)
    is_long = slopes > settled * effect * misfit * xp.abs(bends)
    # If all of x tends to zero, only the start shows that the residuals are mere rounding.
    terms = linalg.norm(found.norms * problem.magnitudes(point.x))
    return (effect < 1) & is_long & (misfit > problem.eps**problem.sure_digits * terms)


def _analysis(found: _Axes, hessian: Array, problem: Problem, point: Point) -> EigenAnalysis:
    """`hessian` is the true one, in the basis of the Gauss-Newton axes."""
    (step, upper, axes, null, basis, norms), free = found, problem.free(point)
    n, lengths, is_exact = len(step), linalg.norm(axes, 0), _is_exact(norms, problem, point)
    expected = restrict(xp.eye(n, dtype=step.dtype), free)
    hessian = xp.where(is_exact, expected, hessian)
    confirmed = xp.max(xp.sum(xp.abs(hessian - expected), axis=1)) <= _LARGEST_NEGLECTED

    def by_true_curvature() -> tuple[Array, Array, Array]:
        true = principal_axes(lambda _: hessian, free, xp.ones_like(step), problem.eps, passes=1)
        # Curvature along a null axis is rounding, and would make the Newton step wander.
        newton = xp.where(xp.any(null), step, matmul(basis, true.newton(matmul(point.grad, basis))))
        return newton, matmul(basis, true.doubtful), true.doubtful_count

    newton, downhill, saddles = loops.replace_if(
        ~confirmed, by_true_curvature, (step, basis, xp.int32(0))
    )

    # An axis is flat if its true curvature is tiny for unit columns, or if it promises no
    # real rise in the cost over a move as large as the parameters themselves.
    involved = xp.abs(axes) > _SHARE_TO_NAME * xp.max(xp.abs(axes), axis=0)
    reach = xp.max(
        xp.where(involved, problem.magnitudes(point.x)[:, None] / xp.abs(basis), 0), axis=0
    )
    bends = linalg.diagonal(hessian)
    level = (reach > 0) & (bends * reach * reach < _VALLEY_SHARE * point.value)
    flat = ((bends < problem.eps**0.5 * lengths**2) | level) & (norms > 0)
    slopes = xp.abs(matmul(point.grad, basis))
    promises = slopes**2 / 2
    growth = xp.max(vector.finite_or_zero(step / point.x))
    is_out_of_reach = growth > math.log(float(xp.finfo(step.dtype).max))
    is_endless = flat & is_out_of_reach & (promises > problem.eps**0.5 * point.value) & ~confirmed
    is_valley = flat & (promises > _VALLEY_SHARE * point.value) & ~confirmed
    valley = is_valley | is_endless | (_is_adrift(found, bends, slopes, problem, point) & ~null)
    # Null axes that each curve up can still combine to a direction that does not.
    flat |= (norms > 0) & (saddles > xp.sum(null & (flat | (norms == 0))))
    # At x = 0 the terms that were rounded are constants, so a size of 1 stands in for them.
    sizes = linalg.positive_or(problem.magnitudes(point.x), 1)
    is_rounding = xp.all(point.x == 0) & _is_exact(norms, problem, point._replace(x=sizes))
    degenerate = restrict(valley | (flat & null), free) & ~(is_exact | is_rounding)
    diagonal = _diagonal(found, hessian)
    return EigenAnalysis(
        newton=newton,
        # A sum of squares is bounded below, so a singular Jacobian is no sign of running away.
        singular=xp.array(False),
        diagonal=diagonal,
        axes=xp.concatenate([downhill.T, basis.T]),
        is_doubtful=xp.concatenate([xp.arange(n) < saddles, null]),
        probe=found.probe(),
        is_exact=is_exact,
        degeneracy=Degeneracy(
            xp.any(involved & degenerate, axis=1),
            xp.sum(degenerate),
            xp.any(valley & degenerate & ~null),
            xp.where(xp.any(is_endless), xp.sum(promises) / growth, 0),
            linalg.norm(matmul(upper, norms * point.x)),
            (diagonal == 0) & ((norms * point.x) ** 2 > problem.noise(point.value)),
        ),
    )
