"""How a solve runs under `vmap`.

The members of a batch need different numbers of iterations. They can run *in turn*, one after
another, or *in lockstep*, where all take each step together until the slowest ends. On one CPU
device, running in turn is several times faster. Accelerators and sharded batches need lockstep.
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
    group_size_in_turn: Callable[[Any, int], int] = lambda inputs, size: 1,
    off_cpu: Callable[[Any], Any] | None = None,
    in_lockstep: Callable[[Any, int], int] = lambda inputs, size: size,
) -> Callable[[Any], Any]:
    """Return a solve as a function of its inputs alone, with a rule for running under `vmap`.

    Args:
        solve: It is called as `solve(inputs, members, progress)`, where `members` is the number
            that run in lockstep, and `progress` says whether to show a progress bar.
        calls_host: Whether the solve calls back to Python. If so, the members always run in turn,
            so that each call concerns one member.
        open_bar: It makes a progress bar, if one is wanted. A batch then runs in turn and shows one
            bar, which counts members.
        group_size_in_turn: It maps the inputs and the size of the batch to the largest group of
            members that may take their turn together.
        off_cpu: It replaces the solve on a platform other than the CPU, as in `fused`.
        in_lockstep: It maps the inputs and the size of the batch to the largest group that an
            accelerator should run at once.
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

            def solve_member(member: list[Array]) -> Any:
                return traced(False, assemble(member))

            if (
                isinstance(size, int)
                and size > 1
                and (largest := group_size_in_turn(inputs, size)) > 1
            ):
                return _in_groups(solve_member, members, largest)
            return _in_turn(
                solve_member, members, open_bar(size) if progress and open_bar else None
            )

        @usual_rules()
        def together(inputs: Any) -> Any:
            members, assemble = member_of(inputs, batched)
            largest = in_lockstep(inputs, size) if isinstance(size, int) else size

            def solve_member(member: list[Array]) -> Any:
                return solve(assemble(member), largest, False)

            with loops.mode("lockstep"):
                if isinstance(size, int) and largest < size:
                    return _in_groups(solve_member, members, largest)
                return _together(solve_member, members)

        if has_bar:
            outputs = sequential_vmap(lambda inputs: in_turn(inputs, 1, True))(inputs)
        elif prefers_lockstep() and not calls_host:
            outputs = together(inputs)
        else:
            # The loop over the members is itself treated as a solve, so that it can be merged into
            # one kernel with them.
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
    """Solve all the members in lockstep."""
    axes = [axis for member in members if (axis := jax.typeof(member).sharding.spec[0])]
    with sharding.explicit_mesh_of(members):
        # Along an explicit mesh axis, `vmap` needs all its inputs to be sharded alike.
        if axes:
            specs = [PartitionSpec(axes[0], *jax.typeof(m).sharding.spec[1:]) for m in members]
            members = jax.sharding.reshard(members, specs)
        return jax.vmap(solve)(members)


def _in_groups(solve: Callable[[Any], Any], members: list[Array], largest: int) -> Any:
    """Solve the members in equal groups of at most `largest`, one group after another.

    The last group is filled up with copies, since a smaller group would compile the solve again.
    """
    size = len(members[0])
    count = math.ceil(size / largest)
    length = math.ceil(size / count)

    def grouped(member: Array) -> Array:
        copies = jnp.broadcast_to(member[-1:], (count * length - size, *member.shape[1:]))
        return jnp.concatenate([member, copies]).reshape(count, length, *member.shape[1:])

    outputs = jax.lax.map(jax.vmap(solve), list(map(grouped, members)))
    return jax.tree.map(lambda output: jax.lax.collapse(output, 0, 2)[:size], outputs)


def _in_turn(solve: Callable[[Any], Any], members: list[Array], bar: Bar | None) -> Any:
    """Solve the members one after another, and count them on the progress bar if there is one."""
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
