"""Sums of squared residuals, their robust variants, and systems of equations."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqn.numerics import linalg, loops, sharding, vector
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import Box
from jaxqn.problems.problem import LazyPoint, Point, Problem, forward_gradient, stack_products
from jaxqn.tracing.traced import Traced, first_supported, is_supported

_LEAST_CHANGE_OF_UNIT = 256  # less would be a unit at the end of its own range


class Loss(NamedTuple):
    """Functions of a squared residual z, with ρ(z) ≈ z near zero."""

    value: Callable[[Array], Array]  # ρ
    slope: Callable[[Array], Array]  # ρ′: the residual's weight in the gradient
    bend: Callable[[Array], Array]  # ρ′ + 2zρ″: its weight in the Hessian

    @staticmethod
    def from_rows(rows: Callable[[Array], Array]) -> "Loss":
        """Take SciPy's form: one function that returns ρ, ρ′ and ρ″."""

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
    """Minimise ½ c² Σ ρ(rᵢ²/c²), where `function` returns the flat residuals r.

    `is_complex` says that r is all the real parts and then all the imaginary
    ones, so that a robust loss can act on each modulus.

    Residuals are measured in `unit`, a power of two, so that their squares stay in range.
    """

    KERNELS = (
        *Problem.KERNELS,
        "residuals_and_columns",
        "jacobian_product",
        "normal_product",
        "acceleration_gradient",
    )
    # Convergence is only linear here, and this leaves x within 1e-11 of a standard error.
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
        # Beyond this every residual in range is an inlier, and the square would overflow.
        self.f_scale = xp.minimum(f_scale / self.unit, float(xp.finfo(vector.dtype(x0)).max) ** 0.4)

    def in_users_unit(self, quantity: Any) -> Any:
        return vector.each(lambda block: block * self.unit * self.unit, quantity)

    def error(self, point: Point) -> Array:
        return self.in_users_unit(super().error(point))

    def has_gradient(self, point: Point, error: Array) -> Array:
        return vector.all_finite(point.grad)

    def better_unit(self, point: Point) -> Array:
        peak = xp.max(xp.abs(xp.asarray(point.residuals)))
        limits = xp.finfo(peak.dtype)
        exponent = xp.log2(linalg.positive_or(peak, 1)) + xp.log2(self.unit)
        exponent = xp.clip(exponent, limits.minexp + 2, limits.maxexp - 4)
        return 2 ** exponent.astype(xp.int32).astype(peak.dtype)

    def is_out_of_range(self, point: Point) -> Array:
        """Tell whether the cost has used up half of the dtype's exponents, and a unit can help."""
        limits = xp.finfo(point.value.dtype)
        inside = (point.value > limits.tiny**0.5) & (point.value < limits.max**0.5)

        def unit_helps() -> Array:
            peak, step = xp.max(xp.abs(xp.asarray(point.residuals))), _LEAST_CHANGE_OF_UNIT
            too_small = (peak > 0) & (peak < 1 / step) & (self.unit > float(limits.tiny) * step)
            too_large = (peak > step) & (peak < xp.inf) & (self.unit < float(limits.max) / step)
            return too_small | too_large

        return loops.replace_if(~inside, unit_helps, ~inside, cheap=True)

    def noise_of_a_move(self, point: Point, terms: Array) -> Array:
        return self._noise_of_squares(point, terms)

    def _scaled_squares(self, residuals: Array) -> Array:
        squares = (residuals / self.f_scale) ** 2
        return squares.reshape(2, -1).sum(axis=0) if self.is_complex else squares

    def cost(self, residuals: Array) -> Array:
        if not self.is_robust:
            return xp.sum(residuals * residuals) / 2
        return self.f_scale**2 * xp.sum(self.loss.value(self._scaled_squares(residuals))) / 2

    def unevaluated_point(self, x: Vector, value: Array) -> Point:
        if is_host():
            residuals = xp.zeros(self.residual_count, value.dtype)
        else:  # with their sharding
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
        slope, bend = loss.slope(squares), loss.bend(squares)
        if self.is_complex:
            weights = xp.sqrt(xp.tile(slope, 2))
            return weights, weights * residuals
        # An outlier's true curvature is zero or negative; the floor keeps the model convex.
        weights = xp.sqrt(xp.maximum(bend, 0.1 * slope))
        return weights, xp.where(weights > 0, slope * residuals / weights, 0)

    def hessian_weights(self, residuals: Array) -> Array | float:
        """Return row weights w for which (wJ)ᵀ(wJ) is the curvature that the loss leaves."""
        if not self.is_robust:
            return 1.0
        bend = self.loss.bend(self._scaled_squares(residuals))
        return xp.tile(xp.sqrt(xp.maximum(bend, self.eps)), 2 if self.is_complex else 1)

    def transposed_product(self, x: Vector, u: Array) -> Vector:
        """Return Jᵀu."""

        def reverse(x: Vector, u: Array) -> Vector:
            return self.guarded(jax.vjp(self.function, x)[1])(u)[0]

        def forward(x: Vector, u: Array) -> Vector:
            return forward_gradient(lambda x: vector.dot(self.function(x), u), x, 1, self.guarded)

        return first_supported([reverse, forward], x, u)(x, u)

    @functools.cached_property
    def plain_jacobian_product(self) -> Traced:
        """Map (x, v) to Jv, also for residuals that support only reverse mode."""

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
        if self._has_forward_mode:
            return jax.linearize(self.function, x)
        return self.function(x), functools.partial(self.plain_jacobian_product, x)

    def _columns(self, product: Callable[[Array], Array], x: Array) -> Array:
        return self.guarded_if_need_be(lambda p: stack_products(p.guarded(product), x))

    def residuals_and_columns(self, x: Array) -> tuple[Array, Array]:
        residuals, product = self._linearised(x)
        return residuals, self._columns(product, x)

    def jacobian_columns(self, x: Array) -> Array:
        """Return Jᵀ."""
        return self.residuals_and_columns(x)[1]

    @property
    def _has_both_modes(self) -> bool:
        return self._has_forward_mode and self._has_reverse_mode

    def _pulled_back(self, product: Callable[[Vector], Array], x: Vector, residuals: Array) -> Any:
        """Return the gradient in reverse mode, given the map v ↦ Jv."""
        pull_back = self.guarded(jax.linear_transpose(product, x))
        return self._with_finite_pressure(x, pull_back(jax.grad(self.cost)(residuals))[0])

    def evaluate_lazily(self, x: Vector) -> LazyPoint:
        if is_host() or not self._has_both_modes:
            return super().evaluate_lazily(x)._replace(columns=lambda: self.jacobian_columns(x))
        residuals, product = self._linearised(x)
        value = self.cost(residuals)

        def with_gradient() -> Point:
            return Point(x, value, self._pulled_back(product, x, residuals), residuals)

        return LazyPoint(value, residuals, with_gradient, lambda: self._columns(product, x))

    def evaluate_with_jacobian(self, x: Vector) -> LazyPoint:
        """Take the gradient as Jᵀr, if so few columns are no great loss at a rejected trial.

        At an infinite slope that adds up infinities of both signs, so reverse mode takes over.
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
                    return columns, problem._pulled_back(product, x, residuals)
                return columns, linalg.row_products(columns, residuals)

            columns, grad = self.guarded_if_need_be(derivatives, telling=lambda pair: pair[1])
        else:
            return self.evaluate_lazily(x)
        point = Point(x, self.cost(residuals), grad, residuals)
        return LazyPoint(point.value, residuals, lambda: point, lambda: columns)

    def normal_product(self, x: Vector, v: Vector, weights: Array | float) -> Vector:
        """Return JᵀW²Jv."""
        return self.transposed_product(x, weights**2 * self.jacobian_product(x, v))

    def acceleration_gradient(self, x: Vector, v: Vector, weights: Array | float) -> Vector:
        """Return JᵀW² times the residuals' second derivative along v; zeros if there is none."""

        def with_bend(x: Vector) -> tuple[Array, Array]:
            def along(x: Vector) -> tuple[Array, Array]:
                return jax.jvp(self.function, (x,), (v,))

            (residuals, _), (_, bend) = jax.jvp(along, (x,), (v,))
            return residuals, bend

        # A row with no second derivative gets no correction, which needs no guard.
        def reverse(x: Vector) -> Vector:
            _, pull_back, bend = jax.vjp(with_bend, x, has_aux=True)
            seed = weights**2 * vector.finite_or_zero(bend)
            return self.guarded_if_need_be(lambda problem: problem.guarded(pull_back)(seed)[0])

        def forward(x: Vector) -> Vector:
            return self.transposed_product(x, weights**2 * vector.finite_or_zero(with_bend(x)[1]))

        return first_supported([reverse, forward, vector.zeros_like], x)(x)


def backward_error(residuals: Array, terms: Array) -> Array:
    """Return the least relative change in the equations' terms that would make x a root."""
    shares = xp.abs(residuals) / terms
    shares = xp.where(residuals == 0, 0, linalg.positive_or(shares, xp.inf))
    return xp.max(shares)


class Equations(LeastSquares):
    """Solve F(x) = 0, with ½‖F‖² as the measure of progress."""

    KERNELS = (*LeastSquares.KERNELS, "residuals")
    sure_digits = Problem.sure_digits

    def residuals(self, x: Vector) -> Array:
        return self.function(x)

    def has_grown(self, x: Array) -> Array:
        """Tell whether x has outgrown its start by a third of the digits, as a drifting one has."""
        return vector.max_abs(x) * self.eps ** (1 / 3) > linalg.positive_or(
            vector.max_abs(self.x0), 1
        )

    def aligned(self, residuals: Array) -> Array:
        """Put the residuals of a square system in the order of its unknowns."""
        return residuals.reshape(2, -1).T.ravel() if self.is_complex else residuals

    def error(self, point: Point) -> Array:
        return vector.max_abs(point.residuals) * self.unit
