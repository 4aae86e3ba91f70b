"""The local quadratic model and the eigenvalue analysis of a sum of squares f = ½‖r‖².

The Hessian is JᵀJ + S, where S = Σ rᵢ∇²rᵢ is the term that Gauss-Newton leaves out. With J = QR,
call the columns of R⁻¹ the Gauss-Newton axes. In that basis the Hessian is

    R⁻ᵀ (JᵀJ + S) R⁻¹ = I + R⁻ᵀ S R⁻¹.

It is computed from Hessian products along those axes. Forming the Hessian first and then changing
the basis would square the condition number of J.

A "valley" here is a direction along which f keeps decreasing slightly as the parameters grow
without limit, so that it holds no minimum.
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

# An axis counts as null if its singular value is within this factor of `LEAST_SINGULAR_VALUE`.
_NULL_MARGIN = 4
# This limits the absolute row sums of the term that Gauss-Newton leaves out. By Gershgorin's
# theorem, sums below 1 make the Hessian definite. Below this value, each Gauss-Newton step also
# halves the distance to the minimum.
_LARGEST_NEGLECTED = 0.5
# A flat axis is a valley if Gauss-Newton still predicts a decrease of this share of f along it. At
# a true minimum the share is rounding error, and in a valley it is most of f.
_VALLEY_SHARE = 1e-3
# A variable takes part in an axis if its entry is more than this share of the largest entry.
_SHARE_TO_TAKE_PART = 0.1
_ULPS_OF_AN_EXACT_FIT = 4
# These two decide when Newton's step is too long for a minimum. At a minimum it ends below √eps
# times x, or at what noise allows. In a valley to which rounding error gives a false curvature, it
# is about a tenth of x in float32, and a thousandth in float64, where the effect is far slighter.
_UNSETTLED_SHARE, _SETTLED_DIGITS = 0.01, 0.4


def weak_axes(
    factored: JacobianQR, free: Array | None, margin: float = 1
) -> tuple[Array, Array, Array, Array]:
    """Return the Gauss-Newton step, R, R⁻¹, and flags for the null columns of R⁻¹.

    R is that of the Jacobian with its columns scaled to unit length.
    """
    least = LEAST_SINGULAR_VALUE * float(xp.finfo(factored.upper.dtype).eps)
    step, upper = undamped(factored, free)
    axes = linalg.invert_upper(upper)
    null = restrict(linalg.norm(axes, 0) * least * _NULL_MARGIN * margin > 1, free)
    return step, upper, axes, null


def magnitudes_in_a_fit(factored: JacobianQR, x: Array) -> Array:
    """Return `coupled_magnitudes` for the Gauss-Newton matrix JᵀJ."""
    return coupled_magnitudes(factored.upper, factored.column_norms(), x)


class _GaussNewtonAxes(NamedTuple):
    """The axes in which the Gauss-Newton matrix JᵀJ is the identity."""

    step: Array  # This is the Gauss-Newton step.
    upper: Array  # This is R, for the Jacobian with its columns scaled to unit length.
    axes: Array  # This is R⁻¹, whose columns are the axes in the scaled variables.
    null: Array  # These flags mark the axes along which J is zero to within rounding error.
    basis: Array  # These columns are the axes in the user's variables.
    norms: Array  # These are the lengths of the columns of J.

    @staticmethod
    def of(factored: JacobianQR, free: Array | None) -> "_GaussNewtonAxes":
        step, upper, axes, null = weak_axes(factored, free)
        norms = factored.column_norms()
        basis = restrict(axes / linalg.positive_or(norms, 1)[:, None], free)
        return _GaussNewtonAxes(step, upper, axes, null, basis, norms)

    def probe(self) -> Array:
        """Return a random combination of the axes that are not null."""
        return random_mixture(xp.where(self.null, 0, self.basis).T)


def _is_exact(norms: Array, problem: Problem, point: Point) -> Array:
    """Tell whether the residuals are only rounding error, which makes x a global minimum."""
    rounding = _ULPS_OF_AN_EXACT_FIT * problem.eps * linalg.norm(norms * point.x)
    return xp.sqrt(2 * point.value) <= rounding


def quadratic_of_equations(columns: Array, problem: Problem, point: Point) -> LocalQuadratic:
    """Return the local quadratic model of ½‖F‖² for equations F(x) = 0, given Jᵀ as `columns`.

    Away from a root, ‖F‖ can be stationary only where J is singular. So the analysis always marks
    the weakest axis of J as doubtful.
    """
    factored = balanced(columns, problem, point)
    norms = linalg.norm(vector.finite_or_zero(columns), 1)
    gauss_newton, diagonal = _GaussNewtonAxes.of(factored, problem.free(point)), norms * norms

    def analyse() -> EigenAnalysis:
        lengths, is_exact = linalg.norm(gauss_newton.axes, 0), _is_exact(norms, problem, point)
        in_doubt = gauss_newton.null | (lengths == xp.max(lengths))
        axes, is_singular = gauss_newton.basis.T, xp.array(False)
        return EigenAnalysis(
            gauss_newton.step, is_singular, diagonal, axes, in_doubt, gauss_newton.probe(), is_exact
        )

    is_regular = ~xp.any(gauss_newton.null) & vector.all_finite(columns)
    magnitudes = magnitudes_in_a_fit(factored, point.x)
    terms = matmul(xp.abs(point.x), xp.abs(columns))
    return LocalQuadratic(
        gauss_newton.step,
        is_regular,
        diagonal,
        magnitudes,
        gauss_newton.probe(),
        analyse,
        terms=terms,
    )


def quadratic_of_a_fit(factored: JacobianQR, problem: Problem, point: Point) -> LocalQuadratic:
    """Return the local quadratic model of a fit, from its true Hessian in the Gauss-Newton axes."""
    free = problem.free(point)
    gauss_newton = _GaussNewtonAxes.of(factored, free)
    hessian = problem.hessian_in(point.x, gauss_newton.basis)
    factor_in_axes = definite_factor(hessian, free)
    # Where S cancels JᵀJ down to rounding error, the curvature that remains counts as none.
    is_cancelled = restrict(linalg.diagonal(hessian) <= problem.eps**0.5, free)
    is_regular = factor_in_axes.is_safe(problem.eps) & ~xp.any(gauss_newton.null | is_cancelled)
    root = matmul(factor_in_axes.matrix, gauss_newton.basis.T)
    full_factor = Factor(root, factor_in_axes.condition).kept_if(is_regular)
    return LocalQuadratic(
        newton=newton_by(full_factor, point.grad),
        is_regular=is_regular,
        diagonal=_diagonal(gauss_newton, hessian),
        magnitudes=magnitudes_in_a_fit(factored, point.x),
        probe=random_mixture(full_factor.matrix, free),
        analyse=lambda: _analysis(gauss_newton, hessian, problem, point),
        factor=full_factor,
    )


def _diagonal(gauss_newton: _GaussNewtonAxes, hessian: Array) -> Array:
    """Return the diagonal of the Hessian in the user's variables, given the Hessian in the axes."""
    scale = linalg.positive_or(gauss_newton.norms, 1)
    return xp.sum(gauss_newton.upper * matmul(hessian, gauss_newton.upper), axis=0) * scale * scale


def _has_false_curvature(
    gauss_newton: _GaussNewtonAxes, curvatures: Array, slopes: Array, problem: Problem, point: Point
) -> Array:
    """Flag the axes of a valley to which rounding error in the residuals gives a false curvature.

    Unlike a true minimum, such a point has a long Newton step, along an axis on which doubling x
    would not double f.
    """
    residual_norm = xp.sqrt(2 * point.value)
    relative_size = xp.maximum(linalg.norm(gauss_newton.norms * point.x) / residual_norm, 1)
    effect = relative_size / linalg.norm(gauss_newton.axes, 0)
    settled = xp.maximum(_UNSETTLED_SHARE * effect, problem.eps**_SETTLED_DIGITS)
    is_long = slopes > settled * effect * residual_norm * xp.abs(curvatures)
    # If all of x tends to zero, only the size that x had at the start shows that the residuals are
    # mere rounding error.
    terms = linalg.norm(gauss_newton.norms * problem.magnitudes(point.x))
    return (effect < 1) & is_long & (residual_norm > problem.eps**problem.sure_digits * terms)


def _analysis(
    gauss_newton: _GaussNewtonAxes, hessian: Array, problem: Problem, point: Point
) -> EigenAnalysis:
    """Find a fit's Newton step, its doubtful directions and its undetermined parameters.

    `hessian` is the true Hessian in the basis of the Gauss-Newton axes. If it is near the identity,
    the Gauss-Newton step is confirmed and no eigenvalues are needed.
    """
    step, upper, axes, null, basis, norms = gauss_newton
    free = problem.free(point)
    n, lengths, is_exact = len(step), linalg.norm(axes, 0), _is_exact(norms, problem, point)
    expected = restrict(xp.eye(n, dtype=step.dtype), free)
    hessian = xp.where(is_exact, expected, hessian)
    confirmed = xp.max(xp.sum(xp.abs(hessian - expected), axis=1)) <= _LARGEST_NEGLECTED

    def by_true_curvature() -> tuple[Array, Array, Array]:
        principal = principal_axes(
            lambda _: hessian, free, xp.ones_like(step), problem.eps, passes=1
        )
        # The curvature along a null axis is rounding error, which would make Newton's step
        # arbitrary. So the Gauss-Newton step is kept if there is such an axis.
        newton = xp.where(
            xp.any(null), step, matmul(basis, principal.newton(matmul(point.grad, basis)))
        )
        return newton, matmul(basis, principal.doubtful), principal.doubtful_count

    newton, downhill, saddles = loops.replace_if(
        ~confirmed, by_true_curvature, (step, basis, xp.int32(0))
    )

    # An axis is flat if its true curvature is tiny in the scaled variables, or if that curvature
    # predicts no real increase in f over a move as large as the parameters themselves.
    involved = xp.abs(axes) > _SHARE_TO_TAKE_PART * xp.max(xp.abs(axes), axis=0)
    longest_move = xp.max(
        xp.where(involved, problem.magnitudes(point.x)[:, None] / xp.abs(basis), 0), axis=0
    )
    curvatures = linalg.diagonal(hessian)
    increase = curvatures * longest_move * longest_move
    level = (longest_move > 0) & (increase < _VALLEY_SHARE * point.value)
    flat = ((curvatures < problem.eps**0.5 * lengths**2) | level) & (norms > 0)
    slopes = xp.abs(matmul(point.grad, basis))
    decreases = slopes**2 / 2
    growth = xp.max(vector.finite_or_zero(step / point.x))
    is_out_of_reach = growth > math.log(float(xp.finfo(step.dtype).max))
    is_endless = flat & is_out_of_reach & (decreases > problem.eps**0.5 * point.value) & ~confirmed
    is_valley = flat & (decreases > _VALLEY_SHARE * point.value) & ~confirmed
    has_false_curvature = _has_false_curvature(gauss_newton, curvatures, slopes, problem, point)
    valley = is_valley | is_endless | (has_false_curvature & ~null)
    # Null axes that each have positive curvature can still combine to a direction that has none.
    flat |= (norms > 0) & (saddles > xp.sum(null & (flat | (norms == 0))))
    # At x = 0 the terms that were rounded are constants of unknown size, so a size of 1 is assumed.
    sizes = linalg.positive_or(problem.magnitudes(point.x), 1)
    is_rounding = xp.all(point.x == 0) & _is_exact(norms, problem, point._replace(x=sizes))
    degenerate = restrict(valley | (flat & null), free) & ~(is_exact | is_rounding)
    diagonal = _diagonal(gauss_newton, hessian)
    return EigenAnalysis(
        newton=newton,
        # A sum of squares is bounded below, so a singular Jacobian is no sign that f is unbounded.
        singular=xp.array(False),
        diagonal=diagonal,
        axes=xp.concatenate([downhill.T, basis.T]),
        is_doubtful=xp.concatenate([xp.arange(n) < saddles, null]),
        probe=gauss_newton.probe(),
        is_exact=is_exact,
        degeneracy=Degeneracy(
            xp.any(involved & degenerate, axis=1),
            xp.sum(degenerate),
            xp.any(valley & degenerate & ~null),
            xp.where(xp.any(is_endless), xp.sum(decreases) / growth, 0),
            linalg.norm(matmul(upper, norms * point.x)),
            (diagonal == 0) & ((norms * point.x) ** 2 > problem.noise(point.value)),
        ),
    )
