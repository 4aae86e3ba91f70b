"""Time jaxqn beside optimistix and optax, in one run and on the same work, in float64.

    python benchmarks/speed.py [small batch dense medium large fits optax_step]

A run counts only if it reaches the workload's quality, so none wins by stopping early.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
from timing import optax_step_of, race

import jaxqn
from jaxqn.lab.problems import rosenbrock, stiff_bowl

jax.config.update("jax_enable_x64", True)


def minimisers(fun, method, tol, maxiter):
    rival = {"bfgs": optimistix.BFGS, "lbfgs": optimistix.LBFGS}[method](tol, tol)

    def by_optax(x):
        step = optax_step_of(optax.lbfgs(), fun)
        return jax.lax.fori_loop(0, maxiter, lambda _, c: step(c), (x, optax.lbfgs().init(x)))[0]

    return {
        "optimistix": lambda x: (
            optimistix.minimise(lambda x, _: fun(x), rival, x, max_steps=maxiter, throw=False).value
        ),
        **({"optax": by_optax} if method == "lbfgs" else {}),
        "jaxqn": lambda x: jaxqn.minimize(fun, x, method=method, tol=tol, maxiter=maxiter).x,
    }


def compiled(runs, batched=False):
    return {name: jax.jit(jax.vmap(run) if batched else run) for name, run in runs.items()}


def small():
    runs = compiled(minimisers(rosenbrock, "bfgs", 1e-6, 2000))
    return runs, jnp.zeros(10), lambda x: rosenbrock(x) <= 1e-10


def batch():
    def mostly_stationary(x):
        return np.mean(np.abs(jax.vmap(jax.grad(rosenbrock))(x)).max(axis=1) < 1e-4) >= 0.98

    starts = np.random.default_rng(0).uniform(-2, 2, (10_000, 4))
    return (
        compiled(minimisers(rosenbrock, "bfgs", 1e-6, 500), True),
        jnp.array(starts),
        mostly_stationary,
    )


def bowl(n, method, iterations, target):
    runs = compiled(minimisers(stiff_bowl, method, 0.0, iterations))
    return runs, jnp.ones(n), lambda x: stiff_bowl(x) <= target


def fits():
    t, rng = jnp.linspace(-3, 3, 64), np.random.default_rng(0)

    def misfit(p, y):
        height, centre, width, floor = p
        return height * jnp.exp(-(((t - centre) / width) ** 2) / 2) + floor - y

    truth = rng.uniform([1, -1, 0.4, 0], [3, 1, 1.2, 0.5], (10_000, 4))
    data = jax.vmap(misfit)(truth, -0.05 * rng.normal(size=(10_000, 64)))
    p0, rival = jnp.array([1.5, 0, 1, 0]), optimistix.LevenbergMarquardt(1e-8, 1e-8)
    runs = {
        "optimistix": lambda y: (
            optimistix.least_squares(misfit, rival, p0, y, max_steps=100, throw=False).value
        ),
        "jaxqn": lambda y: jaxqn.least_squares(misfit, p0, (y,)).x,
    }
    return (
        compiled(runs, True),
        data,
        lambda p: np.mean(jax.vmap(misfit)(p, data) ** 2) <= 0.0023477,
    )


def optax_step():
    """One jitted, donated step on a float32 network of a million parameters and 8 samples."""
    rng = np.random.default_rng(0)
    layers = [(rng.normal(size=(500, 500)) / 25, np.zeros(500)) for _ in range(4)]
    inputs, targets = rng.normal(size=(2, 8, 500)).astype("float32")

    def loss(layers):
        hidden = inputs
        for weights, bias in layers:
            hidden = jnp.tanh(hidden @ weights + bias)
        return jnp.mean((hidden - targets) ** 2)

    def training(optimizer):
        step = jax.jit(optax_step_of(optimizer, loss), donate_argnums=0)
        params = jax.tree.map(lambda a: jnp.array(a, "float32"), layers)
        carry = params, jax.tree.map(jnp.copy, optimizer.init(params))  # optax shares buffers

        def advance(_):
            nonlocal carry
            carry = jax.block_until_ready(step(carry))
            return optax.tree.get(carry[1], "value").item()

        return advance

    start = loss(layers)
    return (
        {"optax": training(optax.lbfgs()), "jaxqn": training(jaxqn.optax.lbfgs())},
        None,
        lambda f: f < start,
    )


WORKLOADS = {
    "small": small,
    "batch": batch,
    "dense": lambda: bowl(1_000, "bfgs", 50, 0.1),
    "medium": lambda: bowl(10_000, "lbfgs", 200, 1.2e-3),
    "large": lambda: bowl(1_000_000, "lbfgs", 30, 70),
    "fits": fits,
    "optax_step": optax_step,
}

if __name__ == "__main__":
    jax.jit(jax.grad(rosenbrock))(jnp.zeros(3))  # wake the compiler before anything is timed
    print(f"JAX {jax.__version__}")
    for workload in sys.argv[1:] or WORKLOADS:
        runs, argument, is_good = WORKLOADS[workload]()
        times = {
            name: (a, b) for name, (a, b, result) in race(runs, argument).items() if is_good(result)
        }
        first, warm = times.pop("jaxqn")
        peer_first, peer_warm = np.min(list(times.values()), axis=0)
        print(
            f"{workload:11}warm {1e3 * warm:9.3f} ms, {peer_warm / warm:5.2f}x the fastest peer; "
            f"first call {first:5.2f} s, {peer_first / first:4.2f}x",
            flush=True,
        )
