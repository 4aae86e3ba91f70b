"""The first stage of a constrained solve, and its handover to the method of multipliers.

The primal-dual method runs first. If it does not end the solve, the driver goes on by minimising
augmented Lagrangians. It starts from the last iterate if that seems near a solution, and else
from x0.
"""

import dataclasses

from jax import Array

from jaxqn.loop.interior.iterate import ACTIVE, COLD, HANDED_OVER, WARM, PrimalDualState
from jaxqn.loop.interior.start import restarted
from jaxqn.loop.schedule import UNMEASURED, Schedule, easy_level
from jaxqn.loop.solver_state import SolverState
from jaxqn.loop.stages.sequence import FirstStages, FirstStagesState
from jaxqn.numerics import vector
from jaxqn.numerics.arrays import xp
from jaxqn.problems import sizes
from jaxqn.problems.lagrangian import AugmentedLagrangian, Penalty
from jaxqn.problems.problem import Point
from jaxqn.verdict.status import REFORMULATE, RUNNING, Status, first_case
from jaxqn.verdict.tracking import Progress

# Once μ is below this, the iterate is a better start for the driver than x0 is.
_NEAR_WEIGHT = 1e-3


@dataclasses.dataclass(frozen=True)
class ConstrainedStages(FirstStages):
    """The first stages of a constrained solve, whose only stage is the primal-dual method."""

    problem: AugmentedLagrangian  # type: ignore[assignment]

    def first_memory(self, x: Array) -> PrimalDualState:
        """Return the method's first state: a cold start, a warm start, or a stored state."""
        stored, multipliers = super().first_memory(x), self.start.penalty.multipliers
        # The x of a stored state may be near zero by chance, so it cannot give the scales. The
        # stored scales are kept if the method was still running, and otherwise x0 gives them.
        v_scales = xp.concatenate(
            [sizes.starting_scales(self.x0, self.problem.eps), 1 + 0 * multipliers]
        )
        v_scales = xp.where(stored.mode == HANDED_OVER, v_scales, stored.scales.v)
        stored = stored._replace(scales=stored.scales._replace(v=v_scales))
        cold, warm = (
            restarted(stored, self.problem, x, multipliers, mode) for mode in (COLD, WARM)
        )
        if not self.has_state:
            return cold
        has_no_estimates = (self.start.schedule.verdict == UNMEASURED) & xp.all(multipliers == 0)
        restart = vector.select(has_no_estimates, cold, warm)
        return vector.select(stored.mode == HANDED_OVER, restart, stored)

    def is_valid(self) -> Array:
        return super().is_valid() & self.problem.range.is_valid()

    def shown(self, memory: PrimalDualState) -> tuple[Point, Array]:
        return Point(memory.x, memory.residuals[0], None), memory.error

    def point_at(self, x: Array, residuals: Array, grad: Array) -> Point:
        return Point(x, residuals[0], grad, residuals)

    def zero_residuals(self, x: Array) -> Array:
        return self.problem.zero_values()

    def is_solved(self, status: Array, error: Array) -> Array:
        return status == Status.CONVERGED

    def was_in_driver(self, residuals: Array) -> Array:
        """Tell whether the start is a state that the driver left, for this same problem."""
        start, subproblem = self.start, self.problem.with_penalty(self.start.penalty)
        was_handed_over = start.first_stages.mode == HANDED_OVER
        driver_had_begun = was_handed_over & (start.schedule.verdict != UNMEASURED)
        return driver_had_begun & subproblem.is_same_value(subproblem.merit(residuals), start.value)

    def to_solver_state(self, state: SolverState, first_stages: FirstStagesState) -> SolverState:
        """Return the solver state that follows the primal-dual method.

        If that method got near a solution, the driver goes on from its x and λ. Otherwise the
        driver begins again from x0.
        """
        memory, counters, problem = first_stages.stored, first_stages.counters, self.problem
        goes_on, scales = counters.status == RUNNING, memory.scales
        is_near = (memory.barrier.weight < _NEAR_WEIGHT) | (memory.mode == ACTIVE)
        is_near &= xp.max(xp.abs(memory.x) / scales.v[: len(memory.x)]) < problem.eps**-0.5
        is_near |= ~goes_on
        first_schedule = Schedule.begin(problem, memory.x)
        levels = 0 * first_schedule.levels + easy_level(problem.eps)
        weights = levels * scales.f / scales.v[len(memory.x) :] ** 2
        verdict = xp.where(goes_on, first_schedule.verdict, xp.int32(Status.CONVERGED))
        progress = Progress.begin(problem, first_stages.point._replace(value=scales.f + xp.inf))
        reached = state._replace(
            # The verdict compares the distance from x0 with the decrease in f. The scale of f
            # stands in for that decrease here.
            progress=progress._replace(start_value=first_stages.point.value + scales.f),
            point=first_stages.point._replace(
                value=xp.where(goes_on, xp.inf, first_stages.point.value)
            ),
            formulation=Penalty.none(levels)._replace(
                multipliers=memory.at.multipliers, weights=weights
            ),
            schedule=first_schedule._replace(levels=levels, verdict=verdict),
        )
        x0 = problem.box.project(self.x0)
        from_x0 = state._replace(
            point=problem.unevaluated_point(x0, xp.full_like(scales.f, xp.inf)),
            progress=progress,
            formulation=Penalty.none(levels),
            schedule=Schedule.begin(problem, x0),
        )
        chosen = vector.select(
            counters.was_in_driver, state, vector.select(is_near, reached, from_x0)
        )
        next_status = xp.where(counters.was_in_driver, state.status, xp.int32(REFORMULATE))
        mode = xp.where(goes_on, xp.int32(HANDED_OVER), memory.mode)
        return chosen._replace(
            status=first_case([(goes_on & (not self.is_quick), next_status)], counters.status),
            cause=first_stages.cause,
            nit=counters.nit,
            nfev=counters.nfev,
            log=counters.log,
            first_stages=first_stages._replace(stored=memory._replace(mode=mode)),
        )
