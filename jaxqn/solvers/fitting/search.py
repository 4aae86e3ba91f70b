"""Search for the start of a fit, from the model and the data alone.

Many chains search side by side. In each round a chain tries one damped
Gauss-Newton step, and several random changes to its nonlinear parameters, for
each of which the linear ones are solved exactly. It keeps the best.

Among many points it works on a random sample. If its answer then leaves a narrow feature
unexplained, it searches again on a sample that has as many points there as elsewhere.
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

# About 20,000 trials. A quarter of them finds most single peaks and decays; the rest is for
# models with four or more nonlinear parameters.
_CHAINS, _TRIALS, _ROUNDS = 64, 8, 40
_ROUNDS_BETWEEN_CULLS = 8  # at each, the worse half of the chains become copies of the better
_STEPS_ON_ALL_POINTS = 4  # which remove what a sample's bias adds to the cost
_MOST_ENTRIES = 2**22  # of the residuals of one round; more points mean fewer chains
# In a batch, this many searches of 500 points and four parameters take about half a gigabyte.
_MEMBERS_AT_ONCE = 32
_FIRST_DAMPING, _DAMPING_FACTOR = 1e-2, 8
# Costs this close, relatively and as a share of ‖y‖², are taken for the same fit.
_SAME_COST, _SAME_AS_EXACT = 1e-2, 1e-7
_SAME_COST_IN_ALL = 1e-5  # a feature of six deviations among a million points gains 4e-5


def _improve(problem: LeastSquares, p: Array, free: Array, damping: Array) -> tuple[Array, Array]:
    """Take a damped Gauss-Newton step in the free parameters; return the point and its cost."""
    columns = vector.finite_or_zero(problem.jacobian_columns(p))
    upper, projected = qr.triangularize(columns * free[:, None], problem.function(p), balance=True)
    scale = linalg.norm(upper)
    p = problem.move(
        p, jnp.ones((), p.dtype), damp(JacobianQR(upper, projected, scale), scale, damping, free)[0]
    )
    cost = problem.value(p)
    return p, jnp.where(jnp.isfinite(cost) & vector.all_finite(p), cost, jnp.inf)


def _ones(task: Task) -> Array:
    """Inside `shard_map`, each device searches for itself."""
    return sharding.vary(jnp.ones(task.layout.size, task.layout.dtype), sharding.varying_axes(task))


def _problem(task: Task, data: Data) -> LeastSquares:
    ones = _ones(task)
    problem = task.problem(ones, linalg.positive_or(data.norms()[0], 1).astype(ones.dtype))
    assert isinstance(problem, LeastSquares)
    return problem


def _plainest(points: Array, costs: Array, linear: Array, exact: Array) -> Array:
    """Among equally good fits, prefer positive parameters and then small ones, as for an alias."""
    tied = costs <= jnp.min(costs) * (1 + _SAME_COST) + exact
    negatives = jnp.where(tied, jnp.sum((points < 0) & ~linear, axis=1), len(linear) + 1)
    sizes = jnp.sum(jnp.log(linalg.positive_or(jnp.abs(points), 1)), axis=1)
    return points[jnp.argmin(jnp.where(negatives == jnp.min(negatives), sizes, jnp.inf))]


def _search(task: Task, data: Data) -> Array:
    n, dtype, y = task.layout.size, task.layout.dtype, data.y
    ones, problem = _ones(task), _problem(task, data)
    box, scales = problem.box, scales_of(data.x, y, dtype)
    flags = linear_parameters(task.function, task.layout.unpack(ones))
    linear, chains = jnp.array(flags), min(max(_MOST_ENTRIES // (_TRIALS * y.size), 2), _CHAINS)
    is_step = (jnp.arange(_TRIALS) == 0)[:, None]
    least_damping = (LEAST_SINGULAR_VALUE * problem.eps) ** 2
    wide_box = Box(*(side[None, None] for side in (box.lower, box.upper) if box.bounded))
    improve = jax.vmap(jax.vmap(functools.partial(_improve, problem)), (0, None, 0))

    def one_round(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        points, costs, damping = carry
        trials = jnp.broadcast_to(points[:, None], (chains, _TRIALS, n))
        share = min(1, 1.5 / max(flags.count(False), 1))
        redrawn = (vector.uniform(k + 5 * _ROUNDS, trials) < share) | (costs == jnp.inf)[
            :, None, None
        ]
        changed = jnp.where(redrawn, draw(k, trials, scales, wide_box), trials)
        # From 0, a linear parameter is found without cancellation.
        trials = wide_box.project(jnp.where(is_step[None], trials, jnp.where(linear, 0, changed)))
        dampings = jnp.where(is_step.T, damping[:, None], least_damping)
        trials, reached = improve(trials, is_step | linear[None], dampings)

        best = jnp.argmin(reached, axis=1)
        cost = jnp.min(reached, axis=1)
        better = cost < costs
        points = jnp.where(better[:, None], trials[jnp.arange(chains), best], points)
        damping = jnp.where(better, damping / _DAMPING_FACTOR, damping * _DAMPING_FACTOR)
        damping = jnp.where(
            better & (best > 0), _FIRST_DAMPING, jnp.clip(damping, least_damping, 1e2)
        )
        costs = jnp.minimum(cost, costs)
        ranks = jnp.arange(chains)
        culls = (k % _ROUNDS_BETWEEN_CULLS == _ROUNDS_BETWEEN_CULLS - 1) & (k < _ROUNDS - 1)
        order = jnp.argsort(costs)[jnp.where(culls, ranks // 2, ranks)]
        return points[order], costs[order], damping[order]

    start = (
        jnp.broadcast_to(box.project(ones), (chains, n)),
        jnp.full(chains, jnp.inf, dtype),
        jnp.full(chains, _FIRST_DAMPING, dtype),
    )
    points, costs, _ = loops.repeat(_ROUNDS, one_round, start)
    return _plainest(points, costs, linear, jnp.asarray(_SAME_AS_EXACT, dtype))


class _Review(NamedTuple):
    """A start, judged on all the points."""

    start: Array
    cost: Array
    worst: Array  # the points that it fits least well
    leaves_a_feature: Array


def _review(task: Task, data: Data, start: Array) -> _Review:
    problem, damping = _problem(task, data), jnp.asarray(_FIRST_DAMPING, start.dtype)

    def step(_: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        trial = _improve(problem, best[0], jnp.ones_like(start, bool), damping)
        return vector.select(trial[1] < best[1], trial, best)

    cost = jnp.fmin(problem.value(start), jnp.inf)
    start, cost = loops.repeat(_STEPS_ON_ALL_POINTS, step, (start, cost))
    return _Review(start, cost, *worst_fitted(problem.function(start), data))


def _program(stage: Callable[..., Any]) -> Callable[..., Any]:
    search = cache.one_at_a_time(usual_rules()(stage))
    batched = in_chunks(lambda inputs: search(*inputs), _MEMBERS_AT_ONCE)
    return jax.jit(lambda *inputs: batched(lax.stop_gradient(inputs)))


_shared_program = cache.by_structure(_program)


def _run(
    model: Callable[..., Any], ones: Array, bounds: Any, stage: Any, data: Data, *others: Array
) -> Any:
    """Return `stage(task, data, *others)`, for the task of fitting these data."""
    reuse = cache.should_reuse()
    with sharding.explicit_mesh_of(data):
        scalars, skeleton = partition([np.ones((), ones.dtype)] * len(ones))
        call = Call(Partial(residuals, model), (data,), skeleton, Kind.LEAST_SQUARES, False)
        scalars = shards.own_variables(scalars, call, None, bounds)
        function, shapes = call.trace(scalars, reuse)
    library = jnp if is_traced(bounds) else np
    sides = Box(*(list(library.broadcast_to(side, ones.shape)) for (side,) in bounds or ()))
    task = Task.of(function, shapes, call.kind, Layout.of(scalars), sides)
    inputs = (task, data._replace(x=list(filter(is_array, jax.tree.leaves(data.x)))), *others)
    program = _shared_program(jax.tree.structure(inputs), stage) if reuse else _program(stage)
    return program(*inputs)


def find_start(model: Callable[..., Any], data: Data, ones: Array, bounds: Any) -> Array:
    """Return a start like `ones`, within bounds as `read_bounds` gives them."""
    run = functools.partial(_run, model, ones, bounds)
    with sharding.explicit_mesh_of(data):
        data = sharding.placed(data, whole=True)
        if point_count(data) <= MOST_POINTS or data.covariance is not None:
            return run(_search, data)
        thinned = sample(model, ones, data, at_random(data, MOST_POINTS))
        first = run(_review, data, run(_search, thinned or data))
        if not (is_traced(first) or first.leaves_a_feature):
            return first.start
        chosen = jnp.concatenate([first.worst, at_random(data, MOST_POINTS - len(first.worst))])
        focused = sample(model, ones, data, chosen) or masked(data, chosen)
        second = run(_review, data, run(_search, focused))
        is_better = first.leaves_a_feature & (second.cost < (1 - _SAME_COST_IN_ALL) * first.cost)
        return jnp.where(is_better, second.start, first.start)
