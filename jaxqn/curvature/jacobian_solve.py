"""Newton's step for a square system, from J itself: by elimination, or by GMRES."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import UNSAFE_ULPS, Factor, regular_factor
from jaxqn.curvature.matrix_free import sampled_terms
from jaxqn.curvature.sparse import coloured_products, inverse_by_lu
from jaxqn.numerics import elimination, linalg, loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.iterative.gmres import Solution, gmres
from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.numerics.sparse.lu import SparseLU
from jaxqn.problems.residuals import Equations, backward_error

# What a step leaves of a variable below this power of eps is the linear solve's own rounding.
_CANCELLED_DIGITS = 0.75
# With a correction below this power of eps, the iteration is near its root. The power leaves room
# for constants that cancel, as in (1 + r)ⁿ − c, up to r = 0.002 in float32.
NEAR_DIGITS = 0.6

# Vectors that GMRES keeps. On a mesh its work hardly depends on them, but with few it stagnates.
RESTART, _MOST_CYCLES = 50, 20
# On a mesh, a factorisation takes as long as some forty solves with the factor.
RESTART_WITH_A_FACTOR = 10
# A step that left more of ‖F‖ than this has changed J too much for its old factor to be tried.
_CONTRACTION_TO_KEEP_A_FACTOR = 0.25
# The share of F that a step may leave. Near a root, F is mostly rounding and hides the error along
# the weakest direction; and with a factor, digits are cheap. Both get the second.
_LOOSEST, _TIGHT, _TIGHTEST = 0.1, 1e-3, 1e-4
# An underestimate in some equations does no harm to a maximum over them all.
_SAMPLES_OF_A_STEP = 2


class Linearisation(NamedTuple):
    """The equations at one point."""

    x: Array
    residuals: Array
    matrix: Any  # Jᵀ; or the products from which a sparse one, perhaps at an earlier x, is factored
    terms: Array  # |J||x|
    step: Array
    correction: Array  # the largest share of an equation's terms that |J||step| makes


def without_cancellation(x: Array, step: Array, eps: float) -> Array:
    """A root at zero would otherwise be neared by 16 digits a step, down to the underflow."""
    return xp.where(xp.abs(x + step) <= eps**_CANCELLED_DIGITS * xp.abs(x), -x, step)


def _blank(x: Array, matrix: Any) -> Linearisation:
    zeros = xp.zeros_like(x)
    return Linearisation(x, zeros, matrix, zeros, zeros, zeros[0])


@pytree_dataclass
class ByElimination:
    def blank(self, x: Array) -> Linearisation:
        return _blank(x, Factor.none(x).matrix)

    def sample(
        self, problem: Equations, x: Array, old: Linearisation, needs_step: Callable[[Array], Array]
    ) -> Linearisation:
        residuals, columns = loops.once(
            lambda: problem.residuals_and_columns(x), (old.residuals, old.matrix)
        )
        step = -elimination.solve(columns.T, residuals[:, None])[:, 0]
        step = without_cancellation(x, step, problem.eps)
        terms, change = (linalg.matmul(xp.abs(v), xp.abs(columns)) for v in (x, step))
        return Linearisation(x, residuals, columns, terms, step, backward_error(change, terms))

    def drift(self, old: Linearisation, new: Linearisation) -> Array:
        """Return how far J's change alters each equation's terms."""
        return linalg.matmul(xp.abs(old.x), xp.abs(new.matrix - old.matrix))

    def conclude(self, problem: Equations, at: Linearisation) -> tuple[Array, Array, Factor | None]:
        """Return JᵀF, whether J is regular, and its inverse."""
        factor = regular_factor(at.matrix.T)
        return linalg.matmul(at.matrix, at.residuals), factor.is_safe(problem.eps), factor


@pytree_dataclass
class ByGMRES:
    """With a sparse factor, GMRES mends what its pattern lacks, and lets it outlive its point."""

    lu: SparseLU | None = static(None)

    def blank(self, x: Array) -> Linearisation:
        return _blank(x, self.lu and xp.zeros((self.lu.pattern.colour_count, len(x)), x.dtype))

    def sample(
        self, problem: Equations, x: Array, old: Linearisation, needs_step: Callable[[Array], Array]
    ) -> Linearisation:
        residuals, unknown = problem.residuals(x), xp.full_like(old.correction, xp.inf)
        bare = old._replace(x=x, residuals=residuals, correction=unknown)
        contraction = linalg.norm(residuals) / linalg.norm(old.residuals)
        is_wanted = needs_step(residuals) & vector.all_finite(residuals)
        return loops.update_if(is_wanted, lambda at: self._solved(problem, at, contraction), bare)

    def _solved(self, problem: Equations, at: Linearisation, contraction: Array) -> Linearisation:
        x, residuals, eps = at.x, at.residuals, problem.eps
        # An unknown whose solution is zero nears it by only a few digits a step.
        least = eps * linalg.positive_or(xp.abs(problem.x0), vector.max_abs(x))
        terms = sampled_terms(problem, x, xp.maximum(xp.abs(x), least))
        # Once the large equations are met, the norm must count each by its own terms.
        is_near = vector.max_abs(residuals) <= eps**NEAR_DIGITS * vector.max_abs(terms)
        units = xp.where(is_near, linalg.positive_or(terms / vector.max_abs(terms), 1), 1)
        # Eisenstat and Walker's second choice, which keeps the convergence quadratic.
        loosest = xp.where(is_near | (self.lu is not None), _TIGHT, _LOOSEST)
        forcing = xp.clip(linalg.positive_or(contraction**2, 1), _TIGHTEST, loosest)

        def solve(matrix: Any, cycles: Any) -> Solution:
            inverse = problem.aligned if self.lu is None else inverse_by_lu(self.lu, matrix)
            found = gmres(
                lambda v: problem.jacobian_product(x, inverse(units * v)) / units,
                -residuals / units,
                forcing,
                RESTART if self.lu is None else RESTART_WITH_A_FACTOR,
                cycles,
            )
            return found._replace(x=inverse(units * found.x))

        if self.lu is None:
            matrix, (step, share) = None, solve(None, _MOST_CYCLES)
        else:
            keeps = (contraction <= _CONTRACTION_TO_KEEP_A_FACTOR) | is_near
            keeps &= contraction < xp.inf  # the start has no factor
            matrix, (step, share) = self._by_a_factor(problem, at, solve, keeps, forcing)
        change = xp.fmax(sampled_terms(problem, x, step, _SAMPLES_OF_A_STEP), xp.abs(residuals))
        # An unfinished solve gives a step downhill, but its length says nothing of the error.
        correction = xp.where(share <= _LOOSEST, backward_error(change, terms), xp.inf)
        step = xp.where(share < 1, without_cancellation(x, step, eps), xp.nan)
        return Linearisation(x, residuals, matrix, terms, step, correction)

    def _by_a_factor(
        self, problem: Equations, at: Linearisation, solve: Any, keeps: Array, forcing: Array
    ) -> tuple[Array, Solution]:
        """Give the old factor one cycle, and then make a new one."""

        def attempt(carry: tuple[Array, Solution, Array, Array]) -> tuple:
            matrix, _, renews, _ = carry
            assert self.lu is not None
            pattern, point = self.lu.pattern, problem.unevaluated_point(at.x, at.correction)
            matrix = loops.update_if(
                renews, lambda _: coloured_products(pattern, problem, point), matrix
            )
            found = solve(matrix, xp.where(renews, _MOST_CYCLES, 1))
            return matrix, found, xp.array(True), renews | (found.share <= forcing)

        start = (at.matrix, Solution(at.step, at.correction), ~keeps, xp.array(False))
        return loops.while_loop(lambda carry: ~carry[3], attempt, start)[:2]

    def drift(self, old: Linearisation, new: Linearisation) -> Array:
        return xp.abs(new.terms - old.terms)

    def conclude(self, problem: Equations, at: Linearisation) -> tuple[Array, Array, Factor | None]:
        """Products show only that each equation depends on x, and that x is no null vector."""
        x, least = at.x, UNSAFE_ULPS * problem.eps * vector.max_abs(at.terms)
        is_null = problem.has_grown(x) & (vector.max_abs(problem.jacobian_product(x, x)) <= least)
        is_regular = (xp.all(at.terms > 0) | xp.all(x == 0)) & ~is_null
        return problem.evaluate(x).grad, is_regular & vector.all_finite(at.terms), None
