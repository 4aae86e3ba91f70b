"""Search for the start of a fit, from the model and the data alone.

This is a random search with many chains side by side, each of which holds one set of parameters. In
each round, a chain tries one damped Gauss-Newton step and several random changes to its nonlinear
parameters. After each random change, the linear parameters are solved for exactly. The chain keeps
the best of these trials if it lowers the cost.

If there are many points, the search works on a random sample of them. If its answer then leaves a
narrow feature unexplained, it searches again on a sample that has as many points in that feature as
elsewhere.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxqn.curvature.jacobian_qr import LEAST_SINGULAR_VALUE, JacobianQR, damp
from jaxqn.numerics import linalg, loops, qr, sharding, vector
from jaxqn.numerics.checks import is_traced
from jaxqn.problems.box import Box
from jaxqn.problems.residuals import LeastSquares
from jaxqn.runtime import shards
from jaxqn.runtime.batching import in_chunks
from jaxqn.solvers.fitting.data import Data
from jaxqn.solvers.fitting.guesses import draw, scales_of
from jaxqn.solvers.fitting.linearity import linear_parameters
from jaxqn.solvers.fitting.model import residuals
from jaxqn.solvers.fitting.sample import (
    MOST_POINTS,
    at_random,
    masked,
    point_count,
    sample,
    worst_fitted,
)
from jaxqn.task.call import Call
from jaxqn.task.layout import Layout
from jaxqn.task.task import Kind, Task
from jaxqn.tracing import cache
from jaxqn.tracing.modes import usual_rules
from jaxqn.tracing.partition import is_array, partition

# These make about 20,000 trials. A quarter of that finds most single peaks and decays. The rest is
# for models with four or more nonlinear parameters.
_CHAINS, _TRIALS, _ROUNDS = 64, 8, 40
# After this many rounds, the worse half of the chains are replaced by copies of the better half.
_ROUNDS_PER_SELECTION = 8
# This many steps on all the points remove the part of the cost that is due to a sample's bias.
_STEPS_ON_ALL_POINTS = 4
# The residuals of one round have about this many entries at most, so more points mean fewer chains.
_MOST_ENTRIES = 2**22
# In a batch, this many searches of 500 points and four parameters take about half a gigabyte.
_MEMBERS_AT_ONCE = 32
_FIRST_DAMPING, _DAMPING_FACTOR = 1e-2, 8
# Two costs count as the same fit if they differ by less than the first number times the least cost,
# plus the second number times ‖y‖².
_SAME_COST, _SAME_AS_EXACT = 1e-2, 1e-7
# The second search wins only if it lowers the cost on all the points by this fraction. Fitting a
# feature of six standard deviations among a million points lowers it by 4e-5.
_LEAST_IMPROVEMENT = 1e-5


def _improve(problem: LeastSquares, p: Array, free: Array, damping: Array) -> tuple[Array, Array]:
    """Take a damped Gauss-Newton step in the free parameters; return the point and its cost."""
    columns = vector.finite_or_zero(problem.jacobian_columns(p))
    upper, projected = qr.triangularize(columns * free[:, None], problem.function(p), balance=True)
    scale = linalg.norm(upper)
    step, _ = damp(JacobianQR(upper, projected, scale), scale, damping, free)
    p = problem.move(p, jnp.ones((), p.dtype), step)
    cost = problem.value(p)
    return p, jnp.where(jnp.isfinite(cost) & vector.all_finite(p), cost, jnp.inf)


def _ones(task: Task) -> Array:
    """Return parameters that are all 1. Inside `shard_map`, each device gets its own."""
    return sharding.vary(jnp.ones(task.layout.size, task.layout.dtype), sharding.varying_axes(task))


def _problem(task: Task, data: Data) -> LeastSquares:
    """Return the least-squares problem, with its residuals in units of ‖y‖."""
    ones = _ones(task)
    problem = task.problem(ones, linalg.positive_or(data.norms()[0], 1).astype(ones.dtype))
    assert isinstance(problem, LeastSquares)
    return problem


def _simplest_of_best(
    points: Array, costs: Array, linear: Array, absolute_tolerance: Array
) -> Array:
    """Among equally good fits, prefer positive nonlinear parameters, and then small parameters.

    For example, this picks a frequency in preference to its aliases, which fit as well.
    """
    tied = costs <= jnp.min(costs) * (1 + _SAME_COST) + absolute_tolerance
    negatives = jnp.where(tied, jnp.sum((points < 0) & ~linear, axis=1), len(linear) + 1)
    sizes = jnp.sum(jnp.log(linalg.positive_or(jnp.abs(points), 1)), axis=1)
    return points[jnp.argmin(jnp.where(negatives == jnp.min(negatives), sizes, jnp.inf))]


def _search(task: Task, data: Data) -> Array:
    """Run all the rounds of the search on these data, and return the best parameters."""
    n, dtype, y = task.layout.size, task.layout.dtype, data.y
    ones, problem = _ones(task), _problem(task, data)
    box, scales = problem.box, scales_of(data.x, y, dtype)
    flags = linear_parameters(task.function, task.layout.unpack(ones))
    linear = jnp.array(flags)
    chains = min(max(_MOST_ENTRIES // (_TRIALS * y.size), 2), _CHAINS)
    # The first trial of each chain is the Gauss-Newton step, and the others are random changes.
    is_step = (jnp.arange(_TRIALS) == 0)[:, None]
    least_damping = (LEAST_SINGULAR_VALUE * problem.eps) ** 2
    wide_box = Box(*(side[None, None] for side in (box.lower, box.upper) if box.bounded))
    improve = jax.vmap(jax.vmap(functools.partial(_improve, problem)), (0, None, 0))

    def one_round(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        points, costs, damping = carry
        trials = jnp.broadcast_to(points[:, None], (chains, _TRIALS, n))
        # A trial redraws about 1.5 nonlinear parameters, or all of them if the chain has no finite
        # cost yet.
        share = min(1, 1.5 / max(flags.count(False), 1))
        has_no_fit = (costs == jnp.inf)[:, None, None]
        redrawn = (vector.uniform(k + 5 * _ROUNDS, trials) < share) | has_no_fit
        changed = jnp.where(redrawn, draw(k, trials, scales, wide_box), trials)
        # The linear parameters start from 0, so that solving for them suffers no cancellation.
        trials = wide_box.project(jnp.where(is_step[None], trials, jnp.where(linear, 0, changed)))
        dampings = jnp.where(is_step.T, damping[:, None], least_damping)
        trials, trial_costs = improve(trials, is_step | linear[None], dampings)

        best = jnp.argmin(trial_costs, axis=1)
        cost = jnp.min(trial_costs, axis=1)
        better = cost < costs
        points = jnp.where(better[:, None], trials[jnp.arange(chains), best], points)
        damping = jnp.where(better, damping / _DAMPING_FACTOR, damping * _DAMPING_FACTOR)
        damping = jnp.where(
            better & (best > 0), _FIRST_DAMPING, jnp.clip(damping, least_damping, 1e2)
        )
        costs = jnp.minimum(cost, costs)
        ranks = jnp.arange(chains)
        selects = (k % _ROUNDS_PER_SELECTION == _ROUNDS_PER_SELECTION - 1) & (k < _ROUNDS - 1)
        order = jnp.argsort(costs)[jnp.where(selects, ranks // 2, ranks)]
        return points[order], costs[order], damping[order]

    start = (
        jnp.broadcast_to(box.project(ones), (chains, n)),
        jnp.full(chains, jnp.inf, dtype),
        jnp.full(chains, _FIRST_DAMPING, dtype),
    )
    points, costs, _ = loops.repeat(_ROUNDS, one_round, start)
    return _simplest_of_best(points, costs, linear, jnp.asarray(_SAME_AS_EXACT, dtype))


class _Assessment(NamedTuple):
    """A start that was found on a sample, and how well it fits all the points."""

    start: Array
    cost: Array
    worst: Array  # These are the indices of the points that it fits least well.
    misses_a_feature: Array  # Some residuals are too large to be noise.


def _assess(task: Task, data: Data, start: Array) -> _Assessment:
    """Refine a start with a few steps on all the points, and examine its residuals."""
    problem, damping = _problem(task, data), jnp.asarray(_FIRST_DAMPING, start.dtype)

    def step(_: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        trial = _improve(problem, best[0], jnp.ones_like(start, bool), damping)
        return vector.select(trial[1] < best[1], trial, best)

    cost = jnp.fmin(problem.value(start), jnp.inf)
    start, cost = loops.repeat(_STEPS_ON_ALL_POINTS, step, (start, cost))
    without_penalty = problem.function(start)[: data.y.size * (1 + task.is_complex)]
    return _Assessment(start, cost, *worst_fitted(without_penalty, data))


def _program(routine: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `_search` or `_assess`. Under `vmap`, the batch runs in chunks to save memory."""
    search = cache.one_at_a_time(usual_rules()(routine))
    batched = in_chunks(lambda inputs: search(*inputs), _MEMBERS_AT_ONCE)
    return jax.jit(lambda *inputs: batched(lax.stop_gradient(inputs)))


_shared_program = cache.by_structure(_program)


def _penalised(model: Any, penalty: Any, parameters: Any, data: Data) -> tuple[Array, Array]:
    return residuals(model, parameters, data), penalty(parameters)


def _run(fun: Any, ones: Array, bounds: Any, routine: Any, data: Data, *others: Array) -> Any:
    """Return `routine(task, data, *others)`, for the task of fitting these data."""
    reuse = cache.should_reuse()
    with sharding.explicit_mesh_of(data):
        scalars, skeleton = partition([np.ones((), ones.dtype)] * len(ones))
        call = Call(fun, (data,), skeleton, Kind.LEAST_SQUARES, False)
        scalars = shards.varying_start(scalars, call, None, bounds)
        function, shapes = call.trace(scalars, reuse)
    library = jnp if is_traced(bounds) else np
    sides = Box(*(list(library.broadcast_to(side, ones.shape)) for (side,) in bounds or ()))
    task = Task.of(function, shapes, call.kind, Layout.of(scalars), sides)
    inputs = (task, data._replace(x=list(filter(is_array, jax.tree.leaves(data.x)))), *others)
    program = _shared_program(jax.tree.structure(inputs), routine) if reuse else _program(routine)
    return program(*inputs)


def find_start(
    model: Callable[..., Any], data: Data, ones: Array, bounds: Any, penalty: Any = None
) -> Array:
    """Return starting parameters like `ones`, within the bounds that `read_bounds` gave.

    `penalty` is a function of the parameters, which gives the search further residuals.
    """
    fun = Partial(residuals, model) if penalty is None else Partial(_penalised, model, penalty)
    run = functools.partial(_run, fun, ones, bounds)
    with sharding.explicit_mesh_of(data):
        data = sharding.placed(data, whole=True)
        if point_count(data) <= MOST_POINTS or data.covariance is not None:
            return run(_search, data)
        sampled = sample(model, ones, data, at_random(data, MOST_POINTS))
        first = run(_assess, data, run(_search, sampled or data))
        if not (is_traced(first) or first.misses_a_feature):
            return first.start
        chosen = jnp.concatenate([first.worst, at_random(data, MOST_POINTS - len(first.worst))])
        focused = sample(model, ones, data, chosen) or masked(data, chosen)
        second = run(_assess, data, run(_search, focused))
        is_better = first.misses_a_feature & (second.cost < (1 - _LEAST_IMPROVEMENT) * first.cost)
        return jnp.where(is_better, second.start, first.start)
