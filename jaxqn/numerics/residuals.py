"""Sums of squared residuals, their robust variants, and systems of equations."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.numerics import linalg, vector
from jaxqn.numerics.box import Box
from jaxqn.numerics.problem import Point, Problem, stack_products
from jaxqn.numerics.tracing import Traced, first_supported
from jaxqn.numerics.vector import Vector

# Each maps a squared residual z to ρ(z), with ρ(z) ≈ z near zero.
LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


def loss_derivatives(loss: str, z: Array) -> tuple[Array, Array]:
    """Return ρ′ and ρ′ + 2zρ″: a residual's weight in the gradient, and in the Hessian."""
    first, second = jax.vmap(jax.value_and_grad(jax.grad(LOSSES[loss])))(z)
    return first, first + 2 * z * second


class LeastSquares(Problem):
    """Minimise ½ c² Σ ρ(rᵢ²/c²), where `function` returns the flat residuals r.

    `is_complex` says that r is all the real parts and then all the imaginary
    ones, so that a robust loss can act on each modulus.
    """

    has_residuals = True
    # Convergence is only linear here, and this leaves x within 1e-11 of a standard error.
    digits_of_f = 1.5
    # In a close fit each residual is a small difference of large numbers, and loses digits.
    sure_digits = 0.67

    def __init__(
        self,
        function: Callable[[Vector], Array],
        like: Vector,
        box: Box,
        eps: float,
        loss: str = "linear",
        f_scale: Array | float = 1.0,
        is_complex: bool = False,
    ):
        super().__init__(function, like, box, eps)
        self.loss, self.f_scale, self.is_complex = loss, f_scale, is_complex

    def _scaled_squares(self, residuals: Array) -> Array:
        squares = (residuals / self.f_scale) ** 2
        return squares.reshape(2, -1).sum(axis=0) if self.is_complex else squares

    def cost(self, residuals: Array) -> Array:
        if self.loss == "linear":
            return linalg.squared_norm(residuals) / 2
        return self.f_scale**2 * jnp.sum(LOSSES[self.loss](self._scaled_squares(residuals))) / 2

    def value(self, x: Vector) -> Array:
        return self.cost(self.function(x))

    def _value_and_residuals(self, x: Vector) -> tuple[Array, Array]:
        residuals = self.function(x)
        return self.cost(residuals), residuals

    def reweight(self, residuals: Array) -> tuple[Array | float, Array]:
        """Return row weights w and residuals r̃ for which ½‖r̃ + wJd‖² models the cost."""
        if self.loss == "linear":
            return 1.0, residuals
        slope, bend = loss_derivatives(self.loss, self._scaled_squares(residuals))
        if self.is_complex:
            weights = jnp.sqrt(jnp.tile(slope, 2))
            return weights, weights * residuals
        # An outlier's true curvature is zero or negative; the floor keeps the model convex.
        weights = jnp.sqrt(jnp.maximum(bend, 0.1 * slope))
        return weights, jnp.where(weights > 0, slope * residuals / weights, 0)

    def transposed_product(self, x: Vector, u: Array) -> Vector:
        """Return Jᵀu."""

        def reverse(x: Vector, u: Array) -> Vector:
            return jax.vjp(self.function, x)[1](u)[0]

        def forward(x: Vector, u: Array) -> Vector:
            return jax.jacfwd(lambda x: vector.dot(self.function(x), u))(x)

        return first_supported([reverse, forward], x, u)(x, u)

    @functools.cached_property
    def jacobian_product(self) -> Traced:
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
                jnp.arange(len(residuals)),
            )

        return first_supported([forward, transposed_reverse, row_by_row], self.like, self.like)

    def jacobian_columns(self, x: Array) -> Array:
        """Return Jᵀ."""
        return stack_products(lambda v: self.jacobian_product(x, v), x)

    def residual_bend(self, x: Vector, v: Vector) -> Array:
        """Return the residuals' second derivative along v, or zeros if autodiff cannot."""

        def forward(x: Vector, v: Vector) -> Array:
            return jax.jvp(lambda x: self.jacobian_product(x, v), (x,), (v,))[1]

        def unknown(x: Vector, v: Vector) -> Array:
            return jnp.zeros_like(self.function(x))

        return first_supported([forward, unknown], x, v)(x, v)


class Equations(LeastSquares):
    """Solve F(x) = 0, with ½‖F‖² as the measure of progress."""

    sure_digits = Problem.sure_digits

    def error(self, point: Point) -> Array:
        return vector.max_abs(point.residuals)
