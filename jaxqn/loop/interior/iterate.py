"""The state of the primal-dual method, and the scaled problem at one iterate.

Each constraint gets a slack variable s. With v = (x, s), the problem is then

    minimise f(x)   subject to   c(x) = s,   lower ≤ v ≤ upper.

The slack of an equality has two equal bounds. Throughout this folder, λ is the multipliers of
c(x) = s, z is the multipliers of the bounds on v, J is the Jacobian of c, and H is the Hessian of
the Lagrangian f − λᵀc. A *gap* is the distance from an entry of v to one of its bounds.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.curvature.kkt import Derivatives, KKTSolver, KKTSystem
from jaxqn.numerics import linalg, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.sparse.matrices import Matrix, magnitudes, squares
from jaxqn.problems.box import Box
from jaxqn.problems.lagrangian import AugmentedLagrangian
from jaxqn.verdict.certificate import ULPS_OF_AN_EQUATION

# The mode says what the next pass does.
#   COLD:         It starts strictly inside the bounds.
#   WARM:         It starts on the active set of an earlier solve.
#   INSIDE:       It takes an interior-point step.
#   ACTIVE:       It takes a step on the active set.
#   RETURNING:    It goes back to the last interior iterate, because the active set was wrong.
#   HANDED_OVER:  It does nothing, because the driver has taken over.
COLD, WARM, INSIDE, ACTIVE, RETURNING, HANDED_OVER = range(6)

# The test of definiteness adds to H a penalty for each constraint, which exceeds H by at most 1/eps
# to this power. With a larger penalty, H would be lost in the rounding error of the sum. With a
# smaller one, the test would fail where only the constraints make the problem convex.
LARGEST_PENALTY_DIGITS = 0.4
# Even where all of x is near zero, the rounding of the terms Jᵀλ that balance ∇f causes an error in
# x. So the size of x is taken to be at least this fraction of those terms.
_SIZE_PER_MULTIPLIER_TERM = 0.01
# The rounding error of a pivot is taken to be this many ulps (units in the last place) of its
# diagonal entry. With 64, ordinary control problems fail in float32.
_ULPS_OF_A_PIVOT = 8


class Iterate(NamedTuple):
    """The primal and dual variables (v, λ, z), or a step in them."""

    v: Array  # This is x followed by the slacks.
    multipliers: Array  # This is λ, in the user's units.
    bound_multipliers: Array  # This is z in scaled units, with rows for the lower and upper bounds.


class Scales(NamedTuple):
    """The scales of v and f, measured at the start so that no threshold depends on any units."""

    v: Array
    f: Array


class Barrier(NamedTuple):
    """What the interior-point steps carry from one pass to the next."""

    weight: Array  # This is the barrier parameter μ.
    softness: Array  # This is the regularisation σ. A step may leave a violation of σ times Δλ.
    shift: Array  # This is δ, the multiple of the identity that was last added to H.
    reach: Array  # A step longer than this multiple of the size of x makes δ grow.
    slope: Array  # This is the derivative of the merit function along the planned step.
    filter: Array  # Each row is a violation and a value. No later iterate may be worse in both.
    idle: Array  # This counts the steps since μ last decreased.
    goal: Array  # The active set is tried once μ has decreased to this.
    was_warm: Array  # The active set that is being tried, or was last tried, is another solve's.
    is_guarded: Array  # A trial point gave NaN, so inequalities that hold must go on holding.


class ActiveSetState(NamedTuple):
    """What the steps on the active set carry from one pass to the next."""

    sides: Array  # For each entry of v, this is −1 on its lower bound, 1 on its upper, and else 0.
    least_error: Array  # This is the error in the KKT conditions when that error last halved.
    correction: Array  # This is the length of the last step, relative to the size of x.
    idle: Array  # This counts the steps since the error last halved.
    # This counts the short steps in a row that converged only linearly, as near a singular point.
    slow: Array


class PrimalDualState(NamedTuple):
    """The whole state of the method. Its field names and those of its parts are a stored format."""

    at: Iterate  # This is the current iterate.
    step: Iterate  # The next pass will take this step, or a part of it.
    inside: Iterate  # This is the interior iterate from which the active set was tried.
    residuals: Array  # This holds f and then c at the current iterate.
    error: Array  # This is the size of the Lagrangian's projected gradient, in the user's units.
    scales: Scales
    barrier: Barrier
    finish: ActiveSetState
    rescalings: Array  # This counts the restarts with smaller scales.
    mode: Array  # This says what the next pass does, such as `COLD` or `INSIDE`.

    @property
    def x(self) -> Array:
        return self.at.v[: len(self.at.v) - len(self.at.multipliers)]


def limits_of(problem: AugmentedLagrangian) -> Box:
    """Return the bounds on v."""
    infinite = xp.full_like(problem.x0, xp.inf)
    box = problem.box if problem.box.bounded else Box(-infinite, infinite)
    return Box(
        *(
            xp.concatenate(pair)
            for pair in zip(vars(box).values(), vars(problem.range).values(), strict=True)
        )
    )


def gaps_of(v: Array, limits: Box, scales: Scales) -> Array:
    """Return the scaled gaps to the lower and the upper bounds, as two rows.

    The gaps of a fixed entry are infinite, so that it gets no barrier term.
    """
    gaps = xp.stack([v - limits.lower, limits.upper - v]) / scales.v
    return xp.where(limits.lower == limits.upper, xp.inf, gaps)


class ScaledProblem(NamedTuple):
    """The problem and its derivatives at one iterate, with v and f divided by their scales."""

    problem: AugmentedLagrangian
    solver: KKTSolver
    limits: Box  # These are the bounds on v, in the user's units.
    scales: Scales
    values: Array  # This is c, in the user's units.
    multipliers: Array
    grad: Array  # This is the gradient of the Lagrangian with respect to x.
    jacobian: Matrix
    hessian: Matrix
    sizes: Array  # The rounding error of each entry of x is eps times its size here.
    curvature: Array  # This is the largest magnitude of an entry of H.

    @staticmethod
    def of(
        problem: AugmentedLagrangian,
        solver: KKTSolver,
        memory: PrimalDualState,
        derivatives: Derivatives,
    ) -> "ScaledProblem":
        scales, n = memory.scales, len(memory.x)
        x_scales, c_scales = scales.v[:n], scales.v[n:]
        scaled_x = xp.abs(memory.x) / scales.v[:n]
        hessian = derivatives.hessian.scaled(x_scales / scales.f, x_scales)
        jacobian = derivatives.jacobian.scaled(1 / c_scales, x_scales)
        multipliers = memory.at.multipliers * c_scales / scales.f
        multiplier_term = xp.max(magnitudes(jacobian).transposed().times(xp.abs(multipliers)))
        least_size = xp.minimum(
            xp.fmax(xp.max(scaled_x), _SIZE_PER_MULTIPLIER_TERM * multiplier_term), 1
        )
        return ScaledProblem(
            problem,
            solver,
            limits_of(problem),
            scales,
            memory.residuals[1:],
            multipliers,
            problem.box.with_finite_held_slopes(memory.x, derivatives.grad) * x_scales / scales.f,
            jacobian,
            hessian,
            xp.maximum(scaled_x, least_size),
            linalg.positive_or(xp.max(xp.abs(hessian.values)), 1),
        )

    def split(self, entries: Array) -> tuple[Array, Array]:
        """Split an array over v into its parts for x and for the slacks."""
        return entries[..., : len(self.grad)], entries[..., len(self.grad) :]

    def grad_terms(self) -> Array:
        """Return the size of the terms in each entry of the gradient, which sets its rounding."""
        multiplier_term = magnitudes(self.jacobian).transposed().times(xp.abs(self.multipliers))
        return xp.abs(self.grad) + multiplier_term + magnitudes(self.hessian).times(self.sizes)

    def value_terms(self) -> Array:
        """Return the size of the terms in each constraint, which sets its rounding error."""
        scaled_values = xp.abs(self.values) / self.split(self.scales.v)[1]
        return magnitudes(self.jacobian).times(self.sizes) + scaled_values

    def beyond_rounding(self, amounts: Array, terms: Array) -> Array:
        """Return the most by which any of the `amounts` exceeds the rounding error of its terms."""
        return vector.max_abs(
            xp.maximum(xp.abs(amounts) - ULPS_OF_AN_EQUATION * self.problem.eps * terms, 0)
        )

    def system(self, is_free: Array, is_used: Array, top: Array, bottom: Array) -> KKTSystem:
        """Return the system [[H + top, Jᵀ], [J, −bottom]], where `top` and `bottom` are diagonal.

        The variables that are not free and the constraints that are not used are decoupled from the
        rest: their rows and columns become zero, with 1 or −1 on the diagonal.
        """
        free, used = is_free.astype(top.dtype), is_used.astype(top.dtype)
        return KKTSystem(
            self.hessian.scaled(free, free),
            self.jacobian._replace(values=vector.finite_or_zero(self.jacobian.values)).scaled(
                used, free
            ),
            xp.where(is_free, top, 1),
            xp.where(is_used, bottom, 1),
        )

    def is_definite(self, system: KKTSystem, inverse_penalty: Array | float, margin: int) -> Array:
        """Tell whether H + top + JᵀJ/bottom is positive definite.

        `bottom` is first raised, so that no constraint's term exceeds H by more than a factor of
        1/`inverse_penalty`. A curvature that is within rounding error of zero counts as positive if
        `margin` is 1, and as negative if it is −1.
        """
        squared = squares(system.jacobian)
        squared_row_norms = squared.times(xp.ones_like(system.top))
        bottom = xp.maximum(
            system.bottom,
            inverse_penalty * linalg.positive_or(squared_row_norms, 1) / self.curvature,
        )
        diagonal = xp.abs(system.hessian.diagonal()) + squared.transposed().times(1 / bottom)
        top = system.top + margin * _ULPS_OF_A_PIVOT * self.problem.eps * diagonal
        return self.solver.is_definite(system._replace(top=top, bottom=bottom))

    def in_users_units(self, dv: Array, change: Array, bound_multipliers: Array) -> Iterate:
        """Convert a step in v and λ to the user's units. The bound multipliers stay scaled."""
        c_scales = self.split(self.scales.v)[1]
        return Iterate(dv * self.scales.v, change * self.scales.f / c_scales, bound_multipliers)
