"""Newton's method with Levenberg-Marquardt damping.

There is no line search. A damping parameter μ sets both the length and the direction of the step:

    (B + μD²) d = −g.

A small μ gives Newton's step, and a large one a short step of scaled steepest descent. After each
trial, the gain ratio compares the decrease in f with the decrease that the model predicted:

    ρ = (f(x) − f(x + d)) / (−gᵀd − ½ dᵀBd).

If the trial lowers f it is accepted, and μ is multiplied by max(0.1, 1 − (2ρ − 1)³). Otherwise it
is rejected, and μ is multiplied by 2, 4, 8, ... for each rejection in a row. `steps/ratio.py`
computes ρ, since trust regions use it too.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.hessian import ExactHessian, NewtonState
from jaxqn.methods.choice import sparse_hessian_model
from jaxqn.numerics import linalg
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.checks import require
from jaxqn.numerics.pytrees import keyword, pytree_dataclass
from jaxqn.problems.box import restrict_matrix
from jaxqn.problems.problem import Point, Problem
from jaxqn.runtime.method import Method, Parts, ProblemFacts
from jaxqn.steps.ratio import RatioRule
from jaxqn.steps.rule import LineSearchState, Plan

# One step divides μ by at most ten. Nielsen divides by at most three, which takes more iterations.
_FASTEST_DECREASE = 0.1
# Below the square of this many ulps, μ would be lost in the rounding of a factorisation.
_ULPS_OF_THE_LEAST_DAMPING = 64


@pytree_dataclass
class DampedHessian(ExactHessian):
    def damped_step(
        self, state: NewtonState, problem: Problem, point: Point, damping: Array
    ) -> tuple[Array, Array]:
        """Solve (B + μD²) d = −g, raising μ until the matrix is definite. Return d and that μ."""
        scale = state.scale
        scaled = restrict_matrix(state.hessian, problem.free(point)) / scale / scale[:, None]
        grad = problem.free_gradient(point) / scale
        step, damping = linalg.solve_shifted(scaled, grad, damping, problem.eps)
        return -step / scale, damping


class DampingState(NamedTuple):
    """The field names are part of the stored format. The last two serve geodesic acceleration."""

    damping: Array  # This is μ.
    growth: Array  # The next rejection multiplies μ by this factor.
    straight_below: Array  # A step that predicts a smaller decrease needs no acceleration.
    measured: Array  # This is the value that the planned step suggests for `straight_below`.


@pytree_dataclass
class DampingRule(RatioRule):
    """Plans the damped step of any curvature model, and adapts μ to the gain ratio."""

    initial: float = 1e-3

    def init(self, dtype: Any) -> DampingState:
        return DampingState(*(xp.asarray(value, dtype) for value in (self.initial, 2, 0, 0)))

    def plan(
        self, control: DampingState, model: Any, memory: Any, problem: Problem, point: Point
    ) -> Plan:
        step, damping = model.damped_step(memory, problem, point, control.damping)
        control = control._replace(damping=damping)
        return self.plan_step(step, control, model, memory, problem, point)

    def adapt(
        self, plan: Plan, search: LineSearchState, noise: Array
    ) -> tuple[DampingState, Array]:
        damping, growth, _, measured = plan.control
        ratio, limits = self.ratio(plan, search), xp.finfo(damping.dtype)
        # Nielsen's rule is smooth in the ratio, so μ settles and does not oscillate.
        after_success = damping * xp.maximum(_FASTEST_DECREASE, 1 - (2 * ratio - 1) ** 3)
        after_success = xp.maximum(after_success, (_ULPS_OF_THE_LEAST_DAMPING * limits.eps) ** 2)
        control = DampingState(
            damping=xp.where(search.accepted, after_success, damping * growth),
            growth=xp.where(search.accepted, 2, 2 * growth),
            straight_below=xp.where(xp.abs(ratio - 1) < 0.5, measured, 0),
            measured=measured,
        )
        return control, self.is_spent(plan, search, noise) | ~(control.damping < limits.max**0.5)


@pytree_dataclass
class LMNewton(Method):
    """Newton's method with Levenberg-Marquardt damping.

        x⁺ = x + d,   (B + μD²) d = −g

    D² holds the largest curvature that each variable has had, so μ does not depend on units.

    Args:
        initial_damping: The first μ.
        sparsity: The Hessian's pattern, which a large problem otherwise finds for itself.

    Examples:
        >>> import jaxqn
        >>> result = jaxqn.minimize(lambda x: (x - 3) ** 2, 0.0, method=jaxqn.LMNewton())
        >>> print(f"{result.x:.3f}")
        3.000

    References:
        Nielsen, Damping parameter in Marquardt's method, Technical University of Denmark, 1999.
    """

    initial_damping: float = 1e-3
    sparsity: Any = keyword(None)
    name = "lm-newton"

    def __post_init__(self) -> None:
        require(lambda mu: mu > 0, "initial_damping must be positive", self.initial_damping)

    def parts(self, facts: ProblemFacts) -> Parts:
        model = sparse_hessian_model(facts, self.sparsity) or DampedHessian()
        return model, DampingRule(self.initial_damping)
