"""A plain call: begin on the host, and change over to a compiled loop once that pays.

The full verdict takes most of the compile time and little of a solve's, so it stays on the host.
Python regains control between stretches of iterations. That is when it calls back, moves the
progress bar and notices Ctrl-C.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxqn.curvature.sparse import SparseTakeover
from jaxqn.loop.callback import Callback
from jaxqn.loop.solver_state import SolverState
from jaxqn.loop.state import capture
from jaxqn.numerics import arrays, devices
from jaxqn.results.result import Result
from jaxqn.runtime import compiled_parts
from jaxqn.runtime.job import Job, for_host
from jaxqn.runtime.kernels import Kernels, host_problem, to_numpy
from jaxqn.runtime.long_history import LongHistory
from jaxqn.runtime.outcome import assemble, is_accurate
from jaxqn.runtime.patterns import find_factoriser
from jaxqn.runtime.solver import Solver
from jaxqn.runtime.watchers import Watchers
from jaxqn.task.task import Task
from jaxqn.tracing.partition import Packed
from jaxqn.verdict.status import PERIODIC_CHECK, Status

# Most large problems that L-BFGS solves at all take fewer iterations than this. They cost about as
# much as finding a pattern does.
ITERATIONS_BEFORE_TAKEOVER = 300
_HOST_STRETCH = 10  # The work done is reviewed after this many iterations.


def _with_state(result: Result, run: SolverState, job: Job) -> Result:
    return dataclasses.replace(result, state=capture(run.checkpoint(), job.label, job.variables))


def _on_host(run: SolverState) -> SolverState:
    return jax.tree.map(lambda leaf: np.array(leaf)[()], run)


def _has_its_inverse(job: Job, run: SolverState, result: Result) -> bool:
    """Tell whether the certificate's factor has given as good a `hess_inv` as the host would."""
    if not (job.true_inverse and run.factor) or job.is_quick:
        return True
    is_whole = not np.isnan(np.asarray(result.hess_inv)).any()
    return is_whole and is_accurate(to_numpy(run.factor), job.task.eps)


class _Solve:
    """One plain call: its job, and whether its iterations are compiled at present."""

    def __init__(self, job: Job, compiled: bool | None, is_watched: bool, observer: Any):
        self._observer = observer
        # This is kept out of the job, so that the same programs serve before and after the attempt.
        self._may_take_over = job.may_take_over
        self.job = job = dataclasses.replace(job, may_take_over=False)
        self._forced, self._is_watched, self._work = compiled, is_watched, 0.0
        self._parts = compiled_parts.parts_for(job)
        self.is_compiled = self._should_compile()
        # An opening has loops of its own, and the method of multipliers pauses every few steps.
        self._defers = devices.is_cpu() and not (compiled or job.has_first_stages)

    @functools.cached_property
    def _job_on_device(self) -> Job:
        """Copy data once, and not for each stretch. Small arrays pass faster as they are."""
        large = compiled_parts.ENTRIES_PER_CALL
        return jax.tree.map(lambda v: jax.device_put(v) if np.size(v) > large else v, self.job)

    @functools.cached_property
    def _kernels(self) -> Kernels:
        return Kernels(dataclasses.replace(self.job.task, summary=None))

    @functools.cached_property
    def solver(self) -> Solver:
        make_problem = functools.partial(host_problem, self.job.task, self._kernels)
        with arrays.on_host():
            return Solver(for_host(self.job), make_problem, observer=self._observer)

    def _should_compile(self) -> bool:
        # A sparse solve spends its time in the factorisation, which runs on the host either way.
        if self._forced is not None or hasattr(self.job.model.open(), "factoriser"):
            return bool(self._forced)
        parts = self._parts
        # Many short solves are better served by the program that makes each in one call.
        work = self._work if parts.solve and not self._is_watched else parts.host_work
        return parts.has_iterated or work >= parts.price or not devices.is_cpu()

    def begin(self) -> tuple[SolverState, Result | None]:
        """Return the first run, with its result if one compiled call has solved the problem."""
        parts, job = self._parts, self.job
        if self.is_compiled and not self._defers:
            with jax.debug_nans(False):
                return parts.begin(self._job_on_device), None
        is_free = not (self.is_compiled or self._is_watched) and self._forced is None
        if is_free and parts.solve and parts.host_work >= parts.price:
            run, result = parts.solve(job)
            if int(run.status) == Status.CONVERGED and _has_its_inverse(job, run, result):
                return run, _with_state(result, run, job)
            return _on_host(run), None
        solver = self.solver
        with arrays.on_host():
            return solver.begin(), None

    def advance(self, run: SolverState, most: float) -> SolverState:
        """Take a stretch of at most so many iterations."""
        nit, calls = int(run.nit), self._kernels.calls
        if self.is_compiled and not (self._defers and run.needs_check):
            if self._may_take_over:
                most = min(most, max(ITERATIONS_BEFORE_TAKEOVER - nit, 1))
            length = int(min(self._parts.stretch, most))
            return self._parts.take_stretch(self._job_on_device, run, length, self._defers)
        length = 1 if self.is_compiled else int(min(_HOST_STRETCH - nit % _HOST_STRETCH, most))
        solver, run = self.solver, _on_host(run) if self.is_compiled else run
        with arrays.on_host():
            run = solver.advance(run, nit + length)
        self._count_work(calls)
        return run

    def _count_work(self, earlier_calls: int) -> None:
        work = (self._kernels.calls - earlier_calls) * compiled_parts.work_per_call(self.job)
        self._work += work
        self._parts.host_work += work

    def _taken_over(self, run: SolverState) -> SolverState:
        """Hand a slow L-BFGS solve to sparse Newton, if its Hessian has a pattern worth using."""
        self._may_take_over = False
        with arrays.on_host():
            x = self.job.task.layout.unpack(to_numpy(run.point.x))
        if not (factoriser := find_factoriser(self.job.task, x, symmetric=True)):
            return run
        model = Packed.of(SparseTakeover(factoriser=factoriser))
        self.job = dataclasses.replace(self.job, model=model)
        self._parts, self.is_compiled = compiled_parts.parts_for(self.job), bool(self._forced)
        for stale in ("solver", "_job_on_device"):
            vars(self).pop(stale, None)
        periodic_check: Any = np.int32(PERIODIC_CHECK)
        return (run if self.is_compiled else _on_host(run))._replace(status=periodic_check)

    def reconsider(self, run: SolverState) -> SolverState:
        """Change the model or the way of running, if the counts so far call for it."""
        nit, status = int(run.nit), int(run.status)
        is_slow = nit >= ITERATIONS_BEFORE_TAKEOVER
        is_slow |= self._work >= compiled_parts.WORK_BEFORE_COMPILING
        if self._may_take_over and (status == Status.STALLED or (is_slow and status < 0)):
            return self._taken_over(run)
        # The place of the change must not depend on a callback, nor on the length of a stretch.
        if not self.is_compiled and nit % _HOST_STRETCH == 0 and status < 0:
            self.is_compiled = self._should_compile()
        return run

    def finish(self, run: SolverState) -> Result:
        if self.is_compiled and not self._defers:
            return _with_state(self._parts.finish((self._job_on_device, run)), run, self.job)
        run = _on_host(run) if self.is_compiled else run
        solver, outputs, calls = self.solver, self._kernels.of(Task.outputs), self._kernels.calls
        with arrays.on_host():
            result = assemble(
                solver.job, solver.problem(run.formulation), outputs, solver.finish(run)
            )
        self._count_work(calls)
        return jax.device_put(result)


def solve(
    job: Job, callback: Callback | None, progress: bool, compiled: bool | None, observer: Any
) -> Result:
    history, is_watched = LongHistory(job), callback is not None or progress
    call = _Solve(history.job, compiled, is_watched, observer)
    run, result = call.begin()
    if result is not None:
        return result
    watchers = Watchers(call.solver, callback, progress) if is_watched else None
    try:
        while int(run.status) < 0:
            nit, run = int(run.nit), history.with_room(run)
            is_stepwise = callback is not None or (progress and not call.is_compiled)
            run = call.advance(run, 1 if is_stepwise else history.room(run))
            run = call.reconsider(watchers.see(run, nit) if watchers else run)
    finally:
        if watchers:
            watchers.close()
    return history.completed(call.finish(run))
