"""The opening of a constrained solve, and how the method of multipliers goes on from it."""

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

_NEAR_WEIGHT = 1e-3  # with a smaller μ, the iterate is a better start for the driver than x0 is


@dataclasses.dataclass(frozen=True)
class ConstrainedStages(FirstStages):
    problem: AugmentedLagrangian  # type: ignore[assignment]

    def first_memory(self, x: Array) -> PrimalDualState:
        stored, multipliers = super().first_memory(x), self.start.penalty.multipliers
        # A state's x may be near zero by chance, and so its scales are kept, or else x0 gives them.
        across = xp.concatenate([sizes.of_a_start(self.x0, self.problem.eps), 1 + 0 * multipliers])
        across = xp.where(stored.mode == HANDED_OVER, across, stored.scales.v)
        stored = stored._replace(scales=stored.scales._replace(v=across))
        cold, warm = (
            restarted(stored, self.problem, x, multipliers, mode) for mode in (COLD, WARM)
        )
        if not self.has_state:
            return cold
        is_blank = (self.start.schedule.verdict == UNMEASURED) & xp.all(multipliers == 0)
        afresh = vector.select(is_blank, cold, warm)
        return vector.select(stored.mode == HANDED_OVER, afresh, stored)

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
        start, posed = self.start, self.problem.with_penalty(self.start.penalty)
        is_drivers = (start.first_stages.mode == HANDED_OVER) & (
            start.schedule.verdict != UNMEASURED
        )
        return is_drivers & posed.is_same_value(posed.merit(residuals), start.value)

    def shown_in(self, run: SolverState, first_stages: FirstStagesState) -> SolverState:
        """A solve that got nowhere begins again, and one that got near goes on with its λ."""
        memory, counters, problem = first_stages.stored, first_stages.counters, self.problem
        goes_on, scales = counters.status == RUNNING, memory.scales
        is_near = (memory.barrier.weight < _NEAR_WEIGHT) | (memory.mode == ACTIVE)
        is_near &= xp.max(xp.abs(memory.x) / scales.v[: len(memory.x)]) < problem.eps**-0.5
        is_near |= ~goes_on
        blank = Schedule.begin(problem, memory.x)
        levels = 0 * blank.levels + easy_level(problem.eps)
        weights = levels * scales.f / scales.v[len(memory.x) :] ** 2
        verdict = xp.where(goes_on, blank.verdict, xp.int32(Status.CONVERGED))
        reached = run._replace(
            # The verdict compares x's way from x0 with f's fall, of which this is the scale.
            progress=run.progress._replace(start_value=first_stages.point.value + scales.f),
            point=first_stages.point._replace(
                value=xp.where(goes_on, xp.inf, first_stages.point.value)
            ),
            formulation=Penalty.none(levels)._replace(
                multipliers=memory.at.multipliers, weights=weights
            ),
            schedule=blank._replace(levels=levels, verdict=verdict),
        )
        x0 = problem.box.project(self.x0)
        again = run._replace(
            point=problem.unevaluated_point(x0, xp.full_like(scales.f, xp.inf)),
            formulation=Penalty.none(levels),
            schedule=Schedule.begin(problem, x0),
        )
        found = vector.select(counters.was_in_driver, run, vector.select(is_near, reached, again))
        due = xp.where(counters.was_in_driver, run.status, xp.int32(REFORMULATE))
        mode = xp.where(goes_on, xp.int32(HANDED_OVER), memory.mode)
        return found._replace(
            status=first_case([(goes_on & (not self.is_quick), due)], counters.status),
            cause=first_stages.cause,
            nit=counters.nit,
            nfev=counters.nfev,
            log=counters.log,
            first_stages=first_stages._replace(stored=memory._replace(mode=mode)),
        )
