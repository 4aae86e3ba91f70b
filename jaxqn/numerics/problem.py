"""The function being minimised, with its derivatives, over packed real vectors."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.numerics import linalg, vector
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.box import Box, restrict
from jaxqn.numerics.tracing import Traced, equations, first_supported, trace
from jaxqn.numerics.vector import Vector

# Derivative columns computed together: enough to vectorise, few enough to bound memory.
_COLUMNS_AT_ONCE = 32
_LARGEST_BATCHED = 2**22


class Point(NamedTuple):
    x: Vector
    value: Array
    grad: Vector
    residuals: Array | None = None


def _can_batch(product: Traced) -> bool:
    """Batching would multiply a large function's memory, and foreign calls may not allow it."""
    return all(
        step.primitive.name not in ("pure_callback", "io_callback", "ffi_call")
        and all(getattr(output.aval, "size", 0) <= _LARGEST_BATCHED for output in step.outvars)
        for step in equations(product.jaxpr)
    )


def stack_products(linear_map: Callable[[Array], Array], like: Array) -> Array:
    """Apply a linear map to every coordinate vector, and return the images as rows."""
    n = len(like)
    basis = jnp.eye(n, dtype=like.dtype) + jnp.zeros_like(like)
    product, _ = trace(linear_map, like)
    if not _can_batch(product):
        return jax.lax.map(product, basis)
    if n <= _COLUMNS_AT_ONCE:
        return jax.vmap(product)(basis)
    # Whole batches only: a remainder would compile the product a second time.
    batches = jnp.pad(basis, ((0, -n % _COLUMNS_AT_ONCE), (0, 0))).reshape(-1, _COLUMNS_AT_ONCE, n)
    return jax.lax.collapse(jax.lax.map(jax.vmap(product), batches), 0, 2)[:n]


class Problem:
    """A scalar function on a box.

    `eps` is the coarsest precision among the user's variables and values,
    which can be coarser than that of the packed vector.
    """

    # The methods that run the function. On the host they are compiled, and nothing else is.
    KERNELS: tuple[str, ...] = ("evaluate", "hessian", "hessian_product")
    residual_count = 0
    # f is quadratic near a minimum, so x has all its digits only when f has nearly twice as many.
    digits_of_f = 1.75
    sure_digits = 0.8  # the share of the digits of f that rounding cannot touch

    def __init__(self, function: Callable[[Vector], Array], like: Vector, box: Box, eps: float):
        self.function, self.like, self.box, self.eps = function, like, box, eps

    def value(self, x: Vector) -> Array:
        # On the host, a gradient that goes unused costs less than one more compilation.
        return self.evaluate(x).value if is_host() else self._value_and_residuals(x)[0]

    def blank_point(self, x: Vector, value: Array) -> Point:
        """Return a point that has not been evaluated, with the shapes of one that has."""
        return Point(x, value, vector.zeros_like(x))

    def _value_and_residuals(self, x: Vector) -> tuple[Array, Array | None]:
        return self.function(x), None

    @functools.cached_property
    def evaluate(self) -> Callable[[Vector], Point]:
        """Map x to its `Point`, in reverse mode unless only forward mode can work."""

        def reverse(x: Vector) -> Point:
            (value, residuals), grad = jax.value_and_grad(self._value_and_residuals, has_aux=True)(
                x
            )
            return Point(x, value, grad, residuals)

        def forward(x: Vector) -> Point:
            value, residuals = self._value_and_residuals(x)
            return Point(x, value, jax.jacfwd(self.value)(x), residuals)

        return first_supported([reverse, forward], self.like)

    def gradient(self, x: Vector) -> Vector:
        return self.evaluate(x).grad

    def free(self, point: Point) -> Vector:
        return self.box.free(point.x, point.grad)

    def free_gradient(self, point: Point) -> Vector:
        """Return the projected gradient: zero where a bound holds the variable."""
        return restrict(point.grad, self.free(point))

    def error(self, point: Point) -> Array:
        """Return the quantity that `tol` bounds."""
        return vector.max_abs(self.free_gradient(point))

    def noise(self, value: Array) -> Array:
        """Return the change in a value that rounding alone could explain.

        By default this is 24 ulps in float32 and 1,350 in float64: room for long
        sums and some cancellation, yet far below any accuracy asked of f.
        """
        return self.eps**self.sure_digits * xp.abs(value)

    def move(self, x: Vector, length: Array, direction: Vector) -> Vector:
        return self.box.project(vector.add_scaled(x, length, direction))

    @functools.cached_property
    def hessian_product(self) -> Traced:
        """Map (x, v) to the Hessian at x times v, by differences if autodiff cannot."""

        def forward(x: Vector, v: Vector) -> Vector:
            return jax.jvp(self.gradient, (x,), (v,))[1]

        def reverse(x: Vector, v: Vector) -> Vector:
            return jax.vjp(self.gradient, x)[1](v)[0]

        def differences(x: Vector, v: Vector) -> Vector:
            extent = vector.max_abs(vector.multiply(x, v)) / vector.max_abs(v)
            h = self.eps**0.5 * linalg.positive_or(extent, 1) / vector.max_abs(v)
            h = linalg.positive_or(h, 1)
            h = jnp.where(self.box.first_contact(x, v) > h, h, -h)
            change = vector.subtract(self.gradient(self.move(x, h, v)), self.gradient(x))
            return vector.scale(1 / h, change)

        return first_supported([forward, reverse, differences], self.like, self.like)

    def hessian(self, x: Array) -> Array:
        """Return the dense Hessian, with zeros where it does not exist."""
        rows = vector.finite_or_zero(stack_products(lambda v: self.hessian_product(x, v), x))
        return (rows + rows.T) / 2
