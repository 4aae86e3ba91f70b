"""Choose how a solve runs."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from jaxqn.numerics import arrays, sharding
from jaxqn.runtime import cache, host, plain, whole
from jaxqn.runtime.job import Request, prepare
from jaxqn.runtime.result import Result

T = TypeVar("T")


def is_plain(tree: Any) -> bool:
    """Tell whether every array holds values, and holds them on the default device alone."""
    home = {jax.local_devices()[0]}
    return jax.sharding.get_abstract_mesh().empty and not any(
        isinstance(leaf, jax.core.Tracer) or leaf.sharding.device_set != home
        for leaf in jax.tree.leaves(tree)
        if isinstance(leaf, jax.Array)
    )


def solve(request: Request) -> Result:
    # Under jit the caller's own cache does the reusing, and ours could outlive a tracer.
    staging = cache.is_staging()
    with sharding.explicit_mesh_of((request.x0, request.call.args)):
        job = prepare(request, reuse=not staging)
    if not staging and is_plain(job):
        return plain.solve(job, request.callback, request.progress, request.compiled)
    if request.compiled is False:
        raise ValueError(
            "compiled=False needs a plain call: the host cannot run a solve that is under jit, "
            "vmap or grad, or whose arrays are sharded. Leave compiled= out."
        )
    return whole.solve(job, request.callback, request.progress, reuse=not staging)


def compute(formula: Callable[..., T], inputs: tuple, *settings: Hashable) -> T:
    """Return `formula(*inputs, *settings)`, a one-off sum after a solve, without derivatives."""
    if is_plain(inputs) and not cache.is_staging() and jax.default_backend() == "cpu":
        with arrays.on_host():
            return jax.device_put(formula(*host.to_numpy(inputs), *settings))
    return _compute(formula, settings, jax.lax.stop_gradient(inputs))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compute(formula: Callable[..., T], settings: tuple, inputs: tuple) -> T:
    return formula(*inputs, *settings)
