"""Estimate the covariance of a fit's parameters.

With J the Jacobian of the whitened residuals at the solution, the covariance is

    s² (JᵀJ)⁻¹,   s² = 2·cost / (points − free parameters),

or has s² = 1 if sigma is absolute. It is computed from a QR factorisation of J, since forming JᵀJ
would square the condition number. A parameter that the data do not determine gets an infinite
error.
"""

import dataclasses
from typing import Any

from jax import Array

from jaxqn.curvature import inverse
from jaxqn.numerics import linalg, qr, sharding
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Point
from jaxqn.problems.residuals import LeastSquares
from jaxqn.solvers.fitting.data import Data
from jaxqn.task.layout import Layout
from jaxqn.tracing.rarely import rarely
from jaxqn.verdict import precision

# A singular value counts as zero below this many times eps of the largest. `qr.triangularize` uses
# the same limit for a dependent column.
_ULPS_OF_A_SINGULAR_VALUE = 16
# The scatter of the data is taken to be at least this many times eps of their size. Rounding to
# nearest alone gives a scatter of 0.14 to 0.29 in this unit, depending on the mantissa.
_ULPS_OF_ROUNDED_DATA = 0.14


@pytree_dataclass
class FitErrors:
    """The function that the runtime calls at the solution, to compute the errors of a fit."""

    data: Data  # Here x is only the list of its floating-point arrays.
    data_lost_to_rounding: Any  # Rounding to the dtype lost much of the variation in the data.
    layout: Layout = static()
    absolute: bool = static()  # This is `absolute_sigma`.
    differentiable: bool = static(False)
    normals: Array | None = None  # This is the Jacobian of any equality constraints.

    def smooth(self) -> "FitErrors":
        """Return a copy whose covariance JAX can differentiate."""
        return dataclasses.replace(self, differentiable=True)

    def __call__(
        self, problem: LeastSquares, point: Point, jacobian: Array | None, upper: Array | None
    ) -> tuple[tuple[Array, list[Array], Array, Array], Array]:
        """Return the covariance, the errors, the degrees of freedom and the points, and a flag.

        The flag tells that the dtype is too coarse for these data or this model. `upper` is the
        factor R of J = QR, if the solver has already computed it at this point.
        """
        if jacobian is None:
            raise ValueError(
                "A covariance needs the Jacobian; for a matrix-free fit use least_squares."
            )
        # A bound does not make an estimate more certain, so only a fixed parameter has no error.
        free, residuals = problem.box.not_fixed(), xp.asarray(point.residuals)
        # Since RᵀR = JᵀJ, the smaller matrix R can replace J. That does not hold if a robust loss
        # weights the rows, or if a bound holds some of the parameters.
        rows = jacobian if upper is None or problem.is_robust or free is not None else upper
        # A parameter on its bound can have an infinite derivative, as √p has at 0. Its column is
        # set to zero, so that the errors of the others stay finite.
        if free is not None:
            rows = xp.where(xp.all(xp.isfinite(rows), axis=0) | problem.free(point), rows, 0)
        columns = restrict(rows, free).T * problem.hessian_weights(residuals)
        root, lengths, undetermined, equalities = self._inverse_root(columns, problem.eps)

        points: Any = len(residuals)
        if self.data.kept is not None:
            points = xp.sum(self.data.kept) * (2 if problem.is_complex else 1)
        dof = xp.asarray(points - (len(point.x) if free is None else xp.sum(free)) + equalities)
        y_size, y_spread = (norm / problem.unit for norm in self.data.norms())
        if self.absolute:
            deviation = 1 / problem.unit
        else:
            deviation = xp.sqrt(2 * point.value / xp.maximum(dof, 1).astype(root.dtype))
            # The deviation is at least the rounding error of the data. Otherwise an exact fit would
            # give a zero error even to a parameter that has almost no effect on the model.
            rounding = _ULPS_OF_ROUNDED_DATA * problem.eps * y_size / len(residuals) ** 0.5
            deviation = xp.maximum(deviation, rounding.astype(deviation.dtype))
            undetermined |= dof <= 0
        undetermined = restrict(undetermined, free)
        spread = restrict(deviation / lengths, free)
        covariance, stderr = inverse.covariance_of(root, undetermined, spread)

        is_imprecise = precision.model_loses_precision(
            jacobian.T, point.x, y_size, y_spread, problem.eps
        )
        for predictor in self.data.x:
            is_imprecise |= xp.any(undetermined) & precision.is_coarse(predictor, problem.eps)
        summary = covariance, self.layout.unpack(stderr), dof.astype(xp.int32), xp.int32(points)
        return summary, is_imprecise | self.data_lost_to_rounding

    def _inverse_root(self, columns: Array, eps: float) -> tuple[Array, Array, Array, Any]:
        """Return M with MᵀM = (JᵀJ)⁺ within the constraints, for columns scaled to unit length.

        Also return those lengths, flags for the undetermined parameters, and the number of
        independent equalities.
        """
        # With columns of unit length, the rank does not depend on the parameters' units.
        lengths = linalg.positive_or(linalg.norm(inverse.constant(columns), 1), 1)
        columns = columns / lengths[:, None]
        if self.normals is not None:
            tangent, _ = inverse.tangent_projector(self.normals / lengths, eps)
            normal = xp.eye(len(lengths), dtype=lengths.dtype) - tangent
            columns = xp.concatenate([linalg.matmul(tangent, columns), normal], axis=1)
        root, undetermined = _root_of_pseudoinverse(inverse.constant(columns), eps)
        if self.differentiable:
            images = linalg.matmul(root, columns)
            root = inverse.with_derivative(root, linalg.matmul(images, images.T))
        if self.normals is None:
            return root, lengths, undetermined, 0
        equalities = xp.round(xp.trace(normal)).astype(xp.int32)
        return linalg.matmul(root, tangent), lengths, undetermined, equalities


def _root_of_pseudoinverse(columns: Array, eps: float) -> tuple[Array, Array]:
    """Return M with MᵀM = (JᵀJ)⁺, and flags for the parameters with a part in J's null space."""
    with sharding.explicit_mesh_of(columns):
        upper, _ = qr.triangularize(columns, xp.zeros_like(columns[0]))
    root, least = linalg.invert_upper(upper).T, _ULPS_OF_A_SINGULAR_VALUE * eps

    def by_singular_values(upper: Array) -> tuple[Array, Array]:
        _, singular, axes = xp.linalg.svd(upper)
        null = ~(singular > least * singular[0])
        undetermined = ~(xp.sum(xp.where(null[:, None], axes**2, 0), axis=0) <= eps)
        return xp.where(null[:, None], 0, axes / singular[:, None]), undetermined

    # With unit columns, √n·‖R⁻¹‖ in the Frobenius norm bounds the condition number of R. The SVD is
    # needed only if that bound is too large.
    is_regular = len(upper) * xp.sum(root * root) * least**2 < 1
    return rarely(~is_regular, by_singular_values, upper, (root, xp.zeros(len(upper), bool)))
