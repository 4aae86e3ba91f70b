"""How a solve runs under `vmap`.

Members of a batch need different numbers of iterations. On one CPU device it is
several times faster to solve them in turn than to step them all until the
slowest ends. Accelerators and sharded batches need the members in lockstep.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.sharding import PartitionSpec

from jaxqn.loop.bar import Bar
from jaxqn.numerics import loops, sharding
from jaxqn.tracing.lowering.fusion import fused
from jaxqn.tracing.modes import usual_rules
from jaxqn.tracing.ordering import in_one_order
from jaxqn.tracing.rarely import member_of
from jaxqn.tracing.traced import Traced, trace


def prefers_lockstep() -> bool:
    # A tracer does not show whether its batch is sharded, so with several devices assume it is.
    return not sharding.is_one_cpu()


def batchable(
    solve: Callable[..., Any],
    calls_host: bool,
    open_bar: Callable[[int], Bar] | None,
    at_once: Callable[[Any, int], int] = lambda inputs, size: 1,
    off_cpu: Callable[[Any], Any] | None = None,
    in_lockstep: Callable[[Any, int], int] = lambda inputs, size: size,
) -> Callable[[Any], Any]:
    """Give `solve(inputs, members, progress)` its batching rule. `members` run in lockstep.

    A solve that calls the host always runs in turn, so that each call concerns
    one member. A batch shows one progress bar, which counts members. Otherwise
    the members may take their turns in groups of up to `at_once(inputs, size)`.
    `off_cpu` is for `fused`, and `in_lockstep(inputs, size)` gives an accelerator's largest group.
    """

    traces: dict[bool, Traced] = {}

    def traced(progress: bool, inputs: Any) -> Any:
        if progress not in traces:
            traces[progress], _ = trace(lambda inputs: solve(inputs, 1, progress), inputs)
        return traces[progress](inputs)

    has_bar = open_bar is not None
    alone = fused(functools.partial(traced, has_bar), off_cpu)
    solver = custom_vmap(usual_rules()(in_one_order(alone)))

    @solver.def_vmap
    @usual_rules()
    def _(size: int, batched: Any, inputs: Any) -> tuple[Any, Any]:
        def in_turn(inputs: Any, _: Any, progress: bool) -> Any:
            members, assemble = member_of(inputs, batched)

            def one(member: list[Array]) -> Any:
                return traced(False, assemble(member))

            if isinstance(size, int) and size > 1 and (largest := at_once(inputs, size)) > 1:
                return _in_groups(one, members, largest)
            return _in_turn(one, members, open_bar(size) if progress and open_bar else None)

        @usual_rules()
        def together(inputs: Any) -> Any:
            members, assemble = member_of(inputs, batched)
            largest = in_lockstep(inputs, size) if isinstance(size, int) else size

            def one(member: list[Array]) -> Any:
                return solve(assemble(member), largest, False)

            with loops.mode("lockstep"):
                if isinstance(size, int) and largest < size:
                    return _in_groups(one, members, largest)
                return _together(one, members)

        if has_bar:
            outputs = sequential_vmap(lambda inputs: in_turn(inputs, 1, True))(inputs)
        elif prefers_lockstep() and not calls_host:
            outputs = together(inputs)
        else:  # the loop over the members is a solve like any other, and may share their kernel
            outputs = batchable(
                in_turn, calls_host, None, off_cpu=None if calls_host else together
            )(inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return solver


def in_chunks(function: Callable[[Any], Any], largest: int) -> Callable[[Any], Any]:
    """Give a function that takes much memory a batching rule which runs few members at once."""
    chunked = custom_vmap(function)

    @chunked.def_vmap
    @usual_rules()
    def _(size: int, batched: Any, inputs: Any) -> tuple[Any, Any]:
        members, assemble = member_of(inputs, batched)
        if prefers_lockstep() and isinstance(size, int) and size > 1:
            outputs = _in_groups(lambda member: function(assemble(member)), members, largest)
        else:
            outputs = jax.lax.map(lambda member: function(assemble(member)), members)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return chunked


def _together(solve: Callable[[Any], Any], members: list[Array]) -> Any:
    axes = [axis for member in members if (axis := jax.typeof(member).sharding.spec[0])]
    with sharding.explicit_mesh_of(members):
        if axes:  # along an explicit mesh axis, vmap needs all its inputs sharded alike
            specs = [PartitionSpec(axes[0], *jax.typeof(m).sharding.spec[1:]) for m in members]
            members = jax.sharding.reshard(members, specs)
        return jax.vmap(solve)(members)


def _in_groups(solve: Callable[[Any], Any], members: list[Array], largest: int) -> Any:
    """Fill the last group with copies, since a smaller one would compile the solve again."""
    size = len(members[0])
    count = math.ceil(size / largest)
    length = math.ceil(size / count)

    def grouped(member: Array) -> Array:
        copies = jnp.broadcast_to(member[-1:], (count * length - size, *member.shape[1:]))
        return jnp.concatenate([member, copies]).reshape(count, length, *member.shape[1:])

    outputs = jax.lax.map(jax.vmap(solve), list(map(grouped, members)))
    return jax.tree.map(lambda output: jax.lax.collapse(output, 0, 2)[:size], outputs)


def _in_turn(solve: Callable[[Any], Any], members: list[Array], bar: Bar | None) -> Any:
    if bar is None or len(members[0]) == 0:
        return jax.lax.map(solve, members)

    def solve_and_report(carry: tuple[Array, Array], member: Any) -> tuple[Any, Any]:
        count, due = carry
        outcome = solve(member)
        return (count + 1, bar.report(due, count + 1, outcome.point.value, outcome.error)), outcome

    zero = jnp.int32(0)
    (count, due), outcomes = jax.lax.scan(solve_and_report, (zero, bar.open(zero)), members)
    bar.close(due, count, outcomes.point.value[-1], outcomes.error[-1])
    return outcomes
