"""The symmetric rank-one method, SR1.

Only one symmetric correction of rank one satisfies the secant equation. It does not keep the matrix
positive definite, so the matrix can follow negative curvature in f. A trust region can make use of
such a matrix, and is therefore the default. With a line search, the iteration is that of `bfgs.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import EigenAnalysis, LocalQuadratic
from jaxqn.curvature.model import CurvatureModel, Move, initial_scale
from jaxqn.curvature.principal_axes import dense_quadratic
from jaxqn.curvature.secant import rank_one_term
from jaxqn.curvature.spectrum import Spectrum, decompose, flat_curvature
from jaxqn.methods.bfgs import DenseQuasiNewton, as_matrix, without_sbs
from jaxqn.methods.trust_region import TrustRegionRule
from jaxqn.numerics import linalg, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.linalg import matmul, plus_outer_products
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.numerics.vector import dot
from jaxqn.problems.problem import Point, Problem
from jaxqn.runtime.method import Parts, ProblemFacts

# A rejected trial is used for an update unless f rose by this many times the decrease that its
# slope predicted. The curvature so far out says nothing about the curvature at the iterate.
_LARGEST_RELEVANT_RISE = 10


def sr1_inverse(inverse: Array, s: Array, y: Array) -> Array:
    """Update the inverse Hessian estimate H by the SR1 formula.

        H⁺ = H + e eᵀ / eᵀy,   e = s − Hy

    The update is skipped if its denominator nearly vanishes.

    Args:
        inverse: The symmetric matrix H.
        s: The step.
        y: The change in the gradient over that step.

    Returns:
        The matrix H⁺, for which H⁺y = s.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> s, y = jnp.array([1.0, 2.0]), jnp.array([4.0, 1.0])
        >>> print((jaxqn.updates.sr1_inverse(jnp.eye(2), s, y) @ y).round(4))
        [1. 2.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 6.2.
    """
    error = s - matmul(inverse, y)
    denominator = dot(error, y)
    # The textbook compares with ‖e‖‖y‖. The terms of the sum serve as well, and have no units.
    safe = xp.abs(denominator) > xp.finfo(s.dtype).eps ** 0.5 * dot(xp.abs(error), xp.abs(y))
    term = rank_one_term(xp.where(safe, error, 0), xp.where(safe, denominator, 1))
    return plus_outer_products(inverse, 1, [term])


def sr1_hessian(hessian: Array, s: Array, y: Array) -> Array:
    """Update the Hessian estimate B by the SR1 formula, which is its own dual.

        B⁺ = B + e eᵀ / eᵀs,   e = y − Bs

    Args:
        hessian: The symmetric matrix B.
        s: The step.
        y: The change in the gradient over that step.

    Returns:
        The matrix B⁺, for which B⁺s = y.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> s, y = jnp.array([1.0, 2.0]), jnp.array([4.0, 1.0])
        >>> print((jaxqn.updates.sr1_hessian(jnp.eye(2), s, y) @ s).round(4))
        [4. 1.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 6.2.
    """
    return sr1_inverse(hessian, y, s)


class SR1State(NamedTuple):
    hessian: Array  # This is B.
    scale: Array  # The trust region measures each variable in units of 1/scale.
    needs_reset: Array  # B is not usable, so a multiple of the identity takes its place.


@pytree_dataclass
class SR1Hessian(CurvatureModel):
    """Holds B itself, which a trust region can use even when it is indefinite."""

    initial: Array | None = None  # This is the first H, and not the first B.

    def init(self, problem: Problem) -> SR1State:
        inverse = as_matrix(1.0 if self.initial is None else self.initial, problem.x0)
        hessian = inverse if self.initial is None else linalg.invert(inverse)
        return SR1State(hessian, xp.ones_like(problem.x0), xp.array(self.initial is None))

    def update(self, state: SR1State, problem: Problem, move: Move) -> SR1State:
        """Apply the formula. A rejected trial counts too, since it shows where B is wrong."""
        s, y = move.secant_pair(problem, move.trial)
        rise = move.trial.value - move.old.value
        relevant = rise <= _LARGEST_RELEVANT_RISE * xp.abs(dot(s, move.old.grad))
        first = as_matrix(xp.abs(dot(s, y)) / dot(s, s), s)
        updated = sr1_hessian(xp.where(state.needs_reset, first, state.hessian), s, y)
        usable = relevant & (dot(s, y) != 0) & vector.all_finite(updated)
        return state._replace(
            hessian=xp.where(usable, updated, state.hessian),
            needs_reset=(state.needs_reset & ~usable) | move.failed,
        )

    def _matrix(self, state: SR1State, point: Point) -> Array:
        first = as_matrix(1 / initial_scale(point.x, point.grad), point.x)
        return xp.where(state.needs_reset, first, state.hessian)

    def spectrum(self, state: SR1State, problem: Problem, point: Point) -> Spectrum:
        return decompose(self._matrix(state, point), point.grad, state.scale, problem.free(point))

    def curvature(self, state: SR1State, problem: Problem, point: Point, s: Array) -> Array:
        return dot(s, matmul(self._matrix(state, point), s))

    def local_quadratic(self, state: SR1State, problem: Problem, point: Point) -> LocalQuadratic:
        quadratic = dense_quadratic(problem, point)

        def analyse() -> EigenAnalysis:
            hessian = problem.hessian(point.x)
            scale = linalg.equilibrate(hessian, flat_curvature(point))
            restarted = SR1State(hessian, scale, xp.array(False))
            return quadratic.analyse()._replace(restart_data=restarted)

        return quadratic._replace(analyse=analyse)

    def restart(self, state: SR1State, restart_data: Any, when: Array) -> SR1State:
        return vector.select(when, restart_data, state)

    def inverse_hessian(self, state: SR1State) -> Array:
        return linalg.invert(state.hessian)

    def inverse_in_use(self, state: SR1State, problem: Problem, point: Point) -> Array:
        return linalg.invert(self._matrix(state, point))


@pytree_dataclass
class SR1(DenseQuasiNewton):
    """The symmetric rank-one method.

        B⁺ = B + e eᵀ / eᵀs,   e = y − Bs

    Args:
        line_search: Without one, the method uses a trust region. With one, a direction that points
            uphill is reversed.
        initial_hess_inv: The first H = B⁻¹, as for `BFGS`.

    Examples:
        >>> import jaxqn
        >>> result = jaxqn.minimize(lambda x: (x - 3) ** 2, 0.0, method=jaxqn.SR1())
        >>> print(f"{result.x:.3f}")
        3.000

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, algorithm 6.2.
    """

    name = "sr1"
    definite = False

    def formula(self, facts: ProblemFacts) -> Callable[..., Array]:
        return without_sbs(sr1_inverse)

    def parts(self, facts: ProblemFacts) -> Parts:
        if self.line_search is not None:
            return super().parts(facts)
        return SR1Hessian(self.initial_matrix(facts.variables)), TrustRegionRule()
