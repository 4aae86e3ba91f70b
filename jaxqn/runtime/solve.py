"""Choose whether a solve, or an analysis of its answer, runs as a plain call or compiled."""

from collections.abc import Callable
from typing import Any

import jax

from jaxqn.numerics import arrays, devices, sharding
from jaxqn.results.result import Result
from jaxqn.runtime import capacity, plain, whole
from jaxqn.runtime.job import Request, prepare
from jaxqn.runtime.kernels import to_numpy
from jaxqn.tracing import cache
from jaxqn.tracing.modes import usual_rules


def is_plain(tree: Any) -> bool:
    """Tell whether every array has concrete values, and is on the default device alone."""
    home = {devices.default()}
    return jax.sharding.get_abstract_mesh().empty and not any(
        isinstance(leaf, jax.core.Tracer) or leaf.sharding.device_set != home
        for leaf in jax.tree.leaves(tree)
        if isinstance(leaf, jax.Array)
    )


@usual_rules()
def solve(request: Request) -> Result:
    """Prepare the job, and run it in the way that its arrays and their transformations allow."""
    staging, reuse = cache.is_staging(), cache.should_reuse()
    with sharding.explicit_mesh_of((request.x0, request.call.args)):
        job = prepare(request, reuse)
    # The arrays that the function closes over are known only now that it has been traced.
    if (device := devices.committed_elsewhere(job)) is not None:
        return devices.run_on(device, lambda: solve(request))
    if not staging and is_plain(job):
        return plain.solve(
            job, request.callback, request.progress, request.compiled, request.observer
        )
    if request.compiled is False:
        raise ValueError(
            "compiled=False needs a plain call: the host cannot run a solve that is under jit, "
            "vmap or grad, or whose arrays are sharded. Leave compiled= out."
        )
    capacity.check_history(job.task.layout, job.history_rows, (job.x0, job.task.function))
    return whole.solve(job, request.callback, request.progress, reuse)


@usual_rules()
def analyse(routine: Callable[..., Any], *inputs: Any) -> Any:
    """Return `routine(*inputs)`, which evaluates tasks at one point through `kernels.problem_at`.

    A plain call runs it on the host, and so compiles only the derivatives of the user's functions.
    """
    if cache.is_staging() or not is_plain(inputs):
        return jax.jit(usual_rules()(lambda *inputs: routine(*inputs)))(*inputs)
    with arrays.on_host():
        return jax.device_put(routine(*to_numpy(inputs)))
