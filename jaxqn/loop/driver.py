"""The loop that runs every method: iterate until the method pauses, and then check it."""

import functools
from typing import Any

from jax import Array

from jaxqn.curvature.bowl import Factor
from jaxqn.curvature.model import Move
from jaxqn.loop.convergence_check import certify, judge, situation
from jaxqn.loop.iteration import SPARE_PASSES, Iteration
from jaxqn.loop.run import Checkpoint, Run
from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.bundle import Bundle
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point
from jaxqn.problems.residuals import Equations, LeastSquares
from jaxqn.steps.rule import Plan, Search
from jaxqn.verdict import progress, runaway
from jaxqn.verdict.progress import Watch
from jaxqn.verdict.status import CHECKUP, PAUSED, RETUNE, RUNNING, Cause, Status, first_case


class Driver(Iteration):
    def first_checkpoint(self, x: Vector) -> Checkpoint:
        unknown, none = xp.full((), xp.inf, vector.dtype(x)), xp.int32(0)
        watch = Watch.begin(self.problem, Point(x, unknown, x))
        memory, control = self.model.init(self.problem), self.rule.init(unknown.dtype)
        return Checkpoint(x, unknown, memory, control, watch, none, none)

    def advance(self, run: Run, until: Array | None = None, defers: bool = False) -> Run:
        """Go on until the solve ends, or has taken `until` steps.

        With `defers`, leave a solve paused where it needs the full verdict, and leave the last few
        members of a batch unfinished. Stopping early changes nothing that follows.
        """
        bundle = Bundle(run)
        if not self.checks:
            return self.iterate(run, until, defers, bundle)

        def until_paused(run: Run) -> Run:
            if run.tuning is not None:
                run = loops.update_if(run.status == RETUNE, self.retune, run)
            driver = self.tuned(run.tuning)
            run = driver.iterate(run, until, defers, bundle)
            examine: Any = functools.partial(driver.examine, bundle=bundle)
            examine = driver.try_certificate if defers and not self.is_quick else examine
            return bundle.update_if(run.is_paused & run.is_before(until), examine, run)

        def goes_on(run: Run) -> Array:
            return run.is_unfinished & run.is_before(until) & ~(run.is_paused & defers)

        return bundle.while_loop(goes_on, until_paused, run, defers)

    def stand(self, run: Run) -> Run:
        """Evaluate the start and try the certificate on it, with no loop."""
        problem, yes = self.problem, xp.array(True)
        seen = problem.look(run.point.x)
        point, is_valid = seen.point(), run.status == RUNNING
        error, zero = problem.error(point), xp.zeros_like(point.value)
        log, _ = self.monitor.record(
            run.log, (run.nit, run.nfev), problem.shown(point), error, zero, ~yes
        )
        run = self.with_new_function(run, point)._replace(point=point, nfev=run.nfev + 1, log=log)
        is_solved = ~yes if self.limits.tol is None else error <= self.limits.tol
        if self.model.dense and self.checks and run.schedule is None:
            move = Move(point, point, point, zero, yes, yes, seen.columns)
            run = run._replace(memory=self.model.observe(run.memory, problem, move))
            run = certify(self, run, *situation(self, run))
            is_solved = run.status == Status.CONVERGED
        is_finite = xp.isfinite(point.value) & problem.has_gradient(point, error)
        cases = [
            (~is_valid, Status.INVALID_BOUNDS),
            (~is_finite, Status.NONFINITE),
            (is_solved & (run.schedule is None), Status.CONVERGED),
        ]
        return run._replace(status=first_case(cases, Status.MAX_ITERATIONS))

    def final_status(self, run: Run, stationary: Point) -> tuple[Array, Array]:
        """Return the status and its cause. Without the full verdict, name the plain failures."""
        if self.checks and not self.is_quick:
            return run.status, run.cause
        is_stuck = (run.status == Status.STALLED) | (run.status == Status.UNCONFIRMED)
        cases = [
            (is_stuck & ~vector.all_finite(stationary), Status.NONFINITE),
            (is_stuck & runaway.has_run_away(run.watch, self.problem, run.point), Status.UNBOUNDED),
        ]
        return first_case(cases, run.status), run.cause

    def final_points(self, run: Run) -> tuple[Point, Point, Any]:
        """Return the point to report, one whose gradient should vanish, and any multipliers."""
        return run.point, run.point, None

    def resume(self, start: Checkpoint, log: Any = None) -> Run:
        x = self.problem.box.project(start.x)
        zero = xp.zeros_like(start.value)
        valid = self.problem.box.is_valid()
        return Run(
            point=self.problem.blank_point(x, start.value),
            memory=start.memory,
            plan=Plan(vector.zeros_like(x), zero, zero, start.control),
            imposed=zero,
            watch=start.watch,
            status=xp.where(valid, xp.int32(RUNNING), xp.int32(Status.INVALID_BOUNDS)),
            nit=start.nit,
            nfev=start.nfev,
            spare_passes=xp.int32(SPARE_PASSES),
            log=log or self.monitor.begin(x, start.nit),
            cause=xp.int32(Cause.NONE),
            noise=zero,
            gain_per_growth=zero,
            tuning=zero + 1 if self.problem.residual_count else None,
            checks=xp.int32(0),
            factor=self.blank_factor(x),
        )

    def blank_factor(self, x: Vector) -> Factor | None:
        return Factor.none(x) if self.model.dense and self.checks else None

    def iterate(self, run: Run, until: Array | None, defers: bool, bundle: Bundle) -> Run:
        """Iterate until the method ends or pauses."""

        def whole_step(run: Run) -> Run:
            """A rule that does not search makes one trial for each step."""
            search = self.open_search(run)
            if is_host() and search.done:
                return self.complete_pass(run, search, run.point)
            return self.complete_pass(run, *self.try_next_unless_done(run, search))

        def whole_search(run: Run) -> Run:
            start = self.open_search(run), run.point
            search, trial = Bundle(start).inner_loop(
                lambda carry: ~carry[0].done, lambda carry: self.try_next(run, carry[0])[:2], start
            )
            return self.complete_pass(run, search, trial)

        def one_trial(carry: tuple[Run, Search]) -> tuple[Run, Search]:
            """No member of a batch waits for another's search, and a GPU stops once a trial."""
            search, trial, columns = self.try_next_unless_done(*carry)

            def concluded(pair: tuple[Run, Search]) -> tuple[Run, Search]:
                run = self.complete_pass(*pair, trial, columns)
                return run, self.open_search(run)

            pair = (carry[0], search)
            return loops.update_if(search.done, concluded, pair, cheap=not self.model.exact)

        if self.rule.searches and loops.avoids_branches():
            start = (run, self.open_search(run))
            return loops.main_loop(lambda c: c[0].is_running(until), one_trial, start, defers)[0]
        one_pass = whole_search if self.rule.searches else whole_step
        return bundle.inner_loop(lambda run: run.is_running(until), one_pass, run, defers)

    def try_certificate(self, run: Run) -> Run:
        """Take the certificate if it decides anything, and else leave the run as it was."""
        checked = certify(self, run._replace(checks=run.checks + 1), *situation(self, run))
        return vector.select(checked.is_paused, run, checked)

    def examine(self, run: Run, bundle: Bundle) -> Run:
        """Give a paused solve the certificate, and the full verdict only if that is not enough."""
        (bowl, at), run = situation(self, run), run._replace(checks=run.checks + 1)
        # The opening of a square system has had its own certificate.
        if isinstance(self.problem, Equations) and run.opening is not None:
            return judge(self, run, bowl, at)
        run = certify(self, run, bowl, at)
        if self.is_quick:
            cases = [(run.status == PAUSED, Status.UNCONFIRMED), (run.status == CHECKUP, RUNNING)]
            return run._replace(status=first_case(cases, run.status))
        return bundle.update_if(run.is_paused, lambda run: judge(self, run, bowl, at), run)

    def retune(self, run: Run) -> Run:
        """Evaluate the same point again, with the residuals in a unit of about their own size."""
        problem = self.problem_with(run.tuning)
        assert isinstance(problem, LeastSquares) and run.tuning is not None
        unit, yes = problem.better_unit(run.point), xp.array(True)
        ratio = run.tuning / unit
        return run._replace(
            point=run.point._replace(value=run.point.value * ratio * ratio),
            memory=self.model.restart(run.memory, None, yes),
            plan=run.plan._replace(direction=vector.zeros_like(run.point.x)),
            imposed=xp.zeros_like(run.imposed),
            watch=progress.in_another_unit(run.watch, ratio),
            status=xp.int32(RUNNING),
            tuning=unit,
        )
