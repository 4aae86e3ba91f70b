"""Two processes, each holding half the data, fit one model together.

    python examples/two_processes.py

This starts both on one machine, over loopback. On a cluster, run `fit` once on
each machine, with the first one's address as the coordinator.
"""

import json
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxqn


def load_half(rank):
    rng = np.random.default_rng(rank)
    features = rng.normal(size=(500, 3))
    return features, np.sign(features @ [1.0, -2.0, 0.5] + rng.logistic(size=500))


def loss(weights, features, labels):
    return jnp.mean(jnp.logaddexp(0, -labels * (features @ weights)))


def fit(coordinator, rank):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        coordinator, num_processes=2, process_id=rank, coordinator_bind_address=coordinator
    )
    by_row = NamedSharding(Mesh(jax.devices(), ("rows",)), PartitionSpec("rows"))
    data = tuple(jax.make_array_from_process_local_data(by_row, part) for part in load_half(rank))
    result = jaxqn.minimize(loss, np.zeros(3), data, method="lbfgs")
    if rank == 0:
        print(json.dumps({"success": bool(result.success), "x": np.asarray(result.x).tolist()}))


def launch():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [subprocess.Popen([sys.executable, __file__, coordinator, rank]) for rank in "01"]
    try:
        return max(abs(worker.wait(timeout=300)) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    sys.exit(fit(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else launch())
