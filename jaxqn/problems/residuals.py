"""Sums of squared residuals, their robust variants, and systems of equations.

For residuals r(x) with Jacobian J, the cost is f = ½‖r‖² and its gradient is Jᵀr. A robust loss
replaces each square by a function that grows more slowly, so that outliers count for less. A system
of equations F(x) = 0 is treated as the least-squares problem with r = F.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqn.numerics import linalg, loops, sharding, vector
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import Box
from jaxqn.problems.jacobian_rows import JacobianRows
from jaxqn.problems.problem import LazyPoint, Point, Problem, forward_gradient, stack_products
from jaxqn.tracing.traced import Traced, first_supported, is_supported

# The residuals' unit is changed only by at least this factor. A smaller change would be called for
# only when the unit itself is at the end of the dtype's range.
_LEAST_CHANGE_OF_UNIT = 256


class Loss(NamedTuple):
    """A loss ρ and its derivatives, as functions of a squared residual z. Near zero, ρ(z) ≈ z."""

    value: Callable[[Array], Array]  # This is ρ.
    slope: Callable[[Array], Array]  # This is ρ′, the residual's weight in the gradient.
    curvature: Callable[[Array], Array]  # This is ρ′ + 2zρ″, the residual's weight in the Hessian.

    @staticmethod
    def from_rows(rows: Callable[[Array], Array]) -> "Loss":
        """Convert from SciPy's form, which is one function that returns ρ, ρ′ and ρ″ as rows."""

        def row(k: int, z: Array) -> Array:
            return xp.asarray(rows(z))[k]

        value, slope = (functools.partial(row, k) for k in range(2))
        return Loss(value, slope, lambda z: slope(z) + 2 * z * row(2, z))


LOSSES = {
    "linear": Loss(lambda z: z, lambda z: xp.ones_like(z), lambda z: xp.ones_like(z)),
    "huber": Loss(
        lambda z: xp.where(z <= 1, z, 2 * xp.sqrt(xp.where(z <= 1, 1, z)) - 1),
        lambda z: xp.maximum(z, 1) ** -0.5,
        lambda z: (z <= 1).astype(z.dtype),
    ),
    "soft_l1": Loss(
        lambda z: 2 * z / (xp.sqrt(1 + z) + 1), lambda z: (1 + z) ** -0.5, lambda z: (1 + z) ** -1.5
    ),
    "cauchy": Loss(
        lambda z: xp.log1p(z), lambda z: 1 / (1 + z), lambda z: (1 - z) / (1 + z) / (1 + z)
    ),
    "arctan": Loss(
        lambda z: xp.arctan(z),
        lambda z: 1 / (1 + z**2),
        lambda z: (4 / (1 + z**2) - 3) / (1 + z**2),
    ),
}


class LeastSquares(Problem):
    """The problem of minimising ½ c² Σ ρ(rᵢ²/c²), where ρ is the `loss` and c is `f_scale`.

    `function` returns the residuals r as one flat vector. If `is_complex`, r holds all the real
    parts and then all the imaginary parts, so that a robust loss can act on each modulus.

    The residuals are divided by `unit`, a power of two, so that their squares neither overflow nor
    underflow.
    """

    KERNELS = (
        *Problem.KERNELS,
        "residuals_and_columns",
        "jacobian_product",
        "normal_product",
        "acceleration_gradient",
        "transposed_product",
        "residuals",
        "scaled_rows",
    )
    rows: JacobianRows | None = None  # Pointwise residuals give their Jacobian by rows.
    # A fit converges only linearly, so fewer digits are asked of f than in a `Problem`. The error
    # that this leaves in x is within 1e-11 times its standard error.
    digits_of_f = 1.5
    # In a close fit each residual is a small difference of large numbers, and loses digits.
    sure_digits = 0.67

    def __init__(
        self,
        function: Callable[[Vector], Array],
        x0: Vector,
        box: Box,
        eps: float,
        residual_count: int,
        loss: str | Loss = "linear",
        f_scale: Array | float = 1.0,
        is_complex: bool = False,
        unit: Any = None,
    ):
        super().__init__(
            function if unit is None else lambda x: function(x) * (1 / unit), x0, box, eps
        )
        self.unit = 1.0 if unit is None else unit
        self.residual_count = residual_count
        self.loss, self.is_complex = LOSSES[loss] if isinstance(loss, str) else loss, is_complex
        self.is_robust = loss != "linear"
        # The scale is capped so that its square cannot overflow. At the cap, every residual that is
        # in range already counts as an inlier.
        self.f_scale = xp.minimum(f_scale / self.unit, float(xp.finfo(vector.dtype(x0)).max) ** 0.4)

    def in_users_unit(self, quantity: Any) -> Any:
        return vector.each(lambda block: block * self.unit * self.unit, quantity)

    def error(self, point: Point) -> Array:
        return self.in_users_unit(super().error(point))

    def has_gradient(self, point: Point, error: Array) -> Array:
        return vector.all_finite(point.grad)

    def better_unit(self, point: Point) -> Array:
        """Return a power of two that is near the largest of the user's residuals."""
        peak = xp.max(xp.abs(xp.asarray(point.residuals)))
        limits = xp.finfo(peak.dtype)
        exponent = xp.log2(linalg.positive_or(peak, 1)) + xp.log2(self.unit)
        exponent = xp.clip(exponent, limits.minexp + 2, limits.maxexp - 4)
        return 2 ** exponent.astype(xp.int32).astype(peak.dtype)

    def is_out_of_range(self, point: Point) -> Array:
        """Tell whether the cost is near overflow or underflow, and another unit would help.

        The cost counts as near once its exponent is beyond half of the dtype's range.
        """
        limits = xp.finfo(point.value.dtype)
        inside = (point.value > limits.tiny**0.5) & (point.value < limits.max**0.5)

        def unit_helps() -> Array:
            peak, factor = xp.max(xp.abs(xp.asarray(point.residuals))), _LEAST_CHANGE_OF_UNIT
            too_small = (peak > 0) & (peak < 1 / factor) & (self.unit > float(limits.tiny) * factor)
            too_large = (peak > factor) & (peak < xp.inf) & (self.unit < float(limits.max) / factor)
            return too_small | too_large

        return loops.replace_if(~inside, unit_helps, ~inside, cheap=True)

    def noise_of_a_move(self, point: Point, terms: Array) -> Array:
        return self._noise_of_squares(point, terms)

    def _scaled_squares(self, residuals: Array) -> Array:
        squares = (residuals / self.f_scale) ** 2
        return squares.reshape(2, -1).sum(axis=0) if self.is_complex else squares

    def residuals(self, x: Vector) -> Array:
        return self.function(x)

    def cost(self, residuals: Array) -> Array:
        if not self.is_robust:
            return xp.sum(residuals * residuals) / 2
        return self.f_scale**2 * xp.sum(self.loss.value(self._scaled_squares(residuals))) / 2

    def unevaluated_point(self, x: Vector, value: Array) -> Point:
        if is_host():
            residuals = xp.zeros(self.residual_count, value.dtype)
        else:  # The zeros must be sharded as the true residuals are.
            kind = jax.eval_shape(self.function, x)
            residuals = sharding.zeros_of(kind, sharding.varying_axes(x))
        return super().unevaluated_point(x, value)._replace(residuals=residuals)

    def _value_and_residuals(self, x: Vector) -> tuple[Array, Array]:
        residuals = self.function(x)
        return self.cost(residuals), residuals

    def reweight(self, residuals: Array) -> tuple[Array | float, Array]:
        """Return row weights w and residuals r̃ for which ½‖r̃ + wJd‖² models the cost."""
        if not self.is_robust:
            return 1.0, residuals
        squares, loss = self._scaled_squares(residuals), self.loss
        slope, curvature = loss.slope(squares), loss.curvature(squares)
        if self.is_complex:
            weights = xp.sqrt(xp.tile(slope, 2))
            return weights, weights * residuals
        # An outlier's true curvature is zero or negative, so a lower limit keeps the model convex.
        weights = xp.sqrt(xp.maximum(curvature, 0.1 * slope))
        return weights, xp.where(weights > 0, slope * residuals / weights, 0)

    def hessian_weights(self, residuals: Array) -> Array | float:
        """Return row weights w for which (wJ)ᵀ(wJ) is the Gauss-Newton Hessian under the loss."""
        if not self.is_robust:
            return 1.0
        curvature = self.loss.curvature(self._scaled_squares(residuals))
        return xp.tile(xp.sqrt(xp.maximum(curvature, self.eps)), 2 if self.is_complex else 1)

    def transposed_product(self, x: Vector, u: Array) -> Vector:
        """Return Jᵀu."""

        def reverse(x: Vector, u: Array) -> Vector:
            return self.guarded(jax.vjp(self.function, x)[1])(u)[0]

        def forward(x: Vector, u: Array) -> Vector:
            return forward_gradient(lambda x: vector.dot(self.function(x), u), x, 1, self.guarded)

        return first_supported([reverse, forward], x, u)(x, u)

    @functools.cached_property
    def plain_jacobian_product(self) -> Traced:
        """The unguarded map (x, v) ↦ Jv. It also works if only reverse mode is supported."""

        def forward(x: Vector, v: Vector) -> Array:
            return jax.jvp(self.function, (x,), (v,))[1]

        def transposed_reverse(x: Vector, v: Vector) -> Array:
            residuals, pull_back = jax.vjp(self.function, x)
            return jax.vjp(pull_back, residuals)[1]((v,))[0]

        def row_by_row(x: Vector, v: Vector) -> Array:
            residuals, pull_back = jax.vjp(self.function, x)
            return jax.lax.map(
                lambda i: vector.dot(pull_back(vector.unit(i, residuals))[0], v),
                xp.arange(len(residuals)),
            )

        return first_supported([forward, transposed_reverse, row_by_row], self.x0, self.x0)

    def jacobian_product(self, x: Vector, v: Vector) -> Array:
        return self.guarded(functools.partial(self.plain_jacobian_product, x))(v)

    @functools.cached_property
    def _has_forward_mode(self) -> bool:
        return is_supported(lambda x: jax.linearize(self.function, x)[1](x), self.x0)

    def _linearised(self, x: Vector) -> tuple[Array, Callable[[Vector], Array]]:
        """Return the residuals at x, and the map v ↦ Jv there."""
        if self._has_forward_mode:
            return jax.linearize(self.function, x)
        return self.function(x), functools.partial(self.plain_jacobian_product, x)

    def _columns(self, product: Callable[[Array], Array], x: Array) -> Array:
        def columns(problem: LeastSquares) -> Array:
            if problem.rows is None or problem.has_singularities:
                return stack_products(problem.guarded(product), x)
            return problem.rows.whole(x, self.residual_count).T / self.unit

        return self.guarded_if_need_be(columns)

    @property
    def row_positions(self) -> Any:
        """The `positions` of the chunks of J. Without `rows`, all of J is one chunk."""
        in_order = np.arange(self.residual_count, dtype=np.int32)[None]
        return in_order if self.rows is None else self.rows.positions

    def scaled_rows(self, x: Array, chunk: Array, weights: Array, units: Array) -> list[Array]:
        """Return a chunk of WJ with its columns times `units`, and their squared lengths before."""
        if self.rows is None:
            rows = self.jacobian_columns(x).T
        else:
            rows = self.rows.chunk(x, chunk) / self.unit
        rows = vector.finite_or_zero(rows) * weights[:, None]
        return [rows * units[None], xp.sum(rows * rows, axis=0)]

    def residuals_and_columns(self, x: Array) -> tuple[Array, Array]:
        """Return r and Jᵀ."""
        residuals, product = self._linearised(x)
        return residuals, self._columns(product, x)

    def jacobian_columns(self, x: Array) -> Array:
        """Return Jᵀ."""
        return self.residuals_and_columns(x)[1]

    @property
    def _has_both_modes(self) -> bool:
        return self._has_forward_mode and self._has_reverse_mode

    def _reverse_gradient(
        self, product: Callable[[Vector], Array], x: Vector, residuals: Array
    ) -> Any:
        """Return the gradient in reverse mode, given the map v ↦ Jv."""
        pull_back = self.guarded(jax.linear_transpose(product, x))
        return self._with_finite_held_slopes(x, pull_back(jax.grad(self.cost)(residuals))[0])

    def evaluate_lazily(self, x: Vector) -> LazyPoint:
        if is_host() or not self._has_both_modes:
            return super().evaluate_lazily(x)._replace(columns=lambda: self.jacobian_columns(x))
        residuals, product = self._linearised(x)
        value = self.cost(residuals)

        def with_gradient() -> Point:
            return Point(x, value, self._reverse_gradient(product, x, residuals), residuals)

        return LazyPoint(value, residuals, with_gradient, lambda: self._columns(product, x))

    def evaluate_with_jacobian(self, x: Vector) -> LazyPoint:
        """Evaluate J together with f, and take the gradient as Jᵀr, if J has only a few columns.

        So few columns waste little work if the trial point is rejected. Where a slope is infinite,
        Jᵀr adds up infinities of both signs, so the gradient then comes from reverse mode instead.
        """
        if self.is_robust or vector.size(x) > linalg.SMALL:
            return self.evaluate_lazily(x)
        if is_host():
            residuals, columns = self.residuals_and_columns(x)
            grad = linalg.row_products(columns, residuals)
            grad = grad if vector.all_finite(grad) else self.evaluate(x).grad
        elif self._has_both_modes:
            residuals, product = self._linearised(x)

            def derivatives(problem: LeastSquares) -> tuple[Array, Array]:
                columns = stack_products(problem.guarded(product), x)
                if problem.has_singularities:
                    return columns, problem._reverse_gradient(product, x, residuals)
                return columns, linalg.row_products(columns, residuals)

            columns, grad = self.guarded_if_need_be(derivatives, part_to_check=lambda pair: pair[1])
        else:
            return self.evaluate_lazily(x)
        point = Point(x, self.cost(residuals), grad, residuals)
        return LazyPoint(point.value, residuals, lambda: point, lambda: columns)

    def normal_product(self, x: Vector, v: Vector, weights: Array | float) -> Vector:
        """Return JᵀW²Jv, where W is the diagonal matrix of the `weights`."""
        return self.transposed_product(x, weights**2 * self.jacobian_product(x, v))

    def acceleration_gradient(self, x: Vector, v: Vector, weights: Array | float) -> Vector:
        """Return JᵀW² times the second derivative of the residuals along v.

        The result is zero if the function cannot be differentiated twice.
        """

        def with_second_derivative(x: Vector) -> tuple[Array, Array]:
            def along(x: Vector) -> tuple[Array, Array]:
                return jax.jvp(self.function, (x,), (v,))

            (residuals, _), (_, second_derivative) = jax.jvp(along, (x,), (v,))
            return residuals, second_derivative

        # A residual whose second derivative is not finite simply gets no correction, so the second
        # derivative needs no guard.
        def reverse(x: Vector) -> Vector:
            _, pull_back, second_derivative = jax.vjp(with_second_derivative, x, has_aux=True)
            seed = weights**2 * vector.finite_or_zero(second_derivative)
            return self.guarded_if_need_be(lambda problem: problem.guarded(pull_back)(seed)[0])

        def forward(x: Vector) -> Vector:
            return self.transposed_product(
                x, weights**2 * vector.finite_or_zero(with_second_derivative(x)[1])
            )

        return first_supported([reverse, forward, vector.zeros_like], x)(x)


def backward_error(residuals: Array, terms: Array) -> Array:
    """Return the least relative change in the equations' terms that would make x a root."""
    ratios = xp.abs(residuals) / terms
    ratios = xp.where(residuals == 0, 0, linalg.positive_or(ratios, xp.inf))
    return xp.max(ratios)


class Equations(LeastSquares):
    """Solve F(x) = 0, with ½‖F‖² as the measure of progress."""

    sure_digits = Problem.sure_digits

    def has_grown(self, x: Array) -> Array:
        """Tell whether x exceeds the size of its start by a factor of more than 1/∛eps.

        Such growth is a sign that x is drifting towards infinity.
        """
        start_size = linalg.positive_or(vector.max_abs(self.x0), 1)
        return vector.max_abs(x) * self.eps ** (1 / 3) > start_size

    def aligned(self, residuals: Array) -> Array:
        """Put the residuals of a square system in the order of its unknowns."""
        return residuals.reshape(2, -1).T.ravel() if self.is_complex else residuals

    def error(self, point: Point) -> Array:
        return vector.max_abs(point.residuals) * self.unit
