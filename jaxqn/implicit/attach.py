"""Attach derivatives to a finished solve, as one `jax.custom_jvp`.

The solution x gets its tangent from `tangent.py`. Whatever is computed smoothly from x, such as the
value of f, gets its tangent by the chain rule. Every other output, and every output of a failed
solve, gets the tangent NaN, so that a missing derivative cannot be mistaken for zero.
"""

from collections.abc import Callable, Container
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxqn.curvature.model import CurvatureModel
from jaxqn.implicit.tangent import AnyTask, FinishedSolve, linearised, solution_tangent
from jaxqn.numerics import vector
from jaxqn.numerics.sharding import averaged_to, varying_axes, zeros_of
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import restrict
from jaxqn.tracing.modes import usual_rules

Report = Callable[[Any, Any, Vector], Any]


def nan_where(missing: Any, tangents: Any, cause: Array) -> Any:
    """Make the tangents that `missing` flags NaN, as a derivative with respect to `cause`.

    `cause` is a scalar tangent, through which reverse mode carries the NaN back to the inputs. An
    entry that the caller does not use has a cotangent of 0, and then passes no NaN back. So the
    caller can mask out a failed member of a batch.
    """

    def add_nan(flags: Array, tangent: Array) -> Array:
        def forwards(_: Any, v: Array) -> Array:
            return jnp.where(flags, jnp.nan, jnp.zeros_like(v))

        def backwards(_: Any, v: Array) -> Array:
            return jnp.where(flags & (v != 0), jnp.nan, jnp.zeros_like(v))

        spread = jnp.zeros_like(tangent) + cause.astype(tangent.dtype)
        # Nothing is solved here. This call only pairs `forwards` with its transpose, `backwards`.
        extra = lax.custom_linear_solve(lambda v: v, spread, forwards, backwards)
        return jnp.where(flags, 0, tangent) + extra

    return jax.tree.map(add_nan, missing, tangents)


def perturbed_leaves(tree: Any, tangents: Any) -> tuple[Callable[[Any], Any], dict[int, Array]]:
    """Return a function that rebuilds a tree with some leaves replaced, and the nonzero tangents.

    Both refer to the leaves by their indices.
    """
    leaves, structure = jax.tree.flatten(tree)
    perturbed = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def rebuild(theta: dict[int, Array]) -> Any:
        return jax.tree.unflatten(structure, [theta.get(i, v) for i, v in enumerate(leaves)])

    return rebuild, perturbed


def any_tangent(perturbed: dict[int, Array], like: Array) -> Array:
    """Return one scalar that depends on all the tangents, as the `cause` for `nan_where`."""
    return jnp.asarray(sum(averaged_to(like, jnp.sum(jnp.real(v))) for v in perturbed.values()))


def differentiable(
    report: Report,
    model: CurvatureModel,
    task: AnyTask,
    solution: FinishedSolve,
    reported: Any,
    solved: Array,
    have_limits: Container[int] = (),
) -> tuple[Vector, Any]:
    """Return x and `reported` with their derivatives attached, which are NaN unless `solved`.

    `reported` is a pair. Its first part is the value of `report(task, formulation, x)`, and its
    second part holds the outputs that have no known derivative. These arrays get their tangents by
    the addition of zeros that carry the tangents. If the arrays passed through the `custom_jvp`
    themselves, they would all be compiled, whether or not the caller used them.

    `have_limits` holds the indices of those leaves of the report that keep a derivative when a
    variable diverges to infinity.
    """
    values, structure = jax.tree.flatten(reported)
    types = {i: jax.typeof(v) for i, v in enumerate(values) if jnp.issubdtype(v.dtype, jnp.inexact)}
    known = [index for index in types if index < len(jax.tree.leaves(reported[0]))]
    axes = varying_axes(solved)

    def zeros(indices: Any) -> dict[int, Array]:
        return {index: zeros_of(types[index], axes) for index in indices}

    @jax.custom_jvp
    def attach(task: AnyTask, solution: FinishedSolve, solved: Array) -> tuple[Vector, Any, Any]:
        """Return x, zeros that carry the report's tangents, and zeros whose tangents are NaN."""
        # Under `vmap` an output must have a batch axis wherever its tangent has one.
        outputs = (solution.x, zeros(known), zeros(types))
        return jax.tree.map(lambda output: jnp.where(solved, output, output), outputs)

    @usual_rules()
    def attach_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        (task, solution, solved), outputs = primals, attach(*primals)
        leaves, (task_at, perturbed) = jax.tree.leaves(task), perturbed_leaves(task, tangents[0])
        if not perturbed:
            return outputs, vector.zeros_like(outputs)

        # The only NaN that a failed solve passes on must be that of `nan_where`, so the derivatives
        # of its inputs are stopped. An input that several devices share in `shard_map` is left out,
        # because its derivative cannot be stopped on just one of them.
        unshared = [i for i in perturbed if axes <= varying_axes(leaves[i])]
        pair = (outputs[0], {index: leaves[index] for index in unshared})
        x, theta = vector.select(solved, pair, lax.stop_gradient(pair))
        theta = {index: theta.get(index, leaves[index]) for index in perturbed}
        dtheta = perturbed | {index: jnp.where(solved, perturbed[index], 0) for index in unshared}
        dx, missing = solution_tangent(
            model, task_at, solution._replace(x=x), theta, dtheta, solved
        )
        missing = vector.each(lambda flags: flags | ~solved, missing)
        dx = restrict(dx, vector.each(jnp.logical_not, missing))
        has_no_limit = vector.any_true(missing)
        if solution.ran_off is not None:
            has_no_limit = vector.any_true(vector.each(jnp.greater, missing, solution.ran_off))
            missing = vector.each(jnp.logical_or, missing, solution.ran_off)

        def smooth_outputs(pair: tuple[Vector, Any]) -> dict[int, Array]:
            computed = jax.tree.leaves(report(task_at(pair[1]), solution.formulation, pair[0]))
            return {index: computed[index] for index in known}

        changes = (dx, linearised(smooth_outputs, (x, theta))((dx, dtheta)), zeros(types))
        flags = (
            missing,
            {i: has_no_limit if i in have_limits else vector.any_true(missing) for i in known},
            dict.fromkeys(types, True),
        )
        return outputs, nan_where(flags, changes, any_tangent(perturbed, solved))

    attach.defjvp(attach_jvp, symbolic_zeros=True)
    x, smooth_zeros, nan_zeros = attach(task, solution, solved)
    for index, zero in nan_zeros.items():
        value = values[index]
        carrier = (
            jnp.where(jnp.isfinite(value), smooth_zeros[index], zero)
            if index in smooth_zeros
            else zero
        )
        values[index] = value + carrier
    return x, jax.tree.unflatten(structure, values)
