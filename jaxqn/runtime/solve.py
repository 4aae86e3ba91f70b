"""Choose whether a solve runs as a plain call or as one compiled program."""

from typing import Any

import jax

from jaxqn.numerics import devices, sharding
from jaxqn.results.result import Result
from jaxqn.runtime import capacity, plain, whole
from jaxqn.runtime.job import Request, prepare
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
