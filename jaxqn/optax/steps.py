"""Transformations that evaluate the loss to choose a step.

Each keeps the loss and its gradient at the new parameters, for
`optax.value_and_grad_from_state`. When no step lowers the loss, or the loss is
not finite, the step is zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxqn.curvature.model import Move
from jaxqn.methods.lm_newton import DampedHessian, DampingRule, DampingState
from jaxqn.numerics import loops, vector
from jaxqn.optax.adapter import Adapter, Transformation, transformation
from jaxqn.problems.problem import Point, Problem
from jaxqn.runtime import capacity
from jaxqn.steps.line import line_search_rule, plan_along
from jaxqn.steps.rule import LineSearchState, NoiseLimits, Plan, StepRule
from jaxqn.steps.searches import LineSearch, Wolfe

# A loss is often a small difference of large terms, and no check here can tell its rounding from
# a minimum. So smaller changes than these are judged by slopes, as Hager and Zhang do: in float64
# their 1e-6, and in float32 2e-3. A physics-informed network's loss has noise of about that.
_SURE_DIGITS = 0.39
_NOISE_AFTER_A_FAILURE = 0.05


class SearchInfo(NamedTuple):
    num_linesearch_steps: Array
    accepted: Array


class SearchState(NamedTuple):
    learning_rate: Array
    value: Array
    grad: Any
    info: SearchInfo


class DampedState(NamedTuple):
    count: Array  # type: ignore[assignment]  # optax's name, though a tuple has it too
    damper: DampingState
    scale: Array
    search: SearchState


class _Attempt(NamedTuple):
    """A damped step that was tried, and the damping for the next."""

    plan: Plan
    search: LineSearchState
    trial: Point
    damper: DampingState
    done: Array


def _first_state(adapter: Adapter) -> SearchState:
    dtype = adapter.layout.dtype
    grad = jax.tree.unflatten(
        adapter.structure, [jnp.zeros_like(leaf, leaf.dtype) for leaf in adapter.leaves]
    )
    info = SearchInfo(jnp.int32(0), jnp.array(True))
    # value_and_grad_from_state needs the loss's own dtype, which as in optax is the parameters'.
    of_loss = jnp.finfo(jnp.result_type(*adapter.layout.dtypes)).dtype
    return SearchState(jnp.ones((), dtype), jnp.full((), jnp.inf, of_loss), grad, info)


def _search(
    rule: StepRule, plan: Plan, problem: Problem, point: Point, last: SearchInfo
) -> tuple[LineSearchState, Point]:
    """Return the search and its last trial. If it fails, that is the start, evaluated afresh.

    The caller's value and gradient may be stored ones, from before the loss changed.
    """
    share = jnp.where(last.accepted, problem.eps**_SURE_DIGITS, _NOISE_AFTER_A_FAILURE)
    noise_limits = NoiseLimits(
        share.astype(point.value.dtype) * jnp.abs(point.value), jnp.full_like(point.value, jnp.inf)
    )

    def try_next(
        carry: tuple[LineSearchState, Point, Array],
    ) -> tuple[LineSearchState, Point, Array]:
        old = carry[0]
        x = vector.select(old.done, point.x, problem.move(point.x, old.length, plan.direction))
        trial = problem.evaluate(x)
        new = vector.select(
            old.done, old, rule.review(old, plan, problem, point, trial, noise_limits)
        )
        return new, trial, old.done | (new.done & new.accepted)

    start = rule.start(plan)
    start = start._replace(done=start.done | ~jnp.isfinite(point.value))
    return loops.while_loop(lambda carry: ~carry[2], try_next, (start, point, jnp.array(False)))[:2]


def _finish(
    adapter: Adapter,
    state: SearchState,
    plan: Plan,
    search: LineSearchState,
    trial: Point,
) -> tuple[Any, SearchState]:
    """Return the step and the state after it. A loss that is not finite is not stored."""
    accepted = search.accepted
    step = jax.tree.map(lambda d: jnp.where(accepted, search.length * d, 0), plan.direction)
    last = (state.value, adapter.pack(jax.tree.map(jnp.conj, state.grad)))
    reached = (trial.value, trial.grad)
    value, grad = vector.select(accepted | vector.all_finite(reached), reached, last)
    return adapter.unpack(step), SearchState(
        learning_rate=jnp.where(accepted, search.length, 0),
        value=value.astype(state.value.dtype),
        grad=jax.tree.map(jnp.conj, adapter.unpack(grad)),
        info=SearchInfo(search.trials, accepted),
    )


def scale_by_linesearch(search: LineSearch) -> Transformation:
    """Scale a descent direction by the length that one of jaxqn's line searches picks."""
    rule = line_search_rule(search, Wolfe())

    def init(params: Any) -> SearchState:
        adapter = Adapter(params, dense=False)
        return adapter.placed(_first_state(adapter))

    def update(updates: Any, state: SearchState, params: Any = None, **extras: Any) -> Any:
        adapter = Adapter(params, dense=False)
        problem = adapter.problem(extras)
        point = adapter.point(problem, extras)
        plan = plan_along(adapter.pack(updates), problem, point)
        search, trial = _search(rule, plan, problem, point, state.info)
        return _finish(adapter, state, plan, search, trial)

    return transformation(init, update, has_a_grad=True)


def scale_by_wolfe_linesearch(c1: float = 1e-4, c2: float = 0.9) -> Transformation:
    """Scale a descent direction by a length that meets the strong Wolfe conditions."""
    return scale_by_linesearch(Wolfe(c1, c2))


def damped_newton(initial_damping: float) -> Transformation:
    """Return the signed step of `lm-newton`, raising the damping until the loss falls."""
    model, rule = DampedHessian(), DampingRule(initial_damping)

    def init(params: Any) -> DampedState:
        adapter = Adapter(params, dense=True)
        capacity.check("lm-newton", True, adapter.layout, 0)
        damper, scale = rule.init(adapter.layout.dtype), jnp.zeros_like(adapter.x)
        return adapter.placed(DampedState(jnp.int32(0), damper, scale, _first_state(adapter)))

    def update(updates: Any, state: DampedState, params: Any = None, **extras: Any) -> Any:
        adapter = Adapter(params, dense=True)
        problem = adapter.problem(extras)
        point = adapter.point(problem, {"grad": jax.tree.map(jnp.conj, updates), **extras})
        driven = point._replace(grad=adapter.pack(updates))
        sound = jnp.isfinite(point.value) & vector.all_finite((driven, point.grad))
        arrival = Move(point, point, point, point.value, sound, ~sound)
        memory = model.update(model.init(problem)._replace(scale=state.scale), problem, arrival)

        def try_step(previous: _Attempt) -> _Attempt:
            plan = rule.plan(previous.damper, model, memory, problem, driven)
            search, trial = _search(rule, plan, problem, point, state.search.info)
            damper, spent = rule.adapt(plan, search, problem.noise(point.value))
            done = search.accepted | spent | (plan.slope == 0)
            return _Attempt(plan, search, trial, damper, done)

        zero = jnp.zeros_like(point.value)
        no_step = Plan(jnp.zeros_like(point.x), zero, zero, state.damper)
        start = _Attempt(no_step, LineSearchState.start(zero), point, state.damper, done=~sound)
        last = loops.while_loop(lambda attempt: ~attempt.done, try_step, start)
        step, searched = _finish(adapter, state.search, last.plan, last.search, last.trial)
        damper = vector.select(last.search.accepted, last.damper, state.damper)
        return step, DampedState(optax.safe_increment(state.count), damper, memory.scale, searched)

    return transformation(init, update, has_a_grad=True)
