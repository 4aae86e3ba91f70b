"""Run a plain call: begin on the host, and change over to a compiled loop once that pays.

The iterations are made in *stretches* of several at a time. Python regains control between
stretches, and that is when it calls the callback, moves the progress bar and notices Ctrl-C.

The full verdict accounts for most of the compile time but for little of the run time. So by default
it stays on the host even when the iterations are compiled.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxqn.curvature.normal_equations import NormalEquations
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
from jaxqn.runtime.watchers import CallbackAndBar
from jaxqn.task.task import Task
from jaxqn.tracing.partition import Packed
from jaxqn.verdict.status import PERIODIC_CHECK, Status

# Sparse Newton may take over from L-BFGS after this many iterations. Most large problems that
# L-BFGS solves at all take fewer. So many iterations cost about as much as finding a sparsity
# pattern does.
ITERATIONS_BEFORE_TAKEOVER = 300
# With bounds, Newton's method needs dozens of factorisations to find out which bounds hold. On an
# elastic torsion problem of 100,000 variables, that costs as much as 3,000 iterations of L-BFGS.
_DELAY_WITH_BOUNDS = 10
# On the host, the decision whether to compile is made again after this many iterations.
_HOST_STRETCH = 10


def _with_state(result: Result, solver_state: SolverState, job: Job) -> Result:
    """Give the result the `State` from which the user can resume the solve."""
    stored_state = capture(solver_state.checkpoint(), job.label, job.variables)
    return dataclasses.replace(result, state=stored_state)


def _on_host(solver_state: SolverState) -> SolverState:
    """Copy the solver state into NumPy arrays and scalars."""
    return jax.tree.map(lambda leaf: np.array(leaf)[()], solver_state)


def _has_its_inverse(job: Job, solver_state: SolverState, result: Result) -> bool:
    """Tell whether the certificate's factor has given as good a `hess_inv` as the host would."""
    if not (job.true_inverse and solver_state.factor) or job.is_quick:
        return True
    is_complete = not np.isnan(np.asarray(result.hess_inv)).any()
    return is_complete and is_accurate(to_numpy(solver_state.factor), job.task.eps)


class _Solve:
    """One plain call: its job, and whether its iterations are compiled at present.

    `compiled` is the user's option, where None leaves the choice to this class. `reports_steps`
    says that there is a callback or a progress bar.
    """

    def __init__(self, job: Job, compiled: bool | None, reports_steps: bool, observer: Any):
        self._observer = observer
        # This flag is kept out of the job, so that the job has the same structure, and so the same
        # compiled programs, before and after sparse Newton has been considered.
        self._may_take_over = job.may_take_over
        self._takeover_iteration = ITERATIONS_BEFORE_TAKEOVER
        self._takeover_iteration *= _DELAY_WITH_BOUNDS if job.task.sides.bounded else 1
        self.job = job = dataclasses.replace(job, may_take_over=False)
        self._compiled_option, self._reports_steps = compiled, reports_steps
        self._work = 0.0  # This is the host work of this call alone.
        self._parts = compiled_parts.parts_for(job)
        self.is_compiled = self._should_compile()
        # If this is true, the compiled loop leaves the full verdict to the host. That does not suit
        # a job with first stages, since they have loops of their own, nor the method of
        # multipliers, which needs a convergence check every few steps.
        self._defers_verdict = devices.is_cpu() and not (
            compiled or job.has_first_stages or job.task.constraints
        )

    @functools.cached_property
    def _job_on_device(self) -> Job:
        """The job with its large arrays on the device, to save a copy for each stretch.

        Small arrays are passed faster as they are.
        """
        large = compiled_parts.ENTRIES_PER_CALL
        return jax.tree.map(lambda v: jax.device_put(v) if np.size(v) > large else v, self.job)

    @functools.cached_property
    def _kernels(self) -> Kernels:
        return Kernels(dataclasses.replace(self.job.task, summary=None))

    @functools.cached_property
    def solver(self) -> Solver:
        """The solver that runs on the host."""
        make_problem = functools.partial(host_problem, self.job.task, self._kernels)
        with arrays.on_host():
            return Solver(for_host(self.job), make_problem, observer=self._observer)

    def _should_compile(self) -> bool:
        """Tell whether the iterations should be compiled from now on."""
        # These models spend their time in a factorisation, which compiling would not speed up.
        model = self.job.model.open()
        is_mostly_factoring = isinstance(model, NormalEquations) and devices.is_cpu()
        if self._compiled_option is not None or hasattr(model, "factoriser") or is_mostly_factoring:
            return bool(self._compiled_option)
        parts = self._parts
        # Many short solves are better served by the program that makes each in one call. If that
        # program can be used, only this call's own work counts towards compiling the loop.
        work = self._work if parts.solve and not self._reports_steps else parts.host_work
        return parts.has_iterated or work >= parts.compile_threshold or not devices.is_cpu()

    def begin(self) -> tuple[SolverState, Result | None]:
        """Return the first solver state, and a result if one compiled call has solved it all."""
        parts, job = self._parts, self.job
        if self.is_compiled and not self._defers_verdict:
            with jax.debug_nans(False):
                return parts.begin(self._job_on_device), None
        may_use_one_call = (
            not (self.is_compiled or self._reports_steps) and self._compiled_option is None
        )
        if may_use_one_call and parts.solve and parts.host_work >= parts.compile_threshold:
            solver_state, result = parts.solve(job)
            has_converged = int(solver_state.status) == Status.CONVERGED
            if has_converged and _has_its_inverse(job, solver_state, result):
                return solver_state, _with_state(result, solver_state, job)
            return _on_host(solver_state), None
        solver = self.solver
        with arrays.on_host():
            return solver.begin(), None

    def advance(self, solver_state: SolverState, max_steps: float) -> SolverState:
        """Take one stretch of at most `max_steps` iterations, compiled or on the host."""
        nit, calls = int(solver_state.nit), self._kernels.calls
        if self.is_compiled and not (self._defers_verdict and solver_state.needs_check):
            if self._may_take_over:
                max_steps = min(max_steps, max(self._takeover_iteration - nit, 1))
            length = int(min(self._parts.stretch_length, max_steps))
            return self._parts.take_stretch(
                self._job_on_device, solver_state, length, self._defers_verdict
            )
        # If the iterations are compiled, the host is here only to make a check that is due.
        length = 1 if self.is_compiled else int(min(_HOST_STRETCH - nit % _HOST_STRETCH, max_steps))
        solver = self.solver
        solver_state = _on_host(solver_state) if self.is_compiled else solver_state
        with arrays.on_host():
            solver_state = solver.advance(solver_state, nit + length)
        self._count_work(calls)
        return solver_state

    def _count_work(self, earlier_calls: int) -> None:
        """Add the latest host work to the totals for this call and for all calls like it."""
        work = (self._kernels.calls - earlier_calls) * compiled_parts.work_per_call(self.job)
        self._work += work
        self._parts.host_work += work

    def _taken_over(self, solver_state: SolverState) -> SolverState:
        """Hand a slow L-BFGS solve to sparse Newton, if its Hessian has a useful pattern."""
        self._may_take_over = False
        with arrays.on_host():
            x = self.job.task.layout.unpack(to_numpy(solver_state.point.x))
        if not (factoriser := find_factoriser(self.job.task, x, symmetric=True)):
            return solver_state
        model = Packed.of(SparseTakeover(factoriser=factoriser))
        self.job = dataclasses.replace(self.job, model=model)
        self._parts = compiled_parts.parts_for(self.job)
        self.is_compiled = bool(self._compiled_option)
        for stale in ("solver", "_job_on_device"):
            vars(self).pop(stale, None)
        periodic_check: Any = np.int32(PERIODIC_CHECK)
        solver_state = solver_state if self.is_compiled else _on_host(solver_state)
        return solver_state._replace(status=periodic_check)

    def reconsider(self, solver_state: SolverState) -> SolverState:
        """Change to sparse Newton or to compiled iterations, if the work so far calls for it."""
        nit, status = int(solver_state.nit), int(solver_state.status)
        is_slow = nit >= self._takeover_iteration
        if not self.job.task.sides.bounded:
            is_slow |= self._work >= compiled_parts.WORK_BEFORE_COMPILING
        if self._may_take_over and (status == Status.STALLED or (is_slow and status < 0)):
            return self._taken_over(solver_state)
        # The iteration at which compiling starts must not depend on whether there is a callback,
        # nor on the length of a stretch.
        if not self.is_compiled and nit % _HOST_STRETCH == 0 and status < 0:
            self.is_compiled = self._should_compile()
        return solver_state

    def finish(self, solver_state: SolverState) -> Result:
        """Build the result of a solve that has ended."""
        if self.is_compiled and not self._defers_verdict:
            result = self._parts.finish((self._job_on_device, solver_state))
            return _with_state(result, solver_state, self.job)
        solver_state = _on_host(solver_state) if self.is_compiled else solver_state
        solver, outputs, calls = self.solver, self._kernels.of(Task.outputs), self._kernels.calls
        with arrays.on_host():
            problem = solver.problem(solver_state.formulation)
            result = assemble(solver.job, problem, outputs, solver.finish(solver_state))
        self._count_work(calls)
        return jax.device_put(result)


def solve(
    job: Job, callback: Callback | None, progress: bool, compiled: bool | None, observer: Any
) -> Result:
    """Run a plain call to its end, one stretch at a time."""
    history = LongHistory(job)
    reports_steps = callback is not None or progress
    call = _Solve(history.job, compiled, reports_steps, observer)
    solver_state, result = call.begin()
    if result is not None:
        return result
    reporter = CallbackAndBar(call.solver, callback, progress) if reports_steps else None
    try:
        # A negative status means that the solve is still in progress.
        while int(solver_state.status) < 0:
            nit = int(solver_state.nit)
            solver_state = history.with_room(solver_state)
            is_stepwise = callback is not None or (progress and not call.is_compiled)
            max_steps = 1 if is_stepwise else history.room(solver_state)
            solver_state = call.advance(solver_state, max_steps)
            solver_state = reporter.report(solver_state, nit) if reporter else solver_state
            solver_state = call.reconsider(solver_state)
    finally:
        if reporter:
            reporter.close()
    return history.completed(call.finish(solver_state))
