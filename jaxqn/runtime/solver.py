"""A job's three solver: begin, advance and finish. Each runs on the host or compiled."""

import functools
from collections.abc import Callable
from typing import Any

from jaxqn.loop import state as states
from jaxqn.loop.bar import Bar
from jaxqn.loop.callback import Callback
from jaxqn.loop.constrained import ConstrainedDriver
from jaxqn.loop.driver import Driver
from jaxqn.loop.interior.handover import ConstrainedStages
from jaxqn.loop.monitor import Monitor
from jaxqn.loop.solver_state import Checkpoint, SolverState
from jaxqn.loop.stages.sequence import FirstStages, FirstStagesState
from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Problem
from jaxqn.runtime.job import Job
from jaxqn.runtime.outcome import Outcome
from jaxqn.verdict import relative_tolerance, runaway
from jaxqn.verdict.status import IN_FIRST_STAGES, RUNNING, Status, first_case
from jaxqn.verdict.tracking import Limits


class Solver:
    """`callback` and `bar` are called from inside the loop; a plain call leaves them out."""

    def __init__(
        self,
        job: Job,
        make_problem: Callable[[Vector, Any], Problem] | None = None,
        callback: Callback | None = None,
        bar: Bar | None = None,
        observer: Callable[..., None] | None = None,
    ):
        layout = job.task.layout
        self.job, self.x0 = job, layout.pack(job.x0)
        if job.state is not None:
            self.x0 = states.resumed_x(job.state, self.x0)
        problem_with = functools.partial(make_problem or job.task.problem, self.x0)
        taken = xp.asarray(0 if job.state is None else states.steps_taken(job.state), xp.int32)
        further = xp.minimum(xp.asarray(job.maxiter, xp.int32), xp.iinfo(xp.int32).max - taken)
        model, rule = job.model.open(), job.rule.open()
        # A constrained solve goes on to working precision, which meets any `rtol`.
        rtol = (
            None if job.rtol is None or job.task.constraints else xp.asarray(job.rtol, layout.dtype)
        )
        limits = Limits(
            job.typed_tol(), taken + further, job.max_nfev, model.continues_by_slopes, rtol
        )
        monitor = Monitor(
            layout.unpack, job.history_rows, callback, bar, observer, job.counts_restarts
        )
        driver = Driver if job.task.constraints is None else ConstrainedDriver
        self.driver = driver(problem_with, model, rule, limits, monitor, job.is_quick)

    @functools.cached_property
    def start(self) -> Checkpoint:
        start, state = self.driver.first_checkpoint(self.x0), self.job.state
        stages, x = self.job.stages.open(), self.driver.problem.box.project(self.x0)
        memory = stages[0].init(x) if stages and stages[0].is_stored else None
        if state is not None and states.holds_all(state, {"first_stages": memory}):
            return states.restore(state, start._replace(first_stages=memory))
        return (start if state is None else states.restore(state, start))._replace(
            first_stages=memory
        )

    @property
    def sequence(self) -> FirstStages:
        driver: Any = self.driver
        return (FirstStages if self.job.task.constraints is None else ConstrainedStages)(
            self.job.stages.open(),
            driver.problem,
            driver.limits,
            driver.monitor,
            self.start,
            driver.rule.init(self.start.value.dtype),
            driver.empty_factor(self.x0) if self.job.task.constraints is None else None,
            driver.is_quick,
            self.job.task.layout.pack(self.job.x0),
            self.job.state is not None,
        )

    def begin(self) -> SolverState:
        if not self.job.has_first_stages:
            return self.driver.resume(self.start)
        return self.after(self.sequence.begin())

    def run_first_stages(self, until: Any = None, once: bool = False) -> FirstStagesState:
        return self.sequence.advance(self.sequence.begin(), until, once)

    def after(self, first_stages: FirstStagesState) -> SolverState:
        """Return the run that has got as far as the opening has."""
        run = self.sequence.shown_in(
            self.driver.resume(self.start, first_stages.counters.log), first_stages
        )
        is_unconfirmed = (run.status == RUNNING) & self.job.is_quick
        return run._replace(status=first_case([(is_unconfirmed, Status.UNCONFIRMED)], run.status))

    def advance(self, run: SolverState, until: Any = None, defers: bool = False) -> SolverState:
        if run.first_stages is not None:
            run = loops.update_if(
                run.status == IN_FIRST_STAGES,
                lambda run: self.after(self.sequence.advance(run.first_stages, until)),
                run,
            )
            if self.job.is_quick:
                return run
        return self.driver.advance(run, until, defers)

    def describe_start(self) -> Outcome:
        """Describe the start and compile no loop, for a `maxiter` of 0."""
        with loops.mode("unrolled"):
            if (
                self.job.has_first_stages
                and self.job.model.open().dense
                and self.start.schedule is None
            ):
                run = self.after(self.run_first_stages(once=True))
                is_open = (run.status == Status.UNCONFIRMED) | run.is_unfinished
                run = run._replace(
                    status=first_case([(is_open, Status.MAX_ITERATIONS)], run.status)
                )
            else:
                run = self.driver.describe_start(self.driver.resume(self.start))
        return self.finish(run)._replace(checkpoint=self.start)

    def problem(self, formulation: Any) -> Problem:
        return self.driver.with_formulation(formulation).problem

    def finish(self, run: SolverState) -> Outcome:
        problem, (point, stationary, duals) = (
            self.problem(run.formulation),
            self.driver.final_points(run),
        )
        if (observer := self.driver.monitor.observer) is not None:
            observer(self.driver, run, is_last=True)
        status, cause = self.driver.final_status(run, stationary)
        if self.job.rtol is not None:
            status, cause = relative_tolerance.final_status(status, cause)
        error, value = problem.error(stationary), problem.in_users_unit(point.value)
        history = self.driver.monitor.finish(run.log, run.nit, value, error)
        runaways = runaway.runaways(run.point, self.x0)
        at_fault = vector.select(status == Status.UNBOUNDED, runaways, run.plan.direction)
        return Outcome(
            point,
            run.formulation,
            error,
            status,
            cause,
            run.noise,
            at_fault,
            run.checkpoint(),
            history,
            problem.box.pressed(point.x, stationary.grad),
            duals,
            None if duals else run.factor,
            getattr(run.memory, "upper", None),
            run.checks,
            run.restarts,
        )
