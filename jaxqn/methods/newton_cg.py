"""Truncated Newton, or Newton-CG.

The method solves Bd = −g only approximately, by conjugate gradients. Those need only products of
the Hessian with vectors, which autodiff gives at the cost of a few gradients. They stop once

    ‖Bd + g‖ ≤ η‖g‖,   η = min(0.1, √(‖g‖ / ‖g₀‖)),

or when they meet negative curvature. Since η tends to zero, the convergence is superlinear.

Sparse and matrix-free fits take their steps in the same way, so the code of that solve is in
`curvature/matrix_free.py`.
"""

from collections.abc import Callable
from typing import Any

from jaxqn.curvature.matrix_free import HessianProducts
from jaxqn.numerics.pytrees import keyword, pytree_dataclass
from jaxqn.runtime.method import Method, Parts, ProblemFacts
from jaxqn.steps.line import line_search_rule
from jaxqn.steps.searches import LineSearch, Wolfe
from jaxqn.task.task import Kind


@pytree_dataclass
class NewtonCG(Method):
    """Truncated Newton, which needs only Hessian-vector products.

        x⁺ = x + αd,   ‖Bd + g‖ ≤ η‖g‖

    Args:
        line_search: It chooses α. The default is `Wolfe()`.
        preconditioner: A function that applies a positive definite estimate of the inverse Hessian
            to a pytree like x.

    Examples:
        >>> import jaxqn
        >>> result = jaxqn.minimize(lambda x: (x - 3) ** 2, 0.0, method=jaxqn.NewtonCG())
        >>> print(f"{result.x:.3f}")
        3.000

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, algorithm 7.1.
    """

    line_search: LineSearch | None = None
    preconditioner: Callable[[Any], Any] | None = keyword(None)
    name = "newton-cg"

    def is_dense(self, kind: Kind) -> bool:
        return False

    def parts(self, facts: ProblemFacts) -> Parts:
        model = HessianProducts(facts.operator(self.preconditioner))
        return model, line_search_rule(self.line_search, Wolfe())
