"""Newton's method in a trust region.

The step minimises the quadratic model within a radius Δ:

    minimise gᵀd + ½ dᵀBd   subject to   ‖Dd‖ ≤ Δ.

B may be indefinite. The subproblem is solved exactly, in the eigenvectors of B. After each trial,
the ratio ρ of the actual to the predicted decrease sets the next radius: it shrinks to a quarter of
the step if ρ < ¼, and grows to twice the step if ρ > ¾.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.hessian import ExactHessian, NewtonState
from jaxqn.curvature.model import first_step_length
from jaxqn.curvature.spectrum import Spectrum, decompose
from jaxqn.numerics import linalg, loops
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.checks import require
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Point, Problem
from jaxqn.runtime.method import Method, Parts, ProblemFacts
from jaxqn.steps.ratio import RatioRule
from jaxqn.steps.rule import LineSearchState, Plan


def _norm(z: Array) -> Array:
    return xp.sqrt(xp.sum(z**2))


def constrained_minimum(curvatures: Array, slopes: Array, radius: Array) -> Array:
    """Solve the trust-region subproblem for a diagonal Hessian, whose entries are ascending.

        minimise Σ slopesᵢ zᵢ + ½ curvaturesᵢ zᵢ²   subject to   ‖z‖ ≤ radius

    The solution is z = −slopes / (curvatures + λ), for the least λ ≥ 0 that makes every denominator
    non-negative and z short enough. Newton's method on 1/‖z(λ)‖ = 1/radius finds that λ.
    """
    eps = xp.finfo(slopes.dtype).eps
    # If the lowest curvature is negative, z has a pole at λ = −curvatures[0]. The `shift` is λ
    # measured from that pole, so that it keeps its digits even when λ is very close to it.
    gaps = curvatures - xp.minimum(curvatures[0], 0)
    slopes = slopes / radius

    def unit_step(shift: Array) -> Array:
        return xp.where(slopes == 0, 0, -slopes / (gaps + shift))

    def too_long(carry: tuple[Array, Array]) -> Array:
        return (_norm(unit_step(carry[0])) > 1 + 16 * eps) & (carry[1] < 50)

    def newton(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # Since 1/‖z‖ is concave and nearly linear in λ, Newton's method converges to the root from
        # below.
        shift, count = carry
        z = unit_step(shift)
        weighted_squares = xp.sum(xp.where(z == 0, 0, z**2 / (gaps + shift)))
        return shift + (_norm(z) - 1) * xp.sum(z**2) / weighted_squares, count + 1

    lower_bound = xp.maximum(xp.max(xp.abs(slopes) - gaps), 0)
    shift, _ = loops.while_loop(too_long, newton, (lower_bound, xp.int32(0)))
    z = unit_step(shift)
    # In the "hard case" the gradient has no component along the most negative curvature, although
    # the model decreases that way. A move along that eigenvector then takes the step to the
    # boundary.
    is_hard_case = (curvatures[0] < -16 * eps * xp.abs(curvatures[-1])) & (shift == 0)
    remainder = xp.sqrt(xp.maximum(1 - xp.sum(z**2), 0))
    return radius * xp.where(is_hard_case & (xp.arange(len(z)) == 0), remainder, z)


class TrustRegionState(NamedTuple):
    radius: Array  # This is Δ, or 0 if it has yet to be chosen.
    used: Array  # This is the length ‖Dd‖ of the planned step.


@pytree_dataclass
class TrustRegionRule(RatioRule):
    """Plans the step that solves the subproblem, and adapts Δ to the ratio ρ."""

    initial: float = 0.0

    def init(self, dtype: Any) -> TrustRegionState:
        return TrustRegionState(xp.asarray(self.initial, dtype), xp.zeros((), dtype))

    def plan(
        self, control: TrustRegionState, model: Any, memory: Any, problem: Problem, point: Point
    ) -> Plan:
        curvatures, slopes, axes = model.spectrum(memory, problem, point)
        # The first radius is the length of the Cauchy step, which minimises the model along the
        # gradient.
        unit_gradient = slopes / _norm(slopes)
        cauchy = _norm(slopes) / xp.sum(xp.abs(curvatures) * unit_gradient**2)
        fallback = first_step_length(point.x) / xp.max(xp.abs(axes))
        radius = linalg.positive_or(control.radius, linalg.positive_or(cauchy, fallback))
        z = constrained_minimum(curvatures, slopes, radius)
        step = restrict(linalg.matmul(axes, z), problem.free(point))
        return self.plan_step(
            step, TrustRegionState(radius, _norm(z)), model, memory, problem, point
        )

    def adapt(
        self, plan: Plan, search: LineSearchState, noise: Array
    ) -> tuple[TrustRegionState, Array]:
        radius, used = plan.control
        ratio = self.ratio(plan, search)
        radius = xp.where(ratio > 0.75, xp.maximum(radius, 2 * used), radius)
        radius = xp.where(ratio < 0.25, used / 4, radius)
        spent = self.is_spent(plan, search, noise) | ~(radius > 0)
        return TrustRegionState(xp.where(spent, 0, radius), used), spent


@pytree_dataclass
class DiagonalisedHessian(ExactHessian):
    """The exact Hessian, which gives the trust region its eigenvalues and eigenvectors."""

    def spectrum(self, state: NewtonState, problem: Problem, point: Point) -> Spectrum:
        return decompose(state.hessian, point.grad, state.scale, problem.free(point))


@pytree_dataclass
class TrustRegion(Method):
    """Newton's method in a trust region, with the subproblem solved exactly.

        x⁺ = x + d,   d minimises gᵀd + ½ dᵀBd subject to ‖Dd‖ ≤ Δ

    Args:
        initial_radius: The first Δ. With it, D is the identity. Without it, D scales each variable
            by its curvature, and the first Δ is the length of the Cauchy step.

    Examples:
        >>> import jaxqn
        >>> result = jaxqn.minimize(lambda x: (x - 3) ** 2, 0.0, method=jaxqn.TrustRegion())
        >>> print(f"{result.x:.3f}")
        3.000

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, algorithms 4.1 and 4.3.
    """

    initial_radius: float | None = None
    name = "trust-region"

    def __post_init__(self) -> None:
        require(lambda r: r > 0, "initial_radius must be positive", self.initial_radius)

    def parts(self, facts: ProblemFacts) -> Parts:
        if self.initial_radius is None:
            return DiagonalisedHessian(), TrustRegionRule()
        return DiagonalisedHessian(scaled=False), TrustRegionRule(self.initial_radius)
