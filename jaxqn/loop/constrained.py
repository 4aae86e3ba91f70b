"""The driver of a constrained solve, which runs the method of multipliers.

The constrained problem is replaced by a sequence of subproblems, each of which minimises an
augmented Lagrangian within the bounds. They all run in the ordinary driver's one loop. When a
subproblem ends, the status becomes `REFORMULATE`, and `reformulate` then either ends the solve or
sets up the next subproblem. The rules for that are in `schedule.py`.
"""

from typing import Any, NamedTuple, Self

from jax import Array

from jaxqn.loop import schedule as schedules
from jaxqn.loop.driver import Driver
from jaxqn.loop.multipliers import corrected_multipliers
from jaxqn.loop.schedule import UNMEASURED, Schedule
from jaxqn.loop.solver_state import Checkpoint, SolverState
from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.bundle import Bundle
from jaxqn.problems import sizes
from jaxqn.problems.lagrangian import AugmentedLagrangian
from jaxqn.problems.problem import Point
from jaxqn.steps.rule import LineSearchState
from jaxqn.verdict import runaway
from jaxqn.verdict.feasibility import are_met, constrained_failure_cause
from jaxqn.verdict.status import CHECK_DUE, REFORMULATE, RUNNING, Cause, Status, first_case
from jaxqn.verdict.tracking import Progress


class Duals(NamedTuple):
    """What a result reports about the constraints."""

    multipliers: Array
    violation: Array  # This is the largest violation of any constraint.
    unmet: Array  # This flags the constraints that are not met.


def _end_subproblem(state: SolverState, when: Array) -> SolverState:
    """End the subproblem if `when` holds, and keep its status for `reformulate` to confirm."""
    verdict = xp.where(when, state.status, state.schedule.verdict)
    return state._replace(
        status=xp.where(when, xp.int32(REFORMULATE), state.status),
        schedule=state.schedule._replace(verdict=verdict),
    )


class ConstrainedDriver(Driver):
    """A driver whose `formulation` is a `Penalty`: the multipliers and weights of a subproblem."""

    problem: AugmentedLagrangian

    def with_formulation(self, formulation: Any) -> Self:
        """Return the driver of one subproblem.

        The user's `tol` refers to f. A subproblem that minimises only the violation goes on instead
        until its slope is as small as rounding error.
        """
        driver, tol = super().with_formulation(formulation), self.limits.tol
        if tol is not None:
            rounding = self.problem.eps**self.problem.sure_digits
            driver.limits = self.limits._replace(
                tol=xp.where(formulation.objective > 0, tol, rounding)
            )
        return driver

    def first_checkpoint(self, x: Array) -> Checkpoint:
        penalty, schedule = self.problem.penalty, Schedule.begin(self.problem, x)
        return super().first_checkpoint(x)._replace(penalty=penalty, schedule=schedule)

    def resume(self, start: Checkpoint, log: Any = None) -> SolverState:
        state = super().resume(start, log)
        state = state._replace(formulation=start.penalty, schedule=start.schedule)
        is_fresh = (state.status == RUNNING) & (start.schedule.verdict == UNMEASURED)
        cases = [(~self.problem.range.is_valid(), Status.INVALID_BOUNDS), (is_fresh, REFORMULATE)]
        return state._replace(status=first_case(cases, state.status))

    def with_new_function(self, state: SolverState, point: Point) -> SolverState:
        """Begin a new progress record for a subproblem, but remember the start of the whole solve.

        A solve that is resumed with other data keeps only x and the multipliers.
        """
        # A new subproblem begins with an infinite value, so a finite one is from a stored state.
        old, has_other_data = state.progress, state.point.value < xp.inf
        start = xp.where(has_other_data | (old.start_value == xp.inf), -xp.inf, old.start_value)
        progress = Progress.begin(self.problem, point)._replace(
            start_value=xp.maximum(start, point.value), start_extent=old.start_extent
        )
        new_schedule = Schedule.begin(self.problem, point.x)
        schedule = vector.select(has_other_data, new_schedule, state.schedule)
        return state._replace(progress=progress, schedule=schedule)

    def conclude(
        self, state: SolverState, search: LineSearchState, trial: Point, columns: Any
    ) -> SolverState:
        """Finish an iteration as usual, and then end the subproblem if it is solved far enough."""
        state = super().conclude(state, search, trial, columns)
        is_unmeasured = state.schedule.verdict == UNMEASURED
        schedule = state.schedule.after_step(xp.where(search.accepted, search.length, 0))
        schedule = schedule._replace(verdict=xp.int32(RUNNING))

        values, predicted = xp.asarray(state.point.residuals), state.plan.predicted
        if self.checks and self.limits.tol is None:
            is_rounding = schedules.is_decrease_only_rounding(
                schedule, self.problem, values, predicted
            )
            status = xp.where(
                is_rounding & (state.status == RUNNING), xp.int32(CHECK_DUE), state.status
            )
            state = state._replace(status=status)
        should_end = self.should_end_subproblem(state._replace(schedule=schedule))
        ends = ((should_end | is_unmeasured) & (state.status < 0)) | (
            state.status == Status.UNBOUNDED
        )
        if not self.checks:  # The stopping rule has then given its own verdict on the subproblem.
            ends |= (state.status == Status.CONVERGED) | (state.status == Status.STALLED)
        ended = _end_subproblem(state._replace(schedule=schedule), ends)
        return ended._replace(schedule=vector.select(is_unmeasured, state.schedule, ended.schedule))

    def should_end_subproblem(self, state: SolverState) -> Array:
        values, predicted = xp.asarray(state.point.residuals), state.plan.predicted
        return schedules.should_end_subproblem(
            state.schedule, self.problem, values, predicted, self.limits.tol
        )

    def feasibility_tol(self, state: SolverState) -> Array | None:
        """Return the gap that each constraint may keep, or None if it is only rounding error."""
        return self.limits.tol

    def try_certificate(self, state: SolverState) -> SolverState:
        """Leave the check due, since a subproblem's certificate cannot end the solve."""
        return state

    def examine(self, state: SolverState, bundle: Bundle) -> SolverState:
        """Run the convergence check, whose verdict applies only to the present subproblem."""
        checked = super().examine(state, bundle)
        status = checked.status
        # The last Newton step is kept, since `reformulate` estimates the multipliers from it.
        plan = vector.select(status == Status.CONVERGED, state.plan, checked.plan)
        ends = (status >= 0) & (status != Status.MAX_ITERATIONS) & (status != Status.NONFINITE)
        return _end_subproblem(checked._replace(plan=plan), ends)

    def reformulate(self, state: SolverState) -> SolverState:
        """End the solve, or begin the next subproblem with an evaluation at its starting point."""
        old, x, tol = state.schedule, state.point.x, self.feasibility_tol(state)
        penalty = state.formulation._replace(
            objective=xp.where(old.verdict == UNMEASURED, 1, state.formulation.objective)
        )
        problem = self.with_formulation(penalty).problem
        # The planned step improves the estimate of the multipliers, but only in some cases. A `tol`
        # was met with the multipliers as they stand, so they must not change. And a step that
        # predicts a large decrease says nothing about them.
        has_step = (old.verdict < 0) | ((old.verdict == Status.CONVERGED) & (tol is None))
        penalty_term = problem.quadratic_penalty(xp.asarray(state.point.residuals))
        has_step &= state.plan.predicted <= penalty_term + problem.noise(state.point.value)
        # At a solution, a long step comes from a Hessian that is singular or does not exist.
        is_short = vector.max_abs(state.plan.direction) <= problem.eps**0.25 * vector.max_abs(x)
        has_step &= is_short | (old.verdict < 0)
        step = xp.where(has_step, vector.finite_or_zero(state.plan.direction), 0)
        found, change = sizes.measure(problem, x, step)
        status, penalty, schedule = schedules.revise(
            old, problem, penalty, x, found, found.values + change, tol
        )
        if tol is None:
            multipliers = loops.replace_if(
                status == Status.CONVERGED,
                lambda: corrected_multipliers(problem, penalty, x, found),
                penalty.multipliers,
            )
            penalty = penalty._replace(multipliers=multipliers)
        has_diverged = runaway.is_far_out(state.progress, problem, x) & (found.values[0] < 0)
        status = xp.where(
            has_diverged & (status == Status.STALLED), xp.int32(Status.UNBOUNDED), status
        )
        begun = state._replace(
            point=state.point._replace(
                x=schedule.anchor, value=xp.full_like(state.point.value, xp.inf)
            ),
            plan=state.plan._replace(direction=vector.zeros_like(x)),
            imposed=xp.zeros_like(state.imposed),
        )
        return vector.select(status == RUNNING, begun, state)._replace(
            status=status, formulation=penalty, schedule=schedule, nfev=state.nfev + sizes.SAMPLES
        )

    def final_status(self, state: SolverState, stationary: Point) -> tuple[Array, Array]:
        """Return the status and its cause, and withdraw a success that high weights explain.

        Such weights can hide the slope of f from the verdict, or leave a constraint unmet.
        """
        status, cause = super().final_status(state, stationary)
        if self.is_quick or self.feasibility_tol(state) is not None:
            return status, cause
        found = constrained_failure_cause(
            self.with_formulation(state.formulation).problem,
            stationary,
            state.schedule.sizes,
            cause,
        )
        applies = (status == Status.CONVERGED) & (found != Cause.NONE)
        if state.first_stages is not None:
            applies &= state.first_stages.counters.status == RUNNING
        return first_case([(applies, Status.STALLED)], status), xp.where(applies, found, cause)

    def final_points(self, state: SolverState) -> tuple[Point, Point, Duals]:
        """Return f and the plain Lagrangian, each with its gradient, and then the `Duals`."""
        x, no_penalty = state.point.x, self.problem.penalty
        problem = self.with_formulation(state.formulation).problem
        objective = self.problem.evaluate(x)
        values = xp.asarray(objective.residuals)
        is_refined = state.schedule.verdict == Status.CONVERGED
        multipliers = xp.where(is_refined, state.formulation.multipliers, problem.estimate(values))
        lagrangian = self.problem_with(no_penalty._replace(multipliers=multipliers)).evaluate(x)
        violations = problem.violations(values)
        is_met = are_met(
            problem, values, state.schedule.sizes.wide_rounding, self.feasibility_tol(state)
        )
        duals = Duals(multipliers, xp.max(violations), ~(is_met | (violations == 0)))
        return self.problem.shown(objective), lagrangian, duals
