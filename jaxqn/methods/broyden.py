"""Broyden's class of updates for minimisation, and Broyden's method for equations.

The class blends the BFGS and DFP updates, and its iteration is that of `bfgs.py`. The method for
equations corrects an estimate of the Jacobian by rank one. In one unknown it is the secant method.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxqn.curvature.fit_analysis import quadratic_of_equations
from jaxqn.curvature.jacobian_qr import newton_for_equations
from jaxqn.curvature.local_quadratic import LocalQuadratic
from jaxqn.curvature.model import CurvatureModel, Move
from jaxqn.curvature.secant import broyden_class_update
from jaxqn.methods.bfgs import DenseQuasiNewton
from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.checks import require
from jaxqn.numerics.linalg import matmul
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.numerics.vector import dot
from jaxqn.problems.problem import Point, Problem
from jaxqn.problems.residuals import LeastSquares
from jaxqn.runtime.method import Method, Parts, ProblemFacts
from jaxqn.steps.line import line_search_rule
from jaxqn.steps.searches import Backtracking, LineSearch
from jaxqn.task.task import Kind


def broyden_hessian(hessian: Array, s: Array, y: Array, phi: ArrayLike) -> Array:
    """Update the Hessian estimate B by a member of the Broyden class.

        B⁺ = (1 − φ) B_BFGS + φ B_DFP

    Args:
        hessian: The symmetric matrix B.
        s: The step.
        y: The change in the gradient over that step.
        phi: The weight φ of the DFP update.

    Returns:
        The matrix B⁺, for which B⁺s = y.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> s, y = jnp.array([1.0, 2.0]), jnp.array([4.0, 1.0])
        >>> print((jaxqn.updates.broyden_hessian(jnp.eye(2), s, y, 0.5) @ s).round(4))
        [4. 1.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 6.3.
    """
    return broyden_class_update(hessian, y, s, matmul(hessian, s), phi)


def curvature_ratios(
    inverse: Array, s: Array, y: Array, hy: Array, sbs: Array | None
) -> tuple[Array, Array, Array]:
    """Return h = yᵀHy/sᵀy, b = sᵀBs/sᵀy and a = bh − 1, which is never negative."""
    sbs = dot(s, xp.linalg.solve(inverse, s)) if sbs is None else sbs
    h, b = dot(y, hy) / dot(s, y), sbs / dot(s, y)
    return h, b, xp.maximum(b * h - 1, 0)


def inverse_weight(phi: ArrayLike, a: Array) -> Array:
    """Convert the weight φ in the update of B to the weight in the same update of H."""
    return (1 - phi) / (1 + a * phi)


def broyden_inverse(
    inverse: Array, s: Array, y: Array, phi: ArrayLike, *, sbs: Array | None = None
) -> Array:
    """Update the inverse Hessian estimate H to the inverse of `broyden_hessian`'s result.

        H⁺ = (1 − w) H_DFP + w H_BFGS,   w = (1 − φ) / (1 + aφ),   a = (sᵀBs)(yᵀHy)/(sᵀy)² − 1

    Args:
        inverse: The symmetric matrix H.
        s: The step.
        y: The change in the gradient over that step.
        phi: The weight φ of the DFP update of B.
        sbs: The number sᵀBs. After a step s = −αHg it is −αsᵀg. Leaving it out costs a solve.

    Returns:
        The matrix H⁺, for which H⁺y = s.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> s, y = jnp.array([1.0, 2.0]), jnp.array([4.0, 1.0])
        >>> print((jaxqn.updates.broyden_inverse(jnp.eye(2), s, y, 0.5) @ y).round(4))
        [1. 2.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 6.3.
    """
    hy = matmul(inverse, y)
    _, _, a = curvature_ratios(inverse, s, y, hy, sbs)
    return broyden_class_update(inverse, s, y, hy, inverse_weight(phi, a))


def broyden_jacobian(jacobian: Array, s: Array, y: Array) -> Array:
    """Make the least change to a Jacobian estimate J for which J⁺s = y.

        J⁺ = J + (y − Js) sᵀ / sᵀs

    Args:
        jacobian: The matrix J.
        s: The step.
        y: The change in the equations' values over that step.

    Returns:
        The matrix J⁺.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> s, y = jnp.array([1.0, 2.0]), jnp.array([4.0, 1.0])
        >>> print((jaxqn.updates.broyden_jacobian(jnp.eye(2), s, y) @ s).round(4))
        [4. 1.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 11.1.
    """
    return jacobian + xp.outer(y - matmul(jacobian, s), s / dot(s, s))


class BroydenState(NamedTuple):
    jacobian: Array
    needs_reset: Array  # The next update evaluates the true Jacobian.


@pytree_dataclass
class BroydenJacobian(CurvatureModel):
    """Starts from the true Jacobian, and evaluates it again whenever a line search fails."""

    def init(self, problem: Problem) -> BroydenState:
        point = problem.unevaluated_point(problem.x0, problem.x0[0])
        return BroydenState(xp.outer(xp.asarray(point.residuals), point.grad), xp.array(True))

    def direction(self, state: BroydenState, problem: Problem, point: Point) -> Array:
        return newton_for_equations(state.jacobian.T, problem, point)

    def update(self, state: BroydenState, problem: Problem, move: Move) -> BroydenState:
        assert isinstance(problem, LeastSquares)
        s, y = move.new.x - move.old.x, vector.subtract(move.new.residuals, move.old.residuals)
        updated = broyden_jacobian(state.jacobian, s, y)
        jacobian = xp.where(vector.all_finite(updated), updated, state.jacobian)
        jacobian = loops.replace_if(
            state.needs_reset | move.failed,
            lambda: problem.jacobian_columns(move.new.x).T,
            jacobian,
        )
        return BroydenState(jacobian, xp.array(False))

    def local_quadratic(self, state: Any, problem: Problem, point: Point) -> LocalQuadratic:
        assert isinstance(problem, LeastSquares)
        return quadratic_of_equations(problem.jacobian_columns(point.x), problem, point)

    def restart(self, state: BroydenState, restart_data: Any, when: Array) -> BroydenState:
        return state._replace(needs_reset=when)


@pytree_dataclass
class Broyden(DenseQuasiNewton):
    """The Broyden class in `minimize`, and Broyden's update of the Jacobian in `root`.

        B⁺ = (1 − φ) B_BFGS + φ B_DFP,   or   J⁺ = J + (y − Js) sᵀ / sᵀs

    Args:
        phi: The weight φ, from 0 for BFGS to 1 for DFP. It has no effect on a root.
        line_search: The default is `Wolfe()` for a minimum, and `Backtracking()` for a root.
        initial_hess_inv: The first H of a minimisation, as for `BFGS`.

    Examples:
        >>> import jaxqn
        >>> result = jaxqn.minimize(lambda x: (x - 3) ** 2, 0.0, method=jaxqn.Broyden(phi=0.3))
        >>> print(f"{result.x:.3f}")
        3.000

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, sections 6.3 and 11.1.
    """

    phi: float = 0.5
    name = "broyden"
    kinds = (Kind.MINIMIZE, Kind.ROOT)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(np.isfinite, "phi must be finite", self.phi)

    def formula(self, facts: ProblemFacts) -> Callable[..., Array]:
        return Partial(broyden_inverse, phi=self.phi)

    def parts(self, facts: ProblemFacts) -> Parts:
        if facts.kind is Kind.MINIMIZE:
            return super().parts(facts)
        if self.initial_hess_inv is not None:
            raise ValueError("Broyden's method for roots has no Hessian; drop initial_hess_inv.")
        return BroydenJacobian(), line_search_rule(self.line_search, Backtracking())


@pytree_dataclass
class Secant(Method):
    """The secant method for one equation in one unknown. Its first step is Newton's.

        x⁺ = x − α F(x) (x − x⁻) / (F(x) − F(x⁻))

    Args:
        line_search: It chooses α. The default is `Backtracking()`.

    Examples:
        >>> import jaxqn
        >>> print(f"{jaxqn.root(lambda x: x**2 - 2, 1.0, method=jaxqn.Secant()).x:.4f}")
        1.4142

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 11.1.
    """

    line_search: LineSearch | None = None
    name = "secant"
    kinds = (Kind.ROOT,)

    def parts(self, facts: ProblemFacts) -> Parts:
        if facts.variables != 1 or facts.residuals != 1:
            raise ValueError(
                "The secant method needs one real equation in one unknown; use method='broyden'."
            )
        return BroydenJacobian(), line_search_rule(self.line_search, Backtracking())
