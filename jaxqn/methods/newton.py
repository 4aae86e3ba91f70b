"""Newton's method.

The step d minimises the quadratic model f + gᵀd + ½ dᵀBd, where B is the Hessian:

    B d = −g.

Near a minimum with a positive definite Hessian the convergence is quadratic. Further away B may be
indefinite, and d may then point uphill. So the method adds the least multiple τ of a diagonal that
lets the Cholesky factorisation succeed, and then searches along d.

For equations F(x) = 0 the step solves Jd = −F; see `loop/stages/newton.py`.
"""

from typing import Any

from jax import Array

from jaxqn.curvature.hessian import ExactHessian, NewtonState
from jaxqn.curvature.model import CurvatureModel
from jaxqn.curvature.spectrum import flat_curvature
from jaxqn.loop.stages.stage import Stage
from jaxqn.methods.choice import (
    jacobian_model,
    newton_stage_for,
    sparse_hessian_model,
    square_system_model,
)
from jaxqn.methods.lm_newton import DampingRule
from jaxqn.numerics import linalg
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import keyword, pytree_dataclass, static
from jaxqn.problems.box import restrict_matrix
from jaxqn.problems.problem import Point, Problem
from jaxqn.runtime.method import Method, Parts, ProblemFacts
from jaxqn.steps.line import line_search_rule
from jaxqn.steps.searches import LineSearch, Wolfe
from jaxqn.task.task import Kind

# The first nonzero shift, in ulps of a unit diagonal. A smaller one would be lost in rounding.
_ULPS_OF_THE_FIRST_SHIFT = 16


def modified_newton_step(hessian: Array, grad: Array, fallback: Array) -> Array:
    """Solve (B + τD²) d = −g, where τ is 0 if B is positive definite and else large enough.

    D² is the size of B's diagonal, with `fallback` for any zero, so τ does not depend on units.
    """
    scale = linalg.equilibrate(hessian, fallback)
    scaled, no_shift = hessian / scale / scale[:, None], xp.zeros((), grad.dtype)
    first_shift = _ULPS_OF_THE_FIRST_SHIFT * float(xp.finfo(grad.dtype).eps)
    step, _ = linalg.solve_shifted(scaled, grad / scale, no_shift, first_shift)
    return -step / scale


@pytree_dataclass
class NewtonModel(ExactHessian):
    """Its state is the Hessian at the iterate, which `ExactHessian.update` evaluates."""

    modify: bool = static(True)

    def direction(self, state: NewtonState, problem: Problem, point: Point) -> Array:
        hessian = restrict_matrix(state.hessian, problem.free(point))
        grad = problem.free_gradient(point)
        if self.modify:
            return modified_newton_step(hessian, grad, flat_curvature(point))
        return -xp.linalg.solve(hessian, grad)


@pytree_dataclass
class Newton(Method):
    """Newton's method, for minima, least squares and roots.

        x⁺ = x + αd,   (B + τD²) d = −g

    `Newton(line_search=FixedStep(), modify=False)` is the pure iteration, with α = 1 and τ = 0.

    Args:
        line_search: It chooses α. The default is `Wolfe()`. For a root the default is to halve
            the step a few times, and then to damp it.
        modify: Whether to shift a Hessian that is not positive definite.
        sparsity: The Hessian's pattern, which a large problem otherwise finds for itself.

    Examples:
        >>> import jaxqn
        >>> result = jaxqn.minimize(lambda x: (x - 3) ** 2, 0.0, method=jaxqn.Newton())
        >>> print(f"{result.x:.3f}")
        3.000

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, sections 3.3, 3.4 and 11.1.
    """

    line_search: LineSearch | None = None
    modify: bool = True
    sparsity: Any = keyword(None)
    name = "newton"
    kinds = tuple(Kind)

    def parts(self, facts: ProblemFacts) -> Parts:
        rule = line_search_rule(self.line_search, Wolfe())
        if facts.kind is Kind.ROOT:
            if self._damps:
                return square_system_model(facts), DampingRule()
            return jacobian_model(facts), rule
        sparse = sparse_hessian_model(facts, self.sparsity) if self.modify else None
        return sparse or NewtonModel(modify=self.modify), rule

    @property
    def _damps(self) -> bool:
        return self.line_search is None and self.modify

    def first_stages(self, facts: ProblemFacts, model: CurvatureModel) -> tuple[Stage, ...]:
        return (newton_stage_for(model),) if self._damps else ()
