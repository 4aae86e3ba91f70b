"""The primal-dual method, which takes interior-point steps and then steps on the active set.

Interior-point steps (`barrier.py`) decrease the barrier parameter μ until it is small enough to
show which constraints are active. Steps on that active set (`active_set.py`) then finish the solve.
If the active set proves wrong, the method returns to its last interior iterate and decreases μ
further.

Each pass takes the step that the previous pass planned, evaluates the derivatives at the new point,
and plans the next step.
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
    LARGEST_PENALTY_DIGITS,
    RETURNING,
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

# Where the Hessian needs a shift δI, δ starts at a third of its last value, or at `_FIRST_SHIFT` if
# that was zero. It is then multiplied by `_SHIFT_GROWTH` until it is enough, as in IPOPT.
_FIRST_SHIFT, _SHIFT_GROWTH, _LARGEST_SHIFT = 1e-4, 8, 1e12
# H is always shifted by eps to this power, relative to its entries, so that a direction with
# no curvature does not make the matrix singular.
_LEAST_SHIFT_DIGITS = 0.85
# To shorten a step, δ grows no further than this. If the step is still too long, the constraints
# are the cause.
_LARGEST_SHIFT_FOR_REACH = 1
# A step that needed a shift is perturbed at random by this fraction of the scale of x.
_PERTURBATION = 1e-3
_PATIENCE = 100  # The method gives up after this many steps with the same μ.
# After a wrong active set, the next one is tried when μ has decreased to this fraction of itself.
_GOAL_FACTOR = 0.01
# The method gives up when the next goal for μ would be below eps to this power.
_LEAST_GOAL_DIGITS = 1.1
# The method gives up when a multiplier exceeds 1/eps to this power. Then f plays no part in the
# Lagrangian, which shows that there is no feasible point nearby.
_LARGEST_MULTIPLIER_DIGITS = 1


class _ShiftedSolution(NamedTuple):
    solution: Array
    shift: Array
    is_done: Array


def _solve_with_shift(
    scaled: ScaledProblem, newton: NewtonSystem, old: Barrier, may_shift: Array
) -> _ShiftedSolution:
    """Solve Newton's system with H + δI in place of H, for the first δ that is large enough.

    The shift must make the step lead towards a minimum, and should keep it within `old.reach`. If
    no shift gives a step towards a minimum, the solution is NaN. Unless `may_shift`, only δ = 0 is
    tried.
    """
    eps, last_shift = scaled.problem.eps, old.shift
    system = scaled.system(*newton[:4])
    first_shift = xp.where(
        last_shift > 0, last_shift / 3, _FIRST_SHIFT * xp.minimum(scaled.curvature, 1)
    )

    # One variable with a huge curvature must not damp the steps of all the others.
    curvatures = xp.minimum(xp.maximum(xp.abs(scaled.hessian.diagonal()), 1), scaled.curvature)
    least_shift = eps**_LEAST_SHIFT_DIGITS * curvatures / xp.maximum(scaled.sizes, 1) ** 2
    # Without a perturbation, no step would leave a plane of symmetry, even if the curvature across
    # that plane is negative.
    perturbation = restrict(_PERTURBATION * vector.random_entries(0, newton.top), newton.is_free)
    perturbation = xp.concatenate([perturbation, xp.zeros_like(newton.bottom)])

    def try_larger(last: _ShiftedSolution) -> _ShiftedSolution:
        shift = xp.where(
            last.shift < 0, 0, xp.where(last.shift == 0, first_shift, _SHIFT_GROWTH * last.shift)
        )
        shifted = system._replace(top=system.top + shift + least_shift)
        solution = loops.replace_if(
            scaled.is_definite(shifted, eps**LARGEST_PENALTY_DIGITS, 1),
            lambda: scaled.solver.solve(shifted, newton.rhs + shift * perturbation),
            last.solution * xp.nan,
        )
        step_length = vector.max_abs(scaled.split(solution)[0] / xp.maximum(scaled.sizes, 1))
        cannot_shorten = (step_length < xp.inf) & (shift >= _LARGEST_SHIFT_FOR_REACH)
        is_done = (step_length <= old.reach) | cannot_shorten
        return _ShiftedSolution(solution, shift, is_done | ~may_shift | ~(shift < _LARGEST_SHIFT))

    # A negative shift marks that nothing has been tried yet.
    unsolved = _ShiftedSolution(newton.rhs, -xp.ones_like(last_shift), xp.array(False))
    return loops.while_loop(lambda last: ~last.is_done, try_larger, unsolved)


def _has_huge_decrease(memory: PrimalDualState, scaled: ScaledProblem) -> Array:
    """Tell whether the point is feasible and f is below −1/√eps times its scale."""
    violations = scaled.problem.violations(memory.residuals) / scaled.split(scaled.scales.v)[1]
    is_feasible = scaled.beyond_rounding(violations, scaled.value_terms()) == 0
    return is_feasible & (memory.residuals[0] * scaled.problem.eps**0.5 < -memory.scales.f)


def _can_resume(stored: PrimalDualState, residuals: Array, problem: AugmentedLagrangian) -> Array:
    """Tell whether a stored state was left in the middle of solving this same problem."""
    is_inside = xp.all(gaps_of(stored.at.v, limits_of(problem), stored.scales) > 0)
    is_unfinished = xp.any(stored.step.v != 0) | (stored.mode == RETURNING)
    is_same = xp.all(residuals == stored.residuals) & (is_inside | (stored.mode != INSIDE))
    return is_unfinished & is_same


@pytree_dataclass
class PrimalDualStage(Stage):
    """The primal-dual method, as the first stage of a constrained solve."""

    solver: KKTSolver
    constraint_count: int = static()
    # The objective is quadratic or linear, and the constraints are linear.
    is_quadratic: bool = static(False)

    def init(self, x: Array) -> PrimalDualState:
        multipliers, zero = xp.zeros(self.constraint_count, x.dtype), xp.zeros_like(x[0])
        v = xp.concatenate([x, multipliers])
        iterate = Iterate(v, multipliers, xp.zeros((2, len(v)), x.dtype))
        return PrimalDualState(
            iterate,
            vector.zeros_like(iterate),
            iterate,
            xp.zeros(1 + len(multipliers), x.dtype),
            zero,
            Scales(xp.ones_like(v), zero + 1),
            barrier.first_barrier(zero, 1.0),
            active_set.initial_state(xp.zeros_like(v)),
            xp.int32(0),
            xp.int32(HANDED_OVER),
        )

    def advance(self, memory: PrimalDualState, starting: Array, context: StageContext) -> StageStep:
        """Take the planned step, or as much of it as is acceptable, and plan the next one."""
        problem, mode = context.problem, memory.mode
        assert isinstance(problem, AugmentedLagrangian)
        # The first pass evaluates f and c without moving. For a stored state, that shows whether
        # they are still the same functions.
        present = vector.select(starting, start.moved_to(memory, memory.at, mode), memory)
        reached, trial = barrier.search(present, problem, (mode != INSIDE) | starting)
        status, moved = xp.int32(IN_FIRST_STAGES), trial.is_accepted & ~starting
        resumes = xp.array(False)
        if context.is_resumed is not None:
            resumes = starting & _can_resume(memory, trial.residuals, problem)
            is_warm = starting & (mode != COLD)
            reached = reached._replace(
                mode=xp.where(is_warm, xp.int32(WARM), mode),
                rescalings=xp.where(starting, 0 * memory.rescalings, memory.rescalings),
            )

        def plan(_: object) -> tuple[PrimalDualState, Array]:
            return self._plan(reached, trial.is_accepted, context)

        memory, status = loops.update_if(~resumes, plan, (memory, status))
        is_bad_start = starting & ~trial.is_accepted
        memory = memory._replace(
            residuals=xp.where(is_bad_start, trial.residuals, memory.residuals)
        )
        status = first_case([(is_bad_start, RUNNING)], status)
        # New data can put a stored x outside the domain of f. The method then restarts from x0.
        if context.is_resumed is not None:
            x0, zero_multipliers = problem.box.project(context.x0), 0 * memory.at.multipliers
            cold = start.restarted(
                present._replace(residuals=trial.residuals), problem, x0, zero_multipliers, COLD
            )
            memory, status = vector.select(
                is_bad_start, (cold, xp.int32(IN_FIRST_STAGES)), (memory, status)
            )
        return StageStep(memory, moved, trial.length, status, trial.trials)

    def _plan(
        self, memory: PrimalDualState, was_accepted: Array, context: StageContext
    ) -> tuple[PrimalDualState, Array]:
        """Evaluate the derivatives at the iterate, and return the next step's state and status.

        Both kinds of step are set up, and the mode selects between them. So they share one linear
        solve. The status `RUNNING` hands the solve over to the driver.
        """
        problem, mode = context.problem, memory.mode
        assert isinstance(problem, AugmentedLagrangian)
        derivatives = self.solver.derivatives(problem, memory.x, memory.at.multipliers)
        memory = loops.update_if(
            mode <= WARM, lambda m: start.initialised(m, problem, derivatives), memory
        )
        memory = barrier.with_true_slacks(memory, problem)
        scaled = ScaledProblem.of(problem, self.solver, memory, derivatives)
        is_free = problem.box.free(memory.x, derivatives.grad)
        error = xp.max(xp.abs(restrict(derivatives.grad, is_free)))

        # The active set is read from the first step that was planned after μ reached its goal.
        is_at_goal = (memory.barrier.weight <= memory.barrier.goal) & (memory.barrier.idle == 0)
        enters = (mode == WARM) | ((mode == INSIDE) & is_at_goal)
        is_active = enters | (mode == ACTIVE)
        sides = xp.where(mode == WARM, active_set.sides_at(memory, scaled), memory.finish.sides)
        entered = memory._replace(inside=memory.at, finish=active_set.initial_state(sides))
        entered = entered._replace(barrier=memory.barrier._replace(was_warm=mode == WARM))
        memory = vector.select(enters, entered, memory)._replace(error=error)
        conditions = active_set.assess(memory, scaled, enters & (mode != WARM))
        inside = memory._replace(barrier=barrier.with_next_weight(memory, scaled))

        newton = vector.select(
            is_active, active_set.direction(conditions), barrier.direction(inside, scaled)
        )
        solution, shift, _ = _solve_with_shift(scaled, newton, memory.barrier, ~is_active)
        dx, change = scaled.split(solution)
        inside = barrier.with_step(inside, scaled, dx, -change)
        inside = inside._replace(
            barrier=inside.barrier._replace(shift=shift), mode=xp.int32(INSIDE)
        )
        active = active_set.with_step(memory, conditions, dx, -change)
        active = active._replace(mode=xp.int32(ACTIVE))

        is_stuck = (
            ~vector.all_finite(inside.step) | ~was_accepted | (inside.barrier.idle > _PATIENCE)
        )
        is_stuck |= vector.max_abs(scaled.multipliers) * problem.eps**_LARGEST_MULTIPLIER_DIGITS > 1
        is_far_out = vector.max_abs(scaled.sizes) * problem.eps > 1
        finished, status = self._judge(memory, active, conditions, is_active, was_accepted, context)
        inside_status = first_case(
            [
                (is_far_out & _has_huge_decrease(memory, scaled), Status.UNBOUNDED),
                (is_far_out | is_stuck, RUNNING),
            ],
            IN_FIRST_STAGES,
        )
        reached = memory.x
        memory, status = vector.select(is_active, (finished, status), (inside, inside_status))
        # Every threshold refers to the scales, so scales that are too large may cause a failure.
        restart, is_shrunk = start.rescaled(memory, reached, problem)
        has_failed = (status == RUNNING) | (memory.mode == RETURNING)
        return vector.select(
            has_failed & is_shrunk, (restart, xp.int32(IN_FIRST_STAGES)), (memory, status)
        )

    def _judge(
        self,
        old: PrimalDualState,
        new: PrimalDualState,
        conditions: active_set.ActiveSetConditions,
        is_active: Array,
        was_accepted: Array,
        context: StageContext,
    ) -> tuple[PrimalDualState, Array]:
        """End the steps on the active set if they have succeeded or failed.

        A strict minimum ends the solve. A point that has no certificate but cannot be improved goes
        to the driver. After any other failure the method returns to its last interior iterate, or
        starts cold if the active set came from an earlier solve.
        """
        problem, tol = conditions.scaled.problem, context.tol
        is_solved_to_rounding = active_set.is_solved_to_rounding(
            conditions, new.finish.correction, old.finish.correction, self.is_quadratic
        )
        is_met = is_solved_to_rounding
        if tol is not None:
            bound_errors = vector.max_abs(conditions.bound_errors * old.scales.v)
            is_met = conditions.is_settled & (old.error <= tol) & (bound_errors <= tol)
        is_singular = active_set.is_singular(new.finish)
        is_strict = loops.replace_if(
            is_active & (is_met | is_solved_to_rounding) & ~is_singular,
            lambda: active_set.is_a_minimum(conditions, self.is_quadratic),
            xp.array(False),
        )
        was_rejected = ~was_accepted & (old.mode == ACTIVE)
        has_failed = active_set.has_failed(new, conditions.scaled) | was_rejected
        was_warm, goal = old.barrier.was_warm, old.barrier.weight * _GOAL_FACTOR
        cannot_improve = conditions.is_settled & conditions.is_feasible & conditions.is_stationary
        cannot_improve |= ~was_warm & (goal < problem.eps**_LEAST_GOAL_DIGITS)
        is_in_doubt = is_met | is_solved_to_rounding | is_singular | (has_failed & cannot_improve)

        returning = start.moved_to(old, old.inside, RETURNING)
        returning = returning._replace(barrier=old.barrier._replace(goal=goal))
        x, _ = conditions.scaled.split(old.inside.v)
        cold = start.restarted(old, problem, x, 0 * old.at.multipliers, COLD)
        memory = vector.select(has_failed, vector.select(was_warm, cold, returning), new)
        stopped = start.moved_to(old, old.at, ACTIVE)
        cases = [
            (is_strict & is_met, Status.CONVERGED),
            (is_strict, Status.STALLED),
            (is_in_doubt, RUNNING),
        ]
        return vector.select(is_in_doubt, stopped, memory), first_case(cases, IN_FIRST_STAGES)

    def conclude(self, memory: PrimalDualState, status: Array, problem: Problem) -> StageResult:
        cause = first_case([(status == Status.CONVERGED, Cause.CERTIFICATE)], Cause.NONE)
        return StageResult(status, cause, xp.zeros_like(memory.x), None)
