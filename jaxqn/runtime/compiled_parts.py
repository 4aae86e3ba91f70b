"""The compiled parts of a plain call, and the amount of work after which compiling them pays.

Compiling a solver takes seconds, so a short solve ends sooner on the host. The work that is done on
the host is therefore counted, and compiling starts once the count reaches a threshold. The compiled
loop then runs in *stretches*, each of which is one call that makes several iterations.
"""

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

# Host work is counted in calls of a small function. Each takes about 0.6 ms, including the solver's
# own arithmetic. Compiling takes 2 to 3 s, which is three times as long as this much work.
WORK_BEFORE_COMPILING = 1_000
# With constraints, compiling takes 15 to 20 s, since there are two methods and their matrices
# seldom fit in one kernel.
_TIMES_AS_LONG_WITH_CONSTRAINTS = 7
# Each operation of the function is compiled some ten times, in its copies and derivatives. So a
# function with this many takes as long to compile as the solver's own 2,500 operations.
_OPERATIONS_TO_DOUBLE_THE_WAIT = 250
_WORK_OF_A_CALL = 600_000  # This is the 0.6 ms of one call, in the units of `tracing/cost.py`.
# In the 0.6 ms of one call, NumPy updates about this many entries of the method's arrays.
ENTRIES_PER_CALL = 100_000
# With so many entries, some twenty iterations would use up all the host work that is allowed.
_ENTRIES_TO_COMPILE_AT_ONCE = 10_000_000
# A limited-memory method keeps or makes about this many vectors in an iteration.
_VECTORS_PER_ITERATION = 30
# A solve that is made in one compiled call cannot be interrupted. So it may compute only this many
# entries, which takes about half a second.
_ENTRIES_OF_ONE_CALL = 100_000_000
_FEWEST_STEPS_IN_ONE_CALL, _MOST_STEPS_IN_ONE_CALL = 20, 200
# A solve in one call does the work of about this many values of f, since it takes some ten steps
# and each needs derivatives. By this estimate a small fit is left unoptimised. It then compiles in
# 1.0 s rather than 1.7 s, and each call takes 15% longer.
_WORK_OF_A_SHORT_SOLVE = 50
# The number of iterations in a stretch is adjusted so that it takes about this many seconds.
# Depending on the clock is safe, since the length of a stretch changes no result.
_SECONDS_PER_STRETCH, _LONGEST_STRETCH = 0.2, 2**30


def _entries(job: Job) -> int:
    """Return roughly how many entries of arrays the method handles in one iteration."""
    n, m = job.task.layout.size, job.task.residual_count
    return n * max(n, m) if job.model.open().dense else _VECTORS_PER_ITERATION * n + m


def work_per_call(job: Job) -> float:
    """Return the host work that goes with each call of the function, and that compiling saves."""
    return 1 + _entries(job) / ENTRIES_PER_CALL


def _compile_threshold(job: Job) -> float:
    """Return the amount of host work after which compiling pays.

    It is infinite if evaluating f and its gradient is most of an iteration, since a solve on the
    host already runs those as compiled kernels.
    """
    cost = cost_of(job.task)
    if cost.of_a_gradient > _WORK_OF_A_CALL * work_per_call(job):
        return math.inf
    if _entries(job) >= _ENTRIES_TO_COMPILE_AT_ONCE:
        return 0
    times = 1 + cost.operations / _OPERATIONS_TO_DOUBLE_THE_WAIT
    times += (_TIMES_AS_LONG_WITH_CONSTRAINTS - 1) * bool(job.task.constraints)
    return times * WORK_BEFORE_COMPILING


def _strongly_typed(solver_state: SolverState) -> SolverState:
    """Remove JAX's weak types, so that each stretch gets the same types and compiles nothing."""
    return jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, leaf.dtype), solver_state)


def _jitted(function: Callable[..., Any], **options: Any) -> Any:
    return jax.jit(cache.one_at_a_time(function), **options)


def _advanced(job: Job, solver_state: SolverState, until: Any, defers_verdict: bool) -> SolverState:
    """Iterate until the solve ends or has taken `until` steps. This is one stretch."""
    advance = fused(lambda inputs: Solver(inputs[0]).advance(inputs[1], inputs[2], defers_verdict))
    return _strongly_typed(advance((job, solver_state, until)))


def _finished(job: Job, solver_state: SolverState) -> Result:
    """Return the result, with an empty `State` that the caller must replace."""
    solver = Solver(job)
    result = assemble(
        job, solver.problem(solver_state.formulation), job.task.outputs, solver.finish(solver_state)
    )
    # The stored `State` consists of arrays from the solver state, which the caller already has.
    # Returning them from a compiled program would copy them.
    return dataclasses.replace(result, state=State({}, job.label, job.variables))


def _solved_in_one_call(steps: int, job: Job) -> tuple[SolverState, Result]:
    """Begin, take at most `steps` steps and build a result, all without the full verdict."""
    solver = Solver(job)
    if job.has_first_stages:
        solver_state = solver.state_after(solver.run_first_stages(steps))
    else:
        solver_state = solver.advance(solver.begin(), steps, defers_verdict=True)
    quick_job = dataclasses.replace(job, is_quick=True)
    return _strongly_typed(solver_state), _finished(quick_job, solver_state)


class CompiledParts:
    """The compiled programs that all jobs with one structure share, and their total host work.

    `begin`, `take_stretch` and `finish` make a solve in stretches. `solve` makes a short solve in a
    single call, and is None unless the problem is small, dense and unconstrained. Each program is
    compiled when it is first called.
    """

    def __init__(self, job: Job):
        self.compile_threshold = _compile_threshold(job)
        self.host_work = 0.0
        self.has_iterated = False  # It becomes true once the loop has been compiled.
        self.stretch_length = 1  # The next stretch makes this many iterations.
        self.begin = _jitted(fused(lambda job: _strongly_typed(Solver(job).begin())))
        self._advance = _jitted(_advanced, donate_argnums=1, static_argnums=3)
        self.finish = _jitted(fused(lambda pair: _finished(*pair)))

        self.solve = None
        work_of_a_step = _entries(job) + most_work(job.task)
        steps = int(min(_ENTRIES_OF_ONE_CALL / work_of_a_step, _MOST_STEPS_IN_ONE_CALL))
        is_dense_unconstrained = job.model.open().dense and not job.task.constraints
        if is_dense_unconstrained and steps >= _FEWEST_STEPS_IN_ONE_CALL:
            self.solve = _jitted(
                fused(functools.partial(_solved_in_one_call, steps)),
                compiler_options=quickest_options(_WORK_OF_A_SHORT_SOLVE * work_of_a_step),
            )

    def take_stretch(
        self, job: Job, solver_state: SolverState, length: int, defers_verdict: bool
    ) -> SolverState:
        """Make up to `length` compiled iterations, and time them to size the next stretch."""
        began, nit = time.perf_counter(), int(solver_state.nit)
        self.has_iterated = True
        until = np.int32(min(nit + length, np.iinfo(np.int32).max))
        # The solver state uses NaN to mark what has not yet been evaluated.
        with jax.debug_nans(False):
            solver_state = self._advance(job, solver_state, until, defers_verdict)
        steps = max(int(solver_state.nit) - nit, 1)
        speed = steps / max(time.perf_counter() - began, 1e-9)
        self.stretch_length = int(np.clip(_SECONDS_PER_STRETCH * speed, 1, _LONGEST_STRETCH))
        return solver_state


_slots = cache.slots()


def parts_for(job: Job) -> CompiledParts:
    """Return the compiled parts for the structure of this job, making them if they are new."""
    if not (slot := _slots(jax.tree.structure(job))):
        slot["parts"] = CompiledParts(job)
    return slot["parts"]
