"""Check a Jacobian that the user gave against finite differences at the solution.

A column that is wrong by a constant factor still leads to the right solution, so no other test
would notice it. But the standard errors and the derivatives of the solution would be wrong by that
factor. So for a small step h, this file compares the product Jh with r(x + h) − r(x).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.numerics import linalg, sharding, vector
from jaxqn.numerics.checks import is_traced
from jaxqn.problems.box import Box
from jaxqn.problems.residuals import LeastSquares
from jaxqn.results.result import Result
from jaxqn.runtime.job import Request
from jaxqn.task.layout import Layout
from jaxqn.task.task import Task
from jaxqn.tracing import cache
from jaxqn.tracing.modes import usual_rules
from jaxqn.verdict.status import Cause, Status

# A problem with more variables than this has its columns checked in this many groups.
_MOST_GROUPS = 16
# Truncation error and noise both change with the length of the step, but the error of a wrong
# formula does not. So a mismatch counts only if the finite differences over these multiples of the
# step agree ten times better with each other than with the Jacobian.
_STEP_MULTIPLES, _AGREEMENT = (1.0, 1.7, 2.9), 0.1
# A smaller relative error than this is accepted, because the sensitivities of an ODE that is solved
# to SciPy's default tolerance can be 1% off.
_LARGEST_ERROR = 0.02
# A change in the residuals is evidence only if it is this many times their rounding error.
_LEAST_ULPS = 100


@jax.jit
@cache.one_at_a_time
@usual_rules()
def _wrong_columns(task: Task, variables: list[Array]) -> list[Array]:
    """Flag the variables whose group of Jacobian columns disagrees with finite differences."""
    x = task.layout.pack(variables)
    problem = task.problem(x)
    assert isinstance(problem, LeastSquares)
    steps = task.eps ** (1 / 3) * linalg.positive_or(jnp.abs(x), 1)
    if (box := problem.box).bounded:
        # Each step goes towards the farther bound, and its longest multiple stays in the box.
        above, below = box.upper - x, x - box.lower
        steps = jnp.minimum(steps, jnp.maximum(above, below) / max(_STEP_MULTIPLES))
        steps = jnp.where(above >= below, steps, -steps)
    count = min(len(x), _MOST_GROUPS)
    groups, residuals = jnp.arange(len(x)) % count, problem.function(x)

    def is_wrong(group: Array) -> Array:
        step = jnp.where(groups == group, steps, 0)
        first, *others = lax.map(
            lambda k: (problem.function(problem.move(x, k, step)) - residuals) / k,
            jnp.asarray(_STEP_MULTIPLES, x.dtype),
        )
        error, size = linalg.norm(first - problem.jacobian_product(x, step)), linalg.norm(first)
        scatter = jnp.maximum(*(linalg.norm(other - first) for other in others))
        is_visible = size > _LEAST_ULPS * task.eps * linalg.norm(residuals)
        return is_visible & (error > _LARGEST_ERROR * size) & (scatter < _AGREEMENT * error)

    flags = lax.map(is_wrong, jnp.arange(count))[groups]
    return [leaf != 0 for leaf in task.layout.unpack(flags.astype(x.dtype))]


def mark_if_wrong(result: Result, request: Request) -> Result:
    """Return the result, changed to a failure that names the columns if the Jacobian is wrong."""
    # The check packs x into one vector, which would gather sharded variables onto one device.
    if any(map(sharding.spans_devices, request.x0)):
        return result
    function, shapes = request.call.trace(request.x0, cache.should_reuse())
    box = Box(*(request.bounds or ()))
    task = Task.of(function, shapes, request.call.kind, Layout.of(request.x0), box)
    inputs: Any = (task, result.x)
    flags = _wrong_columns(*(lax.stop_gradient(inputs) if is_traced(inputs) else inputs))
    is_wrong, old = jnp.any(jnp.stack([leaf.any() for leaf in flags])), result._diagnosis
    assert old is not None
    new = old._replace(cause=jnp.int32(Cause.WRONG_JACOBIAN), suspects=flags)
    return dataclasses.replace(
        result,
        success=result.success & ~is_wrong,
        status=jnp.where(is_wrong, jnp.int32(Status.STALLED), result.status),
        _diagnosis=vector.select(is_wrong, new, old),
    )


def raise_if_wrong(result: Result) -> None:
    """Raise an error for a wrong Jacobian. A traced result cannot raise, and keeps its status."""
    cause = result._diagnosis and result._diagnosis.cause
    if not is_traced(cause) and cause == Cause.WRONG_JACOBIAN:
        raise ValueError(result.message)
