"""How time, memory and compile time grow with the size of a problem, in float64.

    python benchmarks/scaling.py [lbfgs fitting leaves bounds]
    JAX_NUM_CPU_DEVICES=2 python benchmarks/scaling.py cores

Memory is what XLA allocates for the compiled program, apart from its arguments.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from timing import race, seconds

import jaxqn

jax.config.update("jax_enable_x64", True)


def build(function, *args):
    """Return the compiled function, the time to get it, and its memory in floats."""
    elapsed, program = seconds(lambda: jax.jit(function).lower(*args).compile())
    memory = program.memory_analysis()
    return program, elapsed, (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 8


def best_time(program, *args):
    return min((seconds(program, *args) for _ in range(2)), key=lambda pair: pair[0])


def bowl(x, weights):
    return jnp.sum(weights * (x**2 + 0.1 * x**4))


def lbfgs():
    def solve(tol):
        return lambda x, w: jaxqn.minimize(bowl, x, (w,), method="lbfgs", tol=tol, maxiter=15).x

    for n in (10**6, 10**7):
        args = jnp.ones(n), jnp.logspace(-4, 0, n)
        own = build(jax.value_and_grad(bowl), *args)[2]
        program, _, memory = build(solve(0.0), *args)
        probing = build(solve(None), *args)[2]
        print(
            f"lbfgs n={n:.0e}: {best_time(program, *args)[0] / 15 / n * 1e9:.0f} ns a "
            "variable an iteration; "
            f"vectors beyond the objective's: {(memory - own) / n:.0f} with tol, "
            f"{(probing - own) / n:.0f} without"
        )


def fitting():
    def solve(t, y):
        fit = jaxqn.curve_fit(lambda t, a, k, c: a * jnp.exp(-k * t) + c, t, y, [1, 1, 0])
        return fit.stderr, fit.nit

    for m in (10**5, 10**6):
        t = jnp.linspace(0, 5, m)
        y = 2 * jnp.exp(-1.3 * t) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=m)
        program, _, memory = build(solve, t, y)
        elapsed, (_, nit) = best_time(program, t, y)
        print(
            f"fit m={m:.0e}: {elapsed:.3f} s for {nit} iterations; {memory / m:.0f} floats a point"
        )


def leaves():
    def fun(tree):
        return jnp.sum(jnp.cosh(jnp.concatenate(tree) - 1))

    def repack(tree):
        return jnp.split(2 * jnp.concatenate(tree), len(tree))

    for count in (1, 1, 500):  # the first warms JAX's caches
        tree = [np.zeros(5000 // count) for _ in range(count)]
        solver = build(lambda tree: jaxqn.minimize(lambda t: fun(t), tree, tol=1e-8).x, tree)[1]
        alone = build(lambda tree: (jax.value_and_grad(fun)(tree), repack(tree)), tree)[1]
        print(
            f"{count} leaves: the solve compiles in {solver:.1f} s; the gradient and a "
            f"repacking in {alone:.1f} s"
        )


def bounds():
    """Elastic-plastic torsion on a 316 by 316 grid, where a third of the bounds end up active."""
    side = 316
    edge = np.minimum(np.arange(1, side + 1), np.arange(side, 0, -1)) / (side + 1)
    limit = np.minimum.outer(edge, edge).ravel()

    def energy(x):
        u = jnp.pad(x.reshape(side, side), 1)
        return (
            sum(jnp.sum(jnp.diff(u, axis=k) ** 2) for k in (0, 1)) / 2
            - 5 * jnp.sum(x) / (side + 1) ** 2
        )

    x0, box, pair = (
        0 * limit,
        scipy.optimize.Bounds(-limit, limit),
        jax.jit(jax.value_and_grad(energy)),
    )
    options = {"gtol": 1e-8, "ftol": 0}
    for name, solve in {
        "jaxqn": lambda: jaxqn.minimize(energy, x0, bounds=box, tol=1e-8),
        "SciPy": lambda: scipy.optimize.minimize(
            lambda x: tuple(map(np.array, pair(x))), x0, jac=True, bounds=box, options=options
        ),
    }.items():
        elapsed, result = seconds(solve)
        print(
            f"bounds, {name}: f = {result.fun:.10f}, {result.nfev} evaluations, "
            f"{elapsed:.1f} s with compilation"
        )


def cores():
    """Split a batch of 9,600 decay fits among the CPU devices, and leave it to one."""
    t, rng, rows = np.linspace(0, 4, 64), np.random.default_rng(0), jax.P("cores")
    data = 2 * np.exp(-rng.uniform(0.5, 2, (9600, 1)) * t) + rng.normal(0.5, 0.05, (9600, 64))

    def fit(y):
        return jaxqn.curve_fit(lambda t, a, k, c: a * jnp.exp(-k * t) + c, t, y, [1, 1, 0]).popt

    def split_among(count):
        mesh = jax.sharding.Mesh(jax.devices()[:count], "cores")
        return jax.jit(jax.shard_map(jax.vmap(fit), mesh=mesh, in_specs=rows, out_specs=rows))

    times = race({count: split_among(count) for count in sorted({1, jax.device_count()})}, data)
    for count, (first, warm, _) in times.items():
        print(
            f"cores={count}: {warm:.3f} s, speed-up {times[1][1] / warm:.2f}; first {first:.1f} s"
        )


if __name__ == "__main__":
    for study in (lbfgs, fitting, leaves, bounds, cores):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
