"""The BFGS method, and the state and iteration that all dense quasi-Newton methods share.

A quasi-Newton method keeps a matrix H that approximates the inverse Hessian, and searches along
d = −Hg. After a step s = x⁺ − x, over which the gradient changes by y = g⁺ − g, it corrects H to
satisfy the secant equation

    H⁺y = s.

Many symmetric matrices do so. BFGS takes the one that is nearest to H in a weighted norm. That one
is positive definite if H is and if sᵀy > 0, which a Wolfe line search guarantees.

The other dense methods differ only in their formula, and each has a file of its own.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqn.curvature.local_quadratic import LocalQuadratic
from jaxqn.curvature.model import (
    CurvatureModel,
    Move,
    capped_scale,
    has_positive_curvature,
    known_or_initial_scale,
)
from jaxqn.curvature.principal_axes import dense_quadratic
from jaxqn.curvature.secant import broyden_class_update, least_change_update
from jaxqn.curvature.units import evident_units
from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.checks import is_traced, require, warn
from jaxqn.numerics.linalg import matmul
from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.numerics.vector import dot
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Point, Problem
from jaxqn.runtime.method import Method, Parts, ProblemFacts
from jaxqn.steps.line import line_search_rule
from jaxqn.steps.searches import CAUTIOUS_WOLFE, LineSearch, Wolfe


def bfgs_inverse(inverse: Array, s: Array, y: Array) -> Array:
    """Update the inverse Hessian estimate H by the BFGS formula.

        H⁺ = (I − ρ s yᵀ) H (I − ρ y sᵀ) + ρ s sᵀ,   ρ = 1 / sᵀy

    Multiplied out, this adds two outer products to H, and so takes O(n²) operations:

        H⁺ = H + ρ (e sᵀ + s eᵀ) − ρ² (eᵀy) s sᵀ,   e = s − Hy

    Args:
        inverse: The symmetric matrix H.
        s: The step.
        y: The change in the gradient over that step.

    Returns:
        The matrix H⁺, for which H⁺y = s.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> s, y = jnp.array([1.0, 0.0]), jnp.array([2.0, 1.0])
        >>> print(jaxqn.updates.bfgs_inverse(jnp.eye(2), s, y) @ y)
        [1. 0.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 6.1.
    """
    secant_error = s - matmul(inverse, y)
    # The second formula above is the least change to H in the norm that is weighted by c = s.
    return least_change_update(inverse, secant_error, s, y)


def bfgs_hessian(hessian: Array, s: Array, y: Array) -> Array:
    """Update the Hessian estimate B = H⁻¹ by the BFGS formula.

        B⁺ = B − Bs sᵀB / sᵀBs + y yᵀ / sᵀy

    Args:
        hessian: The symmetric matrix B.
        s: The step.
        y: The change in the gradient over that step.

    Returns:
        The matrix B⁺, for which B⁺s = y.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> s, y = jnp.array([1.0, 0.0]), jnp.array([4.0, 1.0])
        >>> print(jaxqn.updates.bfgs_hessian(jnp.eye(2), s, y) @ s)
        [4. 1.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 6.1.
    """
    # This is the DFP formula for H, with s and y exchanged; see `dfp.py`.
    return broyden_class_update(hessian, y, s, matmul(hessian, s), 0.0)


class QuasiNewtonState(NamedTuple):
    """What a dense quasi-Newton method carries from one iteration to the next."""

    inverse: Array  # This is H.
    needs_reset: Array  # H is not usable, so the next step is along −γg and H then starts again.
    gamma: Array  # This is sᵀy/yᵀy for the latest step, or 0 before the first.
    enlargements_left: Array  # This counts the updates that may still enlarge the first matrix.


# On the CUTEst set, 10 cuts BFGS's evaluations by a fifth, and more adds nothing.
_ENLARGEMENTS = 10


@pytree_dataclass
class InverseHessianModel(CurvatureModel):
    """The iteration: `init` gives the first H, `direction` gives −Hg, and `update` corrects H."""

    formula: Callable[..., Array]  # It maps (H, s, y, sbs=sᵀBs) to H⁺.
    initial: Array | None = None  # Without one, the first step decides the first matrix.
    definite: bool = static(True)  # The formula needs sᵀy > 0.
    guesses_units: bool = static(False)  # The first step scales x by `evident_units`.

    def init(self, problem: Problem) -> QuasiNewtonState:
        inverse = as_matrix(1.0 if self.initial is None else self.initial, problem.x0)
        return QuasiNewtonState(
            inverse, xp.array(self.initial is None), xp.zeros((), inverse.dtype), xp.int32(0)
        )

    def direction(self, state: QuasiNewtonState, problem: Problem, point: Point) -> Array:
        """Return −Hg on the variables that no bound holds."""
        units = self._units(state, problem, point)
        x, grad = point.x / units, units * problem.free_gradient(point)
        product = matmul(state.inverse, grad)
        # SR1 and Greenstadt's update can make H indefinite, and −Hg may then point uphill.
        product = xp.where(dot(product, grad) < 0, -product, product)
        gamma = known_or_initial_scale(state.gamma, x, grad)
        product = xp.where(state.needs_reset, gamma * grad, product)
        return restrict(-(units * product), problem.free(point))

    def update(self, state: QuasiNewtonState, problem: Problem, move: Move) -> QuasiNewtonState:
        """Apply the formula to the latest step, unless that step has no usable curvature."""
        s, y = move.secant_pair(problem, move.new)
        sbs = move.length * xp.abs(dot(s, move.old.grad))  # Since s = −αHg, Bs = −αg.
        units, sy = self._units(state, problem, move.old), dot(s, y)
        first_scale = dot(s / units, s / units) / sy
        usable = self._is_usable(state, sy) & xp.isfinite(first_scale)
        inverse, sbs = _scale_early_matrix(state, usable, sbs, sy, first_scale, units)

        inverse = loops.update_if(
            usable, lambda old: self.formula(old, s, y, sbs=sbs), inverse, cheap=True
        )

        gamma = xp.where(usable, linalg.positive_or(sy / dot(y, y), state.gamma), state.gamma)
        left = xp.maximum(state.enlargements_left - usable, 0)
        return QuasiNewtonState(
            inverse=inverse,
            needs_reset=(state.needs_reset & ~usable) | move.failed,
            gamma=gamma,
            enlargements_left=xp.where(state.needs_reset, _ENLARGEMENTS, left),
        )

    def _is_usable(self, state: QuasiNewtonState, sy: Array) -> Array:
        if self.definite:
            return has_positive_curvature(sy)
        return has_positive_curvature(sy) | (~state.needs_reset & (sy < 0))

    def _units(self, state: QuasiNewtonState, problem: Problem, point: Point) -> Any:
        """Return the unit of each variable for the very first step, and 1 from then on."""
        if not self.guesses_units:
            return 1.0
        return loops.replace_if(
            state.needs_reset & (state.gamma == 0),
            lambda: evident_units(point.x, problem.free_gradient(point)),
            xp.ones_like(point.x),
            cheap=True,
        )

    def limit_first_step(self, state: QuasiNewtonState, point: Point, when: Array) -> Any:
        return state._replace(gamma=capped_scale(state.gamma, point, when))

    def local_quadratic(self, state: Any, problem: Problem, point: Point) -> LocalQuadratic:
        return dense_quadratic(problem, point)

    def restart(self, state: QuasiNewtonState, restart_data: Any, when: Array) -> Any:
        when &= vector.all_finite(restart_data)
        restarted = state._replace(inverse=restart_data, needs_reset=xp.array(False))
        return vector.select(when, restarted, state)

    def inverse_hessian(self, state: QuasiNewtonState) -> Array:
        return state.inverse

    def inverse_in_use(self, state: QuasiNewtonState, problem: Problem, point: Point) -> Array:
        units, grad = self._units(state, problem, point), problem.free_gradient(point)
        gamma = known_or_initial_scale(state.gamma, point.x / units, units * grad)
        return linalg.scaled_or_diagonal(state.inverse, 1, state.needs_reset, gamma * units**2)


def _scale_early_matrix(
    state: QuasiNewtonState, usable: Array, sbs: Array, sy: Array, first_scale: Array, units: Any
) -> tuple[Array, Array]:
    """Return the matrix to which the formula should be applied, and sᵀBs for that matrix.

    A matrix that is too small takes many updates to grow, and one that is too large only a few to
    shrink. So the first matrix is the generous (sᵀs/sᵀy)·I, and is enlarged if the next few steps
    show it to be too small. A matrix that the user gave is left as it is.
    """
    growth = xp.where(state.enlargements_left > 0, linalg.positive_or(sbs / sy, 1), 1)
    growth = xp.maximum(growth, 1)
    inverse = loops.update_if(
        usable & (state.needs_reset | (growth > 1)),
        lambda old: linalg.scaled_or_diagonal(
            old, growth, state.needs_reset, first_scale * units**2
        ),
        state.inverse,
        cheap=True,
    )
    return inverse, xp.where(state.needs_reset, sy, sbs / growth)


def as_matrix(given: Any, x: Array) -> Array:
    """Return a copy of a matrix, or a scalar times the identity. An update may overwrite it."""
    given = xp.array(given, x.dtype)
    return given * xp.eye(len(x), dtype=x.dtype) if given.ndim == 0 else given


def _ignore_sbs(
    formula: Callable[..., Array], inverse: Array, s: Array, y: Array, sbs: Array
) -> Array:
    return formula(inverse, s, y)


def without_sbs(formula: Callable[..., Array], **options: Any) -> Partial:
    """Prepare a formula that takes only (H, s, y) for `InverseHessianModel`."""
    return Partial(_ignore_sbs, Partial(formula, **options))


@dataclasses.dataclass(frozen=True, kw_only=True)
class DenseQuasiNewton(Method):
    """The options that all dense quasi-Newton methods share. A subclass gives the `formula`."""

    line_search: LineSearch | None = None
    initial_hess_inv: Any = None
    default_search: ClassVar[LineSearch] = Wolfe()
    definite: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if isinstance(self.initial_hess_inv, list):
            object.__setattr__(self, "initial_hess_inv", np.asarray(self.initial_hess_inv))
        require(lambda h: h > 0, "initial_hess_inv must be positive", self.initial_hess_inv)

    def formula(self, facts: ProblemFacts) -> Callable[..., Array]:
        """Return the map from (H, s, y, sbs=sᵀBs) to H⁺, as a `jax.tree_util.Partial`."""
        raise NotImplementedError

    def initial_matrix(self, n: int) -> Any:
        if (given := self.initial_hess_inv) is None:
            return None
        matrix = jnp.asarray(given) if is_traced(given) else np.asarray(given)
        if matrix.shape not in ((), (n, n)):
            raise ValueError(
                f"initial_hess_inv must be a scalar or of shape {(n, n)}; got shape {matrix.shape}."
            )
        return matrix

    def parts(self, facts: ProblemFacts) -> Parts:
        initial = self.initial_matrix(facts.variables)
        if self.definite and not is_traced(initial) and np.ndim(initial) == 2:
            _warn_unless_definite(initial)
        model = InverseHessianModel(self.formula(facts), initial, self.definite, facts.is_default)
        search = CAUTIOUS_WOLFE if facts.is_default else self.default_search
        return model, line_search_rule(self.line_search, search)


def _warn_unless_definite(matrix: np.ndarray) -> None:
    if not (np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix + matrix.T)[0] > 0):
        warn(
            "initial_hess_inv (SciPy's hess_inv0) is not positive definite, so the first steps may "
            "be poor. Pass a definite matrix, or leave it out."
        )


@pytree_dataclass
class BFGS(DenseQuasiNewton):
    """The method of Broyden, Fletcher, Goldfarb and Shanno.

        x⁺ = x − αHg,   H⁺ = (I − ρ s yᵀ) H (I − ρ y sᵀ) + ρ s sᵀ,   ρ = 1 / sᵀy

    Args:
        line_search: It chooses α. The default is `Wolfe()`.
        initial_hess_inv: The first H, as a matrix or as a multiple of the identity. It is used as
            given. Without it, the first H is scaled to the curvature along the first step.

    Examples:
        >>> import jaxqn
        >>> method = jaxqn.BFGS(initial_hess_inv=1.0)
        >>> print(f"{jaxqn.minimize(lambda x: (x - 3) ** 2, 0.0, method=method).x:.3f}")
        3.000

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, algorithm 6.1.
    """

    name = "bfgs"

    def formula(self, facts: ProblemFacts) -> Callable[..., Array]:
        return without_sbs(bfgs_inverse)
