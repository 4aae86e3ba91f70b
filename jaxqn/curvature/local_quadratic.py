"""What the true curvature at a point tells the convergence check.

There are two levels of detail. A `LocalQuadratic` comes from one factorisation, and is enough for
the certificate that ends most solves. Its `analyse` function gives an `EigenAnalysis`, which also
has the directions of zero or negative curvature that the full verdict examines.

In this file H is the true Hessian, and an "axis" is one of a set of conjugate directions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqn.numerics import arrays, elimination, linalg, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.linalg import matmul
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import restrict

# The first number is the error in an eigenvalue of a matrix with entries of order 1, in ulps (units
# in the last place). The matrix has rounding error of its own, so the sign of an eigenvalue is sure
# only if it exceeds that error by the second number as a factor.
ULPS_OF_AN_EIGENVALUE, SURE_MARGIN = 4, 100
UNSAFE_ULPS = ULPS_OF_AN_EIGENVALUE * SURE_MARGIN


class Factor(NamedTuple):
    """An inverse: for a minimum, M with MᵀM = H⁻¹ on the free variables; for a root, J⁻¹."""

    matrix: Array
    # This is the condition number in scaled variables. It is infinite if the factor must not be
    # used.
    condition: Array

    @staticmethod
    def none(x: Array) -> "Factor":
        """Return a factor that has the right shape, and is marked as unusable."""
        zeros = xp.zeros_like(x)
        return Factor(zeros[:, None] * zeros[None], xp.full((), xp.inf, x.dtype))

    def is_safe(self, eps: float) -> Array:
        """Tell whether the matrix is too far from singular for rounding error to matter."""
        return self.condition * (UNSAFE_ULPS * eps) < 1

    def kept_if(self, is_valid: Array) -> "Factor":
        """Return this factor, marked as unusable unless `is_valid` holds."""
        return self._replace(condition=xp.where(is_valid, self.condition, xp.inf))


class Degeneracy(NamedTuple):
    """The combinations of a fit's parameters that neither Jacobian nor Hessian determines."""

    variables: Array  # These flags mark the parameters that take part in such a combination.
    axes: Array  # This is the number of such combinations.
    is_valley: Array  # Along one of them, Gauss-Newton predicts a decrease that no step achieves.
    # The predicted decrease may need parameters that are larger than the dtype can hold. This is
    # then the part of it that comes from each growth of the parameters by a factor e, and otherwise
    # 0.
    gain_per_growth: Array
    # This is ‖Jx‖, which is the size of the fitted model if that is linear in its parameters.
    model_size: Array
    # These flags mark the variables that are so large that their curvature underflows, though it is
    # real.
    has_hidden_effect: Array


class EigenAnalysis(NamedTuple):
    """What the full verdict needs, where a `LocalQuadratic` is not enough."""

    newton: Vector  # This is Newton's step, with negative curvature taken as positive.
    singular: Array  # Some direction has negligible or negative curvature.
    diagonal: Vector  # This is the curvature along each variable.
    axes: Vector  # This is a stack of directions, one in each row.
    is_doubtful: Array  # These flags mark the axes whose curvature may be zero or negative.
    # This is a random direction. Every axis that has curvature adds the same share of its
    # curvature.
    probe: Vector
    is_exact: Array  # The value of f is the least that is possible, as in an exact fit.
    restart_data: Any = None  # The model's `restart` takes this to start from the true curvature.
    degeneracy: Degeneracy | None = None
    is_cut_short: Any = False  # The iterative solve for Newton's step did not finish.
    is_dense: bool = True  # The analysis had a matrix, and not only products with one.


class LocalQuadratic(NamedTuple):
    """What the certificate needs, from one factorisation."""

    newton: Vector
    is_regular: Array  # The Hessian is safely definite, or the Jacobian is safely of full rank.
    diagonal: Vector  # This is the curvature along each variable.
    magnitudes: Vector  # This is |x|, plus the sizes of the variables that are coupled to each one.
    # This is a random direction d with dᵀHd = 1, to which every axis contributes about equally.
    probe: Vector
    analyse: Callable[[], EigenAnalysis]
    factor: Factor | None = None
    terms: Any = None  # For equations, this is |J||x|, the size of the terms in each one.


def definite_factor(hessian: Array, free: Array | None) -> Factor:
    """Return M with MᵀM = H⁻¹. The Hessian is scaled to a unit diagonal before it is factored."""
    identity = xp.eye(len(hessian), dtype=hessian.dtype)
    if free is not None:
        hessian = xp.where(free & free[:, None], hessian, identity)
    scale = xp.sqrt(linalg.diagonal(hessian))
    scaled = hessian / scale / scale[:, None]
    root = elimination.inverse_root(scaled / 2 + scaled.T / 2)
    # The trace of the inverse bounds the largest eigenvalue of the inverse, and the largest row sum
    # bounds that of the matrix. Their product therefore bounds the condition number.
    condition = xp.sum(root * root) * xp.max(xp.sum(xp.abs(scaled), axis=1))
    return Factor(restrict(root / scale, free), linalg.positive_or(condition, xp.inf))


def regular_factor(jacobian: Array) -> Factor:
    """Invert a square matrix, and bound the least condition number that any scaling gives it."""
    identity = xp.eye(len(jacobian), dtype=jacobian.dtype)
    inverse = elimination.solve(jacobian, identity)
    # Pivots that are chosen in the user's units can make the small entries inaccurate. One step of
    # iterative refinement corrects them.
    inverse += matmul(identity - matmul(inverse, jacobian), inverse)

    # The least condition number is the spectral radius of |J⁻¹||J|. One step of the power method
    # gives a bound on it.
    def magnified(v: Array) -> Array:
        return matmul(xp.abs(inverse), matmul(xp.abs(jacobian), v))

    start = magnified(xp.ones_like(jacobian[0]))
    return Factor(inverse, linalg.positive_or(vector.max_abs(magnified(start) / start), xp.inf))


def random_mixture(axes: Array, free: Array | None = None) -> Array:
    """Combine the rows at random. If they are conjugate and of unit curvature, so is the result.

    `free` flags the rows that count, if some are zero.
    """
    with arrays.on_host():
        # Equal weights could cancel by symmetry, so these differ by up to a tenth.
        entries = vector.random_entries(0, xp.zeros(len(axes), axes.dtype))
        weights = 0.8 * xp.sign(entries) + 0.2 * entries
    count = len(axes) if free is None else xp.maximum(xp.sum(free, dtype=axes.dtype), 1)
    return matmul(xp.asarray(weights), axes) / count**0.5


def newton_by(factor: Factor, grad: Array) -> Array:
    """Return Newton's step −MᵀMg."""
    return -matmul(matmul(factor.matrix, grad), factor.matrix)


def coupled_magnitudes(root: Array, scale: Array, x: Array) -> Array:
    """Add to each |xᵢ| the sizes of the others, in its own units and as far as they are coupled.

    The rounding error in a variable is eps times the result. `root` is a factor of the Hessian or
    of its inverse, and `scale` is the square root of the Hessian's diagonal.
    """
    unit = xp.abs(root) / linalg.positive_or(linalg.norm(root), 1)
    return linalg.positive_or(matmul(matmul(unit, scale * xp.abs(x)), unit) / scale, xp.abs(x))
