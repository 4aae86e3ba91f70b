"""The driver of a constrained solve: one subproblem after another, in the same loop."""

from typing import Any, NamedTuple, Self

from jax import Array

from jaxqn.loop import schedule as schedules
from jaxqn.loop.driver import Driver
from jaxqn.loop.multipliers import corrected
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
from jaxqn.verdict.feasibility import are_met, doubt
from jaxqn.verdict.status import CHECK_DUE, REFORMULATE, RUNNING, Cause, Status, first_case
from jaxqn.verdict.tracking import Progress


class Duals(NamedTuple):
    """What a result says of the constraints."""

    multipliers: Array
    violation: Array
    unmet: Array  # flags


def _held_back(run: SolverState, when: Array) -> SolverState:
    """End the subproblem. Its status waits in the schedule, for `reformulate` to confirm."""
    verdict = xp.where(when, run.status, run.schedule.verdict)
    return run._replace(
        status=xp.where(when, xp.int32(REFORMULATE), run.status),
        schedule=run.schedule._replace(verdict=verdict),
    )


class ConstrainedDriver(Driver):
    problem: AugmentedLagrangian

    def with_formulation(self, formulation: Any) -> Self:
        """A `tol` is for f. The violation alone is minimised until its slope is rounding."""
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
        run = (
            super().resume(start, log)._replace(formulation=start.penalty, schedule=start.schedule)
        )
        is_fresh = (run.status == RUNNING) & (start.schedule.verdict == UNMEASURED)
        cases = [(~self.problem.range.is_valid(), Status.INVALID_BOUNDS), (is_fresh, REFORMULATE)]
        return run._replace(status=first_case(cases, run.status))

    def with_new_function(self, run: SolverState, point: Point) -> SolverState:
        """Each subproblem has its own record of progress, but the start is that of them all.

        A solve that is resumed with other data keeps only x and the multipliers.
        """
        old, has_other_data = run.progress, run.point.value < xp.inf
        start = xp.where(has_other_data | (old.start_value == xp.inf), -xp.inf, old.start_value)
        progress = Progress.begin(self.problem, point)._replace(
            start_value=xp.maximum(start, point.value), start_extent=old.start_extent
        )
        afresh = Schedule.begin(self.problem, point.x)
        schedule = vector.select(has_other_data, afresh, run.schedule)
        return run._replace(progress=progress, schedule=schedule)

    def conclude(
        self, run: SolverState, search: LineSearchState, trial: Point, columns: Any
    ) -> SolverState:
        run = super().conclude(run, search, trial, columns)
        is_unmeasured = run.schedule.verdict == UNMEASURED
        schedule = run.schedule.after_step(xp.where(search.accepted, search.length, 0))
        schedule = schedule._replace(verdict=xp.int32(RUNNING))

        values, fall = xp.asarray(run.point.residuals), run.plan.predicted
        if self.limits.tol is None:
            idles = schedules.only_chases_rounding(schedule, self.problem, values, fall)
            status = xp.where(idles & (run.status == RUNNING), xp.int32(CHECK_DUE), run.status)
            run = run._replace(status=status)
        is_due = schedules.is_due(schedule, self.problem, values, fall, self.limits.tol)
        ends = ((is_due | is_unmeasured) & (run.status < 0)) | (run.status == Status.UNBOUNDED)
        held = _held_back(run._replace(schedule=schedule), ends)
        return held._replace(schedule=vector.select(is_unmeasured, run.schedule, held.schedule))

    def examine(self, run: SolverState, bundle: Bundle) -> SolverState:
        checked = super().examine(run, bundle)
        status = checked.status
        # `reformulate` needs the last Newton step.
        plan = vector.select(status == Status.CONVERGED, run.plan, checked.plan)
        ends = (status >= 0) & (status != Status.MAX_ITERATIONS) & (status != Status.NONFINITE)
        return _held_back(checked._replace(plan=plan), ends)

    def reformulate(self, run: SolverState) -> SolverState:
        """End the solve, or begin its next subproblem by evaluating the anchor."""
        old, x, tol = run.schedule, run.point.x, self.limits.tol
        penalty = run.formulation._replace(
            objective=xp.where(old.verdict == UNMEASURED, 1, run.formulation.objective)
        )
        problem = self.with_formulation(penalty).problem
        # A tol was met with the multipliers as they stand, and a long step says nothing of them.
        has_step = (old.verdict < 0) | ((old.verdict == Status.CONVERGED) & (tol is None))
        tension = problem.tension(xp.asarray(run.point.residuals))
        has_step &= run.plan.predicted <= tension + problem.noise(run.point.value)
        # At a solution, a long step comes from a Hessian that is singular or does not exist.
        is_short = vector.max_abs(run.plan.direction) <= problem.eps**0.25 * vector.max_abs(x)
        has_step &= is_short | (old.verdict < 0)
        step = xp.where(has_step, vector.finite_or_zero(run.plan.direction), 0)
        found, change = sizes.measure(problem, x, step)
        status, penalty, schedule = schedules.revise(
            old, problem, penalty, x, found, found.values + change, tol
        )
        if tol is None:
            multipliers = loops.replace_if(
                status == Status.CONVERGED,
                lambda: corrected(problem, penalty, x, found),
                penalty.multipliers,
            )
            penalty = penalty._replace(multipliers=multipliers)
        ran_off = runaway.is_far_out(run.progress, problem, x) & (found.values[0] < 0)
        status = xp.where(ran_off & (status == Status.STALLED), xp.int32(Status.UNBOUNDED), status)
        begun = run._replace(
            point=run.point._replace(
                x=schedule.anchor, value=xp.full_like(run.point.value, xp.inf)
            ),
            plan=run.plan._replace(direction=vector.zeros_like(x)),
            imposed=xp.zeros_like(run.imposed),
        )
        return vector.select(status == RUNNING, begun, run)._replace(
            status=status, formulation=penalty, schedule=schedule, nfev=run.nfev + sizes.SAMPLES
        )

    def final_status(self, run: SolverState, stationary: Point) -> tuple[Array, Array]:
        status, cause = super().final_status(run, stationary)
        if self.is_quick or self.limits.tol is not None:
            return status, cause
        found = doubt(
            self.with_formulation(run.formulation).problem, stationary, run.schedule.sizes, cause
        )
        applies = (status == Status.CONVERGED) & (run.first_stages.counters.status == RUNNING)
        applies &= found != Cause.NONE
        return first_case([(applies, Status.STALLED)], status), xp.where(applies, found, cause)

    def final_points(self, run: SolverState) -> tuple[Point, Point, Duals]:
        """Return f and the plain Lagrangian, each with its gradient."""
        x, problem, none = (
            run.point.x,
            self.with_formulation(run.formulation).problem,
            self.problem.penalty,
        )
        objective = self.problem.evaluate(x)
        values = xp.asarray(objective.residuals)
        is_refined = run.schedule.verdict == Status.CONVERGED
        multipliers = xp.where(is_refined, run.formulation.multipliers, problem.estimate(values))
        lagrangian = self.problem_with(none._replace(multipliers=multipliers)).evaluate(x)
        violations = problem.violations(values)
        is_met = are_met(problem, values, run.schedule.sizes.wide_rounding, self.limits.tol)
        duals = Duals(multipliers, xp.max(violations), ~(is_met | (violations == 0)))
        return self.problem.shown(objective), lagrangian, duals
