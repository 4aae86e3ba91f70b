"""Transformations that evaluate the loss to choose a step: line searches and damped Newton.

Each stores the loss and its gradient at the new parameters, so that
`optax.value_and_grad_from_state` need not compute them again. If no step lowers the loss, or if
the loss is not finite, the step is zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxqn.curvature.model import Move
from jaxqn.methods.lm_newton import DampedHessian, DampingRule, DampingState
from jaxqn.numerics import loops, vector
from jaxqn.numerics.vector import Vector
from jaxqn.optax.adapter import Adapter, Transformation, transformation
from jaxqn.problems.box import Box
from jaxqn.problems.problem import Point, Problem
from jaxqn.runtime import capacity
from jaxqn.steps.line import line_search_rule, plan_along
from jaxqn.steps.rule import LineSearchState, NoiseLimits, Plan, StepRule
from jaxqn.steps.searches import LineSearch, Wolfe

# A loss is often a small difference of large terms, and there is no convergence check here to tell
# its rounding error from a minimum. So a relative change in the loss below eps^0.39 is measured
# from the slopes instead, as Hager and Zhang do. In float64 that is their threshold of 1e-6. In
# float32 it is 2e-3, which is about the noise in the loss of a physics-informed network.
_NOISE_EXPONENT = 0.39
# Right after a failed line search, the slopes measure any relative change up to this size.
_NOISE_AFTER_A_FAILURE = 0.05
# Searches that go by slopes can wander for ever within the rounding error of the gradient. A step
# counts as such if it predicts a relative decrease below this power of eps, which leaves x with
# three quarters of its digits.
_NEGLIGIBLE_DIGITS = 1.5


class SearchInfo(NamedTuple):
    """How many trials the latest line search made, and whether it accepted one."""

    num_linesearch_steps: Array
    accepted: Array


class SearchState(NamedTuple):
    """What a line search carries between calls. The field names are optax's, and are stored."""

    # This is the latest step length, or 0 once no step can lower the loss. After any other failed
    # search it is the smallest positive float, which is how `has_converged` tells the two apart.
    learning_rate: Array
    value: Array  # This is the loss at the new parameters, or infinity if that is not known.
    grad: Any
    info: SearchInfo


class DampedState(NamedTuple):
    """What `lm_newton` carries between calls. The field names are part of the stored format."""

    # This is optax's name for the number of calls, although it hides the tuple method `count`.
    count: Array  # type: ignore[assignment]
    damper: DampingState
    scale: Array  # This is the diagonal of D in (B + μD²) d = −g.
    search: SearchState


class _Attempt(NamedTuple):
    """A damped step that was tried, and the damping with which to try the next one."""

    plan: Plan
    search: LineSearchState
    trial: Point
    damper: DampingState
    done: Array


def initial_search_state(adapter: Adapter) -> SearchState:
    dtype = adapter.layout.dtype
    grad = jax.tree.unflatten(
        adapter.structure, [jnp.zeros_like(leaf, leaf.dtype) for leaf in adapter.leaves]
    )
    info = SearchInfo(jnp.int32(0), jnp.array(True))
    # `optax.value_and_grad_from_state` needs the stored value to have the dtype of the loss. Like
    # optax, we assume that this is the dtype of the parameters.
    loss_dtype = jnp.finfo(jnp.result_type(*adapter.layout.dtypes)).dtype
    return SearchState(jnp.ones((), dtype), jnp.full((), jnp.inf, loss_dtype), grad, info)


def _search(
    rule: StepRule, plan: Plan, problem: Problem, point: Point, last: SearchInfo
) -> tuple[LineSearchState, Point]:
    """Try step lengths until the rule is done, and return the search's state and its last trial.

    If the search fails, the last trial is the starting point, evaluated again. That is needed
    because the caller's value and gradient may have been stored before the loss changed.
    """
    relative_noise = jnp.where(last.accepted, problem.eps**_NOISE_EXPONENT, _NOISE_AFTER_A_FAILURE)
    noise_limits = NoiseLimits(
        relative_noise.astype(point.value.dtype) * jnp.abs(point.value),
        jnp.full_like(point.value, jnp.inf),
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


def _is_conclusive(
    plan: Plan, search: LineSearchState, problem: Problem, point: Point, last: SearchInfo
) -> Array:
    """Tell whether a search shows that no further step can lower the loss.

    One failure may be due to a poor model, unless the predicted decrease is within rounding. The
    model then starts again, so a second failure in a row is along the gradient itself.
    """
    is_finite = jnp.isfinite(point.value) & vector.all_finite(point.grad)
    is_finite &= jnp.isfinite(search.high.change)
    is_slight = (plan.slope != 0) & (plan.predicted <= problem.noise(point.value))
    is_stationary = vector.max_abs(problem.free_gradient(point)) == 0
    is_negligible = plan.predicted <= problem.eps**_NEGLIGIBLE_DIGITS * jnp.abs(point.value)
    after_a_failure = is_slight | is_stationary | (~last.accepted & (plan.slope < 0))
    return is_finite & jnp.where(search.accepted, is_negligible, after_a_failure)


def _step_within(box: Box, x: Vector, step: Vector) -> Vector:
    """Shorten a step so that x + step lies within the bounds, even after rounding."""
    if not box.bounded:
        return step

    def inside(x: Array, step: Array, lower: Array, upper: Array) -> Array:
        step = jnp.clip(x + step, lower, upper) - x
        step = jnp.where(x + step < lower, jnp.nextafter(step, jnp.inf), step)
        return jnp.where(x + step > upper, jnp.nextafter(step, -jnp.inf), step)

    return vector.each(inside, x, step, box.lower, box.upper)


def finish_search(
    adapter: Adapter,
    state: SearchState,
    step: Vector,
    search: LineSearchState,
    trial: Point,
    is_conclusive: Array,
) -> tuple[Any, SearchState]:
    """Return the updates and the new state. A loss that is not finite is not stored."""
    accepted = search.accepted
    length = jnp.where(accepted, search.length, jnp.finfo(search.length.dtype).tiny)
    stored = (state.value, adapter.pack(jax.tree.map(jnp.conj, state.grad)))
    reached = (trial.value, trial.grad)
    value, grad = vector.select(accepted | vector.all_finite(reached), reached, stored)
    return adapter.unpack(step), SearchState(
        learning_rate=jnp.where(is_conclusive, 0, length),
        value=value.astype(state.value.dtype),
        grad=jax.tree.map(jnp.conj, adapter.unpack(grad)),
        info=SearchInfo(search.trials, accepted),
    )


def _step_taken(plan: Plan, search: LineSearchState) -> Vector:
    return jax.tree.map(lambda d: jnp.where(search.accepted, search.length * d, 0), plan.direction)


def has_converged(state: Any) -> Array:
    """Tell whether the last update has found that no further step can lower the loss.

    It is false at the start, and after a step that failed because the loss was not finite. Unlike
    a solver's `success`, it does not test whether the point is a minimum.

    Args:
        state: The state of one of jaxqn's optimisers that search or damp, or of a chain with one.

    Returns:
        A boolean array, which can be the condition of a `lax.while_loop`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxqn
        >>> loss = lambda x: jnp.sum((x - 2) ** 2)
        >>> opt, x = jaxqn.optax.newton(), jnp.full(2, 2.0)
        >>> _, state = opt.update(jax.grad(loss)(x), opt.init(x), x, value_fn=loss)
        >>> print(jaxqn.optax.has_converged(state))
        True
    """
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, SearchState))
    searches = [node for node in nodes if isinstance(node, SearchState)]
    if not searches:
        raise TypeError(
            "has_converged needs the state of a jaxqn optimiser that searches or damps. With "
            "linesearch=None or one of optax's searches, test the gradient yourself."
        )
    return searches[-1].learning_rate == 0


def scale_by_linesearch(search: LineSearch) -> Transformation:
    """Multiply a descent direction d by the step length α that one of jaxqn's line searches finds.

    The incoming updates are d, so they must already have their minus sign. If the search fails, α
    is 0.

    Args:
        search: The line search, such as `Wolfe()` or `Backtracking()`.

    Returns:
        An optax transformation that turns d into αd. Its `update` needs the parameters and
        `value_fn`, and saves an evaluation if it is also given `value` and `grad`.

    Examples:
        The direction −g goes twice as far as the minimum, so the search halves it.

        >>> import jax, jax.numpy as jnp, jaxqn
        >>> loss = lambda x: jnp.sum((x - 2) ** 2)
        >>> search, x = jaxqn.optax.scale_by_linesearch(jaxqn.Backtracking(0.5)), jnp.zeros(2)
        >>> step, state = search.update(-jax.grad(loss)(x), search.init(x), x, value_fn=loss)
        >>> print(f"{state.learning_rate:.3f}", step.round(3))
        0.500 [2. 2.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, chapter 3.
    """
    rule = line_search_rule(search, Wolfe())

    def init(params: Any) -> SearchState:
        adapter = Adapter(params, dense=False)
        return adapter.place_on_mesh(initial_search_state(adapter))

    def update(updates: Any, state: SearchState, params: Any = None, **extras: Any) -> Any:
        adapter = Adapter(params, dense=False)
        problem = adapter.problem(extras)
        point = adapter.point(problem, extras)
        plan = plan_along(adapter.pack(updates), problem, point)
        # Parameters outside the bounds are only moved onto them, as a failed search leaves them.
        inside = problem.box.project(point.x)
        is_inside = vector.equal(inside, point.x) if problem.box.bounded else True
        plan = plan._replace(slope=jnp.where(is_inside, plan.slope, jnp.nan))
        search, trial = _search(rule, plan, problem, point._replace(x=inside), state.info)
        step = _step_within(problem.box, point.x, _step_taken(plan, search))
        is_conclusive = is_inside & _is_conclusive(plan, search, problem, point, state.info)
        return finish_search(adapter, state, step, search, trial, is_conclusive)

    return transformation(init, update, stores_grad=True)


def scale_by_wolfe_linesearch(c1: float = 1e-4, c2: float = 0.9) -> Transformation:
    """Multiply a descent direction d by a step length α that meets the strong Wolfe conditions.

        f(x + αd) ≤ f(x) + c₁ α gᵀd,   |∇f(x + αd)ᵀd| ≤ c₂ |gᵀd|

    The incoming updates are d, so they must already have their minus sign. If the search fails, α
    is 0.

    Args:
        c1: The constant of the sufficient decrease condition.
        c2: The constant of the curvature condition, with 0 < c1 < c2 < 1.

    Returns:
        An optax transformation that turns d into αd. Its `update` needs the parameters and
        `value_fn`, and saves an evaluation if it is also given `value` and `grad`.

    Examples:
        The direction −g goes twice as far as the minimum, so the search halves it.

        >>> import jax, jax.numpy as jnp, jaxqn
        >>> loss = lambda x: jnp.sum((x - 2) ** 2)
        >>> search, x = jaxqn.optax.scale_by_wolfe_linesearch(), jnp.zeros(2)
        >>> step, state = search.update(-jax.grad(loss)(x), search.init(x), x, value_fn=loss)
        >>> print(f"{state.learning_rate:.3f}", step.round(3))
        0.500 [2. 2.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, algorithms 3.5 and 3.6.
    """
    return scale_by_linesearch(Wolfe(c1, c2))


def damped_newton(initial_damping: float) -> Transformation:
    """Return the optimiser `lm_newton`, which raises the damping until the loss decreases."""
    model, rule = DampedHessian(), DampingRule(initial_damping)

    def init(params: Any) -> DampedState:
        adapter = Adapter(params, dense=True)
        capacity.check("lm-newton", True, adapter.layout, 0)
        damper, scale = rule.init(adapter.layout.dtype), jnp.zeros_like(adapter.x)
        state = DampedState(jnp.int32(0), damper, scale, initial_search_state(adapter))
        return adapter.place_on_mesh(state)

    def update(updates: Any, state: DampedState, params: Any = None, **extras: Any) -> Any:
        adapter = Adapter(params, dense=True)
        problem = adapter.problem(extras)
        point = adapter.point(problem, {"grad": jax.tree.map(jnp.conj, updates), **extras})
        # The step is computed from `updates`, which an earlier transformation may have changed, but
        # it is judged by the true loss and gradient.
        with_updates = point._replace(grad=adapter.pack(updates))
        is_finite = jnp.isfinite(point.value) & vector.all_finite((with_updates, point.grad))
        null_move = Move(point, point, point, point.value, is_finite, ~is_finite)
        memory = model.update(model.init(problem)._replace(scale=state.scale), problem, null_move)

        def try_step(previous: _Attempt) -> _Attempt:
            plan = rule.plan(previous.damper, model, memory, problem, with_updates)
            search, trial = _search(rule, plan, problem, point, state.search.info)
            damper, has_given_up = rule.adapt(plan, search, problem.noise(point.value))
            done = search.accepted | has_given_up | (plan.slope == 0)
            return _Attempt(plan, search, trial, damper, done)

        zero = jnp.zeros_like(point.value)
        no_step = Plan(jnp.zeros_like(point.x), zero, zero, state.damper)
        start = _Attempt(no_step, LineSearchState.start(zero), point, state.damper, done=~is_finite)
        last = loops.while_loop(lambda attempt: ~attempt.done, try_step, start)
        # The loop ends without a step only once no damping helps.
        is_conclusive = is_finite & jnp.isfinite(last.search.low.change) & ~last.search.accepted
        is_conclusive |= last.search.accepted & _is_conclusive(
            last.plan, last.search, problem, point, state.search.info
        )
        taken = _step_taken(last.plan, last.search)
        step, search_state = finish_search(
            adapter, state.search, taken, last.search, last.trial, is_conclusive
        )
        damper = vector.select(last.search.accepted, last.damper, state.damper)
        count = optax.safe_increment(state.count)
        return step, DampedState(count, damper, memory.scale, search_state)

    return transformation(init, update, stores_grad=True)
