"""The primal-dual method: steps inside the bounds until μ is small, and then on the active set.

A pass takes the step that the last one planned, differentiates there, and plans the next. If the
active set proves wrong, the method goes back inside and lowers μ further.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.curvature.kkt import KKTSolver
from jaxqn.loop.interior import active_set, barrier, start
from jaxqn.loop.interior.barrier import NewtonSystem
from jaxqn.loop.interior.iterate import (
    ACTIVE,
    COLD,
    HANDED_OVER,
    INSIDE,
    RETURNING,
    STIFFEST_DIGITS,
    WARM,
    Barrier,
    Iterate,
    PrimalDualState,
    ScaledProblem,
    Scales,
    gaps_of,
    limits_of,
)
from jaxqn.loop.stages.stage import Stage, StageContext, StageResult, StageStep
from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.problems.box import restrict
from jaxqn.problems.lagrangian import AugmentedLagrangian
from jaxqn.problems.problem import Problem
from jaxqn.verdict.status import IN_FIRST_STAGES, RUNNING, Cause, Status, first_case

# δ begins at a third of its last value or at this one, and grows by the factor, as in IPOPT.
_FIRST_SHIFT, _SHIFT_GROWTH, _LARGEST_SHIFT = 1e-4, 8, 1e12
_LEAST_SHIFT_DIGITS = 0.85  # of H's largest entry, so that a flat direction leaves a regular matrix
_LARGEST_SHIFT_FOR_REACH = 1  # beyond this, it is the constraints that make the step long
_NUDGE = 1e-3  # of the scale of x, given to a step that needed a δ
_PATIENCE = 100  # steps with one μ
_GOAL_SHARE, _LEAST_GOAL_DIGITS = 0.01, 1.1  # of μ, after a wrong active set; and at the very last
_LARGEST_MULTIPLIER_DIGITS = 1  # beyond 1/eps, f plays no part: there is no feasible point nearby


class _Solved(NamedTuple):
    solution: Array
    shift: Array
    is_done: Array


def _solved(scaled: ScaledProblem, posed: NewtonSystem, old: Barrier, may_shift: Array) -> _Solved:
    """Solve with the least δ that makes the step one towards a minimum; NaN if there is none."""
    eps, last_shift = scaled.problem.eps, old.shift
    system = scaled.system(*posed[:4])
    first = xp.where(last_shift > 0, last_shift / 3, _FIRST_SHIFT * xp.minimum(scaled.curvature, 1))

    least = eps**_LEAST_SHIFT_DIGITS * scaled.curvature / xp.maximum(scaled.sizes, 1) ** 2
    # From a plane of symmetry no step would lead off, however the function curves across it.
    nudge = restrict(_NUDGE * vector.random_entries(0, posed.top), posed.is_free)
    nudge = xp.concatenate([nudge, xp.zeros_like(posed.bottom)])

    def try_larger(last: _Solved) -> _Solved:
        shift = xp.where(
            last.shift < 0, 0, xp.where(last.shift == 0, first, _SHIFT_GROWTH * last.shift)
        )
        shifted = system._replace(top=system.top + shift + least)
        solution = loops.replace_if(
            scaled.is_definite(shifted, eps**STIFFEST_DIGITS, 1),
            lambda: scaled.solver.solve(shifted, posed.rhs + shift * nudge),
            last.solution * xp.nan,
        )
        reach = vector.max_abs(scaled.split(solution)[0] / xp.maximum(scaled.sizes, 1))
        is_done = (reach <= old.reach) | ((reach < xp.inf) & (shift >= _LARGEST_SHIFT_FOR_REACH))
        return _Solved(solution, shift, is_done | ~may_shift | ~(shift < _LARGEST_SHIFT))

    unsolved = _Solved(posed.rhs, -xp.ones_like(last_shift), xp.array(False))
    return loops.while_loop(lambda last: ~last.is_done, try_larger, unsolved)


def _has_plunged(memory: PrimalDualState, scaled: ScaledProblem) -> Array:
    """Tell whether f has fallen by half the digits of its scale, at a point that is feasible."""
    violations = scaled.problem.violations(memory.residuals) / scaled.split(scaled.scales.v)[1]
    is_feasible = scaled.beyond_rounding(violations, scaled.value_terms()) == 0
    return is_feasible & (memory.residuals[0] * scaled.problem.eps**0.5 < -memory.scales.f)


def _goes_on_as_planned(
    stored: PrimalDualState, residuals: Array, problem: AugmentedLagrangian
) -> Array:
    """Tell whether a stored memory was left in the middle of this same problem."""
    is_inside = xp.all(gaps_of(stored.at.v, limits_of(problem), stored.scales) > 0)
    is_unfinished = xp.any(stored.step.v != 0) | (stored.mode == RETURNING)
    is_same = xp.all(residuals == stored.residuals) & (is_inside | (stored.mode != INSIDE))
    return is_unfinished & is_same


@pytree_dataclass
class PrimalDualStage(Stage):
    solver: KKTSolver
    constraint_count: int = static()

    def init(self, x: Array) -> PrimalDualState:
        multipliers, zero = xp.zeros(self.constraint_count, x.dtype), xp.zeros_like(x[0])
        v = xp.concatenate([x, multipliers])
        at = Iterate(v, multipliers, xp.zeros((2, len(v)), x.dtype))
        return PrimalDualState(
            at,
            vector.zeros_like(at),
            at,
            xp.zeros(1 + len(multipliers), x.dtype),
            zero,
            Scales(xp.ones_like(v), zero + 1),
            barrier.first_barrier(zero, 1.0),
            active_set.first_finish(xp.zeros_like(v)),
            xp.int32(0),
            xp.int32(HANDED_OVER),
        )

    def advance(self, memory: PrimalDualState, starting: Array, context: StageContext) -> StageStep:
        problem, mode = context.problem, memory.mode
        assert isinstance(problem, AugmentedLagrangian)
        # A stored memory is evaluated where it stands, to see whether f and c are still the same.
        present = vector.select(starting, start.moved_to(memory, memory.at, mode), memory)
        reached, trial = barrier.search(present, problem, (mode != INSIDE) | starting)
        status, moved = xp.int32(IN_FIRST_STAGES), trial.is_accepted & ~starting
        resumes = xp.array(False)
        if context.is_resumed is not None:
            resumes = starting & _goes_on_as_planned(memory, trial.residuals, problem)
            is_warm = starting & (mode != COLD)
            reached = reached._replace(
                mode=xp.where(is_warm, xp.int32(WARM), mode),
                rescalings=xp.where(starting, 0 * memory.rescalings, memory.rescalings),
            )

        def plan(_: object) -> tuple[PrimalDualState, Array]:
            return self._plan(reached, trial.is_accepted, context)

        memory, status = loops.update_if(~resumes, plan, (memory, status))
        is_lost = starting & ~trial.is_accepted
        memory = memory._replace(residuals=xp.where(is_lost, trial.residuals, memory.residuals))
        status = first_case([(is_lost, RUNNING)], status)
        if context.is_resumed is not None:  # new data can put a state's x outside f's domain
            x0, none = problem.box.project(context.x0), 0 * memory.at.multipliers
            cold = start.restarted(
                present._replace(residuals=trial.residuals), problem, x0, none, COLD
            )
            memory, status = vector.select(
                is_lost, (cold, xp.int32(IN_FIRST_STAGES)), (memory, status)
            )
        return StageStep(memory, moved, trial.length, status, trial.trials)

    def _plan(
        self, memory: PrimalDualState, was_accepted: Array, context: StageContext
    ) -> tuple[PrimalDualState, Array]:
        problem, mode = context.problem, memory.mode
        assert isinstance(problem, AugmentedLagrangian)
        found = self.solver.derivatives(problem, memory.x, memory.at.multipliers)
        memory = loops.update_if(mode <= WARM, lambda m: start.begun(m, problem, found), memory)
        memory = barrier.with_true_slacks(memory, problem)
        scaled = ScaledProblem.of(problem, self.solver, memory, found)
        error = xp.max(xp.abs(restrict(found.grad, problem.box.free(memory.x, found.grad))))

        # The step that followed the fall of μ to its goal has shown the active set.
        is_at_goal = (memory.barrier.weight <= memory.barrier.goal) & (memory.barrier.idle == 0)
        enters = (mode == WARM) | ((mode == INSIDE) & is_at_goal)
        is_active = enters | (mode == ACTIVE)
        sides = xp.where(mode == WARM, active_set.sides_at(memory, scaled), memory.finish.sides)
        entered = memory._replace(inside=memory.at, finish=active_set.first_finish(sides))
        entered = entered._replace(barrier=memory.barrier._replace(was_warm=mode == WARM))
        memory = vector.select(enters, entered, memory)._replace(error=error)
        now = active_set.assess(memory, scaled, enters & (mode != WARM))
        inside = memory._replace(barrier=barrier.with_next_weight(memory, scaled))

        posed = vector.select(
            is_active, active_set.direction(now), barrier.direction(inside, scaled)
        )
        solution, shift, _ = _solved(scaled, posed, memory.barrier, ~is_active)
        dx, change = scaled.split(solution)
        inside = barrier.with_step(inside, scaled, dx, -change)
        inside = inside._replace(
            barrier=inside.barrier._replace(shift=shift), mode=xp.int32(INSIDE)
        )
        active = active_set.with_step(memory, now, dx, -change)._replace(mode=xp.int32(ACTIVE))

        is_stuck = (
            ~vector.all_finite(inside.step) | ~was_accepted | (inside.barrier.idle > _PATIENCE)
        )
        is_stuck |= vector.max_abs(scaled.multipliers) * problem.eps**_LARGEST_MULTIPLIER_DIGITS > 1
        is_far_out = vector.max_abs(scaled.sizes) * problem.eps > 1
        finished, status = self._judge(memory, active, now, is_active, was_accepted, context)
        inside_status = first_case(
            [
                (is_far_out & _has_plunged(memory, scaled), Status.UNBOUNDED),
                (is_far_out | is_stuck, RUNNING),
            ],
            IN_FIRST_STAGES,
        )
        reached = memory.x
        memory, status = vector.select(is_active, (finished, status), (inside, inside_status))
        # Every threshold here is on the scales, and so a failure may be theirs.
        again, is_shrunk = start.rescaled(memory, reached, problem)
        has_failed = (status == RUNNING) | (memory.mode == RETURNING)
        return vector.select(
            has_failed & is_shrunk, (again, xp.int32(IN_FIRST_STAGES)), (memory, status)
        )

    def _judge(
        self,
        old: PrimalDualState,
        new: PrimalDualState,
        now: active_set.ActiveSetConditions,
        is_active: Array,
        was_accepted: Array,
        context: StageContext,
    ) -> tuple[PrimalDualState, Array]:
        """End the steps on the active set, if they have succeeded or failed."""
        problem, tol = now.scaled.problem, context.tol
        is_at_rest = active_set.is_at_rest(now, new.finish.correction, old.finish.correction)
        is_met = is_at_rest
        if tol is not None:
            misses = vector.max_abs(now.misses * old.scales.v)
            is_met = now.is_settled & (old.error <= tol) & (misses <= tol)
        is_singular = active_set.is_singular(new.finish)
        is_strict = loops.replace_if(
            is_active & (is_met | is_at_rest) & ~is_singular,
            lambda: active_set.is_a_strict_minimum(now),
            xp.array(False),
        )
        has_failed = active_set.has_failed(new, now.scaled) | (~was_accepted & (old.mode == ACTIVE))
        was_warm, goal = old.barrier.was_warm, old.barrier.weight * _GOAL_SHARE
        cannot_improve = now.is_settled & now.is_feasible & now.is_stationary
        cannot_improve |= ~was_warm & (goal < problem.eps**_LEAST_GOAL_DIGITS)
        is_in_doubt = is_met | is_at_rest | is_singular | (has_failed & cannot_improve)

        back = start.moved_to(old, old.inside, RETURNING)
        back = back._replace(barrier=old.barrier._replace(goal=goal))
        x, _ = now.scaled.split(old.inside.v)
        cold = start.restarted(old, problem, x, 0 * old.at.multipliers, COLD)
        memory = vector.select(has_failed, vector.select(was_warm, cold, back), new)
        over = start.moved_to(old, old.at, ACTIVE)
        cases = [
            (is_strict & is_met, Status.CONVERGED),
            (is_strict, Status.STALLED),
            (is_in_doubt, RUNNING),
        ]
        return vector.select(is_in_doubt, over, memory), first_case(cases, IN_FIRST_STAGES)

    def conclude(self, memory: PrimalDualState, status: Array, problem: Problem) -> StageResult:
        cause = first_case([(status == Status.CONVERGED, Cause.CERTIFICATE)], Cause.NONE)
        return StageResult(status, cause, xp.zeros_like(memory.x), None)
