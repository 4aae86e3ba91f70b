"""The function being minimised, with its derivatives, over packed real vectors."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import Box, restrict
from jaxqn.tracing import strong_zero
from jaxqn.tracing.contents import can_batch
from jaxqn.tracing.traced import Traced, first_supported, is_supported, trace

# Derivative columns computed together: enough to vectorise, few enough to bound memory.
_COLUMNS_AT_ONCE = 32
# A few columns gain little from batching, and lose once their arrays no longer fit in the cache.
_LARGEST_BATCHED, _LARGEST_BATCHED_OF_FEW = 2**22, 2**18
_ULPS_OF_A_TERM = 4  # a few operations, each good to half an ulp
# A nudge off a singular point changes the last quarter of the digits. At 0, its inverse cube, which
# the curvature of a norm holds, must not overflow.
_NUDGE_DIGITS, _LEAST_NUDGE_DIGITS = 0.75, 0.25
_FURTHER = 16  # nudges, over which a smooth gradient changes more than over two; a kink's does not


class Point(NamedTuple):
    x: Vector
    value: Array
    grad: Vector
    residuals: Array | None = None


class LazyPoint(NamedTuple):
    """f at a point. Its derivatives there cost nothing unless asked for, and no second f if so."""

    value: Array
    residuals: Any
    point: Callable[[], Point]
    columns: Any = None  # a function that returns Jᵀ, for least squares


def stack_products(
    linear_map: Callable[[Array], Array], like: Array, rows: Array | None = None
) -> Array:
    """Apply a linear map to the `rows`, or to every coordinate vector; stack the images."""
    n = len(like)
    basis = (jnp.eye(n, dtype=like.dtype) if rows is None else rows) + jnp.zeros_like(like)[None]
    product, _ = trace(linear_map, like)
    if not can_batch(product, _LARGEST_BATCHED if n > linalg.SMALL else _LARGEST_BATCHED_OF_FEW):
        return jax.lax.map(product, basis)
    if n <= _COLUMNS_AT_ONCE:
        return jax.vmap(product)(basis)
    # Whole batches only: a remainder would compile the product a second time.
    batches = jnp.pad(basis, ((0, -n % _COLUMNS_AT_ONCE), (0, 0))).reshape(-1, _COLUMNS_AT_ONCE, n)
    return jax.lax.collapse(jax.lax.map(jax.vmap(product), batches), 0, 2)[:n]


def forward_gradient(
    function: Callable[[Vector], Array], x: Vector, seed: Any, guard: Callable[[Any], Any]
) -> Vector:
    """Return the seed times the gradient, for a function that has no reverse mode."""
    slope = guard(lambda unit: jax.jvp(function, (x,), (vector.shaped(unit, x),))[1])
    return vector.shaped(stack_products(lambda unit: slope(seed * unit), vector.flat(x)), x)


def size_of_terms(x: Vector, curvature: Vector) -> Array:
    """Return √(Σ hᵢxᵢ²): for a sum of squares, the size of the terms that make up the residuals."""
    terms = vector.each(lambda v, h: v * xp.sqrt(xp.abs(h)), x, curvature)
    return xp.sqrt(vector.dot(terms, terms))


class Problem:
    """A scalar function on a box. `x0` is the start, or any vector of its shapes.

    `eps` is the coarsest precision among the user's variables and values,
    which can be coarser than that of the packed vector.
    """

    # The methods that run the function. On the host they are compiled, and nothing else is.
    KERNELS: tuple[str, ...] = ("evaluate", "hessian_products", "hessian_product")
    residual_count = 0
    unit: Any = 1.0
    has_singularities = False  # so its derivatives need the rule of `strong_zero`
    takes_a_root = False  # so one of them may be removable
    is_smooth = False  # so it needs no test for a kink, or for noise beyond rounding error
    # f is quadratic near a minimum, so x has all its digits only when f has nearly twice as many.
    digits_of_f = 1.75
    sure_digits = 0.8  # the share of the digits of f that rounding cannot touch

    def __init__(self, function: Callable[[Vector], Array], x0: Vector, box: Box, eps: float):
        self.function, self.x0, self.box, self.eps = function, x0, box, eps

    def guarded(self, derivative: Callable[..., Any]) -> Callable[..., Any]:
        """The derivative's arguments must be tangents or cotangents, and never x."""
        return strong_zero.applied(derivative) if self.has_singularities else derivative

    def guarded_if_need_be(
        self, derivative: Callable[[Self], Any], telling: Callable[[Any], Any] = lambda found: found
    ) -> Any:
        """Return `derivative(self)`, first trying without the guard, which doubles its time.

        `telling` picks a part of it that is finite only if all is.
        """
        if not self.has_singularities or loops.avoids_branches():
            return derivative(self)
        plain = copy.copy(self)
        plain.has_singularities = False
        vars(plain).pop("hessian_product", None)
        found = derivative(plain)
        needs_guard = ~vector.all_finite(telling(found))
        return loops.replace_if(needs_guard, lambda: derivative(self), found)

    def shown(self, point: Point) -> Point:
        """Return a point with its value and residuals in the user's units."""
        residuals = None if point.residuals is None else point.residuals * self.unit
        return point._replace(value=self.in_users_unit(point.value), residuals=residuals)

    def in_users_unit(self, quantity: Any) -> Any:
        """Convert a value or a gradient of f."""
        return quantity

    def value(self, x: Vector) -> Array:
        # On the host, a gradient that goes unused costs less than one more compilation.
        return self.evaluate(x).value if is_host() else self._value_and_residuals(x)[0]

    def unevaluated_point(self, x: Vector, value: Array) -> Point:
        """Return a point that has not been evaluated, with the shapes of one that has."""
        return Point(x, value, vector.zeros_like(x))

    def _value_and_residuals(self, x: Vector) -> tuple[Array, Array | None]:
        return self.function(x), None

    def _differentiate(self, guard: Callable[[Any], Any]) -> Traced:
        """Map x and a seed of 1 to its `Point`, in reverse mode unless only forward mode works."""

        def reverse(x: Vector, seed: Array) -> Point:
            value, pull_back, residuals = jax.vjp(self._value_and_residuals, x, has_aux=True)
            return Point(x, value, guard(pull_back)(seed * jnp.ones_like(value))[0], residuals)

        def forward(x: Vector, seed: Array) -> Point:
            value, residuals = self._value_and_residuals(x)
            return Point(x, value, forward_gradient(self.value, x, seed, guard), residuals)

        return first_supported([reverse, forward], self.x0, self.unit_seed)

    @property
    def unit_seed(self) -> Any:
        return vector.dtype(self.x0).type(1)

    @functools.cached_property
    def _plain_point(self) -> Traced:
        return self._differentiate(lambda derivative: derivative)

    @functools.cached_property
    def _guarded_point(self) -> Traced:
        return self._differentiate(self.guarded) if self.has_singularities else self._plain_point

    def evaluate(self, x: Vector) -> Point:
        point = self._guarded_point(x, self.unit_seed)
        return point._replace(grad=self._with_finite_pressure(x, point.grad))

    def _with_finite_pressure(self, x: Vector, grad: Vector) -> Vector:
        return self.box.with_finite_pressure(x, grad) if self.has_singularities else grad

    @functools.cached_property
    def _has_reverse_mode(self) -> bool:
        return is_supported(jax.grad(self.value), self.x0)

    def evaluate_lazily(self, x: Vector) -> LazyPoint:
        if is_host() or not self._has_reverse_mode:
            point = self.evaluate(x)
            return LazyPoint(point.value, point.residuals, lambda: point)
        value, pull_back, residuals = jax.vjp(self._value_and_residuals, x, has_aux=True)

        def with_gradient() -> Point:
            (grad,) = self.guarded(pull_back)(jnp.ones_like(value))
            return Point(x, value, self._with_finite_pressure(x, grad), residuals)

        return LazyPoint(value, residuals, with_gradient)

    def evaluate_with_jacobian(self, x: Vector) -> LazyPoint:
        """The same, for a method that will ask for the Jacobian at most of its trials."""
        return self.evaluate_lazily(x)

    def gradient(self, x: Vector, seed: Any = None) -> Vector:
        """Return the gradient as autodiff gives it, for differentiating again.

        Under a guard, pass it `unit_seed` as one of the guarded function's arguments.
        """
        return self._plain_point(x, self.unit_seed if seed is None else seed).grad

    def regular_place(self, x: Vector) -> Vector:
        """Return x, or a point just beside it if f is smooth there but its formula is not.

        At 0, ‖x‖² has a curvature that the rule of `strong_zero` would take for none.
        """
        return self.beside_a_singularity(x) if self.takes_a_root else x

    def beside_a_singularity(self, x: Vector) -> Vector:
        least = float(xp.finfo(vector.dtype(x)).tiny) ** _LEAST_NUDGE_DIGITS
        sizes = vector.each(lambda v: jnp.maximum(self.eps**_NUDGE_DIGITS * jnp.abs(v), least), x)
        nudge = vector.multiply(sizes, vector.random_entries(0, x))
        if self.box.bounded:  # a variable on its bound stays there
            nudge = self.box.inward(x, vector.scale(-1, self.box.inward(x, nudge)))

        def sample(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
            k, grads, _ = carry
            grad = self.gradient(self.move(x, vector.at(lengths, k), nudge))
            return k + 1, (*grads[1:], grad), vector.all_finite(grad) != (k == 0)

        # The plain gradient must fail at x alone, and change in proportion to the distance.
        lengths = jnp.asarray([0, 1, -1, _FURTHER], vector.dtype(x))
        start = jnp.int32(0), (vector.zeros_like(x),) * 3, jnp.array(True)
        _, (near, opposite, far), is_removable = loops.while_loop(
            lambda carry: carry[2] & (carry[0] < len(lengths)), sample, start
        )
        across, beyond = (vector.max_abs(vector.subtract(g, near)) for g in (opposite, far))
        is_removable &= across <= beyond
        return vector.select(is_removable, self.move(x, vector.at(lengths, jnp.int32(1)), nudge), x)

    def has_gradient(self, point: Point, error: Array) -> Array:
        return xp.isfinite(error)

    def is_out_of_range(self, point: Point) -> Array:
        return xp.array(False)

    def free(self, point: Point) -> Vector:
        return self.box.free(point.x, point.grad)

    def free_gradient(self, point: Point) -> Vector:
        """Return the projected gradient: zero where a bound holds the variable."""
        return restrict(point.grad, self.free(point))

    def error(self, point: Point) -> Array:
        """Return the quantity that `tol` bounds."""
        return vector.max_abs(self.free_gradient(point))

    def sensitivity(self, point: Point) -> Array:
        """Return Σ|gᵢxᵢ|, which bounds the change in f for a relative change in x."""
        return vector.dot(*jax.tree.map(xp.abs, (self.free_gradient(point), point.x)))

    def noise(self, value: Array) -> Array:
        """Return the change in a value that rounding alone could explain.

        By default this is 24 ulps in float32 and 1,350 in float64: room for long
        sums and some cancellation, yet far below any accuracy asked of f.
        """
        return self.eps**self.sure_digits * xp.abs(value)

    def has_collapsed(self, value: Array, start: Array) -> Array:
        """Tell whether f has lost all its digits on the way to 0."""
        return xp.abs(value) <= self.eps**1.5 * (start - value)

    def is_same_value(self, value: Array, stored: Array) -> Array:
        """A resumed solve keeps its record only if the function is still the same."""
        return xp.abs(value - stored) <= self.noise(value)

    def noise_of_a_move(self, point: Point, terms: Array) -> Array:
        """Return the rounding error in f after a long move whose `size_of_terms` is given.

        Out there f may be a difference of large terms, as in x² − 2xy + y².
        """
        return self.eps * terms**2

    def _noise_of_squares(self, point: Point, terms: Array) -> Array:
        error = _ULPS_OF_A_TERM * self.eps * terms
        return error * (error + xp.sqrt(2 * xp.abs(point.value)))

    def noise_of_terms(self, point: Point, x: Vector, curvature: Vector) -> Array:
        """Return `noise`, plus what the rounding of x does to the terms of f."""
        return self.noise(point.value) + self._noise_of_squares(point, size_of_terms(x, curvature))

    def magnitudes(self, x: Vector) -> Vector:
        """Return each variable's own scale, which is 0 if it is 0 and was so at the start."""
        return vector.each(lambda v, v0: xp.maximum(xp.abs(v), xp.abs(v0)), x, self.x0)

    def move(self, x: Vector, length: Array, direction: Vector) -> Vector:
        return self.box.project(vector.add_scaled(x, length, direction))

    @functools.cached_property
    def hessian_product(self) -> Traced:
        """Map (x, v) to the Hessian at x times v, by differences if autodiff cannot."""

        def forward(x: Vector, v: Vector, seed: Array) -> Vector:
            return jax.jvp(lambda x: self.gradient(x, seed), (x,), (v,))[1]

        def reverse(x: Vector, v: Vector, seed: Array) -> Vector:
            return jax.vjp(lambda x: self.gradient(x, seed), x)[1](v)[0]

        def guarded(product: Callable[..., Vector]) -> Callable[[Vector, Vector], Vector]:
            return lambda x, v: self.guarded(functools.partial(product, x))(v, self.unit_seed)

        def differences(x: Vector, v: Vector) -> Vector:
            extent = vector.max_abs(vector.multiply(x, v)) / vector.max_abs(v)
            h = self.eps**0.5 * linalg.positive_or(extent, 1) / vector.max_abs(v)
            h = linalg.positive_or(h, 1)
            h = jnp.where(self.box.first_contact(x, v) > h, h, -h)
            change = vector.subtract(self.gradient(self.move(x, h, v)), self.gradient(x))
            return vector.scale(1 / h, change)

        return first_supported([guarded(forward), guarded(reverse), differences], self.x0, self.x0)

    def hessian_products(self, x: Array, rows: Array) -> Array:
        return stack_products(functools.partial(self.hessian_product, x), x, rows)

    def hessian_in(self, x: Array, basis: Array) -> Array:
        """Return the Hessian in the axes that are the columns of `basis`, symmetric to rounding."""
        images = vector.finite_or_zero(self.hessian_products(x, basis.T))
        return vector.finite_or_zero(linalg.matmul(images, basis))

    def hessian(self, x: Array) -> Array:
        """Return the dense Hessian, with zeros where it does not exist."""
        identity = xp.eye(len(x), dtype=x.dtype)
        rows = vector.finite_or_zero(
            self.guarded_if_need_be(lambda p: p.hessian_products(x, identity))
        )
        return rows / 2 + rows.T / 2
