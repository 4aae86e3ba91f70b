"""The covariance of a fit's parameters."""

import dataclasses
from typing import Any

from jax import Array, lax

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

_ULPS_OF_A_SINGULAR_VALUE = 16  # as for a dependent column in `qr.triangularize`
# The least scatter that data can have. Rounding to nearest gives 0.14 to 0.29, by the mantissa.
_ULPS_OF_ROUNDED_DATA = 0.14


@pytree_dataclass
class FitErrors:
    """The summary of a fit: covariance, errors, degrees of freedom, and the precision test."""

    data: Data  # with x as the list of its arrays of floats
    data_spoilt: Any  # by rounding them to the dtype
    layout: Layout = static()
    absolute: bool = static()
    differentiable: bool = static(False)

    def smooth(self) -> "FitErrors":
        return dataclasses.replace(self, differentiable=True)

    def __call__(
        self, problem: LeastSquares, point: Point, jacobian: Array | None, upper: Array | None
    ) -> tuple[tuple[Array, list[Array], Array], Array]:
        if jacobian is None:
            raise ValueError(
                "A covariance needs the Jacobian; for a matrix-free fit use least_squares."
            )
        # A bound does not make an estimate any surer, so only a fixed parameter has no error.
        free, residuals = problem.box.not_fixed(), xp.asarray(point.residuals)
        # R has J's own products of columns, unless a loss weighs the rows or a bound holds some.
        rows = jacobian if upper is None or problem.is_robust or free is not None else upper
        if free is not None:  # An infinite slope, as of √p at 0, must not spoil the other errors.
            rows = xp.where(xp.all(xp.isfinite(rows), axis=0) | problem.free(point), rows, 0)
        columns = restrict(rows, free).T * problem.hessian_weights(residuals)
        fixed = lax.stop_gradient(columns) if self.differentiable else columns
        root, lengths, undecided = _inverse_root(fixed, problem.eps)
        if self.differentiable:
            images = linalg.matmul(root, columns / lengths[:, None])
            root = inverse.with_derivative(root, linalg.matmul(images, images.T))

        points: Any = len(residuals)
        if self.data.kept is not None:
            points = xp.sum(self.data.kept) * (2 if problem.is_complex else 1)
        freedom = xp.asarray(points - (len(point.x) if free is None else xp.sum(free)))
        sizes = [norm / problem.unit for norm in self.data.norms()]
        if self.absolute:
            deviation = 1 / problem.unit
        else:
            deviation = xp.sqrt(2 * point.value / xp.maximum(freedom, 1).astype(root.dtype))
            # Or an exact fit would give no error even to a parameter that has lost its effect.
            rounding = _ULPS_OF_ROUNDED_DATA * problem.eps * sizes[0] / len(residuals) ** 0.5
            deviation = xp.maximum(deviation, rounding.astype(deviation.dtype))
            undecided |= freedom <= 0
        undecided = restrict(undecided, free)
        spread = restrict(deviation / lengths, free)
        covariance, stderr = inverse.covariance_of(root, undecided, spread)

        spoilt = precision.model_is_spoilt(jacobian.T, point.x, sizes[0], sizes[1], problem.eps)
        for predictor in self.data.x:
            spoilt |= xp.any(undecided) & precision.is_coarse(predictor, problem.eps)
        return (
            covariance,
            self.layout.unpack(stderr),
            freedom.astype(xp.int32),
        ), spoilt | self.data_spoilt


def _inverse_root(columns: Array, eps: float) -> tuple[Array, Array, Array]:
    """Return M with MᵀM = (JᵀJ)⁺ for unit columns, their lengths, and flags for the undecided."""
    # With columns of unit length, the rank does not depend on the parameters' units.
    lengths = linalg.positive_or(linalg.norm(columns, 1), 1)
    with sharding.explicit_mesh_of(columns):
        upper, _ = qr.triangularize(columns / lengths[:, None], xp.zeros_like(columns[0]))
    root, least = linalg.invert_upper(upper).T, _ULPS_OF_A_SINGULAR_VALUE * eps

    def by_singular_values(upper: Array) -> tuple[Array, Array]:
        _, singular, axes = xp.linalg.svd(upper)
        null = ~(singular > least * singular[0])
        undecided = ~(xp.sum(xp.where(null[:, None], axes**2, 0), axis=0) <= eps)
        return xp.where(null[:, None], 0, axes / singular[:, None]), undecided

    is_regular = len(upper) * xp.sum(root * root) * least**2 < 1
    root, undecided = rarely(~is_regular, by_singular_values, upper, (root, lengths < 0))
    return root, lengths, undecided
