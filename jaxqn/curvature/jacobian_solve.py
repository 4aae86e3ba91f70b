"""Newton's step for a square system F(x) = 0, by elimination or by GMRES.

Both solve Jd = −F with J itself, and not as a least-squares problem. `loop/stages/newton.py` has
the iteration that uses them.

The "terms" of the equations are the entries of |J||x|. They estimate the size of the numbers that
are summed in each equation, and so set the scale of its rounding error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqn.curvature.local_quadratic import UNSAFE_ULPS, Factor, regular_factor
from jaxqn.curvature.matrix_free import SHARE_OF_A_JACOBIAN, sampled_terms
from jaxqn.curvature.sparse import coloured_products, inverse_by_lu
from jaxqn.numerics import elimination, linalg, loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.iterative.gmres import Solution, gmres
from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.numerics.sparse.lu import SparseLU
from jaxqn.problems.residuals import Equations, backward_error

# If a step shrinks a variable to less than this power of eps times its size, what is left is only
# the rounding error of the linear solve.
_CANCELLED_DIGITS = 0.75
# The iteration is near its root once the relative correction is below this power of eps. The power
# leaves room for constants that cancel, as in (1 + r)ⁿ − c, up to r = 0.002 in float32.
NEAR_DIGITS = 0.6

# GMRES restarts once it holds `RESTART` vectors. On a mesh its work hardly depends on that number,
# but with few vectors it stagnates.
RESTART, _MOST_CYCLES = 50, 20
# An old sparse factor gets one cycle of this many vectors before it is renewed. On a mesh, a
# factorisation takes as long as some forty solves with the factor.
RESTART_WITH_A_FACTOR = 10
# A step that left more than this share of ‖F‖ has changed J too much for the old factor to be
# tried.
_CONTRACTION_TO_KEEP_A_FACTOR = 0.25
# These limit the forcing term η in ‖F + Jd‖ ≤ η‖F‖. The upper limit is `_TIGHT` in two cases. Near
# a root, F is mostly rounding error, which hides the error along the weakest direction. And with a
# sparse factor, more digits cost little.
_LOOSEST, _TIGHT, _TIGHTEST = 0.1, 1e-3, 1e-4
# This few random products estimate |J||step|. Only the maximum over all equations is used, so an
# underestimate in some of them does no harm.
_SAMPLES_OF_A_STEP = 2


class Linearisation(NamedTuple):
    """The equations, their Jacobian and Newton's step at one point."""

    x: Array
    residuals: Array
    # For elimination this is Jᵀ. With a sparse factor, it is the products from which J is recovered
    # and factored, and those may belong to an earlier x.
    matrix: Any
    terms: Array  # This is |J||x|.
    step: Array
    correction: Array  # This is the largest ratio of |J||step| to |J||x| among the equations.


def without_cancellation(x: Array, step: Array, eps: float) -> Array:
    """Return the step, changed to end at exactly 0 wherever it cancels x down to rounding error.

    A root at zero would otherwise be approached by 16 digits a step, until x underflows.
    """
    return xp.where(xp.abs(x + step) <= eps**_CANCELLED_DIGITS * xp.abs(x), -x, step)


def _empty_linearisation(x: Array, matrix: Any) -> Linearisation:
    zeros = xp.zeros_like(x)
    return Linearisation(x, zeros, matrix, zeros, zeros, zeros[0])


@pytree_dataclass
class ByElimination:
    """Forms the dense Jacobian, and solves for Newton's step by Gaussian elimination."""

    def empty_state(self, x: Array) -> Linearisation:
        """Return a linearisation that has the right shapes, but has not been evaluated."""
        return _empty_linearisation(x, Factor.none(x).matrix)

    def sample(
        self, problem: Equations, x: Array, old: Linearisation, needs_step: Callable[[Array], Array]
    ) -> Linearisation:
        """Evaluate F and J at x, and solve for Newton's step."""
        residuals, columns = loops.once(
            lambda: problem.residuals_and_columns(x), (old.residuals, old.matrix)
        )
        step = -elimination.solve(columns.T, residuals[:, None])[:, 0]
        step = without_cancellation(x, step, problem.eps)
        terms, change = (linalg.matmul(xp.abs(v), xp.abs(columns)) for v in (x, step))
        return Linearisation(x, residuals, columns, terms, step, backward_error(change, terms))

    def drift(self, old: Linearisation, new: Linearisation) -> Array:
        """Return how much the change in J between two points alters each equation's terms."""
        return linalg.matmul(xp.abs(old.x), xp.abs(new.matrix - old.matrix))

    def conclude(
        self, problem: Equations, current: Linearisation
    ) -> tuple[Array, Array, Factor | None]:
        """Return JᵀF, whether J is regular, and its inverse."""
        factor = regular_factor(current.matrix.T)
        return linalg.matmul(current.matrix, current.residuals), factor.is_safe(problem.eps), factor


@pytree_dataclass
class ByGMRES:
    """Solves for Newton's step by GMRES, which needs only products with J.

    A sparse LU factor, if there is one, serves as the preconditioner. GMRES then makes up for
    entries that the pattern lacks, and lets one factor serve for several iterations.
    """

    lu: SparseLU | None = static(None)
    may_eliminate: bool = static(False)  # J fits in memory, so elimination can take over.

    def empty_state(self, x: Array) -> Linearisation:
        """Return a linearisation that has the right shapes, but has not been evaluated."""
        return _empty_linearisation(
            x, self.lu and xp.zeros((self.lu.pattern.colour_count, len(x)), x.dtype)
        )

    def sample(
        self, problem: Equations, x: Array, old: Linearisation, needs_step: Callable[[Array], Array]
    ) -> Linearisation:
        """Evaluate F at x, and solve for Newton's step only if `needs_step(F)` holds."""
        residuals, unknown = problem.residuals(x), xp.full_like(old.correction, xp.inf)
        unsolved = old._replace(x=x, residuals=residuals, correction=unknown)
        contraction = linalg.norm(residuals) / linalg.norm(old.residuals)
        is_wanted = needs_step(residuals) & vector.all_finite(residuals)
        return loops.update_if(
            is_wanted, lambda current: self._solved(problem, current, contraction), unsolved
        )

    def _solved(
        self, problem: Equations, current: Linearisation, contraction: Array
    ) -> Linearisation:
        """Add Newton's step. `contraction` is the ratio of ‖F‖ to its previous value."""
        x, residuals, eps = current.x, current.residuals, problem.eps
        # An unknown whose solution is zero approaches it by only a few digits a step. So each
        # unknown is given a least size when the terms are estimated.
        least = eps * linalg.positive_or(xp.abs(problem.x0), vector.max_abs(x))
        terms = sampled_terms(problem, x, xp.maximum(xp.abs(x), least))
        # Once the large equations are satisfied, each equation is scaled by its own terms, so that
        # the small ones count in the norm.
        is_near = vector.max_abs(residuals) <= eps**NEAR_DIGITS * vector.max_abs(terms)
        units = xp.where(is_near, linalg.positive_or(terms / vector.max_abs(terms), 1), 1)
        # The forcing term is Eisenstat and Walker's second choice, which keeps the convergence
        # quadratic.
        loosest = xp.where(is_near | (self.lu is not None), _TIGHT, _LOOSEST)
        forcing = xp.clip(linalg.positive_or(contraction**2, 1), _TIGHTEST, loosest)

        def solve(matrix: Any, cycles: Any) -> Solution:
            inverse = problem.aligned if self.lu is None else inverse_by_lu(self.lu, matrix)
            solution = gmres(
                lambda v: problem.jacobian_product(x, inverse(units * v)) / units,
                -residuals / units,
                forcing,
                RESTART if self.lu is None else RESTART_WITH_A_FACTOR,
                cycles,
            )
            return solution._replace(x=inverse(units * solution.x))

        def by_elimination() -> Solution:
            step = -elimination.solve(problem.jacobian_columns(x).T, residuals[:, None])[:, 0]
            return Solution(step, xp.zeros_like(forcing))

        if self.may_eliminate:
            found = solve(None, max(int(SHARE_OF_A_JACOBIAN * len(x) / RESTART), 1))
            found = loops.replace_if(~(found.share <= forcing), by_elimination, found)
            matrix, (step, relative_residual) = None, found
        elif self.lu is None:
            matrix, (step, relative_residual) = None, solve(None, _MOST_CYCLES)
        else:
            keeps_factor = (contraction <= _CONTRACTION_TO_KEEP_A_FACTOR) | is_near
            # The contraction is not finite at the start, where there is no factor to keep.
            keeps_factor &= contraction < xp.inf
            matrix, (step, relative_residual) = self._by_a_factor(
                problem, current, solve, keeps_factor, forcing
            )
        change = xp.fmax(sampled_terms(problem, x, step, _SAMPLES_OF_A_STEP), xp.abs(residuals))
        # An unfinished solve gives a step that lowers ‖F‖, but whose length says nothing about the
        # error in x.
        correction = xp.where(relative_residual <= _LOOSEST, backward_error(change, terms), xp.inf)
        step = xp.where(relative_residual < 1, without_cancellation(x, step, eps), xp.nan)
        return Linearisation(x, residuals, matrix, terms, step, correction)

    def _by_a_factor(
        self,
        problem: Equations,
        current: Linearisation,
        solve: Any,
        keeps_factor: Array,
        forcing: Array,
    ) -> tuple[Array, Solution]:
        """Try one cycle of GMRES with the old factor, and factor J again if that is not enough.

        The old factor is tried only if `keeps_factor` holds.
        """

        def attempt(carry: tuple[Array, Solution, Array, Array]) -> tuple:
            matrix, _, renews, _ = carry
            assert self.lu is not None
            pattern = self.lu.pattern
            point = problem.unevaluated_point(current.x, current.correction)
            matrix = loops.update_if(
                renews, lambda _: coloured_products(pattern, problem, point), matrix
            )
            solution = solve(matrix, xp.where(renews, _MOST_CYCLES, 1))
            return matrix, solution, xp.array(True), renews | (solution.share <= forcing)

        placeholder = Solution(current.step, current.correction)
        start = (current.matrix, placeholder, ~keeps_factor, xp.array(False))
        return loops.while_loop(lambda carry: ~carry[3], attempt, start)[:2]

    def drift(self, old: Linearisation, new: Linearisation) -> Array:
        """Return how much each equation's terms differ between two points."""
        return xp.abs(new.terms - old.terms)

    def conclude(
        self, problem: Equations, current: Linearisation
    ) -> tuple[Array, Array, Factor | None]:
        """Return JᵀF, whether J seems regular, and None in place of its inverse.

        Products can show only that each equation depends on x, and that x is not a null vector of
        J.
        """
        x, least = current.x, UNSAFE_ULPS * problem.eps * vector.max_abs(current.terms)
        is_null = problem.has_grown(x) & (vector.max_abs(problem.jacobian_product(x, x)) <= least)
        is_regular = (xp.all(current.terms > 0) | xp.all(x == 0)) & ~is_null
        return problem.evaluate(x).grad, is_regular & vector.all_finite(current.terms), None
