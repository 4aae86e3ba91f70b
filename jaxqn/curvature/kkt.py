"""The derivatives of a constrained problem, and Newton's system for x and its multipliers.

With H the Hessian of the Lagrangian and J the Jacobian of the constraints, the KKT matrix is

    [ H + top    Jᵀ      ]
    [ J          −bottom ]

where `top` and `bottom` are diagonal. Its step leads towards a minimum, and not some other
stationary point, if H + top + Jᵀ bottom⁻¹ J is positive definite.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxqn.curvature.sparse import by_superlu, products_by_colour
from jaxqn.numerics import elimination, linalg, loops, rows, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.numerics.sparse.kkt import SparseKKT
from jaxqn.numerics.sparse.matrices import Dense, Matrix, Sparse
from jaxqn.problems.lagrangian import AugmentedLagrangian

# With up to this many constraints, the whole system takes under a millisecond to solve.
_MOST_CONSTRAINTS_KEPT = 100


class Derivatives(NamedTuple):
    """The derivatives of the constraints c and of the Lagrangian f − λᵀc at one point."""

    grad: Array  # This is the gradient of the Lagrangian.
    jacobian: Matrix  # This is the Jacobian of the constraints.
    hessian: Matrix  # This is the Hessian of the Lagrangian.


class KKTSystem(NamedTuple):
    """The blocks of the KKT matrix. `top` and `bottom` are held as vectors."""

    hessian: Matrix
    jacobian: Matrix
    top: Array
    bottom: Array

    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.hessian.values, self.jacobian.values, self.top, self.bottom


def _weights(multipliers: Array) -> Array:
    """Return (1, −λ), the weights with which f and the constraints sum to the Lagrangian."""
    return xp.concatenate([xp.ones_like(multipliers[:1]), -multipliers])


def constraints_kept(m: int, n: int) -> int:
    """Return how many of m constraints on n variables get a row of their own in a dense system."""
    return m if m <= max(2 * n, _MOST_CONSTRAINTS_KEPT) else 2 * n


def _solve_whole(hessian: Array, jacobian: Array, bottom: Array, rhs: Array) -> Array:
    upper = xp.concatenate([hessian, jacobian.T], axis=1)
    lower = xp.concatenate([jacobian, -xp.diag(bottom)], axis=1)
    return elimination.solve(xp.concatenate([upper, lower]), rhs[:, None])[:, 0]


@pytree_dataclass
class DenseKKTSolver:
    """Forms H and J as dense matrices, and solves the KKT system by elimination."""

    def derivatives(
        self, problem: AugmentedLagrangian, x: Array, multipliers: Array
    ) -> Derivatives:
        columns, hessian = problem.dense_derivatives(x, _weights(multipliers))
        grad = linalg.matmul(columns, _weights(multipliers))
        return Derivatives(grad, Dense(columns[:, 1:].T), Dense(vector.finite_or_zero(hessian)))

    def is_definite(self, system: KKTSystem) -> Array:
        hessian, jacobian, top, bottom = system.arrays()
        condensed = hessian + xp.diag(top) + linalg.matmul(jacobian.T, jacobian / bottom[:, None])
        return elimination.is_definite(condensed)

    def solve(self, system: KKTSystem, rhs: Array) -> Array:
        """With many constraints, eliminate most of their multipliers first, in O(mn²) operations.

        Each then adds its Jᵢᵀ Jᵢ / bottomᵢ to H. For an active constraint that term would round
        away H itself, so the 2n largest stay in the system.
        """
        hessian, jacobian, top, bottom = system.arrays()
        (m, n), hessian = jacobian.shape, hessian + xp.diag(top)
        if (count := constraints_kept(m, n)) == m:
            return _solve_whole(hessian, jacobian, bottom, rhs)
        order = xp.argsort(-xp.sum(jacobian * jacobian, axis=1) / bottom)
        kept, ranks = order[:count], xp.argsort(order)
        weights = xp.where(ranks < count, 0, 1 / bottom)
        hessian += linalg.matmul(jacobian.T, jacobian * weights[:, None])
        first = rhs[:n] + linalg.matmul(weights * rhs[n:], jacobian)
        small_rhs = xp.concatenate([first, rhs[n:][kept]])
        solution = _solve_whole(hessian, jacobian[kept], bottom[kept], small_rhs)
        eliminated = weights * (linalg.matmul(jacobian, solution[:n]) - rhs[n:])
        others = xp.where(ranks < count, solution[n:][xp.minimum(ranks, count - 1)], eliminated)
        return xp.concatenate([solution[:n], others])


@pytree_dataclass
class SparseKKTSolver:
    """Recovers sparse H and J from a few products, and factors the KKT matrix with SuperLU.

    The gradient does not depend on the sparsity patterns, so an entry that a pattern lacks only
    slows the solve.
    """

    kkt: SparseKKT = static()

    def derivatives(
        self, problem: AugmentedLagrangian, x: Array, multipliers: Array
    ) -> Derivatives:
        kkt, weights = self.kkt, _weights(multipliers)
        pattern, (m, n) = kkt.jacobian, kkt.jacobian.shape
        jacobian_products = products_by_colour(
            pattern, lambda v: problem.slopes_along(x, v)[1:], x.dtype
        )
        hessian_products = products_by_colour(
            kkt.hessian, lambda v: problem.weighted_hessian_product(x, weights, v), x.dtype
        )
        # The first gradient is the Lagrangian's, and the others are J's dense rows.
        picked = xp.asarray(np.array([0, *kkt.dense_rows]) + 1)

        def add_gradient(k: Array, stack: Array) -> Array:
            chosen = xp.where(k == 0, weights, xp.arange(m + 1) == vector.at(picked, k))
            return rows.write(stack, k, problem.weighted_gradient(x, chosen))

        gradients = loops.repeat(len(picked), add_gradient, rows.zeros(len(picked), x))
        entries = [
            jacobian_products[pattern.colours[pattern.columns], pattern.rows],
            gradients[1:].ravel(),
        ]
        return Derivatives(
            gradients[0],
            Sparse(xp.concatenate(entries), *kkt.jacobian_places, (m, n)),
            Sparse(hessian_products[kkt.hessian_sources], *kkt.hessian_places, (n, n)),
        )

    def is_definite(self, system: KKTSystem) -> Array:
        return by_superlu(self.kkt.is_definite, xp.array(False), *system.arrays())

    def solve(self, system: KKTSystem, rhs: Array) -> Array:
        return by_superlu(self.kkt.solve, rhs, *system.arrays(), rhs)


KKTSolver = DenseKKTSolver | SparseKKTSolver
