"""A job's three stages: begin, advance and finish. Each runs on the host or compiled."""

from collections.abc import Callable

from jax import Array

from jaxqn.loop import state as states
from jaxqn.loop.driver import Driver, Run, first_checkpoint
from jaxqn.loop.monitor import Callback, Monitor
from jaxqn.loop.progress import Bar
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.problem import Problem
from jaxqn.numerics.vector import Vector
from jaxqn.runtime.job import Job
from jaxqn.runtime.outcome import Outcome
from jaxqn.verdict.stopping import Limits


class Stages:
    """`callback` and `bar` are called from inside the loop; a plain call leaves them out."""

    def __init__(
        self,
        job: Job,
        make_problem: Callable[[Vector], Problem] | None = None,
        callback: Callback | None = None,
        bar: Bar | None = None,
    ):
        layout = job.task.layout
        self.job, self.x0 = job, layout.pack(job.x0)
        self.problem = (make_problem or job.task.problem)(self.x0)
        taken = xp.asarray(0 if job.state is None else states.steps_taken(job.state), xp.int32)
        further = xp.minimum(xp.asarray(job.maxiter, xp.int32), xp.iinfo(xp.int32).max - taken)
        limits = Limits(job.typed_tol(), taken + further)
        monitor = Monitor(layout.unpack, job.history_rows, callback, bar)
        self.driver = Driver(self.problem, job.model.open(), job.rule.open(), limits, monitor)

    def begin(self) -> Run:
        start = first_checkpoint(self.problem, self.driver.model, self.driver.rule, self.x0)
        if self.job.state is not None:
            start = states.restore(self.job.state, start)
        return self.driver.resume(start)

    def advance(self, run: Run, until: Array | None = None, lockstep: bool = False) -> Run:
        return self.driver.advance(run, until, lockstep)

    def finish(self, run: Run) -> Outcome:
        error = self.problem.error(run.point)
        history = self.driver.monitor.finish(run.log, run.nit, run.point.value, error)
        return Outcome(run.point, error, self.driver.final_status(run), run.checkpoint(), history)
