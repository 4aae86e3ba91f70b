"""The covariance of a fit's parameters."""

from typing import Any

from jax import Array

from jaxqn.numerics import linalg, sharding
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.problem import Point
from jaxqn.numerics.pytrees import part, static
from jaxqn.numerics.residuals import LeastSquares
from jaxqn.runtime.layout import Layout


@part
class FitErrors:
    kept: Any  # flags for the points that count, if some may not
    layout: Layout = static()
    absolute: bool = static()

    def __call__(
        self, problem: LeastSquares, point: Point, jacobian: Array | None
    ) -> tuple[Array, list[Array]]:
        """Return (JᵀJ)⁻¹ times the residual variance, and the standard errors as arrays."""
        if jacobian is None:
            raise ValueError(
                "A covariance needs the Jacobian; for a matrix-free fit use least_squares."
            )
        (rows, n), eps = jacobian.shape, problem.eps
        parts = 2 if problem.is_complex else 1
        columns = jacobian.T * problem.hessian_weights(xp.asarray(point.residuals))
        # With columns of unit length, the rank does not depend on the parameters' units.
        peak = linalg.positive_or(xp.max(xp.abs(columns), axis=1), 1)
        columns = columns / peak[:, None]
        norm = linalg.positive_or(xp.sqrt(xp.sum(columns**2, axis=1)), 1)
        with sharding.explicit_mesh_of(columns):
            upper, _ = linalg.triangularize(columns / norm[:, None], xp.zeros_like(columns[0]))
        _, singular, axes = xp.linalg.svd(upper)
        null = ~(singular > 16 * eps * singular[0])
        undecided = ~(xp.sum(xp.where(null[:, None], axes**2, 0), axis=0) <= eps)

        freedom = (rows if self.kept is None else parts * xp.sum(self.kept)) - n
        deviation: Any = (
            1
            if self.absolute
            else xp.sqrt(2 * point.value / xp.maximum(freedom, 1).astype(point.value.dtype))
        )
        undecided |= (freedom <= 0) & (not self.absolute)
        root = xp.where(null[:, None], 0, axes / singular[:, None]) / norm
        spread = deviation / peak
        covariance = linalg.matmul(root.T, root) * spread * spread[:, None]
        stderr = xp.where(undecided, xp.inf, xp.sqrt(xp.sum(root**2, axis=0)) * spread)
        return xp.where(undecided | undecided[:, None], xp.inf, covariance), self.layout.unpack(
            stderr
        )
