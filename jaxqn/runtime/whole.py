"""A solve as one compiled program, which JAX can batch, differentiate and shard.

The loop runs on a copy of the job through which no gradient passes. The derivatives of the result
are attached afterwards, by `derivatives.py`. This file also chooses the sizes of the groups in
which `batching.py` runs the members of a batch.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxqn.curvature.model import CurvatureModel
from jaxqn.loop.bar import Bar
from jaxqn.loop.callback import Callback
from jaxqn.loop.stages.sequence import FirstStagesState
from jaxqn.numerics import elimination, loops, sharding
from jaxqn.results.result import Result
from jaxqn.runtime import batching, capacity
from jaxqn.runtime.derivatives import with_derivatives
from jaxqn.runtime.job import Job
from jaxqn.runtime.outcome import Outcome, assemble
from jaxqn.runtime.solver import Solver
from jaxqn.tracing import cache
from jaxqn.tracing.contents import can_batch, has_loop
from jaxqn.tracing.lowering.fusion import fused
from jaxqn.tracing.modes import usual_rules
from jaxqn.tracing.ordering import in_one_order
from jaxqn.tracing.rarely import forms_groups, rarely
from jaxqn.verdict.status import RUNNING

# On a CPU, the Jacobians of a group should fit in the processor's cache, and its slowest member
# should hold up few others.
_ENTRIES_OF_A_GROUP, _LARGEST_GROUP = 2**17, 64
# These limits are for batches of problems in one variable. On two cores, Kepler's equation takes a
# quarter less time in groups of 20,000 than in turn, but more time in groups of 4,000. A function
# with arrays of more than `_ENTRIES_OF_A_SCALAR` entries would not stay in the processor's cache.
_FEWEST_SCALARS, _MOST_SCALARS, _ENTRIES_OF_A_SCALAR = 2**14, 2**15, 8
# A convergence check needs about eight matrices for each member. So a batch that is three times the
# size that keeps an accelerator busy is solved in three groups or more, and one matrix for all the
# members of a group takes at most 256 MB.
_FEWEST_GROUPS, _ENTRIES_TO_FILL_A_GPU, _MOST_ENTRIES_ON_A_GPU = 3, 2**21, 2**26


def _preconditioning_model(job: Job) -> CurvatureModel:
    """Return the model for preconditioning a derivative, or an empty one if it holds arrays."""
    return CurvatureModel() if job.model.arrays else job.model.open()


def _members_at_once(job: Job, size: int) -> int:
    """Return how many members of a batch of this size should take their turn together on a CPU.

    Two kinds of member gain from groups. A solve that calls LAPACK cannot be one kernel, and a
    group shares the cost of each call. And very many problems in one variable make arrays that are
    long enough for XLA to share among the cores. That does not help if they are solved in brackets,
    since their numbers of steps then differ too much.
    """
    n, function = job.task.layout.size, job.task.function
    if not job.model.open().dense or job.task.constraints:
        return 1
    is_light = can_batch(function, _ENTRIES_OF_A_SCALAR) and not has_loop(function)
    if n == 1 and is_light and not job.task.sides.bounded:
        return _MOST_SCALARS if size >= _FEWEST_SCALARS else 1
    calls_lapack = n > elimination.LARGEST_PIVOTED and can_batch(function, _ENTRIES_OF_A_GROUP)
    return max(min(_ENTRIES_OF_A_GROUP // n**2, _LARGEST_GROUP), 1) if calls_lapack else 1


def _members_in_lockstep(job: Job, size: int) -> int:
    """Return the largest group for an accelerator, or raise if the batch cannot fit in memory."""
    is_dense, task = job.model.open().holds_a_matrix, job.task
    capacity.check_batch(job.method, is_dense, task.layout, task.residual_count, size)
    entries = is_dense * task.layout.size * max(task.layout.size, task.residual_count)
    if size * entries < _FEWEST_GROUPS * _ENTRIES_TO_FILL_A_GPU or not forms_groups(size):
        return size
    return max(min(math.ceil(size / _FEWEST_GROUPS), _MOST_ENTRIES_ON_A_GPU // entries), 1)


def _in_two_rounds(job: Job) -> Outcome:
    """Run the first stages for a whole batch, and then the driver for the members that need it."""

    def first_round(job: Job, members: Any, progress: bool) -> FirstStagesState:
        return Solver(job).run_first_stages().stripped()

    def second_round(inputs: tuple[Job, FirstStagesState]) -> Outcome:
        solver = Solver(inputs[0])
        return solver.finish(solver.driver.advance(solver.state_after(inputs[1])))

    first_stages = batching.batchable(
        first_round, False, None, _members_at_once, in_lockstep=_members_in_lockstep
    )(job)
    solver = Solver(job)
    outcome = solver.finish(solver.state_after(first_stages))
    if job.is_quick:
        return outcome
    return rarely(
        first_stages.counters.status == RUNNING,
        in_one_order(fused(second_round)),
        (job, first_stages),
        outcome,
    )


@cache.one_at_a_time
@usual_rules()
def _solve(callback: Callback | None, progress: bool, takes_no_step: bool, job: Job) -> Result:
    """Run the whole solve, and return its result with derivatives. This is what is compiled."""
    open_bar = functools.partial(Bar, job.task.kind.error_name)

    def solve_member(job: Job, members: Any, progress: bool) -> Outcome:
        solver = Solver(job, callback=callback, bar=open_bar() if progress else None)
        if not forms_groups(members):
            return solver.finish(solver.advance(solver.begin()))
        # Most members end in this first loop. The few that are slow, or that need the full verdict,
        # then go on without the others.
        solver_state = solver.advance(solver.begin(), defers_verdict=True)
        final_state = rarely(
            solver_state.is_unfinished,
            lambda a: Solver(a[0]).advance(a[1]),
            (job, solver_state),
            solver_state,
        )
        return solver.finish(final_state)

    with sharding.explicit_mesh_of(job):
        job = sharding.on_current_mesh(job)
        constant_job = lax.stop_gradient(job)
        if takes_no_step:
            constant_job = dataclasses.replace(constant_job, is_quick=True)
            outcome = Solver(constant_job).describe_start()
        elif job.has_first_stages and callback is None and not progress:
            outcome = _in_two_rounds(constant_job)
        else:
            outcome = batching.batchable(
                solve_member,
                callback is not None,
                open_bar if progress else None,
                in_lockstep=_members_in_lockstep,
            )(constant_job)
        problem = constant_job.task.problem(outcome.point.x, outcome.formulation)
        attach = functools.partial(with_derivatives, job.task, _preconditioning_model(job))
        with loops.mode("unrolled") if takes_no_step else contextlib.nullcontext():
            return assemble(constant_job, problem, constant_job.task.outputs, outcome, attach)


def _program(
    callback: Callback | None, progress: bool, takes_no_step: bool
) -> Callable[..., Result]:
    """Return the jitted solve. It passes on an exception from the callback with its own type."""
    program = jax.jit(functools.partial(_solve, callback, progress, takes_no_step))

    def call_program(job: Job) -> Result:
        try:
            return program(job)
        except (jax.errors.JaxRuntimeError, ValueError):
            if callback is not None and callback.raised:
                raise callback.raised.pop() from None
            raise

    return call_program


_shared_program = cache.by_structure(_program)


def solve(job: Job, callback: Callback | None, progress: bool, reuse: bool) -> Result:
    """Run a job as one program. With `reuse`, jobs with one structure share that program."""
    settings = (callback, progress, isinstance(job.maxiter, int) and job.maxiter == 0)
    program = _shared_program(jax.tree.structure(job), *settings) if reuse else _program(*settings)
    return program(job)
