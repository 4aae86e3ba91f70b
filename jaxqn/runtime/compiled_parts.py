"""The compiled parts of a plain call, and the amount of work after which compiling them pays."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqn.loop.solver_state import SolverState
from jaxqn.loop.state import State
from jaxqn.results.result import Result
from jaxqn.runtime.job import Job
from jaxqn.runtime.outcome import assemble
from jaxqn.runtime.solver import Solver
from jaxqn.tracing import cache
from jaxqn.tracing.cost import cost_of, most_work
from jaxqn.tracing.lowering.compiler import quickest_options
from jaxqn.tracing.lowering.fusion import fused

# Host work is counted in calls of a small function, each of which takes about 0.6 ms with the
# solver's own arithmetic. Compiling takes 2 to 3 s, which is three times this much work.
WORK_BEFORE_COMPILING = 1_000
# With constraints it takes 15 to 20 s, for two methods whose matrices seldom fit in one kernel.
_TIMES_AS_LONG_WITH_CONSTRAINTS = 7
# Each operation of the function is compiled some ten times, in its copies and derivatives. So
# with this many, it takes as long as the solver's own 2,500.
_OPERATIONS_TO_DOUBLE_THE_WAIT = 250
_WORK_OF_A_CALL = 600_000  # This is the same 0.6 ms, in the units of `tracing/cost.py`.
# In the time of one such call, NumPy updates about this many entries of the method's memory.
ENTRIES_PER_CALL = 100_000
# At this size some twenty iterations would use up all the work allowed.
_ENTRIES_TO_COMPILE_AT_ONCE = 10_000_000
# A limited-memory method keeps or makes about this many vectors in an iteration.
_VECTORS = 30
# A solve in one call cannot be interrupted, so it gets the entries of about half a second.
_ENTRIES_OF_ONE_CALL, _FEWEST_STEPS_IN_ONE_CALL, _MOST_STEPS_IN_ONE_CALL = 100_000_000, 20, 200
# Such a solve does the work of this many values of f: some ten steps, each with derivatives. A
# small fit is then left unoptimised: it compiles in 1.0 s and not 1.7, and a call takes 15% longer.
_WORK_OF_A_SHORT_SOLVE = 50
# The length of a compiled stretch follows the clock, which is safe as it changes no result.
_SECONDS_PER_STRETCH, _LONGEST_STRETCH = 0.2, 2**30


def _entries(job: Job) -> int:
    n, m = job.task.layout.size, job.task.residual_count
    return n * max(n, m) if job.model.open().dense else _VECTORS * n + m


def work_per_call(job: Job) -> float:
    """Return the host work that goes with each call of the function, and that compiling saves."""
    return 1 + _entries(job) / ENTRIES_PER_CALL


def _price(job: Job) -> float:
    """Return the host work after which compiling pays: never, if f is most of an iteration."""
    cost = cost_of(job.task)
    if cost.of_a_gradient > _WORK_OF_A_CALL * work_per_call(job):
        return math.inf
    if _entries(job) >= _ENTRIES_TO_COMPILE_AT_ONCE:
        return 0
    times = 1 + cost.operations / _OPERATIONS_TO_DOUBLE_THE_WAIT
    times += (_TIMES_AS_LONG_WITH_CONSTRAINTS - 1) * bool(job.task.constraints)
    return times * WORK_BEFORE_COMPILING


def _strongly_typed(run: SolverState) -> SolverState:
    return jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, leaf.dtype), run)


def _jitted(function: Callable[..., Any], **options: Any) -> Any:
    return jax.jit(cache.one_at_a_time(function), **options)


def _advanced(job: Job, run: SolverState, until: Any, defers: bool) -> SolverState:
    advance = fused(lambda inputs: Solver(inputs[0]).advance(inputs[1], inputs[2], defers))
    return _strongly_typed(advance((job, run, until)))


def _finished(job: Job, run: SolverState) -> Result:
    solver = Solver(job)
    result = assemble(job, solver.problem(run.formulation), job.task.outputs, solver.finish(run))
    # The state is the run's own arrays, which would be copied on their way out.
    return dataclasses.replace(result, state=State({}, job.label, job.variables))


def _solved_in_one_call(steps: int, job: Job) -> tuple[SolverState, Result]:
    solver = Solver(job)
    if job.has_first_stages:
        run = solver.after(solver.run_first_stages(steps))
    else:
        run = solver.advance(solver.begin(), steps, defers=True)
    return _strongly_typed(run), _finished(dataclasses.replace(job, is_quick=True), run)


class CompiledParts:
    """These serve all jobs with one structure. Each part is compiled when it is first called."""

    def __init__(self, job: Job):
        self.price, self.host_work, self.has_iterated = _price(job), 0.0, False
        self.stretch = 1  # iterations
        self.begin = _jitted(fused(lambda job: _strongly_typed(Solver(job).begin())))
        self._advance = _jitted(_advanced, donate_argnums=1, static_argnums=3)
        self.finish = _jitted(fused(lambda pair: _finished(*pair)))

        work_of_a_step, self.solve = _entries(job) + most_work(job.task), None
        steps = int(min(_ENTRIES_OF_ONE_CALL / work_of_a_step, _MOST_STEPS_IN_ONE_CALL))
        is_routine = job.model.open().dense and not job.task.constraints
        if is_routine and steps >= _FEWEST_STEPS_IN_ONE_CALL:
            self.solve = _jitted(
                fused(functools.partial(_solved_in_one_call, steps)),
                compiler_options=quickest_options(_WORK_OF_A_SHORT_SOLVE * work_of_a_step),
            )

    def take_stretch(self, job: Job, run: SolverState, length: int, defers: bool) -> SolverState:
        began, nit, self.has_iterated = time.perf_counter(), int(run.nit), True
        until = np.int32(min(nit + length, np.iinfo(np.int32).max))
        with jax.debug_nans(False):  # A run marks with NaN what it has not yet evaluated.
            run = self._advance(job, run, until, defers)
        pace = max(int(run.nit) - nit, 1) / max(time.perf_counter() - began, 1e-9)
        self.stretch = int(np.clip(_SECONDS_PER_STRETCH * pace, 1, _LONGEST_STRETCH))
        return run


_slots = cache.slots()


def parts_for(job: Job) -> CompiledParts:
    if not (slot := _slots(jax.tree.structure(job))):
        slot["parts"] = CompiledParts(job)
    return slot["parts"]
