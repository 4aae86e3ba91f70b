"""The loop that runs every method: iterate until the method pauses, and then check it."""

import functools
from typing import Any

from jax import Array

from jaxqn.curvature.local_quadratic import Factor
from jaxqn.curvature.model import Move
from jaxqn.loop.convergence_check import certify, check_context, judge
from jaxqn.loop.iteration import SPARE_PASSES, Iteration
from jaxqn.loop.restarts import Restarts
from jaxqn.loop.solver_state import Checkpoint, SolverState
from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.bundle import Bundle
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point
from jaxqn.problems.residuals import Equations, LeastSquares
from jaxqn.steps.rule import LineSearchState, Plan
from jaxqn.verdict import runaway, tracking
from jaxqn.verdict.status import (
    CHECK_DUE,
    PERIODIC_CHECK,
    REFORMULATE,
    RUNNING,
    Cause,
    Status,
    first_case,
)
from jaxqn.verdict.tracking import Progress


class Driver(Iteration):
    def first_checkpoint(self, x: Vector) -> Checkpoint:
        unknown, none = xp.full((), xp.inf, vector.dtype(x)), xp.int32(0)
        progress = Progress.begin(self.problem, Point(x, unknown, x))
        memory, control = self.model.init(self.problem), self.rule.init(unknown.dtype)
        return Checkpoint(x, unknown, memory, control, progress, none, none)

    def advance(
        self, run: SolverState, until: Array | None = None, defers: bool = False
    ) -> SolverState:
        """Go on until the solve ends, or has taken `until` steps.

        With `defers`, leave a solve paused where it needs the full verdict, and leave the last few
        members of a batch unfinished. Stopping early changes nothing that follows.
        """
        bundle = Bundle(run)
        if not self.checks:
            return self.iterate(run, until, defers, bundle)

        def until_checked(run: SolverState) -> SolverState:
            if run.formulation is not None:
                run = loops.update_if(run.status == REFORMULATE, self.reformulate, run)
            driver = self.with_formulation(run.formulation)
            run = driver.iterate(run, until, defers, bundle)
            examine: Any = functools.partial(driver.examine, bundle=bundle)
            examine = driver.try_certificate if defers and not self.is_quick else examine
            return bundle.update_if(run.needs_check & run.is_before(until), examine, run)

        def goes_on(run: SolverState) -> Array:
            return run.is_unfinished & run.is_before(until) & ~(run.needs_check & defers)

        return bundle.while_loop(goes_on, until_checked, run, defers)

    def describe_start(self, run: SolverState) -> SolverState:
        """Evaluate the start and try the certificate on it, with no loop."""
        problem, yes = self.problem, xp.array(True)
        seen = problem.evaluate_lazily(run.point.x)
        point, is_valid = seen.point(), run.status == RUNNING
        error, zero = problem.error(point), xp.zeros_like(point.value)
        log, _ = self.monitor.record(
            run.log, (run.nit, run.nfev), problem.shown(point), error, zero, ~yes
        )
        run = self.with_new_function(run, point)._replace(point=point, nfev=run.nfev + 1, log=log)
        is_solved = ~yes if self.limits.tol is None else error <= self.limits.tol
        if self.model.dense and self.checks and run.schedule is None:
            move = Move(point, point, point, zero, yes, yes, seen.columns)
            run = run._replace(memory=self.model.update(run.memory, problem, move))
            run = certify(self, run, *check_context(self, run))
            is_solved = run.status == Status.CONVERGED
        is_finite = xp.isfinite(point.value) & problem.has_gradient(point, error)
        cases = [
            (~is_valid, Status.INVALID_BOUNDS),
            (~is_finite, Status.NONFINITE),
            (is_solved & (run.schedule is None), Status.CONVERGED),
        ]
        return run._replace(status=first_case(cases, Status.MAX_ITERATIONS))

    def final_status(self, run: SolverState, stationary: Point) -> tuple[Array, Array]:
        """Return the status and its cause. Without the full verdict, name the plain failures."""
        if self.checks and not self.is_quick:
            return run.status, run.cause
        is_stuck = (run.status == Status.STALLED) | (run.status == Status.UNCONFIRMED)
        cases = [
            (is_stuck & ~vector.all_finite(stationary), Status.NONFINITE),
            (
                is_stuck & runaway.has_run_away(run.progress, self.problem, run.point),
                Status.UNBOUNDED,
            ),
        ]
        return first_case(cases, run.status), run.cause

    def final_points(self, run: SolverState) -> tuple[Point, Point, Any]:
        """Return the point to report, one whose gradient should vanish, and any multipliers."""
        return run.point, run.point, None

    def resume(self, start: Checkpoint, log: Any = None) -> SolverState:
        x = self.problem.box.project(start.x)
        zero = xp.zeros_like(start.value)
        valid = self.problem.box.is_valid()
        return SolverState(
            point=self.problem.unevaluated_point(x, start.value),
            memory=start.memory,
            plan=Plan(vector.zeros_like(x), zero, zero, start.control),
            imposed=zero,
            progress=start.progress,
            status=xp.where(valid, xp.int32(RUNNING), xp.int32(Status.INVALID_BOUNDS)),
            nit=start.nit,
            nfev=start.nfev,
            spare_passes=xp.int32(SPARE_PASSES),
            log=log or self.monitor.begin(x, start.nit),
            cause=xp.int32(Cause.NONE),
            noise=zero,
            gain_per_growth=zero,
            formulation=zero + 1 if self.problem.residual_count else None,
            checks=xp.int32(0),
            factor=self.empty_factor(x),
            restarts=Restarts.none() if self.monitor.counts_restarts else None,
        )

    def empty_factor(self, x: Vector) -> Factor | None:
        return Factor.none(x) if self.model.dense and self.checks else None

    def iterate(
        self, run: SolverState, until: Array | None, defers: bool, bundle: Bundle
    ) -> SolverState:
        """Iterate until the method ends or pauses."""

        def whole_step(run: SolverState) -> SolverState:
            """A rule that does not search makes one trial for each step."""
            search = self.open_search(run)
            if is_host() and search.done:
                return self.complete_pass(run, search, run.point)
            return self.complete_pass(run, *self.try_next_unless_done(run, search))

        def whole_search(run: SolverState) -> SolverState:
            start = self.open_search(run), run.point
            search, trial = Bundle(start).inner_loop(
                lambda carry: ~carry[0].done, lambda carry: self.try_next(run, carry[0])[:2], start
            )
            return self.complete_pass(run, search, trial)

        def one_trial(
            carry: tuple[SolverState, LineSearchState],
        ) -> tuple[SolverState, LineSearchState]:
            """No member of a batch waits for another's search, and a GPU stops once a trial."""
            search, trial, columns = self.try_next_unless_done(*carry)

            def concluded(
                pair: tuple[SolverState, LineSearchState],
            ) -> tuple[SolverState, LineSearchState]:
                run = self.complete_pass(*pair, trial, columns)
                return run, self.open_search(run)

            pair = (carry[0], search)
            return loops.update_if(search.done, concluded, pair, cheap=not self.model.exact)

        if self.rule.searches and loops.avoids_branches():
            start = (run, self.open_search(run))
            return loops.main_loop(lambda c: c[0].is_running(until), one_trial, start, defers)[0]
        one_pass = whole_search if self.rule.searches else whole_step
        return bundle.inner_loop(lambda run: run.is_running(until), one_pass, run, defers)

    def try_certificate(self, run: SolverState) -> SolverState:
        """Take the certificate if it decides anything, and else leave the run as it was."""
        checked = certify(self, run._replace(checks=run.checks + 1), *check_context(self, run))
        return vector.select(checked.needs_check, run, checked)

    def examine(self, run: SolverState, bundle: Bundle) -> SolverState:
        """Give a paused solve the certificate, and the full verdict only if that is not enough."""
        (quadratic, at), run = check_context(self, run), run._replace(checks=run.checks + 1)
        # The opening of a square system has had its own certificate.
        if isinstance(self.problem, Equations) and run.first_stages is not None:
            return judge(self, run, quadratic, at)
        run = certify(self, run, quadratic, at)
        if self.is_quick:
            cases = [
                (run.status == CHECK_DUE, Status.UNCONFIRMED),
                (run.status == PERIODIC_CHECK, RUNNING),
            ]
            return run._replace(status=first_case(cases, run.status))
        return bundle.update_if(run.needs_check, lambda run: judge(self, run, quadratic, at), run)

    def reformulate(self, run: SolverState) -> SolverState:
        """Evaluate the same point again, with the residuals in a unit of about their own size."""
        problem = self.problem_with(run.formulation)
        assert isinstance(problem, LeastSquares) and run.formulation is not None
        unit, yes = problem.better_unit(run.point), xp.array(True)
        ratio = run.formulation / unit
        return run._replace(
            point=run.point._replace(value=run.point.value * ratio * ratio),
            memory=self.model.restart(run.memory, None, yes),
            plan=run.plan._replace(direction=vector.zeros_like(run.point.x)),
            imposed=xp.zeros_like(run.imposed),
            progress=tracking.in_another_unit(run.progress, ratio),
            status=xp.int32(RUNNING),
            formulation=unit,
        )
