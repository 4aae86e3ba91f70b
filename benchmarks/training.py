"""Train two small networks in float32 for 20 processor seconds each, compiling included.

python benchmarks/training.py [SEED ...]

It gives the default's loss beside that of `optax.lbfgs`, and its longest wait between iterations.
"""

import itertools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from timing import optax_step_of

import jaxqn

SECONDS = 20


def first_weights(widths, seed):
    rng = np.random.default_rng(seed)
    shapes = itertools.pairwise(widths)
    layers = [(rng.normal(size=(a, b)) / np.sqrt(a), rng.normal(size=b) / 3) for a, b in shapes]
    return jax.tree.map(jnp.asarray, layers)


def output(layers, point):
    *hidden, (weights, bias) = layers
    for inner, offset in hidden:
        point = jnp.tanh(point @ inner + offset)
    return jnp.sum(point @ weights + bias)


def poisson():
    """Fit the equation −Δu = 8π² sin 2πx sin 2πy, with u zero on the edge of the unit square."""
    points = np.random.default_rng(0).random((400, 2)).astype("float32")
    source = np.sin(2 * np.pi * points).prod(axis=1)

    def loss(layers):
        def u(point):
            return 16 * jnp.prod(point * (1 - point)) * output(layers, point)

        laplacians = jnp.trace(jax.vmap(jax.jacfwd(jax.jacfwd(u)))(points), axis1=1, axis2=2)
        return jnp.mean((laplacians / (8 * np.pi**2) + source) ** 2)

    return loss, [2, 32, 32, 1]


def surface():
    x, y = points = np.random.default_rng(0).uniform(-1, 1, (2000, 2)).astype("float32").T
    heights = np.sin(4 * x * y) * np.exp(-x * x)

    def loss(layers):
        return jnp.mean((jax.vmap(output, (None, 1))(layers, points) - heights) ** 2)

    return loss, [2, 24, 24, 1]


def by_optax(loss, layers):
    optimizer, end = optax.lbfgs(), time.process_time() + SECONDS
    step = jax.jit(optax_step_of(optimizer, loss))
    state = jax.tree.map(np.asarray, optimizer.init(layers))  # weak types would compile it twice
    while time.process_time() < end:
        layers, state = jax.block_until_ready(step((layers, state)))
    return float(loss(layers))


def by_default(loss, layers):
    end, times = time.process_time() + SECONDS, []

    def is_time_up(_):
        times.append(time.process_time())
        return times[-1] > end

    result = jaxqn.minimize(loss, layers, maxiter=10**6, callback=is_time_up)
    return float(result.fun), np.diff([*times, time.process_time()]).max()


if __name__ == "__main__":
    for task, seed in itertools.product((poisson, surface), map(int, sys.argv[1:] or "012")):
        loss, widths = task()
        ours, gap = by_default(loss, first_weights(widths, seed))
        theirs = by_optax(loss, first_weights(widths, seed))
        print(
            f"{task.__name__} {seed}: {ours:.1e} against {theirs:.1e}, {theirs / ours:,.0f} times "
            f"lower; longest gap {gap:.1f} s",
            flush=True,
        )
