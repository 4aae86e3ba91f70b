"""Curvature known only through its products with vectors."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqn.curvature import negative_curvature
from jaxqn.curvature.local_quadratic import EigenAnalysis, LocalQuadratic
from jaxqn.curvature.model import CurvatureModel, Move, initial_scale
from jaxqn.numerics import linalg, loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.iterative.conjugate_gradient import Operator, conjugate_gradient, diagonal_scale
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Point, Problem
from jaxqn.problems.residuals import Equations, LeastSquares

# A gradient is mostly rounding near a solution, and hides the error along the weakest direction.
# On a 100×100 grid in float32, an error of 1e-3 is 5e-4 of it.
_SURE_RESIDUAL = 1e-6
_UNFINISHED_RESIDUAL, _LOOSEST_RESIDUAL = 1e-4, 0.1
# The three terms of a stencil cancel to a tenth in one sample of eight, and so in 1e-7 of all.
_SAMPLES_OF_TERMS = 8
MOST_STEPS = 1000


def _step_limit(like: Vector) -> int:
    """Allow well over n steps: rounding slows conjugate gradients on ill-conditioned systems."""
    return min(10 * vector.size(like) + 20, MOST_STEPS)


def _on_free(operator: Operator, free: Vector) -> Operator:
    return lambda v: restrict(operator(v), free)


def _or_steepest(step: Vector, point: Point, grad: Vector) -> Vector:
    """Fall back on −g where the operator gave no usable curvature."""
    descends = linalg.positive_or(-vector.dot(step, grad), 0) > 0
    return vector.select(descends, step, vector.scale(-initial_scale(point.x, grad), grad))


def newton_step(
    product: Operator, precondition: Operator, problem: Problem, point: Point, rtol: Any
) -> Vector:
    free, grad = problem.free(point), problem.free_gradient(point)
    solved = conjugate_gradient(
        _on_free(product, free),
        vector.scale(-1, grad),
        _on_free(precondition, free),
        rtol,
        _step_limit(grad),
    )
    return _or_steepest(solved.solution, point, grad)


def quadratic_by_products(
    product: Operator,
    problem: Problem,
    point: Point,
    preconditioner: Operator | None,
    escape_product: Operator,
    limit: Any = None,
    is_large: bool = False,
) -> LocalQuadratic:
    """Look by conjugate gradients; the survey's `restart_data` is the diagonal that scaled them.

    Also seek a direction in which `escape_product` curves down, with fewer products if `is_large`.
    """
    free, grad = problem.free(point), problem.free_gradient(point)
    product = _on_free(product, free)
    measured = diagonal_scale(product, grad)
    largest = linalg.positive_or(vector.max_abs(vector.finite_or_zero(measured)), 1)
    diagonal = vector.each(lambda d: linalg.positive_or(d, largest), measured)
    precondition = _on_free(preconditioner or (lambda v: vector.divide(v, diagonal)), free)
    limit = _step_limit(grad) if limit is None else limit
    # Even along the weakest curvature that the dtype resolves, a residual that has shrunk by the
    # root of this promises no more than f's noise. What is left of it may lie along a symmetry,
    # and conjugate gradients would then never finish.
    invisible = (
        problem.eps * problem.noise(point.value) / vector.dot(grad, vector.divide(grad, diagonal))
    )
    least = min(problem.eps**0.5, _SURE_RESIDUAL)
    rtol = xp.clip(xp.sqrt(vector.finite_or_zero(invisible)), least, _LOOSEST_RESIDUAL)
    solved = conjugate_gradient(product, vector.scale(-1, grad), precondition, rtol, limit)
    newton = _or_steepest(solved.solution, point, grad)
    # Against the diagonal, the step's own curvature shows whether it runs along a flat valley.
    stiffness = vector.dot(grad, precondition(grad))
    singular = ~(solved.curvature > 0) | (-vector.dot(newton, grad) * problem.eps**0.75 > stiffness)
    operator = _on_free(escape_product, free)
    way, escapes, probe = negative_curvature.search(
        operator, diagonal, precondition, problem.eps, free, limit, is_large
    )
    doubtful, found = vector.select(escapes, way, newton), singular | escapes
    restart_data = diagonal if preconditioner is None else None
    is_cut_short = (solved.steps >= limit) & (solved.share_left > _UNFINISHED_RESIDUAL**2)
    # Along the weakest curvature that the dtype resolves, the residual promises this fall. On a
    # network in float32 it is far below f's last digit long before the residual has shrunk enough.
    most_left = solved.share_left * stiffness / problem.eps
    could_show = ~(most_left < problem.eps * xp.abs(point.value)) | (preconditioner is not None)
    axes = vector.each(lambda block: block[None], doubtful)
    analysis = EigenAnalysis(
        newton, singular, measured, axes, found[None], probe, xp.array(False), restart_data
    )
    analysis = analysis._replace(is_cut_short=is_cut_short & could_show, is_dense=False)
    magnitudes, is_regular = vector.each(xp.abs, point.x), ~(found | is_cut_short)
    terms = sampled_terms(problem, point.x, point.x) if isinstance(problem, Equations) else None
    return LocalQuadratic(
        newton, is_regular, measured, magnitudes, probe, lambda: analysis, terms=terms
    )


def sampled_terms(
    problem: Equations, x: Vector, v: Vector, samples: int = _SAMPLES_OF_TERMS
) -> Array:
    """Estimate |J||v| from products with random signs."""

    def widen(k: Array, terms: Array) -> Array:
        image = problem.jacobian_product(x, vector.multiply(v, vector.random_entries(k, x)))
        return xp.maximum(terms, xp.abs(image))

    none = xp.asarray(problem.unevaluated_point(x, vector.max_abs(x)).residuals)
    return loops.repeat(samples, widen, none)


class ProductState(NamedTuple):
    diagonal: Vector  # scales the conjugate gradients; all ones until a survey
    largest_error: Array


@pytree_dataclass
class HessianProducts(CurvatureModel):
    """Truncated Newton: conjugate gradients on the true Hessian."""

    preconditioner: Callable[[Vector], Vector] | None = None
    dense = False
    exact = True

    def operator(self, problem: Problem, point: Point) -> Operator:
        return lambda v: problem.hessian_product(point.x, v)

    def init(self, problem: Problem) -> ProductState:
        ones = jax.tree.map(xp.ones_like, problem.x0)
        return ProductState(ones, xp.zeros((), vector.dtype(ones)))

    def update(self, memory: ProductState, problem: Problem, move: Move) -> ProductState:
        error = vector.max_abs(problem.free_gradient(move.new))
        return memory._replace(largest_error=xp.maximum(memory.largest_error, error))

    def update_with_scale(self, memory: ProductState, problem: Problem, move: Move) -> ProductState:
        """Observe, and at the start measure the diagonal, which damping needs."""

        def measure() -> Vector:
            found = diagonal_scale(self.operator(problem, move.new), move.new.x)
            return jax.tree.map(lambda d: linalg.positive_or(d, 1), found)

        diagonal = loops.replace_if(memory.largest_error == 0, measure, memory.diagonal)
        return HessianProducts.update(self, memory._replace(diagonal=diagonal), problem, move)

    def _solve(
        self, memory: ProductState, problem: Problem, point: Point, product: Operator
    ) -> Vector:
        grad = problem.free_gradient(point)
        # Tightening with the root of the gradient gives convergence of order 1.5.
        rtol = xp.clip(xp.sqrt(vector.max_abs(grad) / memory.largest_error), problem.eps**0.5, 0.1)
        precondition = self.preconditioner or (lambda v: vector.divide(v, memory.diagonal))
        return newton_step(product, precondition, problem, point, rtol)

    def direction(self, memory: ProductState, problem: Problem, point: Point) -> Vector:
        return self._solve(memory, problem, point, self.operator(problem, point))

    def local_quadratic(
        self, memory: ProductState, problem: Problem, point: Point
    ) -> LocalQuadratic:
        product = self.operator(problem, point)
        return quadratic_by_products(
            product,
            problem,
            point,
            self.preconditioner,
            functools.partial(problem.hessian_product, point.x),
        )

    def damped_step(
        self, memory: ProductState, problem: Problem, point: Point, damping: Array
    ) -> tuple[Vector, Array]:
        product = self.operator(problem, point)

        def damped(v: Vector) -> Vector:
            return vector.add_scaled(product(v), damping, vector.multiply(memory.diagonal, v))

        return self._solve(memory, problem, point, damped), damping

    def product(self, memory: ProductState, problem: Problem, point: Point, v: Vector) -> Vector:
        return self.operator(problem, point)(v)

    def curvature(self, memory: ProductState, problem: Problem, point: Point, s: Vector) -> Array:
        return vector.dot(s, self.product(memory, problem, point, s))

    def restart(self, memory: ProductState, restart_data: Any, when: Array) -> ProductState:
        if restart_data is None:
            return memory
        return memory._replace(diagonal=vector.select(when, restart_data, memory.diagonal))


@pytree_dataclass
class GaussNewtonProducts(HessianProducts):
    """Conjugate gradients on JᵀJ, for a Jacobian too large to form."""

    def operator(self, problem: Problem, point: Point) -> Operator:
        assert isinstance(problem, LeastSquares) and point.residuals is not None
        weights, _ = problem.reweight(point.residuals)
        return lambda v: problem.normal_product(point.x, v, weights)

    def update(self, memory: ProductState, problem: Problem, move: Move) -> ProductState:
        return self.update_with_scale(memory, problem, move)
