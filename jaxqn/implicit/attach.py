"""Attach derivatives to a finished solve, as one `custom_jvp`."""

from collections.abc import Callable, Container
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxqn.curvature.model import CurvatureModel
from jaxqn.implicit.tangent import Posed, Solved, linearised, solution_tangent
from jaxqn.numerics import vector
from jaxqn.numerics.sharding import averaged_to, varying_axes, zeros_of
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import restrict
from jaxqn.tracing.modes import usual_rules

Report = Callable[[Any, Any, Vector], Any]


def nan_where(missing: Any, tangents: Any, cause: Array) -> Any:
    """Add NaN to the flagged tangents, as a derivative by the scalar tangent `cause`.

    In reverse mode an entry that the caller does not use has a cotangent of 0,
    and passes nothing on. So a failed member of a batch can be masked out.
    """

    def spoil(flags: Array, tangent: Array) -> Array:
        def forwards(_: Any, v: Array) -> Array:
            return jnp.where(flags, jnp.nan, jnp.zeros_like(v))

        def backwards(_: Any, v: Array) -> Array:
            return jnp.where(flags & (v != 0), jnp.nan, jnp.zeros_like(v))

        spread = jnp.zeros_like(tangent) + cause.astype(tangent.dtype)
        extra = lax.custom_linear_solve(lambda v: v, spread, forwards, backwards)
        return jnp.where(flags, 0, tangent) + extra

    return jax.tree.map(spoil, missing, tangents)


def differentiable(
    report: Report,
    model: CurvatureModel,
    task: Posed,
    found: Solved,
    reported: Any,
    solved: Array,
    have_limits: Container[int] = (),
) -> tuple[Vector, Any]:
    """Return x and `reported` with their derivatives attached, which are NaN unless `solved`.

    `reported` is a pair: the value of `report(task, tuning, x)`, and what has no known derivative.
    Its arrays get their tangents by adding zeros that carry them. Passing through the
    `custom_jvp` themselves, they would all be compiled, used or not.

    `have_limits` numbers the leaves of the report that keep a derivative if a variable runs off.
    """
    values, structure = jax.tree.flatten(reported)
    types = {i: jax.typeof(v) for i, v in enumerate(values) if jnp.issubdtype(v.dtype, jnp.inexact)}
    known = [index for index in types if index < len(jax.tree.leaves(reported[0]))]
    axes = varying_axes(solved)

    def zeros(indices: Any) -> dict[int, Array]:
        return {index: zeros_of(types[index], axes) for index in indices}

    @jax.custom_jvp
    def attach(task: Posed, found: Solved, solved: Array) -> tuple[Vector, Any, Any]:
        """Return x, zeros with the report's tangents, and zeros with NaN for tangents."""
        # Under `vmap` an output must have a batch axis wherever its tangent has one.
        outputs = (found.x, zeros(known), zeros(types))
        return jax.tree.map(lambda output: jnp.where(solved, output, output), outputs)

    @usual_rules()
    def attach_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        (task, found, solved), outputs = primals, attach(*primals)
        leaves, structure = jax.tree.flatten(task)
        moving = {
            index: tangent
            for index, tangent in enumerate(jax.tree.leaves(tangents[0]))
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }
        if not moving:
            return outputs, vector.zeros_like(outputs)

        def task_at(theta: dict[int, Array]) -> Posed:
            return jax.tree.unflatten(structure, [theta.get(i, v) for i, v in enumerate(leaves)])

        # A failed solve must pass on no NaN of its own making, only that of `nan_where`.
        # A value that devices share in `shard_map` cannot be cut off on just one of them.
        own = [i for i in moving if axes <= varying_axes(leaves[i])]
        pair = (outputs[0], {index: leaves[index] for index in own})
        x, theta = vector.select(solved, pair, lax.stop_gradient(pair))
        theta = {index: theta.get(index, leaves[index]) for index in moving}
        dtheta = moving | {index: jnp.where(solved, moving[index], 0) for index in own}
        dx, missing = solution_tangent(model, task_at, found._replace(x=x), theta, dtheta, solved)
        missing = vector.each(lambda flags: flags | ~solved, missing)
        dx = restrict(dx, vector.each(jnp.logical_not, missing))
        has_no_limit = vector.any_true(missing)
        if found.ran_off is not None:
            has_no_limit = vector.any_true(vector.each(jnp.greater, missing, found.ran_off))
            missing = vector.each(jnp.logical_or, missing, found.ran_off)

        def smooth_outputs(pair: tuple[Vector, Any]) -> dict[int, Array]:
            computed = jax.tree.leaves(report(task_at(pair[1]), found.formulation, pair[0]))
            return {index: computed[index] for index in known}

        changes = (dx, linearised(smooth_outputs, (x, theta))((dx, dtheta)), zeros(types))
        flags = (
            missing,
            {i: has_no_limit if i in have_limits else vector.any_true(missing) for i in known},
            dict.fromkeys(types, True),
        )
        cause = sum(averaged_to(solved, jnp.sum(jnp.real(tangent))) for tangent in moving.values())
        return outputs, nan_where(flags, changes, jnp.asarray(cause))

    attach.defjvp(attach_jvp, symbolic_zeros=True)
    x, smooth, rough = attach(task, found, solved)
    for index, zero in rough.items():
        value = values[index]
        carrier = jnp.where(jnp.isfinite(value), smooth[index], zero) if index in smooth else zero
        values[index] = value + carrier
    return x, jax.tree.unflatten(structure, values)
