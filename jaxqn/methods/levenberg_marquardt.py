"""The Gauss-Newton and Levenberg-Marquardt methods, for a sum of squares f = ½‖r(x)‖².

The gradient is Jᵀr. The Hessian is JᵀJ plus terms that vanish with the residuals, and both methods
leave those terms out. Gauss-Newton searches along the d that minimises ‖r + Jd‖. The method of
Levenberg and Marquardt damps that step instead, by the rule of `lm_newton.py`:

    (JᵀJ + μD²) d = −Jᵀr.

Geodesic acceleration then adds a correction of second order, with which the step follows a curved
valley. If r″ is the second derivative of the residuals along d, the step becomes d + a/2, where

    (JᵀJ + μD²) a = −Jᵀr″.

`curvature/jacobian_qr.py` solves both systems from a QR factorisation of J. For a network,
and for few residuals, `curvature/normal_equations.py` solves them from the smaller normal matrix.
"""

from typing import Any

from jax import Array

from jaxqn.curvature.matrix_free import GaussNewtonProducts
from jaxqn.curvature.normal_equations import NormalEquations
from jaxqn.methods.choice import damped_fit_model, jacobian_model
from jaxqn.methods.lm_newton import DampingRule, DampingState
from jaxqn.numerics import linalg, loops
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.checks import require
from jaxqn.numerics.pytrees import keyword, pytree_dataclass, static
from jaxqn.problems.problem import Point, Problem
from jaxqn.runtime.method import Method, Parts, ProblemFacts
from jaxqn.steps.line import line_search_rule
from jaxqn.steps.rule import LineSearchState, Plan
from jaxqn.steps.searches import LineSearch, Wolfe
from jaxqn.task.task import Kind

# These are sizes of the correction a/2 relative to the step. The first is Transtrum and Sethna's
# limit. Below the second, the correction does not repay the derivative that it costs.
_LARGEST_CORRECTION = 0.375
_NEGLIGIBLE_CORRECTION = 0.02
# On networks that solve the Navier-Stokes and Poisson equations, dividing μ by five after a success
# and doubling it after a rejection gave a loss up to 80 times lower in 20 steps than Nielsen's
# rule. The factor for a rejection grows slowly, so that a long run of them still ends soon.
_EAGER_DECREASE, _EAGER_GROWTH = 5, 1.1
# With the damped step and up to eight corrections, the Navier-Stokes network has an error 30 times
# lower after 30 steps than with geodesic acceleration alone.
_PASSES = 9


@pytree_dataclass
class GeodesicDampingRule(DampingRule):
    """Adds geodesic acceleration to the damped step."""

    def plan(
        self, control: DampingState, model: Any, memory: Any, problem: Problem, point: Point
    ) -> Plan:
        step, accelerate = model.step_with_acceleration(memory, problem, point, control.damping)
        plan = self.plan_step(step, control, model, memory, problem, point)

        def corrected() -> Plan:
            correction, relative = accelerate()
            # The relative correction shrinks with the step, and the prediction with its square.
            threshold = xp.abs(plan.predicted) * (_NEGLIGIBLE_CORRECTION / relative) ** 2
            # A large correction shows that the step is too long for the model. A negative
            # prediction has it rejected without an evaluation.
            is_too_long = (relative > _LARGEST_CORRECTION) & (
                plan.predicted > problem.noise(point.value)
            )
            return plan._replace(
                direction=step + xp.where(relative <= _LARGEST_CORRECTION, correction, 0),
                predicted=xp.where(is_too_long, -plan.predicted, plan.predicted),
                control=plan.control._replace(measured=linalg.positive_or(threshold, 0)),
            )

        is_needed = plan.predicted >= control.straight_below
        return loops.replace_if(is_needed, corrected, plan, cheap=True)


@pytree_dataclass
class EagerDampingRule(DampingRule):
    """Marquardt's rule for the normal equations, which lowers μ after every success.

    It has many steps rejected, and corrects each step several times. Both pay because they cost
    little beside forming the normal matrix.
    """

    passes: int = static(1)

    def plan(
        self, control: DampingState, model: Any, memory: Any, problem: Problem, point: Point
    ) -> Plan:
        plain, corrected, damping = model.steps(
            memory, problem, point, control.damping, self.passes
        )
        control = control._replace(damping=damping)
        plan = self.plan_step(plain, control, model, memory, problem, point)
        return plan._replace(direction=corrected)

    def adapt(
        self, plan: Plan, search: LineSearchState, noise: Array
    ) -> tuple[DampingState, Array]:
        control, has_given_up = super().adapt(plan, search, noise)
        last = plan.control.damping
        lowered = xp.maximum(last / _EAGER_DECREASE, xp.finfo(last.dtype).eps ** 2)
        damping = xp.where(search.accepted, lowered, control.damping)
        growth = xp.where(search.accepted, 2, _EAGER_GROWTH * plan.control.growth)
        return DampingState(damping, growth, 0 * last, 0 * last), has_given_up


@pytree_dataclass
class LevenbergMarquardt(Method):
    """The Levenberg-Marquardt method, which is the default for least squares.

        x⁺ = x + d,   (JᵀJ + μD²) d = −Jᵀr

    D holds the greatest length that each column of J has had, so μ does not depend on units. For
    a network, D is the identity.

    Args:
        initial_damping: The first μ.
        geodesic: Whether to add a correction of second order, which follows curved valleys.
        matrix_free: Whether to use only products with J. There is then no such correction.

    Examples:
        >>> import jaxqn
        >>> method = jaxqn.LevenbergMarquardt()
        >>> print(f"{jaxqn.least_squares(lambda x: x**3 - 8, 1.0, method=method).x:.3f}")
        2.000

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 10.3.
        Transtrum and Sethna, Improvements to the Levenberg-Marquardt algorithm for nonlinear
        least-squares minimization, arXiv:1201.5885.
    """

    initial_damping: float = 1e-3
    geodesic: bool = keyword(True)
    matrix_free: bool = keyword(False)
    name = "lm"
    kinds = (Kind.LEAST_SQUARES,)

    def __post_init__(self) -> None:
        require(lambda mu: mu > 0, "initial_damping must be positive", self.initial_damping)

    def is_dense(self, kind: Kind) -> bool:
        return not self.matrix_free

    def parts(self, facts: ProblemFacts) -> Parts:
        model = GaussNewtonProducts() if self.matrix_free else damped_fit_model(facts)
        if isinstance(model, NormalEquations):
            return model, EagerDampingRule(self.initial_damping, _PASSES if self.geodesic else 1)
        rule = GeodesicDampingRule if self.geodesic and model.dense else DampingRule
        return model, rule(self.initial_damping)


@pytree_dataclass
class GaussNewton(Method):
    """The Gauss-Newton method.

        x⁺ = x + αd,   JᵀJ d = −Jᵀr

    Args:
        line_search: It chooses α. The default is `Wolfe()`.
        matrix_free: Whether to use only products with J.

    Examples:
        >>> import jaxqn
        >>> method = jaxqn.GaussNewton()
        >>> print(f"{jaxqn.least_squares(lambda x: x**3 - 8, 1.0, method=method).x:.3f}")
        2.000

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 10.3.
    """

    line_search: LineSearch | None = None
    matrix_free: bool = keyword(False)
    name = "gauss-newton"
    kinds = (Kind.LEAST_SQUARES,)

    def is_dense(self, kind: Kind) -> bool:
        return not self.matrix_free

    def parts(self, facts: ProblemFacts) -> Parts:
        model = GaussNewtonProducts() if self.matrix_free else jacobian_model(facts)
        return model, line_search_rule(self.line_search, Wolfe())
