"""A branch for work that is seldom needed, which stays a branch under `vmap`.

Under `vmap`, `lax.cond` computes both sides for every member of the batch and then selects.
`rarely` computes its branch only for the members that need it. It takes them one at a time, or in
small groups if the batch runs in lockstep, which means that all its members take each step
together.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxqn.numerics import lockstep, loops, rows, vector
from jaxqn.numerics.arrays import is_host
from jaxqn.tracing.modes import usual_rules
from jaxqn.tracing.traced import Traced, trace

T = TypeVar("T")


def member_of(inputs: Any, batched: Any) -> tuple[list[Array], Callable[[list[Array]], Any]]:
    """Return the leaves that have a batch axis, and a function that rebuilds a member's inputs.

    That function takes one member's slices of those leaves, and adds the leaves that all members
    share.
    """
    leaves, structure = jax.tree.flatten(inputs)
    pairs = list(zip(leaves, jax.tree.leaves(batched), strict=True))

    def assemble(member: list[Array]) -> Any:
        own = iter(member)
        return jax.tree.unflatten(structure, [next(own) if flag else leaf for leaf, flag in pairs])

    return [leaf for leaf, flag in pairs if flag], assemble


def _is_on_one_device() -> bool:
    """Tell whether a batch is sure to be on one device.

    A tracer does not show whether its batch is sharded, so with several devices assume that it is.
    """
    return jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual


def forms_groups(size: Any) -> bool:
    """Tell whether a few members of a batch in lockstep are worth gathering into a smaller one."""
    return _is_on_one_device() and isinstance(size, int) and size >= 2 * lockstep.SMALLEST_GROUP


def _in_turn(
    flags: Array, compute: Callable[[list[Array]], T], members: list[Array], outputs: T
) -> T:
    """Overwrite the outputs of the flagged members, computing one member at a time."""
    order = jnp.argsort(~flags).astype(jnp.int32)

    def replace(carry: tuple[Array, T]) -> tuple[Array, T]:
        index = vector.at(order, carry[0])
        found = compute([vector.at(leaf, index) for leaf in members])
        return carry[0] + 1, rows.write(carry[1], index, found)

    count = jnp.sum(flags, dtype=jnp.int32)
    return loops.while_loop(lambda carry: carry[0] < count, replace, (jnp.int32(0), outputs))[1]


def _in_groups(
    flags: Array, compute: Callable[[list[Array]], T], members: list[Array], outputs: T
) -> T:
    """Overwrite the outputs of the flagged members, computing a group of them at a time.

    The last group is filled up with copies of its last member.
    """
    order, count = jnp.argsort(~flags), jnp.sum(flags, dtype=jnp.int32)
    places = jnp.arange(lockstep.group_size(len(flags)), dtype=jnp.int32)

    def replace(carry: tuple[Array, T]) -> tuple[Array, T]:
        chosen = order[jnp.minimum(carry[0] + places, count - 1)]
        found = jax.vmap(compute, axis_size=len(places))([leaf[chosen] for leaf in members])
        return carry[0] + len(places), jax.tree.map(
            lambda old, new: old.at[chosen].set(new), carry[1], found
        )

    return loops.while_loop(lambda carry: carry[0] < count, replace, (jnp.int32(0), outputs))[1]


def rarely(is_needed: Array, compute: Callable[[Any], T], inputs: Any, otherwise: T) -> T:
    """Return `compute(inputs)` if `is_needed` is true, and else return `otherwise`.

    None of the arguments may carry a derivative.
    """
    if is_host():
        return compute(inputs) if is_needed else otherwise
    in_lockstep = loops.avoids_branches()
    if in_lockstep and not _is_on_one_device():
        return loops.update_if(is_needed, lambda _: compute(inputs), otherwise)
    traced, _ = trace(compute, inputs)

    @custom_vmap
    @usual_rules()
    def branch(is_needed: Array, inputs: Any, otherwise: T) -> T:
        return loops.replace_if(is_needed, lambda: inputs[0](inputs[1]), otherwise)

    @branch.def_vmap
    @usual_rules()
    def in_a_batch(
        size: int, batched: Any, is_needed: Array, inputs: Any, otherwise: T
    ) -> tuple[T, Any]:
        def with_batch_axis(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jax.lax.broadcast(leaf, (size,))

        def for_those_flagged(given: tuple[Array, Any, T]) -> T:
            members, assemble = member_of(given[1], batched[1])
            compute_flagged = _in_groups if in_lockstep and isinstance(size, int) else _in_turn
            return compute_flagged(
                given[0], lambda own: Traced.__call__(*assemble(own)), members, given[2]
            )

        flags, outputs = (
            with_batch_axis(is_needed, batched[0]),
            jax.tree.map(with_batch_axis, otherwise, batched[2]),
        )
        if size != 0:
            # The recursion keeps this a branch under a further `vmap`.
            outputs = rarely(jnp.any(flags), for_those_flagged, (flags, inputs, outputs), outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return branch(lockstep.if_active(is_needed), (traced, inputs), otherwise)
