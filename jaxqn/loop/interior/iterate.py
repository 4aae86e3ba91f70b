"""What the primal-dual method carries, and the problem as it looks from one iterate.

Each constraint gets a slack s, so that the problem is to minimise f with c(x) = s, and with bounds
on v = (x, s) alone. An equality's slack has two equal bounds.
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

# What the next pass does: begin inside the bounds, or on the last solve's active set; step inside,
# or on the active set; or go back inside. In the last mode the driver has taken over.
COLD, WARM, INSIDE, ACTIVE, RETURNING, HANDED_OVER = range(6)

# In the test of definiteness, a constraint is stiffer than H by at most this power of 1/eps. More
# would round away H's share; less would fail where only the constraints make the problem convex.
STIFFEST_DIGITS = 0.4
# Where all of x is near zero, the rounding of the forces that balance there still blurs it.
_SIZE_PER_FORCE = 0.01
_ULPS_OF_A_PIVOT = 8  # of its diagonal entry; with 64, ordinary control problems fail in float32


class Iterate(NamedTuple):
    v: Array
    multipliers: Array  # λ, in the user's units
    bound_multipliers: Array  # of the lower bounds and of the upper ones, in scaled units


class Scales(NamedTuple):
    """Measured at the start, so that no threshold depends on the user's units."""

    v: Array
    f: Array


class Barrier(NamedTuple):
    weight: Array  # μ
    softness: Array  # σ: a step may leave this times its change of λ in the constraints
    shift: Array  # δ, as last added to H
    reach: Array  # δ grows if a step is longer than this, in sizes of x
    slope: Array  # of the merit function along the step
    filter: Array  # rows of violation and value that no later iterate may be worse than
    idle: Array  # steps since μ last fell
    goal: Array  # the μ at which the active set is tried
    was_warm: Array  # the active set being tried, or last tried, is another solve's
    is_guarded: Array  # f has been seen to be NaN, so inequalities that hold are kept


class ActiveSetState(NamedTuple):
    sides: Array  # −1 for each entry of v that its lower bound holds, and 1 for its upper
    least_error: Array
    correction: Array  # the last step's length
    idle: Array  # steps since the error last halved
    slow: Array  # short steps in a row that converged only linearly, as near a singular point


class PrimalDualState(NamedTuple):
    """Its field names are a stored format, and so are those of its parts."""

    at: Iterate
    step: Iterate
    inside: Iterate  # from which the active set was tried
    residuals: Array  # f and c
    error: Array  # the Lagrangian's projected gradient, in the user's units
    scales: Scales
    barrier: Barrier
    finish: ActiveSetState
    rescalings: Array
    mode: Array

    @property
    def x(self) -> Array:
        return self.at.v[: len(self.at.v) - len(self.at.multipliers)]


def limits_of(problem: AugmentedLagrangian) -> Box:
    """Return the bounds on v."""
    endless = xp.full_like(problem.x0, xp.inf)
    box = problem.box if problem.box.bounded else Box(-endless, endless)
    return Box(
        *(
            xp.concatenate(pair)
            for pair in zip(vars(box).values(), vars(problem.range).values(), strict=True)
        )
    )


def gaps_of(v: Array, limits: Box, scales: Scales) -> Array:
    """Return the scaled distances to the lower and upper bounds; infinite for a fixed entry."""
    gaps = xp.stack([v - limits.lower, limits.upper - v]) / scales.v
    return xp.where(limits.lower == limits.upper, xp.inf, gaps)


class ScaledProblem(NamedTuple):
    """The derivatives at an iterate, in scaled units."""

    problem: AugmentedLagrangian
    solver: KKTSolver
    limits: Box
    scales: Scales
    values: Array  # c, in the user's units
    multipliers: Array
    grad: Array  # of the Lagrangian
    jacobian: Matrix
    hessian: Matrix
    sizes: Array  # of x: what rounding blurs each variable by, over eps
    curvature: Array  # the largest entry of H

    @staticmethod
    def of(
        problem: AugmentedLagrangian, solver: KKTSolver, memory: PrimalDualState, found: Derivatives
    ) -> "ScaledProblem":
        scales, n = memory.scales, len(memory.x)
        across, along, shares = scales.v[:n], scales.v[n:], xp.abs(memory.x) / scales.v[:n]
        hessian = found.hessian.scaled(across / scales.f, across)
        jacobian = found.jacobian.scaled(1 / along, across)
        multipliers = memory.at.multipliers * along / scales.f
        pull = xp.max(magnitudes(jacobian).transposed().times(xp.abs(multipliers)))
        least = xp.minimum(xp.fmax(xp.max(shares), _SIZE_PER_FORCE * pull), 1)
        return ScaledProblem(
            problem,
            solver,
            limits_of(problem),
            scales,
            memory.residuals[1:],
            multipliers,
            problem.box.with_finite_pressure(memory.x, found.grad) * across / scales.f,
            jacobian,
            hessian,
            xp.maximum(shares, least),
            linalg.positive_or(xp.max(xp.abs(hessian.values)), 1),
        )

    def split(self, entries: Array) -> tuple[Array, Array]:
        return entries[..., : len(self.grad)], entries[..., len(self.grad) :]

    def grad_terms(self) -> Array:
        """Return the sizes whose rounding blurs each entry of the gradient."""
        pull = magnitudes(self.jacobian).transposed().times(xp.abs(self.multipliers))
        return xp.abs(self.grad) + pull + magnitudes(self.hessian).times(self.sizes)

    def value_terms(self) -> Array:
        own = xp.abs(self.values) / self.split(self.scales.v)[1]
        return magnitudes(self.jacobian).times(self.sizes) + own

    def beyond_rounding(self, amounts: Array, terms: Array) -> Array:
        return vector.max_abs(
            xp.maximum(xp.abs(amounts) - ULPS_OF_AN_EQUATION * self.problem.eps * terms, 0)
        )

    def system(self, is_free: Array, is_used: Array, top: Array, bottom: Array) -> KKTSystem:
        """Cut loose the variables that are held, and the constraints that play no part."""
        free, used = is_free.astype(top.dtype), is_used.astype(top.dtype)
        return KKTSystem(
            self.hessian.scaled(free, free),
            self.jacobian._replace(values=vector.finite_or_zero(self.jacobian.values)).scaled(
                used, free
            ),
            xp.where(is_free, top, 1),
            xp.where(is_used, bottom, 1),
        )

    def is_definite(self, system: KKTSystem, softness: Array | float, margin: int) -> Array:
        """`margin` is 1 to count a curvature within rounding as positive, and −1 as negative."""
        squared = squares(system.jacobian)
        lengths = squared.times(xp.ones_like(system.top))
        bottom = xp.maximum(
            system.bottom, softness * linalg.positive_or(lengths, 1) / self.curvature
        )
        diagonal = xp.abs(system.hessian.diagonal()) + squared.transposed().times(1 / bottom)
        top = system.top + margin * _ULPS_OF_A_PIVOT * self.problem.eps * diagonal
        return self.solver.is_definite(system._replace(top=top, bottom=bottom))

    def in_users_units(self, dv: Array, change: Array, bound_multipliers: Array) -> Iterate:
        along = self.split(self.scales.v)[1]
        return Iterate(dv * self.scales.v, change * self.scales.f / along, bound_multipliers)
