"""The function that is minimised, with its derivatives and estimates of its rounding error.

The function takes a packed vector of real numbers. Its derivatives come from automatic
differentiation, in whichever mode the function supports.

The chain rule gives NaN where an infinite factor meets a zero one, as in a norm at zero. A
derivative is called *guarded* if it is evaluated with the rule 0·∞ = 0 of `tracing/strong_zero.py`.
"""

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

# So many columns of a derivative are computed together. That is enough to vectorise the work, and
# few enough to bound the memory.
_COLUMNS_AT_ONCE = 32
# Columns are not batched if an array has more entries than this. The second limit is for a few
# columns, which gain little from batching, and are slower once their arrays overflow the cache.
_LARGEST_BATCHED, _LARGEST_BATCHED_OF_FEW = 2**22, 2**18
# A term of f takes a few operations, each accurate to half an ulp (unit in the last place).
_ULPS_OF_A_TERM = 4
# The offset from a singular point is |x| times eps to this power, so it changes the last quarter of
# the digits of x.
_OFFSET_DIGITS = 0.75
# At x = 0 the offset is the smallest normal number to this power. The curvature of a norm contains
# the inverse cube of the offset, which must not overflow.
_LEAST_OFFSET_DIGITS = 0.25
# A smooth gradient changes more over this many offsets than over the two offsets that span the
# singular point. The gradient at a kink does not.
_FAR_OFFSETS = 16


class Point(NamedTuple):
    """A point x with the value and the gradient of f there, and any residuals that make up f."""

    x: Vector
    value: Array
    grad: Vector
    residuals: Array | None = None


class LazyPoint(NamedTuple):
    """The value of f at a point, with functions that compute its derivatives there on demand.

    The derivatives cost nothing unless they are asked for, and they reuse the evaluation of f.
    """

    value: Array
    residuals: Any
    point: Callable[[], Point]
    columns: Any = None  # For least squares, this is a function that returns Jᵀ.


def stack_products(
    linear_map: Callable[[Array], Array], template: Array, rows: Array | None = None
) -> Array:
    """Apply a linear map to the `rows`, or to every coordinate vector, and stack the results.

    `template` is any vector with the shape and dtype that the map takes.
    """
    n = len(template)
    basis = (jnp.eye(n, dtype=template.dtype) if rows is None else rows) + jnp.zeros_like(template)[
        None
    ]
    product, _ = trace(linear_map, template)
    if not can_batch(product, _LARGEST_BATCHED if n > linalg.SMALL else _LARGEST_BATCHED_OF_FEW):
        return jax.lax.map(product, basis)
    if n <= _COLUMNS_AT_ONCE:
        return jax.vmap(product)(basis)
    # The basis is padded to whole batches, since a remainder would compile the product again.
    batches = jnp.pad(basis, ((0, -n % _COLUMNS_AT_ONCE), (0, 0))).reshape(-1, _COLUMNS_AT_ONCE, n)
    return jax.lax.collapse(jax.lax.map(jax.vmap(product), batches), 0, 2)[:n]


def forward_gradient(
    function: Callable[[Vector], Array], x: Vector, seed: Any, guard: Callable[[Any], Any]
) -> Vector:
    """Return the seed times the gradient, for a function that has no reverse mode."""
    slope = guard(lambda unit: jax.jvp(function, (x,), (vector.shaped(unit, x),))[1])
    return vector.shaped(stack_products(lambda unit: slope(seed * unit), vector.flat(x)), x)


def size_of_terms(x: Vector, curvature: Vector) -> Array:
    """Return √(Σ hᵢxᵢ²), where h is the diagonal of the Hessian.

    For a sum of squares, this is the size of the terms that make up the residuals.
    """
    terms = vector.each(lambda v, h: v * xp.sqrt(xp.abs(h)), x, curvature)
    return xp.sqrt(vector.dot(terms, terms))


class Problem:
    """A scalar function f to be minimised on a box.

    `x0` is the start, or any vector with the same shapes. `eps` is the coarsest precision among the
    user's variables and values, which can be coarser than that of the packed vector.
    """

    # These methods call the user's function. A solve on the host compiles them and nothing else.
    KERNELS: tuple[str, ...] = ("evaluate", "hessian_products", "hessian_product")
    residual_count = 0
    unit: Any = 1.0  # The user's residuals are divided by this.
    has_singularities = False  # If f may have singular points, its derivatives must be guarded.
    has_square_root = False  # If f contains a square root, a singularity may be removable.
    is_smooth = False  # A smooth f needs no test for a kink, or for noise beyond rounding error.
    # A relative decrease in f is negligible below eps to this power. Near a minimum f is quadratic,
    # so x has all its digits only when f has nearly twice as many.
    digits_of_f = 1.75
    sure_digits = 0.8  # Rounding error cannot affect this fraction of the digits of f.

    def __init__(self, function: Callable[[Vector], Array], x0: Vector, box: Box, eps: float):
        self.function, self.x0, self.box, self.eps = function, x0, box, eps

    def guarded(self, derivative: Callable[..., Any]) -> Callable[..., Any]:
        """Return the derivative with the rule 0·∞ = 0, if f may need that rule.

        The derivative's arguments must be tangents or cotangents, and never x.
        """
        return strong_zero.applied(derivative) if self.has_singularities else derivative

    def guarded_if_need_be(
        self,
        derivative: Callable[[Self], Any],
        part_to_check: Callable[[Any], Any] = lambda found: found,
    ) -> Any:
        """Return `derivative(self)`, and use the guard only if the result is otherwise not finite.

        The guard doubles the time that a derivative takes. `part_to_check` picks a part of the
        result that is finite only if the whole result is.
        """
        if not self.has_singularities or loops.avoids_branches():
            return derivative(self)
        plain = copy.copy(self)
        plain.has_singularities = False
        vars(plain).pop("hessian_product", None)
        found = derivative(plain)
        needs_guard = ~vector.all_finite(part_to_check(found))
        return loops.replace_if(needs_guard, lambda: derivative(self), found)

    def shown(self, point: Point) -> Point:
        """Return a point with its value and residuals in the user's units."""
        residuals = None if point.residuals is None else point.residuals * self.unit
        return point._replace(value=self.in_users_unit(point.value), residuals=residuals)

    def in_users_unit(self, quantity: Any) -> Any:
        """Convert a value or a gradient of f to the user's units."""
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
        """Return the map from x and a seed of 1 to the `Point` at x.

        It uses reverse mode, unless the function supports only forward mode.
        """

        def reverse(x: Vector, seed: Array) -> Point:
            value, pull_back, residuals = jax.vjp(self._value_and_residuals, x, has_aux=True)
            return Point(x, value, guard(pull_back)(seed * jnp.ones_like(value))[0], residuals)

        def forward(x: Vector, seed: Array) -> Point:
            value, residuals = self._value_and_residuals(x)
            return Point(x, value, forward_gradient(self.value, x, seed, guard), residuals)

        return first_supported([reverse, forward], self.x0, self.unit_seed)

    @property
    def unit_seed(self) -> Any:
        """The number 1 in the dtype of x, which is the cotangent that gives the gradient."""
        return vector.dtype(self.x0).type(1)

    @functools.cached_property
    def _plain_point(self) -> Traced:
        return self._differentiate(lambda derivative: derivative)

    @functools.cached_property
    def _guarded_point(self) -> Traced:
        return self._differentiate(self.guarded) if self.has_singularities else self._plain_point

    def evaluate(self, x: Vector) -> Point:
        """Return f and its guarded gradient at x."""
        point = self._guarded_point(x, self.unit_seed)
        return point._replace(grad=self._with_finite_held_slopes(x, point.grad))

    def _with_finite_held_slopes(self, x: Vector, grad: Vector) -> Vector:
        return self.box.with_finite_held_slopes(x, grad) if self.has_singularities else grad

    @functools.cached_property
    def _has_reverse_mode(self) -> bool:
        return is_supported(jax.grad(self.value), self.x0)

    def evaluate_lazily(self, x: Vector) -> LazyPoint:
        """Evaluate f, and where possible put off the gradient until it is asked for."""
        if is_host() or not self._has_reverse_mode:
            point = self.evaluate(x)
            return LazyPoint(point.value, point.residuals, lambda: point)
        value, pull_back, residuals = jax.vjp(self._value_and_residuals, x, has_aux=True)

        def with_gradient() -> Point:
            (grad,) = self.guarded(pull_back)(jnp.ones_like(value))
            return Point(x, value, self._with_finite_held_slopes(x, grad), residuals)

        return LazyPoint(value, residuals, with_gradient)

    def evaluate_with_jacobian(self, x: Vector) -> LazyPoint:
        """Evaluate f lazily, for a method that will ask for the Jacobian at most trial points."""
        return self.evaluate_lazily(x)

    def gradient(self, x: Vector, seed: Any = None) -> Vector:
        """Return the unguarded gradient, which can be differentiated again.

        Inside a guarded function, the `seed` must be `unit_seed`, passed in as one of that
        function's arguments. The guard acts only on what depends on those arguments.
        """
        return self._plain_point(x, self.unit_seed if seed is None else seed).grad

    def regular_place(self, x: Vector) -> Vector:
        """Return x, or a point just beside it if f is smooth at x but its formula is not.

        For example, ‖x‖² has a positive curvature at 0. If it is written as the square of a norm,
        the rule 0·∞ = 0 gives a curvature of zero there.
        """
        return self.beside_a_singularity(x) if self.has_square_root else x

    def beside_a_singularity(self, x: Vector) -> Vector:
        """Return a point just beside x if x is a removable singularity, and else x itself."""
        least = float(xp.finfo(vector.dtype(x)).tiny) ** _LEAST_OFFSET_DIGITS
        sizes = vector.each(lambda v: jnp.maximum(self.eps**_OFFSET_DIGITS * jnp.abs(v), least), x)
        offset = vector.multiply(sizes, vector.random_entries(0, x))
        if self.box.bounded:  # A variable that is on its bound must stay there.
            offset = self.box.inward(x, vector.scale(-1, self.box.inward(x, offset)))

        def sample(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
            k, grads, _ = carry
            grad = self.gradient(self.move(x, vector.at(lengths, k), offset))
            return k + 1, (*grads[1:], grad), vector.all_finite(grad) != (k == 0)

        # The singularity is removable if the unguarded gradient is finite everywhere but at x, and
        # changes in proportion to the distance.
        lengths = jnp.asarray([0, 1, -1, _FAR_OFFSETS], vector.dtype(x))
        start = jnp.int32(0), (vector.zeros_like(x),) * 3, jnp.array(True)
        _, (near, opposite, far), is_removable = loops.while_loop(
            lambda carry: carry[2] & (carry[0] < len(lengths)), sample, start
        )
        change_across, change_beyond = (
            vector.max_abs(vector.subtract(g, near)) for g in (opposite, far)
        )
        is_removable &= change_across <= change_beyond
        return vector.select(
            is_removable, self.move(x, vector.at(lengths, jnp.int32(1)), offset), x
        )

    def has_gradient(self, point: Point, error: Array) -> Array:
        """Tell whether the gradient is finite, given the `error` at the same point."""
        return xp.isfinite(error)

    def is_out_of_range(self, point: Point) -> Array:
        """Tell whether the residuals need another unit. A plain function has no such unit."""
        return xp.array(False)

    def free(self, point: Point) -> Vector:
        return self.box.free(point.x, point.grad)

    def free_gradient(self, point: Point) -> Vector:
        """Return the projected gradient, which is zero where a bound holds the variable."""
        return restrict(point.grad, self.free(point))

    def error(self, point: Point) -> Array:
        """Return the quantity that `tol` bounds."""
        return vector.max_abs(self.free_gradient(point))

    def sensitivity(self, point: Point) -> Array:
        """Return Σ|gᵢxᵢ|, which bounds the change in f for a relative change in x."""
        return vector.dot(*jax.tree.map(xp.abs, (self.free_gradient(point), point.x)))

    def noise(self, value: Array) -> Array:
        """Return the change in a value of f that rounding error alone could explain.

        By default this is 24 ulps in float32 and 1,350 in float64. That leaves room for long sums
        and some cancellation, yet is far below any accuracy that is asked of f.
        """
        return self.eps**self.sure_digits * xp.abs(value)

    def has_collapsed(self, value: Array, start: Array) -> Array:
        """Tell whether f is zero to working precision, compared with its decrease from `start`."""
        return xp.abs(value) <= self.eps**1.5 * (start - value)

    def is_same_value(self, value: Array, stored: Array) -> Array:
        """Tell whether a value agrees with a stored one, up to rounding error.

        A resumed solve keeps its progress record only if the function is still the same.
        """
        return xp.abs(value - stored) <= self.noise(value)

    def noise_of_a_move(self, point: Point, terms: Array) -> Array:
        """Return the rounding error in f after a long move, whose `size_of_terms` is `terms`.

        Far from the point, f may be a difference of large terms, as in x² − 2xy + y².
        """
        return self.eps * terms**2

    def _noise_of_squares(self, point: Point, terms: Array) -> Array:
        """Return the error in ½‖r‖² when r is computed from terms of the given size."""
        error = _ULPS_OF_A_TERM * self.eps * terms
        return error * (error + xp.sqrt(2 * xp.abs(point.value)))

    def noise_of_terms(self, point: Point, x: Vector, curvature: Vector) -> Array:
        """Return `noise`, plus the error that the rounding of x causes in the terms of f."""
        return self.noise(point.value) + self._noise_of_squares(point, size_of_terms(x, curvature))

    def magnitudes(self, x: Vector) -> Vector:
        """Return each variable's own scale, which is 0 only if it is 0 both now and in `x0`."""
        return vector.each(lambda v, v0: xp.maximum(xp.abs(v), xp.abs(v0)), x, self.x0)

    def move(self, x: Vector, length: Array, direction: Vector) -> Vector:
        """Return x + length·direction, projected onto the box."""
        return self.box.project(vector.add_scaled(x, length, direction))

    @functools.cached_property
    def hessian_product(self) -> Traced:
        """The map (x, v) ↦ ∇²f(x) v. It uses finite differences if autodiff cannot give it."""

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
        """Multiply the Hessian at x by each of the `rows`."""
        return stack_products(functools.partial(self.hessian_product, x), x, rows)

    def hessian_in(self, x: Array, basis: Array) -> Array:
        """Return Bᵀ ∇²f(x) B for the `basis` B. It is symmetric only up to rounding error."""
        images = vector.finite_or_zero(self.hessian_products(x, basis.T))
        return vector.finite_or_zero(linalg.matmul(images, basis))

    def hessian(self, x: Array) -> Array:
        """Return the dense Hessian, with zeros where it does not exist."""
        identity = xp.eye(len(x), dtype=x.dtype)
        rows = vector.finite_or_zero(
            self.guarded_if_need_be(lambda p: p.hessian_products(x, identity))
        )
        return rows / 2 + rows.T / 2
