"""The three parts of a solve: begin, advance and finish. Each runs on the host or compiled.

`begin` makes the first `SolverState`, `advance` iterates on it, and `finish` turns it into an
`Outcome`. In this file `solver_state` is what the loop carries, and `job.state` is a stored `State`
from which the user wants to resume.
"""

import functools
from collections.abc import Callable
from typing import Any

from jaxqn.loop import state as states
from jaxqn.loop.bar import Bar
from jaxqn.loop.callback import Callback
from jaxqn.loop.constrained import ConstrainedDriver
from jaxqn.loop.driver import Driver
from jaxqn.loop.first_order import FirstOrderDriver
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
    """Joins the parts of a job to a driver, and to the first stages if there are any.

    `callback` and `bar` are called from inside the loop. A plain call leaves them out, and calls
    them from Python between stretches of iterations.
    """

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
        # A constrained solve takes the scales of its variables from the start. A stored x would
        # give other scales, and so other steps than those of a solve that was never split.
        origin = layout.pack(job.x0) if job.task.constraints else self.x0
        problem_with = functools.partial(make_problem or job.task.problem, origin)
        # A resumed solve may take `maxiter` further steps, as long as the total fits in an int32.
        taken = xp.asarray(0 if job.state is None else states.steps_taken(job.state), xp.int32)
        further = xp.minimum(xp.asarray(job.maxiter, xp.int32), xp.iinfo(xp.int32).max - taken)
        model, rule = job.model.open(), job.rule.open()
        # A Newton method with constraints goes on to working precision, which meets any `rtol`.
        uses_rtol = job.rtol is not None and not (job.task.constraints and model.exact)
        rtol = xp.asarray(job.rtol, layout.dtype) if uses_rtol else None
        limits = Limits(
            job.typed_tol(), taken + further, job.max_nfev, model.continues_by_slopes, rtol
        )
        monitor = Monitor(
            layout.unpack, job.history_rows, callback, bar, observer, job.counts_restarts
        )
        driver: type[Driver] = Driver
        if job.task.constraints is not None:
            driver = ConstrainedDriver if model.exact else FirstOrderDriver
        self.driver = driver(problem_with, model, rule, limits, monitor, job.is_quick)

    @functools.cached_property
    def start(self) -> Checkpoint:
        """The checkpoint at which the solve starts: a new one, or that of the user's state."""
        start, state = self.driver.first_checkpoint(self.x0), self.job.state
        stages, x = self.job.stages.open(), self.driver.problem.box.project(self.x0)
        memory = stages[0].init(x) if stages and stages[0].is_stored else None
        if state is not None and states.holds_all(state, {"first_stages": memory}):
            return states.restore(state, start._replace(first_stages=memory))
        start = start if state is None else states.restore(state, start)
        return start._replace(first_stages=memory)

    @property
    def sequence(self) -> FirstStages:
        """The first stages, which run one after another before the driver does."""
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
        """Return the solver state before the first iteration."""
        if not self.job.has_first_stages:
            return self.driver.resume(self.start)
        return self.state_after(self.sequence.begin())

    def run_first_stages(self, until: Any = None, once: bool = False) -> FirstStagesState:
        """Run the first stages for up to `until` steps, or for a single pass if `once` is true."""
        return self.sequence.advance(self.sequence.begin(), until, once)

    def state_after(self, first_stages: FirstStagesState) -> SolverState:
        """Return the solver state at the point that the first stages have reached."""
        solver_state = self.sequence.to_solver_state(
            self.driver.resume(self.start, first_stages.counters.log), first_stages
        )
        is_unconfirmed = (solver_state.status == RUNNING) & self.job.is_quick
        return solver_state._replace(
            status=first_case([(is_unconfirmed, Status.UNCONFIRMED)], solver_state.status)
        )

    def advance(
        self, solver_state: SolverState, until: Any = None, defers_verdict: bool = False
    ) -> SolverState:
        """Iterate until the solve ends or has taken `until` steps.

        With `defers_verdict`, also stop where the full verdict is needed, and leave the last few
        members of a batch unfinished.
        """
        if solver_state.first_stages is not None:
            solver_state = loops.update_if(
                solver_state.status == IN_FIRST_STAGES,
                lambda solver_state: self.state_after(
                    self.sequence.advance(solver_state.first_stages, until)
                ),
                solver_state,
            )
            if self.job.is_quick:
                return solver_state
        return self.driver.advance(solver_state, until, defers_verdict)

    def describe_start(self) -> Outcome:
        """Describe the start and compile no loop, for a `maxiter` of 0."""
        with loops.mode("unrolled"):
            if (
                self.job.has_first_stages
                and self.job.model.open().dense
                and self.start.schedule is None
            ):
                solver_state = self.state_after(self.run_first_stages(once=True))
                is_unconfirmed = solver_state.status == Status.UNCONFIRMED
                is_undecided = is_unconfirmed | solver_state.is_unfinished
                solver_state = solver_state._replace(
                    status=first_case([(is_undecided, Status.MAX_ITERATIONS)], solver_state.status)
                )
            else:
                solver_state = self.driver.describe_start(self.driver.resume(self.start))
        return self.finish(solver_state)._replace(checkpoint=self.start)

    def problem(self, formulation: Any) -> Problem:
        """Return the problem as it is posed with this unit of the residuals, or these penalties."""
        return self.driver.with_formulation(formulation).problem

    def finish(self, solver_state: SolverState) -> Outcome:
        """Decide the final status, and collect all that the result needs."""
        problem = self.problem(solver_state.formulation)
        point, stationary, duals = self.driver.final_points(solver_state)
        if (observer := self.driver.monitor.observer) is not None:
            observer(self.driver, solver_state, is_last=True)
        status, cause = self.driver.final_status(solver_state, stationary)
        if self.job.rtol is not None:
            status, cause = relative_tolerance.final_status(status, cause)
        error, value = problem.error(stationary), problem.in_users_unit(point.value)
        history = self.driver.monitor.finish(solver_state.log, solver_state.nit, value, error)
        runaways = runaway.runaways(solver_state.point, self.x0)
        at_fault = vector.select(status == Status.UNBOUNDED, runaways, solver_state.plan.direction)
        return Outcome(
            point,
            solver_state.formulation,
            error,
            status,
            cause,
            solver_state.noise,
            at_fault,
            solver_state.checkpoint(),
            history,
            problem.box.pressed(point.x, stationary.grad),
            duals,
            None if duals else solver_state.factor,
            getattr(solver_state.memory, "upper", None),
            solver_state.checks,
            solver_state.restarts,
        )
