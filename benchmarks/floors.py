"""Time the part of a workload of speed.py that is the function and the memory alone.

    python benchmarks/floors.py [small dense medium large]

A floor is a bare compiled loop: the function with its gradient, and the method's passes over its
memory. It has no search, no test and no safeguard, and solves nothing.
"""

import sys

import jax
import jax.numpy as jnp
from speed import WORKLOADS
from timing import race

import jaxqn
from jaxqn.lab.problems import rosenbrock, stiff_bowl

SHORT_STEP, PAIRS = 1e-9, 10  # the step keeps every number finite, and every pass needed


def bare_loop(fun, count, first_memory, step):
    def advance(k, carry):
        x, memory, total = carry
        value, grad = jax.value_and_grad(fun)(x)
        direction, memory = step(k, memory, x, grad)
        return x - SHORT_STEP * direction, memory, total + value

    return lambda x: jax.lax.fori_loop(0, count, advance, (x, first_memory(x), 0.0))[::2]


def with_a_matrix(fun, count):
    def step(k, matrix, x, grad):
        matrix += SHORT_STEP * jnp.outer(matrix @ x, grad)
        return matrix @ grad, matrix

    return bare_loop(fun, count, lambda x: jnp.eye(len(x)), step)


def with_pairs(fun, count):
    def step(k, rows, x, grad):
        rows = rows.at[k % PAIRS].set(x).at[PAIRS + k % PAIRS].set(grad)
        return SHORT_STEP * (rows @ grad) @ rows, rows

    return bare_loop(fun, count, lambda x: jnp.zeros((2 * PAIRS, len(x))), step)


def small():
    steps = jaxqn.minimize(rosenbrock, jnp.zeros(10), method="bfgs", tol=1e-6).nit
    return with_a_matrix(rosenbrock, int(steps))


FLOORS = {
    "small": small,
    "dense": lambda: with_a_matrix(stiff_bowl, 50),
    "medium": lambda: with_pairs(stiff_bowl, 200),
    "large": lambda: with_pairs(stiff_bowl, 30),
}

if __name__ == "__main__":
    for workload in sys.argv[1:] or FLOORS:
        runs, x0, _ = WORKLOADS[workload]()
        raced = race(runs | {"floor": jax.jit(FLOORS[workload]())}, x0)
        warm = {name: times[1] for name, times in raced.items()}
        ours, floor = warm.pop("jaxqn"), warm.pop("floor")
        print(
            f"{workload:7}the floor is {floor / ours:4.0%} of jaxqn's time, and "
            f"{min(warm.values()) / floor:.1f}x the fastest peer",
            flush=True,
        )
