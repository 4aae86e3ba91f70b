"""Time constrained solves beside SciPy's SLSQP and IPOPT, both with jitted exact derivatives.

    python benchmarks/constrained.py [batch] [first] [control]

IPOPT comes from the ipyopt package, and is given the sparsity by hand.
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


def with_ipopt(start, limit):
    import ipyopt
    from ipopt_peer import writing

    k, ones = np.arange(STEPS), np.ones(STEPS)
    rows, columns = np.r_[k, k, k[1:]], np.r_[k, STEPS + k, STEPS + k[:-1]]

    def jacobian(z):
        return jnp.concatenate([-5 / STEPS * ones, 1 + 15 * z[STEPS:] ** 2 / STEPS, -ones[1:]])

    def diagonal(z, multipliers, factor):
        gradient = jax.grad(lambda z: factor * effort(z) + multipliers @ dynamics(z))
        return jax.jvp(gradient, (z,), (jnp.ones_like(z),))[1]

    value, everything = jax.jit(effort), list(range(2 * STEPS))
    problem = ipyopt.Problem(
        2 * STEPS, -limit, limit, STEPS, 0 * ones, 0 * ones,
        (rows.tolist(), columns.tolist()), (everything, everything), lambda z: float(value(z)),
        *map(writing, (jax.grad(effort), dynamics, jacobian, diagonal)),
        ipopt_options={"print_level": 0, "sb": "yes"},
    )  # fmt: skip
    return problem.solve(start.copy())[0]


def control():
    start, limit = np.zeros(2 * STEPS), np.repeat([1.0, np.inf], STEPS)

    def ours(start, limit):
        constraint = {"type": "eq", "fun": dynamics}
        result = jaxqn.minimize(effort, start, bounds=(-limit, limit), constraints=constraint)
        print(result.message)
        return result.x

    for name, solve in {"jaxqn": ours, "IPOPT": with_ipopt}.items():
        took, z = seconds(solve, start, limit)
        violation = np.abs(dynamics(z)).max()
        print(f"control, {name}: {took:.1f} s, f = {effort(z):.10f}, violation {violation:.0e}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or ("batch", "first", "control"):
        {"batch": batch, "first": first, "control": control}[name]()
