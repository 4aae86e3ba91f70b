"""Time default solves beside optimistix and optax, on JAX's default device.

    python -m gpu.benchmark [--float64] [--small] [JOB ...]

Every solver is jitted. A row gives the first call, with compiling, and the median of later ones.
Its error is the median over a batch of each member's largest error, and `missed` counts the members
whose error is above 1e-3. The peers stop at a tolerance of 1e-5, or 1e-10 in float64, and jaxqn
goes on to working precision. A CPU gets a fiftieth of each size, as does --small.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx

import jaxqn
from benchmarks.timing import optax_step_of, race

LARGEST_ERROR = 1e-3
MOST_STEPS = 1000
PEER_LIMITS = {"max_steps": MOST_STEPS, "throw": False}


def peer_tolerance():
    return 1e-10 if jax.enable_x64.value else 1e-5


def peer(solver):
    return solver(rtol=peer_tolerance(), atol=peer_tolerance())


def by_optax(loss, x0):
    optimizer = optax.lbfgs()

    def goes_on(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < MOST_STEPS) & (jnp.max(jnp.abs(grad)) > peer_tolerance()))

    return jax.lax.while_loop(goes_on, optax_step_of(optimizer, loss), (x0, optimizer.init(x0)))[0]


def minimisers(loss, size, solver):
    return {
        "jaxqn": lambda data: jaxqn.minimize(loss, jnp.zeros(size), (data,)).x,
        "optimistix": lambda data: (
            optx.minimise(loss, peer(solver), jnp.zeros(size), data, **PEER_LIMITS).value
        ),
        "optax": lambda data: by_optax(lambda x: loss(x, data), jnp.zeros(size)),
    }


def batched(solvers):
    return {name: jax.vmap(solve) for name, solve in solvers.items()}


def coupled_loss(x, solution):
    """A convex function whose neighbouring variables interact."""
    return jnp.sum(jnp.sinh(x - solution) ** 2) + 10 * jnp.sum(jnp.diff(x - solution) ** 2)


def large(rng, share):
    """one minimisation of many variables"""
    solution = rng.uniform(-1, 1, int(10_000_000 * share))
    return minimisers(coupled_loss, len(solution), optx.LBFGS), solution, solution


def minima(rng, share):
    """a batch of small minimisations"""
    solutions = rng.uniform(-1, 1, (int(100_000 * share), 8))
    return batched(minimisers(coupled_loss, 8, optx.BFGS)), solutions, solutions


def fits(rng, share):
    """a batch of exponential decays, each fitted to 50 points"""
    times, p0 = np.linspace(0, 5, 50), np.array([1.0, 1.0, 0.0])
    parameters = rng.uniform(0.5, 2, (int(100_000 * share), 3))

    def decay(t, amplitude, rate, offset):
        return amplitude * jnp.exp(-rate * t) + offset

    def misfit(p, counts):
        return decay(times, *p) - counts

    solvers = {
        "jaxqn": lambda counts: jaxqn.curve_fit(decay, times, counts, p0).popt,
        "optimistix": lambda counts: (
            optx.least_squares(
                misfit, peer(optx.LevenbergMarquardt), p0, counts, **PEER_LIMITS
            ).value
        ),
    }
    return batched(solvers), decay(times, *parameters.T[:, :, None]), parameters


def roots(rng, share):
    """a batch of equilibria z = tanh(Wz) + u"""
    weights, start = rng.normal(size=(16, 16)) / 10, np.zeros(16)
    solutions = rng.normal(size=(int(50_000 * share), 16))

    def gap(z, inputs):
        # Written as a sum, so that the peer does not lose digits to TF32.
        return jnp.tanh(jnp.sum(weights * z, axis=1)) + inputs - z

    solvers = {
        "jaxqn": lambda inputs: jaxqn.root(gap, start, (inputs,)).x,
        "optimistix": lambda inputs: (
            optx.root_find(gap, peer(optx.Newton), start, inputs, **PEER_LIMITS).value
        ),
    }
    return batched(solvers), solutions - np.tanh(solutions @ weights.T), solutions


JOBS = {job.__name__: job for job in (large, minima, fits, roots)}


def compare(job, share):
    """Print a row for each solver, and return how many members jaxqn missed."""
    solvers, data, solution = job(np.random.default_rng(0), share)
    print(f"{job.__name__}: {job.__doc__}, of shape {solution.shape}")
    times = race({name: jax.jit(solve) for name, solve in solvers.items()}, jnp.asarray(data))
    missed = {}
    for name, (first, warm, found) in times.items():
        errors = np.max(np.abs(np.asarray(found) - solution), axis=-1)
        missed[name] = np.sum(~(errors <= LARGEST_ERROR))
        print(
            f"  {name:11} first {first:6.1f} s   warm {warm * 1e3:9.2f} ms, "
            f"{warm / times['jaxqn'][1]:5.2f} times jaxqn's   "
            f"error {np.median(errors):.0e}, missed {missed[name]}",
            flush=True,
        )
    return missed["jaxqn"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=f"of {', '.join(JOBS)}")
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--small", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.float64)
    device = jax.devices()[0]
    print(f"JAX {jax.__version__} on {device.device_kind}, in {jnp.zeros(()).dtype}")
    share = 1 / 50 if options.small or device.platform == "cpu" else 1
    if missed := sum(compare(JOBS[name], share) for name in options.jobs):
        raise SystemExit(f"jaxqn missed {missed} solutions.")


if __name__ == "__main__":
    main()
