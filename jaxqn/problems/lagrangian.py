"""The augmented Lagrangian, which turns general constraints into a problem with bounds alone.

For constraints lower ≤ c(x) ≤ upper, multipliers λ and penalty weights ρ, it is

    L(x) = f(x) + Σ (−λᵢrᵢ + ½ρᵢrᵢ²),   rᵢ = cᵢ(x) − sᵢ,

where the slack sᵢ is the point between the bounds of cᵢ that minimises L. Wherever x is feasible,
L ≤ f. So a local minimum of L at which the active constraints are met is a local minimum of the
constrained problem.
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
    """The parameters of one augmented Lagrangian. The field names are a stored format."""

    multipliers: Array  # These are the Lagrange multipliers λ.
    weights: Array  # These are the penalty weights ρ.
    objective: Array  # This multiplies f. It is 1, or 0 while only a feasible point is sought.
    noise: Array  # The rounding of the constraints causes this much error in L.

    @staticmethod
    def none(template: Array) -> "Penalty":
        """Return the penalty for which L = f. `template` has an entry for each constraint."""
        zero = xp.zeros((), template.dtype)
        return Penalty(xp.zeros_like(template), xp.zeros_like(template), zero + 1, zero)


class AugmentedLagrangian(Problem):
    """The problem of minimising L within the bounds on x.

    `values(x)` returns one vector of f and then each constraint, which a `Point` keeps as its
    `residuals`. `range_` holds the bounds on the constraints.
    """

    KERNELS = (
        *Problem.KERNELS,
        "product_without",
        "plain_values",
        "dense_derivatives",
        "weighted_gradient",
        "slopes_along",
        "weighted_hessian_product",
    )
    keeps_feasible: Any = False  # This flags the constraints that every iterate must satisfy.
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
        """Flag the active constraints, and return the signed distance of each from its bound."""
        (multipliers, weights, *_), lower, upper = self.penalty, self.range.lower, self.range.upper
        above_lower, above_upper = values[1:] - lower, values[1:] - upper
        at_lower = (multipliers - weights * above_lower > 0) | (lower == upper)
        at_upper = multipliers - weights * above_upper < 0
        # Multiplying by 0 lets a NaN reach L, so a step out of a constraint's domain is shortened.
        gaps = xp.where(at_lower, above_lower, xp.where(at_upper, above_upper, 0 * values[1:]))
        return at_lower | at_upper, gaps

    def shifts(self, values: Array) -> Array:
        """Return r = c − s, which is λ/ρ for an inactive constraint."""
        (multipliers, weights, *_), (active, gaps) = self.penalty, self.gaps(values)
        return gaps + xp.where(active, 0, multipliers / linalg.positive_or(weights, 1))

    def quadratic_penalty(self, values: Array) -> Array:
        """Return the penalty term Σ ½ρᵢrᵢ², which the correct multipliers would remove from L."""
        return xp.sum(self.penalty.weights * self.shifts(values) ** 2) / 2

    def estimate(self, values: Array) -> Array:
        """Return the first-order multiplier estimate λ − ρr.

        With these multipliers, the ordinary Lagrangian has the same gradient as L.
        """
        active, gaps = self.gaps(values)
        return xp.where(active, self.penalty.multipliers - self.penalty.weights * gaps, 0)

    def violations(self, values: Array) -> Array:
        return xp.abs(values[1:] - self.range.project(values[1:]))

    def merit(self, values: Array) -> Array:
        """Return L, given the values of f and the constraints."""
        penalty, shifts = self.penalty, self.shifts(values)
        coefficients = penalty.weights * shifts / 2 - penalty.multipliers
        return penalty.objective * values[0] + xp.sum(coefficients * shifts)

    def plain_values(self, x: Array) -> Array:
        """Return f and then each constraint, without any derivative."""
        return self.function(x)

    def _with_guard(self, other: P) -> P:
        """Make another problem guard its derivatives whenever this one does."""
        other.has_singularities = self.has_singularities
        return other

    def with_penalty(self, penalty: Penalty) -> "AugmentedLagrangian":
        arguments = (self.function, self.x0, self.box, self.eps, self.range)
        return self._with_guard(AugmentedLagrangian(*arguments, penalty))

    def _weighted(self, weights: Array) -> Problem:
        """Return a problem whose objective is the weighted sum of f and the constraints."""

        def total(x: Array) -> Array:
            return xp.sum(weights * self.function(x))

        return self._with_guard(Problem(total, self.x0, self.box, self.eps))

    def _stacked(self) -> LeastSquares:
        """Return a problem whose residuals are f and the constraints, to get their Jacobian."""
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
        """Return the directional derivatives of f and of each constraint along v."""
        return self._stacked().jacobian_product(x, v)

    def weighted_hessian_product(self, x: Array, weights: Array, v: Array) -> Array:
        """Return the Hessian of the weighted sum of f and the constraints, times v."""
        return self._weighted(weights).hessian_product(x, v)

    def _value_and_residuals(self, x: Array) -> tuple[Array, Array]:
        values = self.function(x)
        return self.merit(values), values

    def zero_values(self) -> Array:
        return xp.zeros(1 + len(self.range.lower), self.x0.dtype)

    def unevaluated_point(self, x: Array, value: Array) -> Point:
        return super().unevaluated_point(x, value)._replace(residuals=self.zero_values())

    def product_without(self, x: Array, v: Array, rows: Array) -> Array:
        """Return the Hessian of L times v, with ρ = 0 for the constraints that `rows` flags."""
        reduced = self.penalty._replace(weights=xp.where(rows, 0, self.penalty.weights))
        return self.with_penalty(reduced).hessian_product(x, v)

    def shown(self, point: Point) -> Point:
        """Return the point as the user sees it, with the value of f in place of L."""
        return point._replace(value=xp.asarray(point.residuals)[0], residuals=None)

    def error(self, point: Point) -> Array:
        """Return the quantity that `tol` bounds, which is normally the projected gradient of L.

        While only a feasible point is sought, L measures the violation alone and has no units that
        `tol` could refer to. The gradient is then taken relative to the sizes of L and x.
        """
        error = super().error(point)
        relative = (
            error * xp.maximum(xp.max(xp.abs(point.x)), 1) / linalg.positive_or(point.value, 1)
        )
        return xp.where(self.penalty.objective > 0, error, relative)

    def noise(self, value: Array) -> Array:
        return super().noise(value) + self.penalty.noise
