"""Ways to run and time a solver that the benchmarks share."""

import multiprocessing
import time

import jax
import numpy as np
import optax


def seconds(function, *args):
    began = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return time.perf_counter() - began, result


def within(limit, function, *args):
    """Return the result from a forked process, or None if it fails or takes over `limit` seconds.

    JAX does not survive a fork, so the caller must not have computed anything with it.
    """
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(function, args).get(limit)
        except Exception as error:
            print(*args, "ended in", repr(error)[:200], flush=True)
            return None


def numpy_valued(function):
    compiled = jax.jit(function)
    return lambda *arguments: jax.tree.map(np.asarray, compiled(*arguments))


def optax_step_of(optimizer, loss):
    def step(carry):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        change, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, change), state

    return step


def race(runs, argument, rounds=3):
    """Return each run's first time, median warm time and result. The runs take turns."""
    first = {name: seconds(run, argument) for name, run in runs.items()}
    warm = {name: [] for name in runs}
    while min(map(len, warm.values())) < rounds or sum(map(sum, warm.values())) < 2:
        for name, run in runs.items():
            warm[name].append(seconds(run, argument)[0])
    return {name: (first[name][0], np.median(warm[name]), first[name][1]) for name in runs}
