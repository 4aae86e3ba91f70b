"""The Gauss-Newton model, held as the smaller of its two normal matrices.

With m residuals, n variables and the scaled Jacobian A = JD⁻¹, the damped step is either of

    d = −D⁻¹(AᵀA + λI)⁻¹Aᵀr = −D⁻¹Aᵀ(AAᵀ + λI)⁻¹r.

The first needs an n × n matrix, and the second an m × m one. The smaller is summed from chunks of
the Jacobian's rows, and J itself is not kept: products with it come from autodiff. Normal equations
square the condition number, which is why ordinary fits use the QR factor of `gauss_newton.py`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import LocalQuadratic
from jaxqn.curvature.matrix_free import quadratic_by_products
from jaxqn.curvature.model import CurvatureModel, Move
from jaxqn.numerics import linalg, loops, rows, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.linalg import matmul
from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.problems.box import restrict
from jaxqn.problems.jacobian_rows import in_chunk_order, in_residual_order
from jaxqn.problems.problem import Point, Problem
from jaxqn.problems.residuals import LeastSquares

# The columns of a network's Jacobian differ in length by chance, and scaling them lets the weights
# with the least effect take the longest steps. So only a length that differs from the typical one
# by more than this factor counts as a different unit.
_CHANCE_RATIO_OF_LENGTHS = 1000


class NormalState(NamedTuple):
    """The field names are part of the stored format."""

    gram: Array  # This is AᵀA, or AAᵀ with its rows in the order of the chunks.
    scale: Array  # This is the diagonal of the D with which that matrix was formed.
    lengths: Array  # These are the greatest lengths that the columns of J have had.


class Corrections(NamedTuple):
    """The progress of the corrections to one step."""

    x: Array  # This is the best end of the step so far.
    residuals: Array
    value: Array
    plain_step: Array  # This is the damped step d.
    predicted: Array  # This is the right side that the model predicts at x + d.
    passes: Array
    helps: Array  # The last correction lowered f.


def _is_wide(problem: LeastSquares) -> bool:
    return problem.residual_count < vector.size(problem.x0)


@pytree_dataclass
class NormalEquations(CurvatureModel):
    """The damping is λ = μ·trace(AᵀA), so that μ does not depend on the units of the residuals."""

    is_network: bool = static(False)
    description = "normal equations"
    dense = False
    exact = True

    def init(self, problem: Problem) -> NormalState:
        assert isinstance(problem, LeastSquares)
        zeros = xp.zeros_like(problem.x0)
        side = problem.row_positions.size if _is_wide(problem) else len(zeros)
        return NormalState(xp.zeros((side, side), zeros.dtype), zeros + 1, zeros)

    def update(self, state: NormalState, problem: Problem, move: Move) -> NormalState:
        assert isinstance(problem, LeastSquares)
        return loops.update_if(
            move.accepted, lambda old: self.at_point(old.lengths, problem, move.new), state
        )

    def _scale(self, lengths: Array) -> Array:
        is_known = lengths > 0
        if not self.is_network:
            return xp.where(is_known, lengths, 1)
        logs = xp.log(xp.where(is_known, lengths, 1))
        logs -= xp.sum(logs) / xp.maximum(xp.sum(is_known, dtype=logs.dtype), 1)
        by_chance = xp.log(xp.asarray(_CHANCE_RATIO_OF_LENGTHS, logs.dtype))
        return xp.where(is_known, xp.exp(logs - xp.clip(logs, -by_chance, by_chance)), 1)

    def at_point(self, lengths: Array, problem: LeastSquares, point: Point) -> NormalState:
        """Form the matrix. D comes from the earlier `lengths`, so one pass over J is enough."""
        positions, scale = xp.asarray(problem.row_positions), self._scale(lengths)
        residuals, (count, size) = xp.asarray(point.residuals), positions.shape
        weights = in_chunk_order(problem.reweight(residuals)[0] + 0 * residuals, positions)
        units = restrict(1 / scale, problem.free(point))

        def chunk(k: Array) -> list[Array]:
            return problem.scaled_rows(point.x, k, vector.at(weights, k), units)

        def add_chunk(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            block, squares = chunk(k)
            if not _is_wide(problem):
                return sums[0] + matmul(block.T, block), sums[1] + squares

            def add_block(j: Array, products: Array) -> Array:
                other = block if count == 1 else chunk(j)[0]
                return rows.write(products, j, matmul(other, block.T))

            products = loops.repeat(count, add_block, xp.zeros((count, size, size), scale.dtype))
            return rows.write(sums[0], k, products.reshape(-1, size).T), sums[1] + squares

        shape = (count, size, count * size) if _is_wide(problem) else (len(scale),) * 2
        gram, squares = loops.repeat(count, add_chunk, (xp.zeros(shape, scale.dtype), 0 * scale))
        gram = gram.reshape(-1, gram.shape[-1])
        return NormalState(gram, scale, xp.maximum(lengths, xp.sqrt(squares)))

    def damping_unit(self, state: NormalState) -> Array:
        return linalg.positive_or(xp.sum((state.lengths / state.scale) ** 2), 1)

    def corrected_step(
        self,
        state: NormalState,
        problem: LeastSquares,
        point: Point,
        factor: tuple[Array, Array],
        passes: int,
        stops_early: bool,
    ) -> Corrections:
        """Solve for the damped step d, and then correct it for as long as f decreases.

        `factor` holds the Cholesky factor of the damped matrix, and the λ in it. Each further pass
        evaluates r at the end of the step, and solves with the same factor for the change that
        would bring r back to its prediction r + Jd. The first such change is geodesic acceleration,
        and the later ones add the terms of higher order.
        """
        (lower, shift), start = factor, xp.asarray(point.residuals)
        weights, weighted = problem.reweight(start)
        positions = xp.asarray(problem.row_positions)
        units = restrict(1 / state.scale, problem.free(point))

        def times_transpose(u: Array) -> Array:
            return vector.finite_or_zero(units * problem.transposed_product(point.x, weights * u))

        def one_pass(last: Corrections) -> Corrections:
            r = weighted + weights * (last.residuals - start)
            if _is_wide(problem):
                rhs = xp.ravel(in_chunk_order(r, positions))
                solution = linalg.solve_factored(lower, rhs - last.predicted)
                change = times_transpose(in_residual_order(solution, positions, len(r)))
            else:
                change = solution = linalg.solve_factored(
                    lower, times_transpose(r) - last.predicted
                )
            x = problem.box.project(last.x - units * vector.finite_or_zero(change))
            residuals, is_first = problem.residuals(x), last.passes == 0
            value = xp.fmin(problem.cost(residuals), xp.inf)
            # Since the solution z has (G + λI)z = b, the model predicts that λz is left of b.
            first = vector.select(is_first, (-units * change, shift * solution), last[3:5])
            new = Corrections(x, residuals, value, *first, last.passes + 1, xp.array(True))
            stopped = last._replace(passes=last.passes + 1, helps=xp.array(False))
            return vector.select(is_first | (value < last.value), new, stopped)

        nothing = (0 * point.x, xp.zeros_like(lower[0]), xp.int32(0), xp.array(True))
        begun = Corrections(point.x, start, point.value, *nothing)
        if stops_early:
            return loops.while_loop(lambda c: c.helps & (c.passes < passes), one_pass, begun)
        return loops.repeat(passes, lambda _, last: one_pass(last), begun)

    def steps(
        self, state: NormalState, problem: Problem, point: Point, damping: Array, passes: int
    ) -> tuple[Array, Array, Array]:
        """Raise μ until the matrix is definite. Return the plain and corrected steps, and μ."""
        assert isinstance(problem, LeastSquares)
        unit = self.damping_unit(state)
        factor = linalg.factor_shifted(state.gram, damping * unit, problem.eps**2 * unit)
        found = self.corrected_step(state, problem, point, factor, passes, stops_early=True)
        return found.plain_step, found.x - point.x, factor[1] / unit

    def curvature(self, state: NormalState, problem: Problem, point: Point, s: Array) -> Array:
        """Return sᵀBs = ‖Js‖²."""
        assert isinstance(problem, LeastSquares)
        if not _is_wide(problem):
            return vector.dot(state.scale * s, matmul(state.gram, state.scale * s))
        weights, _ = problem.reweight(xp.asarray(point.residuals))
        return xp.sum((weights * problem.jacobian_product(point.x, s)) ** 2)

    def local_quadratic(self, state: NormalState, problem: Problem, point: Point) -> LocalQuadratic:
        assert isinstance(problem, LeastSquares)
        weights, _ = problem.reweight(xp.asarray(point.residuals))
        true_product = functools.partial(problem.hessian_product, point.x)
        return quadratic_by_products(
            lambda v: problem.normal_product(point.x, v, weights),
            problem,
            point,
            None if _is_wide(problem) else self._preconditioner(state, problem),
            true_product,
            is_large=True,
        )

    def _preconditioner(self, state: NormalState, problem: Problem) -> Callable[[Array], Array]:
        shift = problem.eps * self.damping_unit(state)
        lower, _ = linalg.factor_shifted(state.gram, shift, 0.0)
        return lambda v: linalg.solve_factored(lower, v / state.scale) / state.scale

    def restart(self, state: NormalState, restart_data: Any, when: Array) -> NormalState:
        """Forget the lengths, which a change in the unit of the residuals makes wrong."""
        return state._replace(lengths=xp.where(when, 0, state.lengths))
