"""Self-scaled quasi-Newton methods, which divide H by a factor τ before each update.

BFGS is slow to enlarge a matrix that is too small. The ratio b = sᵀBs / sᵀy compares the model's
curvature along the last step with the true one, and so tells by how much H should grow.
Self-scaled BFGS is the default method, and its iteration is that of `bfgs.py`.

The second half of this file holds H as ZZᵀ. The H of a small network soon has a condition number
beyond 1/eps in float32, and as a matrix it then becomes indefinite. The factor Z has only the
square root of that condition number.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array
from jax.tree_util import Partial

from jaxqn.curvature.local_quadratic import LocalQuadratic
from jaxqn.curvature.matrix_free import MOST_STEPS, quadratic_by_products
from jaxqn.curvature.model import (
    CurvatureModel,
    Move,
    has_positive_curvature,
    known_or_initial_scale,
)
from jaxqn.curvature.secant import broyden_class_update
from jaxqn.methods.bfgs import DenseQuasiNewton
from jaxqn.methods.broyden import curvature_ratios, inverse_weight
from jaxqn.numerics import linalg, loops
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.linalg import matmul, plus_outer_products
from jaxqn.numerics.pytrees import keyword, pytree_dataclass
from jaxqn.numerics.vector import dot
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Point, Problem
from jaxqn.runtime.method import Parts, ProblemFacts
from jaxqn.steps.line import line_search_rule
from jaxqn.task.task import Kind

# Once f has fallen to rounding error, the verdict accepts an unfinished linear solve. This many
# products still find a decrease if there is one. On a small network they take under a second.
_PRODUCTS_AFTER_A_COLLAPSE = 100


def ssbfgs_inverse(inverse: Array, s: Array, y: Array, *, sbs: Array | None = None) -> Array:
    """Update the inverse Hessian estimate H by self-scaled BFGS.

        H⁺ = the BFGS update of H/τ,   τ = min(1, sᵀy / sᵀBs)

    Args:
        inverse: The symmetric matrix H.
        s: The step.
        y: The change in the gradient over that step.
        sbs: The number sᵀBs. After a step s = −αHg it is −αsᵀg. Leaving it out costs a solve.

    Returns:
        The matrix H⁺, for which H⁺y = s.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> s, y = jnp.array([1.0, 2.0]), jnp.array([4.0, 1.0])
        >>> print((jaxqn.updates.ssbfgs_inverse(jnp.eye(2), s, y) @ y).round(4))
        [1. 2.]

    References:
        Al-Baali, Numerical experience with a class of self-scaling quasi-Newton algorithms,
        Journal of Optimization Theory and Applications 96, 1998.
    """
    hy = matmul(inverse, y)
    _, b, _ = curvature_ratios(inverse, s, y, hy, sbs)
    return broyden_class_update(inverse, s, y, hy, 1.0, xp.minimum(1, 1 / b))


def _weight_and_scale(h: Array, b: Array, a: Array, n: int) -> tuple[Array, Array]:
    """Return the member of the Broyden class and the τ that self-scaled Broyden chooses."""
    # With a = 0, s is parallel to Hy and all members of the class agree.
    distinct = a > 16 * xp.finfo(a.dtype).eps
    # This is h(1 − √(a/(1 + a))), rearranged so that a large a does not cancel.
    rho = xp.minimum(1, h / ((1 + a) * (1 + xp.sqrt(a / (1 + a)))))
    theta = xp.maximum((rho - 1) / xp.where(distinct, a, 1), xp.minimum(1 / rho, (1 - b) / b))
    theta = xp.where(distinct, theta, 0)
    sigma = 1 + a * theta
    p = xp.abs(sigma) ** (1 / (1 - n)) if n > 1 else 1.0
    q = xp.minimum(1, 1 / b)
    tau = xp.where(theta <= 0, xp.minimum(q * p, sigma), q * xp.minimum(p, 1 / theta))
    return inverse_weight(theta, a), tau


def ssbroyden_inverse(inverse: Array, s: Array, y: Array, *, sbs: Array | None = None) -> Array:
    """Update the inverse Hessian estimate H by self-scaled Broyden.

        H⁺ = the update of H/τ by the member θ of the Broyden class

    Both τ and θ are chosen at each step, from the ratios yᵀHy/sᵀy and sᵀBs/sᵀy.

    Args:
        inverse: The symmetric matrix H.
        s: The step.
        y: The change in the gradient over that step.
        sbs: The number sᵀBs. After a step s = −αHg it is −αsᵀg. Leaving it out costs a solve.

    Returns:
        The matrix H⁺, for which H⁺y = s.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> s, y = jnp.array([1.0, 2.0]), jnp.array([4.0, 1.0])
        >>> print((jaxqn.updates.ssbroyden_inverse(jnp.eye(2), s, y) @ y).round(4))
        [1. 2.]

    References:
        Urbán, Stefanou and Pons, Unveiling the optimization process of physics informed neural
        networks, Journal of Computational Physics 523, 2025.
    """
    hy = matmul(inverse, y)
    ratios = curvature_ratios(inverse, s, y, hy, sbs)
    return broyden_class_update(inverse, s, y, hy, *_weight_and_scale(*ratios, len(s)))


def ssbroyden_factor(root: Array, s: Array, y: Array, scaled_s: Array) -> Array:
    """Make the update of `ssbroyden_inverse` to the factor Z of H = ZZᵀ. `scaled_s` is Z⁻¹s.

    In the variables Z⁻¹x, H is the identity and changes only in the plane of s and y. If `scaled_s`
    is inexact, as after a step that was projected onto the bounds, H⁺ still maps y to s.
    """
    sy, along = dot(s, y), matmul(y, root)
    length = xp.sqrt(dot(along, along))
    along, h = along / length, length / sy * length
    across = (scaled_s - dot(scaled_s, along) * along) * (h / length)
    a, image = dot(across, across), matmul(root, along)
    weight, tau = _weight_and_scale(h, (1 + a) / h, a, len(s))
    shrink, stretch = tau**-0.5, weight / (1 + xp.sqrt(xp.maximum(1 + weight * a, 0)))
    terms = [
        (1, s / xp.sqrt(sy) - shrink * image, along),
        (shrink * stretch, s * (h / length) - image, across),
    ]
    return plus_outer_products(root, shrink, terms)


class FactoredState(NamedTuple):
    root: Array  # This is Z.
    scaled_grad: Array  # This is Zᵀg, for the latest gradient.
    needs_reset: Array  # Z is not usable, so the next step is along −γg and Z then starts again.
    gamma: Array  # This is sᵀy/yᵀy for the latest step, or 0 before the first.
    highest: Array  # This is the highest value of f so far.


@pytree_dataclass
class FactoredModel(CurvatureModel):
    """Self-scaled Broyden with H = ZZᵀ, for an expensive function of up to thousands of variables.

    The true Hessian would take too long to form, so the verdict uses its products. H does not
    precondition those, since it would hide the very directions that the method has missed.
    """

    dense = False
    holds_a_matrix = True
    continues_by_slopes = True

    def init(self, problem: Problem) -> FactoredState:
        zeros = xp.zeros_like(problem.x0)
        return FactoredState(
            xp.outer(zeros, zeros),
            zeros,
            xp.array(True),
            zeros[0],
            zeros[0] + xp.finfo(zeros.dtype).min,
        )

    def direction(self, state: FactoredState, problem: Problem, point: Point) -> Array:
        grad = problem.free_gradient(point)
        first = known_or_initial_scale(state.gamma, point.x, grad) * grad
        product = xp.where(state.needs_reset, first, matmul(state.root, state.scaled_grad))
        return restrict(-product, problem.free(point))

    def update(self, state: FactoredState, problem: Problem, move: Move) -> FactoredState:
        s, y = move.secant_pair(problem, move.new)
        sy = dot(s, y)
        first_scale = xp.sqrt(dot(s, s) / sy)
        usable = has_positive_curvature(sy) & xp.isfinite(first_scale)
        root = loops.update_if(
            usable & state.needs_reset,
            lambda old: linalg.scaled_or_diagonal(old, 1, state.needs_reset, first_scale),
            state.root,
            cheap=True,
        )
        scaled_s = xp.where(state.needs_reset, s / first_scale, -move.length * state.scaled_grad)
        root = loops.update_if(
            usable, lambda old: ssbroyden_factor(old, s, y, scaled_s), root, cheap=True
        )
        return FactoredState(
            root,
            matmul(problem.free_gradient(move.new), root),
            (state.needs_reset & ~usable) | move.failed,
            xp.where(usable, linalg.positive_or(sy / dot(y, y), state.gamma), state.gamma),
            xp.fmax(state.highest, move.new.value),
        )

    def local_quadratic(self, state: Any, problem: Problem, point: Point) -> LocalQuadratic:
        product = functools.partial(problem.hessian_product, point.x)
        has_collapsed = problem.has_collapsed(point.value, state.highest)
        limit = xp.where(has_collapsed, _PRODUCTS_AFTER_A_COLLAPSE, MOST_STEPS)
        return quadratic_by_products(product, problem, point, None, product, limit, is_large=True)


@pytree_dataclass
class SSBFGS(DenseQuasiNewton):
    """Self-scaled BFGS, which is the default method for up to 300 variables.

        H⁺ = the BFGS update of H/τ,   τ = min(1, sᵀy / sᵀBs)

    Args:
        line_search: The default is `Wolfe()`.
        initial_hess_inv: The first H, as for `BFGS`.

    Examples:
        >>> import jaxqn
        >>> result = jaxqn.minimize(lambda x: (x - 3) ** 2, 0.0, method=jaxqn.SSBFGS())
        >>> print(f"{result.x:.3f}")
        3.000

    References:
        Al-Baali, Numerical experience with a class of self-scaling quasi-Newton algorithms,
        Journal of Optimization Theory and Applications 96, 1998.
    """

    name = "ssbfgs"

    def formula(self, facts: ProblemFacts) -> Callable[..., Array]:
        return Partial(ssbfgs_inverse)


@pytree_dataclass
class SSBroyden(DenseQuasiNewton):
    """Self-scaled Broyden, which chooses a scale and a member of the Broyden class at each step.

    Args:
        factored: Whether to hold H as ZZᵀ, which keeps twice the digits and suits a network. The
            result then has no `hess_inv`, and the verdict forms no Hessian. `least_squares` always
            uses this form.
        line_search: The default is `Wolfe()`.
        initial_hess_inv: The first H, as for `BFGS`. The factored form takes none.

    Examples:
        >>> import jaxqn
        >>> result = jaxqn.minimize(lambda x: (x - 3) ** 2, 0.0, method=jaxqn.SSBroyden())
        >>> print(f"{result.x:.3f}")
        3.000

    References:
        Urbán, Stefanou and Pons, Unveiling the optimization process of physics informed neural
        networks, Journal of Computational Physics 523, 2025.
    """

    factored: bool = keyword(False)
    name = "ssbroyden"
    kinds = (Kind.MINIMIZE, Kind.LEAST_SQUARES)

    def formula(self, facts: ProblemFacts) -> Callable[..., Array]:
        return Partial(ssbroyden_inverse)

    def parts(self, facts: ProblemFacts) -> Parts:
        if not self.factored and facts.kind is Kind.MINIMIZE:
            return super().parts(facts)
        if self.initial_hess_inv is not None:
            raise ValueError("A factored matrix scales itself; drop initial_hess_inv, or factored.")
        return FactoredModel(), line_search_rule(self.line_search, self.default_search)
