"""A plain call: begin on the host, and change over to a compiled loop once that pays.

The verdict's tests take most of the compile time and little of a solve's. So the iterations are
compiled first, and the tests only after they have cost much on the host themselves.

Either way Python regains control between stretches of iterations. That is when
it calls back, moves the progress bar and notices Ctrl-C.
"""

import dataclasses
import enum
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqn.curvature.sparse import SparseTakeover
from jaxqn.loop.callback import Callback
from jaxqn.loop.run import Run
from jaxqn.loop.state import State, capture
from jaxqn.numerics import arrays, devices
from jaxqn.results.result import Result
from jaxqn.runtime.job import Job, for_host
from jaxqn.runtime.kernels import Kernels, host_problem, to_numpy
from jaxqn.runtime.long_history import LongHistory
from jaxqn.runtime.outcome import assemble, is_accurate
from jaxqn.runtime.patterns import find_factoriser
from jaxqn.runtime.stages import Stages
from jaxqn.runtime.watchers import Watchers
from jaxqn.task.task import Task
from jaxqn.tracing import cache
from jaxqn.tracing.compiler import quickest_options
from jaxqn.tracing.cost import cost_of, most_work
from jaxqn.tracing.fusion import fused
from jaxqn.tracing.partition import Packed
from jaxqn.verdict.status import CHECKUP, RUNNING, Status

# Host work is counted in calls of a small function, each of which takes about 0.6 ms with the
# solver's own arithmetic. Compiling takes 2 to 3 s, which is three times this much work.
WORK_BEFORE_COMPILING = 1_000
# With constraints it takes 15 to 20 s, for two methods whose matrices seldom fit in one kernel.
_TIMES_AS_LONG_WITH_CONSTRAINTS = 7
# Each operation of the function is compiled some ten times, in its copies and derivatives. So
# with this many, it takes as long as the solver's own 2,500.
_OPERATIONS_TO_DOUBLE_THE_WAIT = 250
_WORK_OF_A_CALL = 600_000  # the same 0.6 ms, in the units of `tracing/cost.py`
# In the time of one such call, NumPy updates about this many entries of the method's memory.
_ENTRIES_PER_CALL = 100_000
# At this size some twenty iterations would use up all the work allowed.
_ENTRIES_TO_COMPILE_AT_ONCE = 10_000_000
# Most large problems that L-BFGS solves at all take fewer iterations than this. They cost about as
# much as finding a pattern does.
ITERATIONS_BEFORE_TAKEOVER = 300
# What compiled iterations leave stays on the host for longer, since the tests are dear to compile.
_PATIENCE = 4
# The short path as one call cannot be interrupted, so it gets the entries of about half a second.
_ENTRIES_OF_ONE_CALL, _FEWEST_STEPS_IN_ONE_CALL, _MOST_STEPS_IN_ONE_CALL = 100_000_000, 20, 200
# In that of one step's value of f: some ten steps, each with derivatives. A small fit is then left
# unoptimised, and compiles in 1.0 s and not 1.7, for 0.11 ms more in a call of 0.7.
_WORK_OF_A_SHORT_SOLVE = 50
# Iterations between looks at the work done.
_HOST_STRETCH = 10
# The vectors that a limited-memory method keeps or makes in an iteration.
_VECTORS = 30
# The length of a compiled stretch follows the clock, which is safe as it changes no result.
_SECONDS_PER_STRETCH = 0.2
_LONGEST_STRETCH = 2**30


def _entries(job: Job) -> int:
    n, m = job.task.layout.size, job.task.residual_count
    return n * max(n, m) if job.model.open().dense else _VECTORS * n + m


def _overhead(job: Job) -> float:
    """Return the host work that goes with each call of the function, and that compiling saves."""
    return 1 + _entries(job) / _ENTRIES_PER_CALL


def _strongly_typed(run: Run) -> Run:
    return jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, leaf.dtype), run)


class _Way(enum.Enum):
    """How much of a solve is compiled."""

    HOST = enum.auto()
    ITERATIONS = enum.auto()
    WHOLE = enum.auto()


def _jitted(function: Callable[..., Any], **options: Any) -> Any:
    return jax.jit(cache.one_at_a_time(function), **options)


def _finished(job: Job, run: Run) -> Result:
    stages = Stages(job)
    result = assemble(job, stages.problem(run.tuning), job.task.outputs, stages.finish(run))
    # The state is the run's own arrays, which would be copied on their way out.
    return dataclasses.replace(result, state=State({}, job.label, job.variables))


def _short_path(steps: int, job: Job) -> tuple[Run, Result]:
    if job.has_opening:
        stages = Stages(job)
        run = stages.after(stages.opened(steps))
    else:
        stages = Stages(job := dataclasses.replace(job, is_quick=True))
        run = stages.advance(stages.begin(), steps)
    return _strongly_typed(run), _finished(job, run)


class _Program:
    """The compiled stages of all jobs with one structure, and what they have cost so far."""

    def __init__(self) -> None:
        self.host_work = 0.0
        self.left_work = 0.0  # on the host, of what compiled iterations have left
        self.longest = 0.0  # the most work of any one solve there
        self.stretch = 1  # iterations
        self._work_of_a_step: float | None = None
        self._price: float | None = None
        self._short_path: Any = None

        def advance(job: Job, run: Run, until: Any) -> Run:
            return _strongly_typed(fused(lambda a: Stages(a[0]).advance(*a[1:]))((job, run, until)))

        def iterate(job: Job, run: Run, until: Any) -> Run:
            until_paused = fused(lambda a: Stages(a[0]).driver.advance_to_a_pause(*a[1:]))
            return _strongly_typed(until_paused((job, run, until)))

        self.begin = _jitted(fused(lambda job: _strongly_typed(Stages(job).begin())))
        self.advance = _jitted(advance, donate_argnums=1)
        self.iterate = _jitted(iterate, donate_argnums=1)
        self.finish = _jitted(fused(lambda pair: _finished(*pair)))

    def work_of_a_step(self, job: Job) -> float:
        if self._work_of_a_step is None:
            self._work_of_a_step = _entries(job) + most_work(job.task)
        return self._work_of_a_step

    def steps_in_one_call(self, job: Job) -> int:
        return int(min(_ENTRIES_OF_ONE_CALL / self.work_of_a_step(job), _MOST_STEPS_IN_ONE_CALL))

    def short_path(self, job: Job) -> tuple[Run, Result]:
        if self._short_path is None:
            self._short_path = _jitted(
                fused(functools.partial(_short_path, self.steps_in_one_call(job))),
                compiler_options=quickest_options(
                    _WORK_OF_A_SHORT_SOLVE * self.work_of_a_step(job)
                ),
            )
        return self._short_path(job)

    def price(self, job: Job) -> float:
        """Return the host work after which compiling pays: never, if f is most of an iteration."""
        if self._price is None:
            cost = cost_of(job.task)
            times = 1 + cost.operations / _OPERATIONS_TO_DOUBLE_THE_WAIT
            times += (_TIMES_AS_LONG_WITH_CONSTRAINTS - 1) * bool(job.task.constraints)
            is_dear = cost.of_a_gradient > _WORK_OF_A_CALL * _overhead(job)
            self._price = math.inf if is_dear else times * WORK_BEFORE_COMPILING
        return self._price

    def take_stretch(self, job: Job, run: Run, nit: int, length: int, way: _Way) -> Run:
        began, advance = time.perf_counter(), self.advance if way is _Way.WHOLE else self.iterate
        with jax.debug_nans(False):  # A run marks with NaN what it has not yet evaluated.
            run = advance(job, run, np.int32(min(nit + length, np.iinfo(np.int32).max)))
        pace = max(int(run.nit) - nit, 1) / max(time.perf_counter() - began, 1e-9)
        self.stretch = int(np.clip(_SECONDS_PER_STRETCH * pace, 1, _LONGEST_STRETCH))
        return run


_program = cache.by_structure(_Program)


def _goes_on(run: Run) -> bool:
    return int(run.status) < 0


def _taken_over(job: Job, run: Run) -> Job:
    """Hand a slow L-BFGS solve to sparse Newton, if its Hessian has a pattern worth using."""
    with arrays.on_host():
        x = job.task.layout.unpack(to_numpy(run.point.x))
    factoriser = find_factoriser(job.task, x, symmetric=True)
    model = Packed.of(SparseTakeover(factoriser=factoriser)) if factoriser else job.model
    return dataclasses.replace(job, model=model)


def _with_state(result: Result, run: Run, job: Job) -> Result:
    return dataclasses.replace(result, state=capture(run.checkpoint(), job.label, job.variables))


def _on_host(run: Run) -> Run:
    return jax.tree.map(lambda leaf: np.array(leaf)[()], run)


class _Solve:
    """One plain call: its job, where it has got to, and which way it runs at present."""

    def __init__(self, job: Job, compiled: bool | None, is_watched: bool):
        self.job, self._forced = job, compiled
        self._is_routine = job.model.open().dense and not (job.task.constraints or is_watched)
        self.work, self._is_left = 0.0, False  # by this call alone; by the short path
        # Kept out of the job, so that the same programs serve before and after the attempt.
        self._may_take_over = job.may_take_over
        self._take_up(dataclasses.replace(job, may_take_over=False))
        self.way = self._best_way()

    def _take_up(self, job: Job) -> None:
        self.job, self.program = job, _program(jax.tree.structure(job))
        self._is_sparse = hasattr(job.model.open(), "factoriser")
        for stale in ("stages", "_job_on_device"):
            vars(self).pop(stale, None)

    @functools.cached_property
    def _job_on_device(self) -> Job:
        """Copy data once, and not for each stretch. Small arrays pass faster as they are."""
        return jax.tree.map(
            lambda v: jax.device_put(v) if np.size(v) > _ENTRIES_PER_CALL else v, self.job
        )

    @functools.cached_property
    def kernels(self) -> Kernels:
        return Kernels(dataclasses.replace(self.job.task, summary=None))

    @functools.cached_property
    def stages(self) -> Stages:
        with arrays.on_host():
            return Stages(
                for_host(self.job), functools.partial(host_problem, self.job.task, self.kernels)
            )

    def _best_way(self) -> _Way:
        # A sparse solve spends its time in the factorisation, which runs on the host either way.
        if self._forced is not None or self._is_sparse:
            return _Way.WHOLE if self._forced else _Way.HOST
        job, program, price = self.job, self.program, self.program.price(self.job)
        is_large = _entries(job) >= _ENTRIES_TO_COMPILE_AT_ONCE and price < math.inf
        if is_large or program.left_work >= _PATIENCE * price or not devices.is_cpu():
            return _Way.WHOLE
        if (self.work if self._is_short() else program.host_work) < price:
            return _Way.HOST
        # An opening has loops of its own, and the method of multipliers pauses every few steps.
        return _Way.WHOLE if job.has_opening or job.task.constraints else _Way.ITERATIONS

    def _is_short(self) -> bool:
        """The verdict's tests take most of the compile time, and many short solves need few."""
        is_short = self._is_routine and self.program.longest < WORK_BEFORE_COMPILING
        return is_short and self.program.steps_in_one_call(self.job) >= _FEWEST_STEPS_IN_ONE_CALL

    def take_short_path(self) -> tuple[Run, Result | None] | None:
        """Make one compiled call, if that pays. It gives a result if the certificate holds."""
        pays = self._forced is None and self.program.host_work >= self.program.price(self.job)
        if not (pays and self.way is _Way.HOST and self._is_short()):
            return None
        run, result = self.program.short_path(self.job)
        if int(run.status) == Status.CONVERGED and self._has_its_inverse(run, result):
            return run, _with_state(result, run, self.job)
        self._is_left = True
        stages = self.stages
        with arrays.on_host():
            return stages.reopened(_on_host(run)), None

    def _has_its_inverse(self, run: Run, result: Result) -> bool:
        job = self.job
        return (
            not job.true_inverse
            or job.is_quick
            or not run.factor
            or (
                is_accurate(to_numpy(run.factor), job.task.eps)
                and not np.isnan(np.asarray(result.hess_inv)).any()
            )
        )

    def begin(self) -> Run:
        if self.way is _Way.WHOLE:
            with jax.debug_nans(False):
                return self.program.begin(self._job_on_device)
        stages = self.stages
        with arrays.on_host():
            return stages.begin()

    def is_back_on_the_host(self, run: Run) -> bool:
        """Tell whether compiled iterations have paused for a check or a change of tuning."""
        return self.way is _Way.ITERATIONS and int(run.status) != RUNNING

    def reconsider(self, run: Run, has_just_checked: bool) -> Run:
        """Change the model or the way of running, if the counts so far call for it."""
        nit, has_stalled = int(run.nit), int(run.status) == Status.STALLED
        is_slow = nit >= ITERATIONS_BEFORE_TAKEOVER or self.work >= WORK_BEFORE_COMPILING
        if self._may_take_over and (has_stalled or (is_slow and _goes_on(run))):
            self._may_take_over = False
            self._take_up(_taken_over(self.job, run))
            if self._is_sparse:
                run = run._replace(status=np.int32(CHECKUP))  # type: ignore[arg-type]
                self.way = self._best_way()
                run = _on_host(run) if self.way is _Way.HOST else run
        # The place of a change must not depend on a callback, nor on the length of a stretch.
        may_change = nit % _HOST_STRETCH == 0 if self.way is _Way.HOST else has_just_checked
        if may_change and _goes_on(run):
            self.way = self._best_way()
        return run

    def advance(self, run: Run, is_watched: bool, room: float) -> Run:
        """Take a stretch of at most `room` iterations."""
        nit, calls = int(run.nit), self.kernels.calls
        if self.way is _Way.HOST:
            length = 1 if is_watched else int(min(_HOST_STRETCH - nit % _HOST_STRETCH, room))
        elif self.is_back_on_the_host(run):
            run, length = _on_host(run), 1
        else:
            length = 1 if is_watched else int(min(self.program.stretch, room))
            if self._may_take_over:
                length = min(length, max(ITERATIONS_BEFORE_TAKEOVER - nit, 1))
            return self.program.take_stretch(self._job_on_device, run, nit, length, self.way)
        stages = self.stages
        with arrays.on_host():
            run = stages.advance(run, nit + length)
        self._count_work(calls)
        return run

    def _count_work(self, earlier_calls: int) -> None:
        work = (self.kernels.calls - earlier_calls) * _overhead(self.job)
        self.work += work
        self.program.host_work += work
        self.program.left_work += work * (self._is_left or self.way is _Way.ITERATIONS)
        self.program.longest = max(self.program.longest, self.work)

    def finish(self, run: Run) -> Result:
        job = self.job
        if self.way is _Way.WHOLE:
            return _with_state(self.program.finish((self._job_on_device, run)), run, job)
        run = run if self.way is _Way.HOST else _on_host(run)
        stages, outputs, calls = self.stages, self.kernels.of(Task.outputs), self.kernels.calls
        with arrays.on_host():
            result = assemble(stages.job, stages.problem(run.tuning), outputs, stages.finish(run))
        self._count_work(calls)
        return jax.device_put(result)


def solve(job: Job, callback: Callback | None, progress: bool, compiled: bool | None) -> Result:
    history = LongHistory(job)
    call = _Solve(history.job, compiled, is_watched=callback is not None or progress)
    run, result = call.take_short_path() or (call.begin(), None)
    if result is not None:
        return result
    watchers = Watchers(call.stages, callback, progress) if callback or progress else None
    try:
        while _goes_on(run):
            nit, checks = int(run.nit), call.is_back_on_the_host(run)
            is_watched = callback is not None or (progress and call.way is _Way.HOST)
            run = history.with_room(run)
            run = call.advance(run, is_watched, history.room(run))
            run = call.reconsider(watchers.see(run, nit) if watchers else run, checks)
    finally:
        if watchers:
            watchers.close()
    return history.completed(call.finish(run))
