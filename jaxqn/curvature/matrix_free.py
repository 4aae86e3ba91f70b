"""Curvature models that use only products of the Hessian with vectors.

Newton's system Bd = −g is solved approximately by preconditioned conjugate gradients, so no matrix
is formed. B is the Hessian or the Gauss-Newton matrix JᵀJ. The convergence check of L-BFGS and the
other methods for large problems uses the same solve.
"""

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
from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Point, Problem
from jaxqn.problems.residuals import Equations, LeastSquares

# The convergence check solves for Newton's step to this relative residual. Near a solution the
# gradient is mostly rounding error, which hides the error along the weakest direction. On a 100×100
# grid in float32, an error of 1e-3 in x makes up only 5e-4 of the gradient.
_SURE_RESIDUAL = 1e-6
# A solve that reaches its limit of steps with a relative residual above the first number counts as
# unfinished. The second number is the loosest tolerance that the check ever uses.
_UNFINISHED_RESIDUAL, _LOOSEST_RESIDUAL = 1e-4, 0.1
# This many random products estimate |J||v|. The three terms of a finite-difference stencil cancel
# to a tenth in one sample of eight, so they do in all eight samples with a probability of 1e-7.
_SAMPLES_OF_TERMS = 8
MOST_STEPS = 1000
# Where J would fit in memory, an iterative solve gets this share of the n products that forming J
# takes. So a system that needs a dense factor loses little by trying products first.
SHARE_OF_A_JACOBIAN = 0.1


def _step_limit(x: Vector) -> int:
    """Allow well over n steps, since rounding slows conjugate gradients if B is ill-conditioned."""
    return min(10 * vector.size(x) + 20, MOST_STEPS)


def _on_free(operator: Operator, free: Vector) -> Operator:
    return lambda v: restrict(operator(v), free)


def _or_steepest(step: Vector, point: Point, grad: Vector) -> Vector:
    """Return the step if it is a descent direction, and otherwise a multiple of −g."""
    descends = linalg.positive_or(-vector.dot(step, grad), 0) > 0
    return vector.select(descends, step, vector.scale(-initial_scale(point.x, grad), grad))


def newton_step(
    product: Operator, precondition: Operator, problem: Problem, point: Point, rtol: Any
) -> Vector:
    """Solve Bd = −g on the free variables by conjugate gradients, to a relative residual `rtol`."""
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
    hessian_product: Operator,
    limit: Any = None,
    is_large: bool = False,
) -> LocalQuadratic:
    """Return the local quadratic model at a point, using only products with B.

    Conjugate gradients give Newton's step in at most `limit` steps. A second solve seeks a
    direction of negative curvature of `hessian_product`, with fewer products if `is_large`. The two
    products differ for a fit, where B is JᵀJ.

    Without a preconditioner the solves are scaled by B's diagonal, which is then the `restart_data`
    of the analysis.
    """
    free, grad = problem.free(point), problem.free_gradient(point)
    product = _on_free(product, free)
    measured = diagonal_scale(product, grad)
    largest = linalg.positive_or(vector.max_abs(vector.finite_or_zero(measured)), 1)
    diagonal = vector.each(lambda d: linalg.positive_or(d, largest), measured)
    precondition = _on_free(preconditioner or (lambda v: vector.divide(v, diagonal)), free)
    limit = _step_limit(grad) if limit is None else limit
    # Once the residual has shrunk by the square root of this ratio, it predicts no more decrease
    # than the noise in f, even along the weakest curvature that the dtype resolves. The solve stops
    # there, since the rest may lie along a symmetry, where conjugate gradients would never finish.
    negligible_share = (
        problem.eps * problem.noise(point.value) / vector.dot(grad, vector.divide(grad, diagonal))
    )
    least = min(problem.eps**0.5, _SURE_RESIDUAL)
    rtol = xp.clip(xp.sqrt(vector.finite_or_zero(negligible_share)), least, _LOOSEST_RESIDUAL)
    solved = conjugate_gradient(product, vector.scale(-1, grad), precondition, rtol, limit)
    newton = _or_steepest(solved.solution, point, grad)
    # If Newton's step predicts a far larger decrease than the preconditioner does, it runs along a
    # direction of almost no curvature.
    preconditioned_decrease = vector.dot(grad, precondition(grad))
    is_flat = -vector.dot(newton, grad) * problem.eps**0.75 > preconditioned_decrease
    singular = ~(solved.curvature > 0) | is_flat
    operator = _on_free(hessian_product, free)
    negative_direction, is_negative, probe = negative_curvature.search(
        operator, diagonal, precondition, problem.eps, free, limit, is_large
    )
    doubtful = vector.select(is_negative, negative_direction, newton)
    is_doubtful = singular | is_negative
    restart_data = diagonal if preconditioner is None else None
    is_cut_short = (solved.steps >= limit) & (solved.share_left > _UNFINISHED_RESIDUAL**2)
    # This is the decrease that the residual would predict along the weakest curvature that the
    # dtype resolves. On a neural network in float32, it is far below the last digit of f long
    # before the residual meets its tolerance.
    decrease_left = solved.share_left * preconditioned_decrease / problem.eps
    could_show = ~(decrease_left < problem.eps * xp.abs(point.value)) | (preconditioner is not None)
    axes = vector.each(lambda block: block[None], doubtful)
    analysis = EigenAnalysis(
        newton, singular, measured, axes, is_doubtful[None], probe, xp.array(False), restart_data
    )
    analysis = analysis._replace(is_cut_short=is_cut_short & could_show, is_dense=False)
    magnitudes, is_regular = vector.each(xp.abs, point.x), ~(is_doubtful | is_cut_short)
    terms = sampled_terms(problem, point.x, point.x) if isinstance(problem, Equations) else None
    return LocalQuadratic(
        newton, is_regular, measured, magnitudes, probe, lambda: analysis, terms=terms
    )


def sampled_terms(
    problem: Equations, x: Vector, v: Vector, samples: int = _SAMPLES_OF_TERMS
) -> Array:
    """Estimate |J||v|, by the largest of a few products of J with v times random signs."""

    def add_sample(k: Array, terms: Array) -> Array:
        image = problem.jacobian_product(x, vector.multiply(v, vector.random_entries(k, x)))
        return xp.maximum(terms, xp.abs(image))

    zeros = xp.asarray(problem.unevaluated_point(x, vector.max_abs(x)).residuals)
    return loops.repeat(samples, add_sample, zeros)


class ProductState(NamedTuple):
    """The field names are part of the stored format."""

    # This estimate of B's diagonal preconditions the solves. It is all ones until it is measured.
    diagonal: Vector
    largest_error: Array  # This is the largest entry that the gradient has had, or 0 at the start.


@pytree_dataclass
class HessianProducts(CurvatureModel):
    """The model of truncated Newton, which runs conjugate gradients on the true Hessian."""

    preconditioner: Callable[[Vector], Vector] | None = None
    description = "Hessian products"
    dense = False
    exact = True

    def operator(self, problem: Problem, point: Point) -> Operator:
        """Return the function that multiplies a vector by B."""
        return lambda v: problem.hessian_product(point.x, v)

    def init(self, problem: Problem) -> ProductState:
        ones = jax.tree.map(xp.ones_like, problem.x0)
        return ProductState(ones, xp.zeros((), vector.dtype(ones)))

    def update(self, state: ProductState, problem: Problem, move: Move) -> ProductState:
        error = vector.max_abs(problem.free_gradient(move.new))
        return state._replace(largest_error=xp.maximum(state.largest_error, error))

    def update_with_scale(self, state: ProductState, problem: Problem, move: Move) -> ProductState:
        """Update the state, and at the start also measure B's diagonal, which damping needs."""

        def measure() -> Vector:
            found = diagonal_scale(self.operator(problem, move.new), move.new.x)
            return jax.tree.map(lambda d: linalg.positive_or(d, 1), found)

        diagonal = loops.replace_if(state.largest_error == 0, measure, state.diagonal)
        return HessianProducts.update(self, state._replace(diagonal=diagonal), problem, move)

    def _solve(
        self, state: ProductState, problem: Problem, point: Point, product: Operator
    ) -> Vector:
        grad = problem.free_gradient(point)
        # A tolerance that shrinks with the square root of the gradient gives convergence of order
        # 1.5.
        rtol = xp.clip(xp.sqrt(vector.max_abs(grad) / state.largest_error), problem.eps**0.5, 0.1)
        precondition = self.preconditioner or (lambda v: vector.divide(v, state.diagonal))
        return newton_step(product, precondition, problem, point, rtol)

    def direction(self, state: ProductState, problem: Problem, point: Point) -> Vector:
        return self._solve(state, problem, point, self.operator(problem, point))

    def local_quadratic(
        self, state: ProductState, problem: Problem, point: Point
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
        self, state: ProductState, problem: Problem, point: Point, damping: Array
    ) -> tuple[Vector, Array]:
        product = self.operator(problem, point)

        def damped(v: Vector) -> Vector:
            return vector.add_scaled(product(v), damping, vector.multiply(state.diagonal, v))

        return self._solve(state, problem, point, damped), damping

    def product(self, state: ProductState, problem: Problem, point: Point, v: Vector) -> Vector:
        return self.operator(problem, point)(v)

    def curvature(self, state: ProductState, problem: Problem, point: Point, s: Vector) -> Array:
        return vector.dot(s, self.product(state, problem, point, s))

    def restart(self, state: ProductState, restart_data: Any, when: Array) -> ProductState:
        if restart_data is None:
            return state
        return state._replace(diagonal=vector.select(when, restart_data, state.diagonal))


@pytree_dataclass
class GaussNewtonProducts(HessianProducts):
    """Runs conjugate gradients on JᵀJ, for a Jacobian that is too large or too slow to form.

    With `may_form_jacobian`, a system that a few products do not solve is preconditioned by a dense
    factor after all.
    """

    may_form_jacobian: bool = static(False)
    description = "Jacobian products"

    def operator(self, problem: Problem, point: Point) -> Operator:
        assert isinstance(problem, LeastSquares) and point.residuals is not None
        weights, _ = problem.reweight(point.residuals)
        return lambda v: problem.normal_product(point.x, v, weights)

    def update(self, state: ProductState, problem: Problem, move: Move) -> ProductState:
        return self.update_with_scale(state, problem, move)

    def _preconditioned(
        self, state: ProductState, problem: Problem, point: Point, damping: Any
    ) -> HessianProducts:
        """Return a model with a preconditioner, which is dense only if the diagonal is too weak."""
        assert isinstance(problem, LeastSquares) and point.residuals is not None
        free, n, scale = problem.free(point), len(point.x), xp.sqrt(state.diagonal)
        product, (weights, _) = self.operator(problem, point), problem.reweight(point.residuals)
        is_hard = ~conjugate_gradient(
            _on_free(lambda v: product(v) + damping * state.diagonal * v, free),
            problem.free_gradient(point),
            _on_free(lambda v: v / state.diagonal, free),
            max(problem.eps**0.5, _SURE_RESIDUAL),
            int(SHARE_OF_A_JACOBIAN * n),
        ).converged

        def factor() -> Array:
            rows = vector.finite_or_zero(problem.jacobian_columns(point.x) * weights).T
            rows = restrict(rows / scale, free)
            gram = linalg.matmul(rows.T, rows)
            least = problem.eps * linalg.positive_or(xp.trace(gram), 1)
            return linalg.factor_shifted(gram, xp.maximum(damping, least), least)[0]

        lower = loops.replace_if(is_hard, factor, xp.zeros((n, n), scale.dtype))

        def precondition(v: Array) -> Array:
            v = v / scale
            return loops.replace_if(is_hard, lambda: linalg.solve_factored(lower, v), v) / scale

        return GaussNewtonProducts(precondition)

    def damped_step(
        self, state: ProductState, problem: Problem, point: Point, damping: Array
    ) -> tuple[Vector, Array]:
        model: HessianProducts = self
        if self.may_form_jacobian:
            model = self._preconditioned(state, problem, point, damping)
        return HessianProducts.damped_step(model, state, problem, point, damping)

    def local_quadratic(
        self, state: ProductState, problem: Problem, point: Point
    ) -> LocalQuadratic:
        model: HessianProducts = self
        if self.may_form_jacobian:
            model = self._preconditioned(state, problem, point, 0)
        return HessianProducts.local_quadratic(model, state, problem, point)
