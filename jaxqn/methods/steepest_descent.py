"""Steepest descent, against which the other methods can be compared.

The direction is −g, and the method has no state. On a quadratic whose Hessian has the condition
number κ, even an exact line search may shrink f − f* by only ((κ − 1)/(κ + 1))² at each step.
"""

import functools
from typing import Any

import jax

from jaxqn.curvature.local_quadratic import LocalQuadratic
from jaxqn.curvature.matrix_free import quadratic_by_products
from jaxqn.curvature.model import CurvatureModel, Move
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point, Problem
from jaxqn.runtime.method import Method, Parts, ProblemFacts
from jaxqn.steps.line import line_search_rule
from jaxqn.steps.searches import LineSearch, Wolfe
from jaxqn.task.task import Kind


@pytree_dataclass
class IdentityModel(CurvatureModel):
    """Takes the Hessian to be the identity, and learns nothing from a step."""

    description = "none"
    dense = False

    def init(self, problem: Problem) -> tuple[()]:
        return ()

    def direction(self, state: Any, problem: Problem, point: Point) -> Vector:
        return jax.tree.map(xp.negative, problem.free_gradient(point))

    def update(self, state: Any, problem: Problem, move: Move) -> Any:
        return state

    def local_quadratic(self, state: Any, problem: Problem, point: Point) -> LocalQuadratic:
        product = functools.partial(problem.hessian_product, point.x)
        return quadratic_by_products(product, problem, point, None, product)


@pytree_dataclass
class SteepestDescent(Method):
    """Steepest descent. It is slow, and is meant for comparison and for teaching.

        x⁺ = x − αg

    Args:
        line_search: It chooses α. The default is `Wolfe()`, and `FixedStep(α)` gives gradient
            descent with a constant step.

    Examples:
        >>> import jaxqn
        >>> method = jaxqn.SteepestDescent(jaxqn.FixedStep(0.25))
        >>> print(jaxqn.minimize(lambda x: x**2, 8.0, method=method, tol=0, maxiter=3).x)
        1.0

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 3.3.
    """

    line_search: LineSearch | None = None
    name = "steepest-descent"

    def is_dense(self, kind: Kind) -> bool:
        return False

    def parts(self, facts: ProblemFacts) -> Parts:
        return IdentityModel(), line_search_rule(self.line_search, Wolfe())
