"""Levenberg-Marquardt as an optax transformation, for training loops.

The solver repeats a rejected step with more damping, in a loop of unknown length. On an accelerator
such a loop waits for the host. So each update here tries a fixed number of dampings on the same
normal matrix. Forming that matrix is most of the work.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxqn.curvature.normal_equations import NormalEquations
from jaxqn.numerics import vector
from jaxqn.numerics.checks import require
from jaxqn.optax.adapter import Adapter, Transformation, transformation
from jaxqn.optax.steps import SearchState, finish_search, initial_search_state
from jaxqn.problems.box import Box
from jaxqn.problems.residuals import LeastSquares
from jaxqn.runtime import capacity
from jaxqn.runtime.job import is_network
from jaxqn.steps.rule import LineSearchState
from jaxqn.task.call import Call
from jaxqn.task.pointwise import rows_of
from jaxqn.task.task import Kind, Task
from jaxqn.tracing.partition import partition

# Each update tries these multiples of the last damping, and takes the first that lowers the loss.
_MULTIPLES = (1 / 5, 1 / 2, 2.0)
# The damped step and its corrections take this many passes, whether or not they help.
_PASSES = 6
# If all three fail, the next update begins above the largest of them.
_GROWTH_AFTER_A_FAILURE = 25


class LMState(NamedTuple):
    """What `lm` carries between calls. The field names are part of the stored format."""

    # This is optax's name for the number of calls, although it hides the tuple method `count`.
    count: Array  # type: ignore[assignment]
    damping: Array
    lengths: Array  # These are the greatest lengths that the columns of J have had.
    search: SearchState


def _problem(adapter: Adapter, residual_fn: Any) -> tuple[LeastSquares, NormalEquations]:
    if not callable(residual_fn):
        raise TypeError("lm needs the residuals: opt.update(grad, state, params, residual_fn=...).")
    skeleton = partition(jax.tree.unflatten(adapter.structure, adapter.leaves))[1]
    call, layout = Call(residual_fn, (), skeleton, Kind.LEAST_SQUARES, False), adapter.layout
    function, shapes = call.trace(adapter.leaves, reuse=False)
    task = Task.of(function, shapes, call.kind, layout, Box())
    capacity.check_normal_matrix(layout, task.residual_count)
    problem = task.problem(adapter.x)
    assert isinstance(problem, LeastSquares)
    problem.rows = rows_of(call, shapes, layout, reuse=False)
    return problem, NormalEquations(is_network(function, layout))


def lm(*, initial_damping: float = 1e-3) -> Transformation:
    """The Levenberg-Marquardt method with corrected steps, for half a sum of squares.

        x⁺ = x + d,   (JᵀJ + λD²) d = −Jᵀr

    It solves the smaller of the two normal systems, and adapts the damping λ at each step.

    Args:
        initial_damping: The first λ, as a fraction of the trace of D⁻¹JᵀJD⁻¹.

    Returns:
        An optax optimiser, called as `opt.update(grad, state, params, residual_fn=...)`.
        `residual_fn(params)` is a `Pointwise` or a plain function, and may differ from one call to
        the next. The step comes from the residuals alone, so `grad` is not used.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> opt, x = jaxqn.optax.lm(), jnp.ones(1)
        >>> state = opt.init(x)
        >>> for _ in range(6):
        ...     step, state = opt.update(x, state, x, residual_fn=lambda x: x**2 - 2)
        ...     x += step
        >>> print(f"{x[0]:.4f}")
        1.4142

    References:
        Transtrum and Sethna, Improvements to the Levenberg-Marquardt algorithm for nonlinear
        least-squares minimization, arXiv:1201.5885.
    """
    require(lambda mu: mu > 0, "initial_damping must be positive", initial_damping)

    def init(params: Any) -> LMState:
        adapter = Adapter(params, dense=True)
        damping = jnp.asarray(initial_damping, adapter.layout.dtype)
        state = LMState(jnp.int32(0), damping, 0 * adapter.x, initial_search_state(adapter))
        return adapter.place_on_mesh(state)

    def update(updates: Any, state: LMState, params: Any = None, **extras: Any) -> Any:
        adapter = Adapter(params, dense=True)
        problem, model = _problem(adapter, extras.get("residual_fn"))
        point = problem.evaluate(adapter.x)
        normal = model.at_point(state.lengths, problem, point)
        identity = jnp.eye(len(normal.gram), dtype=point.x.dtype)

        def try_damping(damping: Array) -> tuple[Array, Array, Array]:
            shift = damping * model.damping_unit(normal)
            factor = jnp.linalg.cholesky(normal.gram + shift * identity), shift
            found = model.corrected_step(normal, problem, point, factor, _PASSES, stops_early=False)
            slope = vector.dot(found.plain_step, point.grad)
            return found.x - point.x, found.value, jnp.where(factor[0][-1, -1] > 0, slope, jnp.nan)

        dampings = state.damping * jnp.array(_MULTIPLES, point.x.dtype)
        steps, values, slopes = jax.lax.map(try_damping, dampings)
        lowers = (values < point.value) & jnp.isfinite(slopes) & jnp.any(steps != 0, axis=1)
        best = jnp.argmax(lowers)
        accepted = lowers[best] & (point.value < jnp.inf)
        # Once even the shortest step is too small for the loss to show, more damping cannot help.
        is_final = (-slopes[-1] <= problem.noise(point.value)) | (values[-1] == point.value)
        is_final &= jnp.isfinite(slopes[-1]) & jnp.isfinite(point.value) & ~accepted
        grows = ~is_final & vector.all_finite(point)
        damping = jnp.where(grows, _GROWTH_AFTER_A_FAILURE * state.damping, state.damping)
        damping = jnp.clip(jnp.where(accepted, dampings[best], damping), *_range(problem))

        step = jnp.where(accepted, steps[best], 0)
        search = LineSearchState.start(slopes[best])._replace(
            trials=jnp.int32(len(_MULTIPLES)), accepted=accepted
        )
        reached = problem.evaluate(point.x + step)
        updates, search_state = finish_search(
            adapter, state.search, step, search, reached, is_final
        )
        count = optax.safe_increment(state.count)
        lengths = jnp.where(jnp.isfinite(normal.lengths), normal.lengths, state.lengths)
        return updates, LMState(count, damping, lengths, search_state)

    return transformation(init, update, stores_grad=True)


def _range(problem: LeastSquares) -> tuple[float, float]:
    """Below the first damping the matrix is unchanged, and above the second x is."""
    return problem.eps**2, problem.eps**-2
