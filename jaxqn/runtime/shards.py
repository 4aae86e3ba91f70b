"""Inside `shard_map`, decide which devices share one solve and which have a solve of their own.

JAX records for each value the mesh axes along which it may differ between devices, or *vary*. If
any part of the problem varies along an axis, then so do the iterates, and the start must be marked
so.
"""

from typing import Any

import jax
from jax import Array

from jaxqn.numerics import sharding
from jaxqn.task.call import Call
from jaxqn.task.task import Kind
from jaxqn.tracing.contents import has_untyped_sum
from jaxqn.tracing.traced import Traced, trace


def _refuse_untyped_sums(function: Traced, x0: list[Array]) -> None:
    """Raise if the gradient passes through a `psum` where JAX does not track which values vary.

    A sum of data alone does no harm, and nor does a sum in a function whose derivative the user
    gives. So the test is made on the linearised function.
    """
    if has_untyped_sum(function):
        linear = jax.linearize(lambda x: function(x)[0], x0)[1]
        if has_untyped_sum(trace(linear, x0)[0]):
            raise ValueError(
                "Under pmap, or with check_vma=False, JAX gives each device another gradient of a "
                "psum, so they would wait for each other for ever. Use shard_map with "
                "check_vma=True, or pass the whole gradient as jac=."
            )


def varying_start(x0: list[Array], call: Call, constraints: Call | None, rest: Any) -> list[Array]:
    """Return the start, marked as varying along each axis where some part of the problem varies."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return x0
    parts = [part.trace(x0, reuse=False)[0] for part in (call, constraints) if part]
    if call.kind is Kind.MINIMIZE:
        _refuse_untyped_sums(parts[0], x0)
    axes = sharding.varying_axes((x0, rest, [part(x0)[0] for part in parts]))
    x0 = sharding.vary(x0, axes)
    if axes - sharding.varying_axes(call.trace(x0, reuse=False)[0](x0)[0]):
        raise ValueError(
            "x0 or a setting differs between devices but the function's value does not. To split "
            "the variables of one solve, shard x0 and call the solver outside shard_map."
        )
    return x0
