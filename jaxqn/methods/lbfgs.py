"""Limited-memory BFGS.

The method never forms H. It keeps the last m pairs (s, y), and defines H as the result of m BFGS
updates of γI by those pairs. The two-loop recursion computes Hg from the pairs in O(mn) operations.

`two_loop_recursion` is the textbook's form. The solver uses a faster form that gives the same
product. Every vector in the recursion is a combination of g and the 2m stored vectors, so the loops
can run on 2m coefficients if the inner products are kept. An iteration then reads the stored
vectors only twice, and sharded variables need a number of reductions that does not depend on m.

With a preconditioner P, the first matrix is γP, and Py is stored in the place of y.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqn.curvature.local_quadratic import LocalQuadratic
from jaxqn.curvature.matrix_free import quadratic_by_products
from jaxqn.curvature.model import (
    CurvatureModel,
    Move,
    capped_scale,
    has_positive_curvature,
    known_or_initial_scale,
)
from jaxqn.numerics import linalg, loops, rows, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.checks import require
from jaxqn.numerics.pytrees import keyword, pytree_dataclass, static
from jaxqn.numerics.vector import Vector, dot
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Point, Problem
from jaxqn.runtime.method import Method, Parts, ProblemFacts
from jaxqn.steps.line import line_search_rule
from jaxqn.steps.searches import CAUTIOUS_WOLFE, LineSearch, Wolfe
from jaxqn.task.task import Kind

# Symmetric starts often lead small problems to saddle points, so their check searches longer for
# negative curvature. Above this many variables that search would cost too much.
_LARGEST_SEARCHED_IN_FULL = 256


def two_loop_recursion(
    grad: Array, steps: Sequence[Array], changes: Sequence[Array], gamma: Array | float = 1.0
) -> Array:
    """Multiply a vector by the L-BFGS estimate of the inverse Hessian.

    Args:
        grad: The vector g.
        steps: The steps s, with the oldest first.
        changes: The change y in the gradient over each step.
        gamma: The scale γ of the first matrix, γI.

    Returns:
        The product Hg.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> s, y = jnp.array([1.0, 0.0]), jnp.array([2.0, 1.0])
        >>> print(jaxqn.updates.two_loop_recursion(y, [s], [y]))
        [1. 0.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, algorithm 7.4.
    """
    pairs = list(zip(steps, changes, strict=True))
    q, alphas = grad, []
    for s, y in reversed(pairs):
        alphas.append(dot(s, q) / dot(s, y))
        q = q - alphas[-1] * y
    r = gamma * q
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        beta = dot(y, r) / dot(s, y)
        r = r + (alpha - beta) * s
    return r


class LBFGSState(NamedTuple):
    """The field names are part of the stored format."""

    pairs: Vector  # This ring buffer has the m steps s as its first rows, and then the m vectors y.
    sy: Array  # Entry (i, j) is sᵢᵀyⱼ, where pair i is no newer than pair j.
    yy: Array  # Entry (i, j) is yᵢᵀPyⱼ.
    rho: Array  # Entry i is 1/sᵢᵀyᵢ, or 0 for an empty slot.
    gamma: Array  # This is the scale of the first matrix, or 0 before the first step.
    slot: Array  # The next pair goes here.
    grad_products: Array  # These are the inner products of the rows with the latest gradient.


def two_loop_coefficients(state: LBFGSState) -> Array:
    """Run the recursion on coefficients, and return the c for which Hg = γPg + c @ pairs."""
    m = len(state.rho)
    sg, yg = state.grad_products[:m], state.grad_products[m:]
    # The first loop is a triangular solve for the numbers α, from the newest pair to the oldest.
    alpha = linalg.substitute_cyclic(state.sy, state.rho, sg, state.slot - 1, -1)
    yq = state.gamma * (yg - xp.sum(state.yy * alpha, axis=1))
    # The second loop is a triangular solve for α − β, from the oldest pair to the newest.
    sy_diagonal = xp.where(state.rho == 0, 0, 1 / state.rho)
    weights = linalg.substitute_cyclic(
        state.sy.T, state.rho, sy_diagonal * alpha - yq, state.slot, 1
    )
    return xp.concatenate([weights, -state.gamma * alpha])


@pytree_dataclass
class LimitedMemoryModel(CurvatureModel):
    """The iteration: `direction` gives −Hg, and `update` replaces the oldest pair."""

    size: int = static(10)
    preconditioner: Callable[[Vector], Vector] | None = None
    rescale: bool = static(True)
    description = "limited memory"
    dense = False

    def init(self, problem: Problem) -> LBFGSState:
        m, dtype = self.size, vector.dtype(problem.x0)
        return LBFGSState(
            pairs=rows.zeros(2 * m, problem.x0),
            sy=xp.zeros((m, m), dtype),
            yy=xp.zeros((m, m), dtype),
            rho=xp.zeros(m, dtype),
            gamma=xp.zeros((), dtype),
            slot=xp.int32(0),
            grad_products=xp.zeros(2 * m, dtype),
        )

    def direction(self, state: LBFGSState, problem: Problem, point: Point) -> Vector:
        product = self.apply_inverse(state, point.x, problem.free_gradient(point))
        return restrict(jax.tree.map(xp.negative, product), problem.free(point))

    def apply_inverse(self, state: LBFGSState, x: Vector, grad: Vector) -> Vector:
        """Return Hg, for the gradient that `add_pair` was last given."""
        first = self._precondition(grad)
        if self._guesses_scale:
            gamma = known_or_initial_scale(state.gamma, x, grad)
        else:
            gamma = xp.where(state.gamma == 0, 1, state.gamma)
        combination = rows.combine(two_loop_coefficients(state), state.pairs)
        return vector.add_scaled(combination, gamma, first)

    def update(self, state: LBFGSState, problem: Problem, move: Move) -> LBFGSState:
        """Store the latest pair. After a failed line search, discard all the pairs."""
        s, y = move.secant_pair(problem, move.new)
        grad = problem.free_gradient(move.new)
        state = self.add_pair(state, s, y, grad, consecutive=not problem.box.bounded)
        return state._replace(rho=xp.where(move.failed, 0, state.rho))

    def add_pair(
        self, state: LBFGSState, s: Vector, y: Vector, grad: Vector, consecutive: bool
    ) -> LBFGSState:
        """Store a pair if it has positive curvature, and bring the inner products up to date.

        `consecutive` says that y is `grad` minus the gradient of the last call.
        """
        m, slot = len(state.rho), state.slot
        py = self._precondition(y)
        sy, yy = dot(s, y), dot(y, py)
        usable = has_positive_curvature(sy) & has_positive_curvature(yy)
        pairs = loops.update_if(
            usable,
            lambda pairs: rows.write(rows.write(pairs, slot, s), slot + m, py),
            state.pairs,
            cheap=True,
        )
        grad_products = rows.dot(pairs, grad)
        if consecutive:
            # Subtraction saves a pass over the buffer, but loses digits if y is tiny beside g.
            cancels = dot(y, y) < xp.finfo(sy.dtype).eps ** 0.5 * dot(grad, grad)
            y_products = loops.replace_if(
                usable & cancels, lambda: rows.dot(pairs, y), grad_products - state.grad_products
            )
        else:
            y_products = rows.dot(pairs, y)
        here = (xp.arange(m) == slot) & usable
        sy_column = xp.where(here, sy, y_products[:m])
        yy_column = xp.where(here, yy, y_products[m:])
        yy_matrix = xp.where(here, yy_column[:, None], state.yy)
        return LBFGSState(
            pairs=pairs,
            sy=xp.where(here, sy_column[:, None], state.sy),
            yy=xp.where(here[:, None], yy_column, yy_matrix),
            rho=xp.where(here, 1 / sy, state.rho),
            gamma=xp.where(usable, sy / yy if self.rescale else 1, state.gamma),
            slot=xp.where(usable, (slot + 1) % m, slot),
            grad_products=grad_products,
        )

    @property
    def _guesses_scale(self) -> bool:
        return self.preconditioner is None and self.rescale

    def _precondition(self, v: Vector) -> Vector:
        return v if self.preconditioner is None else self.preconditioner(v)

    def limit_first_step(self, state: LBFGSState, point: Point, when: Array) -> LBFGSState:
        if not self._guesses_scale:
            return state
        return state._replace(gamma=capped_scale(state.gamma, point, when))

    def local_quadratic(self, state: Any, problem: Problem, point: Point) -> LocalQuadratic:
        product = functools.partial(problem.hessian_product, point.x)
        is_large = vector.size(point.x) > _LARGEST_SEARCHED_IN_FULL
        return quadratic_by_products(
            product, problem, point, self.preconditioner, product, is_large=is_large
        )


@pytree_dataclass
class LBFGS(Method):
    """Limited-memory BFGS.

        x⁺ = x − αHg,   H = γI after a BFGS update by each stored pair,   γ = sᵀy / yᵀy

    Args:
        memory: The number of pairs (s, y) to keep.
        line_search: It chooses α. The default is `Wolfe()`.
        preconditioner: A function that applies a positive definite estimate of the inverse Hessian
            to a pytree like x. It takes the place of the identity.
        rescale: Whether γ follows the latest pair. If not, γ is 1.

    Examples:
        >>> import jaxqn
        >>> result = jaxqn.minimize(lambda x: (x - 3) ** 2, 0.0, method=jaxqn.LBFGS(memory=5))
        >>> print(f"{result.x:.3f}")
        3.000

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, algorithm 7.5.
    """

    memory: int = 10
    line_search: LineSearch | None = keyword(None)
    preconditioner: Callable[[Any], Any] | None = keyword(None)
    rescale: bool = keyword(True)
    name = "lbfgs"
    kinds = (Kind.MINIMIZE, Kind.LEAST_SQUARES)

    def __post_init__(self) -> None:
        require(lambda m: m >= 1 and m == int(m), "memory must be a positive integer", self.memory)

    def is_dense(self, kind: Kind) -> bool:
        return False

    def parts(self, facts: ProblemFacts) -> Parts:
        preconditioner = facts.operator(self.preconditioner)
        model = LimitedMemoryModel(int(self.memory), preconditioner, self.rescale)
        search = CAUTIOUS_WOLFE if facts.is_default else Wolfe()
        return model, line_search_rule(self.line_search, search)
