"""What the true curvature says about a point: at once as a bowl, or in depth as a survey."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqn.numerics import arrays, elimination, linalg, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.linalg import matmul
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import restrict

# The error in an eigenvalue of a matrix with entries of order 1, and how far above that one
# must be for its sign to be sure, given the rounding in the matrix itself.
ULPS_OF_AN_EIGENVALUE, SURE_MARGIN = 4, 100
UNSAFE_ULPS = ULPS_OF_AN_EIGENVALUE * SURE_MARGIN


class Factor(NamedTuple):
    """For a minimum, M with MᵀM = H⁻¹ on the free variables; for a root, J⁻¹."""

    matrix: Array
    condition: Array  # in scaled variables; infinite if the factor must not be used

    @staticmethod
    def none(like: Array) -> "Factor":
        zeros = xp.zeros_like(like)
        return Factor(zeros[:, None] * zeros[None], xp.full((), xp.inf, like.dtype))

    def is_safe(self, eps: float) -> Array:
        return self.condition * (UNSAFE_ULPS * eps) < 1

    def kept_if(self, is_valid: Array) -> "Factor":
        return self._replace(condition=xp.where(is_valid, self.condition, xp.inf))


class Degeneracy(NamedTuple):
    """The combinations of a fit's parameters that neither Jacobian nor Hessian determines."""

    variables: Array  # flags for those that take part
    axes: Array  # how many combinations there are
    is_valley: Array  # Gauss-Newton promises a fall along one, which it cannot deliver
    # If the fall that it promises lies further out than the dtype reaches, the part of it for each
    # e-fold growth of the parameters; otherwise 0.
    gain_per_growth: Array
    model_size: Array  # ‖Jx‖, which is that of the model where it is linear in its parameters
    # Flags for the variables that are so large that their curvature underflows, though it is real.
    has_hidden_effect: Array


class EigenAnalysis(NamedTuple):
    """What the full verdict needs, where the bowl is not enough."""

    newton: Vector  # the Newton step, with negative curvature taken as positive
    singular: Array  # some direction has no curvature to speak of, or a negative one
    diagonal: Vector  # the curvature along each variable
    axes: Vector  # a stack of directions
    is_doubtful: Array  # flags for those of negative or no curvature
    probe: Vector  # a random direction, to which each axis that has curvature adds as much of it
    is_exact: Array  # f is at its least possible value
    restart_data: Any = None  # whatever lets the model restart from the truth
    degeneracy: Degeneracy | None = None
    is_cut_short: Any = False  # the solve for the Newton step did not finish
    is_dense: bool = True


class LocalQuadratic(NamedTuple):
    """What the certificate needs, from one factorisation."""

    newton: Vector
    is_regular: Array  # the Hessian is safely definite, or the Jacobian safely of full rank
    diagonal: Vector  # the curvature along each variable
    magnitudes: Vector  # |x|, with what the variables that are coupled to each one add
    probe: Vector  # a random direction d with dᵀHd = 1, to which every axis adds about as much
    analyse: Callable[[], EigenAnalysis]
    factor: Factor | None = None
    terms: Any = None  # of each equation: |J||x|


def definite_factor(hessian: Array, free: Array | None) -> Factor:
    """Factor a Hessian in the variables that give it a unit diagonal."""
    identity = xp.eye(len(hessian), dtype=hessian.dtype)
    if free is not None:
        hessian = xp.where(free & free[:, None], hessian, identity)
    scale = xp.sqrt(linalg.diagonal(hessian))
    scaled = hessian / scale / scale[:, None]
    root = elimination.inverse_root(scaled / 2 + scaled.T / 2)
    # The trace of the inverse bounds its largest eigenvalue, as a row sum does the matrix's own.
    condition = xp.sum(root * root) * xp.max(xp.sum(xp.abs(scaled), axis=1))
    return Factor(restrict(root / scale, free), linalg.positive_or(condition, xp.inf))


def regular_factor(jacobian: Array) -> Factor:
    """Invert a square matrix. Its condition is the least that any choice of units gives it."""
    identity = xp.eye(len(jacobian), dtype=jacobian.dtype)
    inverse = elimination.solve(jacobian, identity)
    # Pivots chosen in the user's units can spoil the small entries, and one refinement mends them.
    inverse += matmul(identity - matmul(inverse, jacobian), inverse)

    # That is the spectral radius of |J⁻¹||J|, which one step of the power method bounds.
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
    return -matmul(matmul(factor.matrix, grad), factor.matrix)


def coupled_magnitudes(root: Array, scale: Array, x: Array) -> Array:
    """Add to each |x| those of the others, in its own units and as far as they are correlated.

    Rounding blurs a variable by eps times that. `root` is a factor of the Hessian or of its
    inverse, and `scale` the root of the Hessian's diagonal.
    """
    unit = xp.abs(root) / linalg.positive_or(linalg.norm(root), 1)
    return linalg.positive_or(matmul(matmul(unit, scale * xp.abs(x)), unit) / scale, xp.abs(x))
