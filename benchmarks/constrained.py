"""Time constrained solves beside SciPy's SLSQP and IPOPT, both with jitted exact derivatives.

    python benchmarks/constrained.py [batch] [first] [control]

In `control`, the times of jaxqn and IPOPT both include finding the sparsity, and compiling.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from timing import numpy_valued, race, seconds

import jaxqn

ASSETS, STEPS = 10, 5000


def markets(count):
    rng = np.random.default_rng(0)
    loadings = rng.normal(0, 0.1, (count, ASSETS, 3))
    own = rng.uniform(0.01, 0.04, (count, ASSETS, 1)) * np.eye(ASSETS)
    return loadings @ loadings.mT + own, rng.uniform(0.02, 0.12, (count, ASSETS))


def portfolio(edit=0):
    """Least variance for a return of 8%, fully invested, with no share above 30%."""
    return (
        lambda w, covariance, returns: w @ covariance @ w + edit,
        lambda w, covariance, returns: w.sum() - 1 + 0.0 * edit * w[0],
        lambda w, covariance, returns: (returns @ w - 0.08) * (1 + edit),
    )


def solver(minimize, functions, derivatives=(None,) * 3, **options):
    def solve(market):
        constraints = [
            {"type": kind, "fun": fun, "jac": jac, "args": market}
            for kind, fun, jac in zip(("eq", "ineq"), functions[1:], derivatives[1:], strict=True)
        ]
        start, box = np.full(ASSETS, 1 / ASSETS), optimize.Bounds(0, 0.3)
        found = minimize(
            functions[0], start, market, jac=derivatives[0], bounds=box, constraints=constraints,
            **options,
        )  # fmt: skip
        return found.x, found.success

    return solve


def slsqp(functions):
    derivatives = [numpy_valued(jax.grad(function)) for function in functions]
    return solver(optimize.minimize, list(map(numpy_valued, functions)), derivatives, tol=1e-14)


def batch():
    theirs = slsqp(portfolio())
    runs = {
        "jaxqn": jax.jit(jax.vmap(solver(jaxqn.minimize, portfolio()))),
        "SLSQP": lambda all_: list(
            map(np.array, zip(*map(theirs, zip(*all_, strict=True)), strict=True))
        ),
    }
    (first, warm, (x, ok)), (_, loop, (other, also)) = race(runs, markets(1000)).values()
    print(
        f"batch of 1,000: {warm * 1e3:.0f} ms warm ({first:.1f} s at first), {loop / warm:.1f} "
        f"times as fast as SLSQP; {ok.sum()} and {also.sum()} succeed, and there x differs by "
        f"{np.abs(x - other)[ok & also].max():.0e}"
    )


def first():
    market, times = tuple(array[0] for array in markets(1)), []
    for edit in (1, 2, 3):
        solvers = solver(jaxqn.minimize, portfolio(edit)), slsqp(portfolio(edit))
        times.append([seconds(solve, market)[0] for solve in solvers])
    ours, theirs = np.median(times, axis=0)
    print(f"first answer: {ours:.2f} s, {ours / theirs:.1f} times SLSQP's wait")


def effort(z):
    u, y = z.reshape(2, STEPS)
    return jnp.mean((y - 1.2 * jnp.sin(jnp.linspace(0, 6, STEPS))) ** 2 + 0.01 * u**2)


def dynamics(z):
    """Implicit Euler steps of y′ = 5(u − y³), from y = 0."""
    u, y = z.reshape(2, STEPS)
    return jnp.diff(y, prepend=0.0) - 5 * (u - y**3) / STEPS


def control():
    import ipopt_peer
    from cutest_constrained import MAXITER, by_jaxqn

    start, limit = np.zeros(2 * STEPS), np.repeat([1.0, np.inf], STEPS)
    problem = effort, start, (-limit, limit), [{"type": "eq", "fun": dynamics}], MAXITER
    for name, solve in {"jaxqn": by_jaxqn, "IPOPT": ipopt_peer.minimize}.items():
        took, z = seconds(lambda solve=solve: solve(*problem).x)
        violation = np.abs(dynamics(z)).max()
        print(f"control, {name}: {took:.1f} s, f = {effort(z):.10f}, violation {violation:.0e}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or ("batch", "first", "control"):
        {"batch": batch, "first": first, "control": control}[name]()
