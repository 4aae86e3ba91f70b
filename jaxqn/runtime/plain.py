"""A plain call: begin on the host, and change over to a compiled loop once that pays.

Either way Python regains control between stretches of iterations. That is when
it calls back, moves the progress bar and notices Ctrl-C.
"""

import dataclasses
import functools
import time
from typing import Any

import jax
import numpy as np

from jaxqn.loop.driver import Run
from jaxqn.loop.monitor import Callback
from jaxqn.loop.progress import Bar
from jaxqn.loop.state import State, capture
from jaxqn.numerics import arrays
from jaxqn.runtime import cache, host
from jaxqn.runtime.fusion import fused
from jaxqn.runtime.job import Job
from jaxqn.runtime.outcome import assemble
from jaxqn.runtime.result import Result
from jaxqn.runtime.stages import Stages
from jaxqn.runtime.task import Task
from jaxqn.verdict.status import Status

# Host work is counted in calls of a small function, each of which takes about 0.6 ms with the
# solver's own arithmetic. Compiling takes 2 to 3 s, and is done once the host has spent half that.
WORK_BEFORE_COMPILING = 2_000
# In the time of one such call, NumPy updates about this many entries of the method's memory.
_ENTRIES_PER_CALL = 100_000
# At this size some twenty iterations would use up all the work allowed.
_ENTRIES_TO_COMPILE_AT_ONCE = 10_000_000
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


def _strongly_typed(run: Run) -> Run:
    return jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, leaf.dtype), run)


class _Program:
    """The compiled stages of all jobs with one structure, and what they have cost so far."""

    def __init__(self) -> None:
        self.host_work = 0.0
        self.stretch = 1  # iterations

        def advance(job: Job, run: Run, until: Any) -> Run:
            return _strongly_typed(fused(lambda a: Stages(a[0]).advance(*a[1:]))((job, run, until)))

        def finish(job: Job, run: Run) -> Result:
            stages = Stages(job)
            result = assemble(job, stages.problem(run.unit), job.task.outputs, stages.finish(run))
            # The state is the run's own arrays, which would be copied on their way out.
            return dataclasses.replace(result, state=State({}, job.label, job.variables))

        self.begin = jax.jit(fused(lambda job: _strongly_typed(Stages(job).begin())))
        self.advance = jax.jit(advance, donate_argnums=1)
        self.finish = jax.jit(fused(lambda pair: finish(*pair)))

    def take_stretch(self, job: Job, run: Run, nit: int, length: int) -> Run:
        began = time.perf_counter()
        run = self.advance(job, run, np.int32(min(nit + length, np.iinfo(np.int32).max)))
        pace = max(int(run.nit) - nit, 1) / max(time.perf_counter() - began, 1e-9)
        self.stretch = int(np.clip(_SECONDS_PER_STRETCH * pace, 1, _LONGEST_STRETCH))
        return run


@functools.lru_cache(maxsize=cache.CAPACITY)
def _program(structure: Any) -> _Program:
    return _Program()


class _Watchers:
    """The callback and the progress bar, called from Python."""

    def __init__(self, stages: Stages, callback: Callback | None, progress: bool):
        self._stages, self._callback = stages, callback
        self._bar = Bar(stages.job.task.kind.error_name) if progress else None
        self._news: tuple | None = None

    def see(self, run: Run, previous_nit: int) -> Run:
        if self._bar is None and self._callback is None:
            return run
        point, nit, unit = host.to_numpy((run.point, run.nit, run.unit))
        with arrays.on_host():
            problem = self._stages.problem(unit)
            error, (_, value, _, residuals) = problem.error(point), problem.shown(point)
            x = self._stages.job.task.layout.unpack(point.x)
        if self._bar is not None:
            if self._news is None:
                self._bar.start(previous_nit)
            self._news = (nit, value, error)
            self._bar.show(*self._news)
        halt = (
            self._callback
            and nit > previous_nit
            and self._callback(x, value, error, nit, residuals)
        )
        stopped: Any = np.int32(Status.CALLBACK)
        return run._replace(status=stopped) if halt and _goes_on(run) else run

    def close(self) -> None:
        if self._bar is not None and self._news is not None:
            self._bar.stop(*self._news)


def _goes_on(run: Run) -> bool:
    return int(run.status) < 0


def solve(job: Job, callback: Callback | None, progress: bool, compiled: bool | None) -> Result:
    program, entries = _program(jax.tree.structure(job)), _entries(job)

    def should_compile() -> bool:
        if compiled is not None:
            return compiled
        large = entries >= _ENTRIES_TO_COMPILE_AT_ONCE or jax.default_backend() != "cpu"
        return large or program.host_work >= WORK_BEFORE_COMPILING

    kernels = host.Kernels(dataclasses.replace(job.task, summary=None))
    on_host = not should_compile()
    stages: Any = None
    if on_host or callback or progress:
        with arrays.on_host():
            make_problem = functools.partial(host.host_problem, job.task, kernels)
            stages = Stages(host.for_host(job), make_problem)
            run = stages.begin() if on_host else None
    if not on_host:
        job = _with_large_arrays_on_device(job)
        run = program.begin(job)
    assert run is not None

    watchers = _Watchers(stages, callback, progress) if stages else None
    try:
        while _goes_on(run):
            nit, calls = int(run.nit), kernels.calls
            if on_host and nit % _HOST_STRETCH == 0 and should_compile():
                on_host, job = False, _with_large_arrays_on_device(job)
            if on_host:
                with arrays.on_host():
                    run = stages.advance(
                        run, nit + (1 if watchers else _HOST_STRETCH - nit % _HOST_STRETCH)
                    )
                program.host_work += (kernels.calls - calls) * (1 + entries / _ENTRIES_PER_CALL)
            else:
                run = program.take_stretch(job, run, nit, 1 if callback else program.stretch)
            run = watchers.see(run, nit) if watchers else run
    finally:
        if watchers:
            watchers.close()

    if not on_host:
        state = capture(run.checkpoint(), job.label, job.variables)
        return dataclasses.replace(program.finish((job, run)), state=state)
    with arrays.on_host():
        result = assemble(
            stages.job, stages.problem(run.unit), kernels.of(Task.outputs), stages.finish(run)
        )
    return jax.device_put(result)


def _with_large_arrays_on_device(job: Job) -> Job:
    """Copy data once, and not for each stretch. Small arrays pass faster as they are."""
    return jax.tree.map(lambda v: jax.device_put(v) if np.size(v) > _ENTRIES_PER_CALL else v, job)
