"""Time each entry point just below and just above every size at which its method changes.

    python benchmarks/growth.py [CASE ...]

Each figure is the processor time of a first plain call in a new process, compiling included. A
ratio far from 1 is a cliff.
"""

import concurrent.futures
import multiprocessing
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn


def chain(x):
    """These residuals have a banded Jacobian."""
    return 3 * x + x**3 / 10 - jnp.roll(x, 1) - jnp.roll(x, -1) - np.linspace(1, 3, len(x))


def coupled(x):
    """These have a dense one."""
    return x**3 / 10 + x + jnp.mean(x**2) / 10 - np.linspace(1, 3, len(x))


def cost_of(residuals):
    return lambda x: jnp.sum(jnp.sqrt(1 + residuals(x) ** 2))


def minimize(residuals, **keywords):
    return lambda n: jaxqn.minimize(cost_of(residuals), np.ones(n), **keywords)


def least_squares(residuals):
    return lambda n: jaxqn.least_squares(lambda x: (residuals(x), x[0] - 1), np.ones(n))


def root(residuals):
    return lambda n: jaxqn.root(residuals, np.ones(n))


def fixed_point(residuals):
    return lambda n: jaxqn.fixed_point(lambda x: x - residuals(x) / 6, np.ones(n))


def curve_fit(points):
    t = np.linspace(0, 5, points)
    y = 3 * np.exp(-t) + np.random.default_rng(0).normal(size=points) / 10
    return jaxqn.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), t, y)


def inequalities(sides):
    angles = 2 * np.pi * np.arange(sides) / sides
    inside = {"type": "ineq", "fun": lambda x: 1 - np.cos(angles) * x[0] - np.sin(angles) * x[1]}
    return jaxqn.minimize(lambda x: jnp.sum((x - 2) ** 2), np.zeros(2), constraints=inside)


def mostly_fixed(n):
    return minimize(coupled, fixed=np.arange(n) >= 20)(n)


def across(*thresholds):
    return [(size, size + 1) for size in thresholds]


MEAN = {"type": "eq", "fun": lambda x: x.mean() - 1}
# Each case has a function of the size, and the pairs of sizes to compare.
CASES = {
    "minimize-sparse": (minimize(chain), across(256, 300, 1000, 5000)),
    "minimize-dense": (minimize(coupled), across(300, 5000)),
    "newton-sparse": (minimize(chain, method="newton"), across(500)),
    "newton-dense": (minimize(coupled, method="newton"), across(500)),
    "constrained-sparse": (minimize(chain, constraints=MEAN), across(500, 5000)),
    "constrained-dense": (minimize(coupled, constraints=MEAN), [*across(500, 5000), (950, 1050)]),
    "inequalities": (inequalities, across(100)),
    "fixed": (mostly_fixed, across(300)),
    "least-squares-sparse": (least_squares(chain), across(500, 4999)),
    "least-squares-dense": (least_squares(coupled), across(500, 4999)),
    "root-sparse": (root(chain), across(500, 2000, 5000)),
    "root-dense": (root(coupled), across(500, 2000, 5000)),
    "fixed-point": (fixed_point(coupled), across(50)),
    "curve-fit": (curve_fit, across(500)),
}


def timed(name, size):
    jax.config.update("jax_enable_x64", True)
    jnp.zeros(1).block_until_ready()
    began = time.process_time()
    result = CASES[name][0](size)
    assert result.success, result.message
    return time.process_time() - began, result.curvature


if __name__ == "__main__":
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for name in sys.argv[1:] or CASES:
            for sizes in CASES[name][1]:
                (below, first), (above, second) = pool.map(timed, [name] * 2, sizes)
                print(
                    f"{name} at {sizes}: {below:.1f} s ({first}), {above:.1f} s ({second}), "
                    f"ratio {max(below / above, above / below):.1f}",
                    flush=True,
                )
