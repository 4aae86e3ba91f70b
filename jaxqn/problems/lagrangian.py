"""The augmented Lagrangian, which turns general constraints into a problem with bounds alone.

For constraints lower ≤ c(x) ≤ upper, multipliers λ and weights ρ, it is

    L(x) = f(x) + Σ −λᵢrᵢ + ½ρᵢrᵢ²,

where rᵢ is cᵢ minus the point of its range that makes L least. L ≤ f wherever x is feasible. So a
local minimum of L at which the active constraints are met is a local minimum of the problem.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jax import Array

from jaxqn.numerics import linalg
from jaxqn.numerics.arrays import xp
from jaxqn.problems.box import Box
from jaxqn.problems.problem import Point, Problem
from jaxqn.problems.residuals import LeastSquares

P = TypeVar("P", bound=Problem)


class Penalty(NamedTuple):
    """Its field names are a stored format."""

    multipliers: Array
    weights: Array
    objective: Array  # the factor of f: 1, or 0 while only a feasible point is sought
    noise: Array  # in L, from the rounding of the constraints

    @staticmethod
    def none(like: Array) -> "Penalty":
        zero = xp.zeros((), like.dtype)
        return Penalty(xp.zeros_like(like), xp.zeros_like(like), zero + 1, zero)


class AugmentedLagrangian(Problem):
    """`values(x)` is f and then each constraint, and a `Point` holds it as its `residuals`."""

    KERNELS = (
        *Problem.KERNELS,
        "product_without",
        "plain_values",
        "dense_derivatives",
        "weighted_gradient",
        "slopes_along",
        "bend_along",
    )
    keeps_feasible: Any = False  # flags
    has_smooth_constraints = True

    def __init__(
        self,
        values: Callable[[Array], Array],
        x0: Array,
        box: Box,
        eps: float,
        range_: Box,
        penalty: Penalty | None,
    ):
        super().__init__(values, x0, box, eps)
        penalty = penalty or Penalty.none(range_.lower)
        self.range = range_
        self.penalty = penalty._replace(multipliers=penalty.objective * penalty.multipliers)

    def gaps(self, values: Array) -> tuple[Array, Array]:
        """Flag the active constraints, and return how far each is from the bound that holds it."""
        (multipliers, weights, *_), lower, upper = self.penalty, self.range.lower, self.range.upper
        above_lower, above_upper = values[1:] - lower, values[1:] - upper
        at_lower = (multipliers - weights * above_lower > 0) | (lower == upper)
        at_upper = multipliers - weights * above_upper < 0
        # A NaN must reach L, so that a step out of a constraint's domain is shortened.
        gaps = xp.where(at_lower, above_lower, xp.where(at_upper, above_upper, 0 * values[1:]))
        return at_lower | at_upper, gaps

    def shifts(self, values: Array) -> Array:
        """Return r."""
        (multipliers, weights, *_), (active, gaps) = self.penalty, self.gaps(values)
        return gaps + xp.where(active, 0, multipliers / linalg.positive_or(weights, 1))

    def tension(self, values: Array) -> Array:
        """Return Σ ½ρr², the part of L that right multipliers would remove."""
        return xp.sum(self.penalty.weights * self.shifts(values) ** 2) / 2

    def estimate(self, values: Array) -> Array:
        """Return the multipliers for which the plain Lagrangian has the gradient of L."""
        active, gaps = self.gaps(values)
        return xp.where(active, self.penalty.multipliers - self.penalty.weights * gaps, 0)

    def violations(self, values: Array) -> Array:
        return xp.abs(values[1:] - self.range.project(values[1:]))

    def merit(self, values: Array) -> Array:
        penalty, shifts = self.penalty, self.shifts(values)
        pull = penalty.weights * shifts / 2 - penalty.multipliers
        return penalty.objective * values[0] + xp.sum(pull * shifts)

    def plain_values(self, x: Array) -> Array:
        return self.function(x)

    def _with_guard(self, other: P) -> P:
        other.has_singularities = self.has_singularities
        return other

    def with_penalty(self, penalty: Penalty) -> "AugmentedLagrangian":
        posed = (self.function, self.x0, self.box, self.eps, self.range)
        return self._with_guard(AugmentedLagrangian(*posed, penalty))

    def _weighted(self, weights: Array) -> Problem:
        """Return the sum of f and the constraints, each times its weight."""

        def total(x: Array) -> Array:
            return xp.sum(weights * self.function(x))

        return self._with_guard(Problem(total, self.x0, self.box, self.eps))

    def _stacked(self) -> LeastSquares:
        count = 1 + len(self.range.lower)
        return self._with_guard(LeastSquares(self.function, self.x0, self.box, self.eps, count))

    def dense_derivatives(self, x: Array, weights: Array) -> tuple[Array, Array]:
        """Return the gradients of f and each constraint as columns, and the weighted Hessian."""
        identity, total = xp.eye(len(x), dtype=x.dtype), self._weighted(weights)
        hessian = total.guarded_if_need_be(lambda p: p.hessian_products(x, identity))
        return self._stacked().jacobian_columns(x), hessian

    def weighted_gradient(self, x: Array, weights: Array) -> Array:
        return self._weighted(weights).evaluate(x).grad

    def slopes_along(self, x: Array, v: Array) -> Array:
        return self._stacked().jacobian_product(x, v)

    def bend_along(self, x: Array, weights: Array, v: Array) -> Array:
        return self._weighted(weights).hessian_product(x, v)

    def _value_and_residuals(self, x: Array) -> tuple[Array, Array]:
        values = self.function(x)
        return self.merit(values), values

    def zero_values(self) -> Array:
        return xp.zeros(1 + len(self.range.lower), self.x0.dtype)

    def unevaluated_point(self, x: Array, value: Array) -> Point:
        return super().unevaluated_point(x, value)._replace(residuals=self.zero_values())

    def product_without(self, x: Array, v: Array, rows: Array) -> Array:
        """Return the Hessian times v, with no weight on the constraints that `rows` flags."""
        lighter = self.penalty._replace(weights=xp.where(rows, 0, self.penalty.weights))
        return self.with_penalty(lighter).hessian_product(x, v)

    def shown(self, point: Point) -> Point:
        return point._replace(value=xp.asarray(point.residuals)[0], residuals=None)

    def error(self, point: Point) -> Array:
        """A violation alone has no units that a `tol` could refer to, so its slope is relative."""
        error = super().error(point)
        relative = (
            error * xp.maximum(xp.max(xp.abs(point.x)), 1) / linalg.positive_or(point.value, 1)
        )
        return xp.where(self.penalty.objective > 0, error, relative)

    def noise(self, value: Array) -> Array:
        return super().noise(value) + self.penalty.noise
