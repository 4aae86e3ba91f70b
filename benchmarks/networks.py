"""Solve equations with networks of thousands of weights, to the least true error in a fixed time.

    python benchmarks/networks.py [SOLVER ...] [--float32] [--seed N] [--only TASK ...]

Each task is a sum of squares over points, with a known solution. The figure is the relative L2
error at fresh points, for the last iterate within the processor seconds, compiling included.

Solvers: `lbfgs` (optax's), `adam` (optax's, from 3e-3 and decaying), `minimize` and
`least_squares` (jaxqn's defaults, given plain functions), `pointwise` (the same, given a
`Pointwise`), `optax.lm` and `by-hand` (a few lines of Levenberg-Marquardt).
"""

import argparse
import functools
import resource
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from timing import within
from training import first_weights

import jaxqn

PI = np.pi


def outputs(layers, x):
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def slopes_and_laplacian(u, x):
    def along(axis):
        return jax.jvp(lambda x: jax.jvp(u, (x,), (axis,))[1], (x,), (axis,))

    first, second = jax.vmap(along)(jnp.eye(len(x), dtype=x.dtype))
    return first, second.sum(0)


def boundary_problem(gap, exact, widths, inside, edge, seed):
    """`gap(u, x)` should vanish in the unit cube, and u equal `exact` on its faces."""
    rng, d = np.random.default_rng(seed), widths[0]
    faces = rng.random((edge, d))
    faces[np.arange(edge), rng.integers(d, size=edge)] = rng.integers(2, size=edge)
    terms = [
        (
            lambda p, x: gap(functools.partial(outputs, p), x) / inside**0.5,
            jnp.asarray(rng.random((inside, d))),
        ),
        (lambda p, x: (outputs(p, x) - exact(x)) / edge**0.5, jnp.asarray(faces)),
    ]
    return terms, first_weights(widths, seed), exact


def poisson(seed):
    """Poisson's equation in five dimensions: 8,769 weights, 1,200 residuals."""

    def exact(x):
        return jnp.sum(jnp.cos(PI * x), keepdims=True)

    def gap(u, x):
        return slopes_and_laplacian(u, x)[1] / PI**2 + exact(x)

    return boundary_problem(gap, exact, [5, 64, 64, 64, 1], 800, 400, seed)


def kovasznay(seed):
    """Steady Navier-Stokes flow at a Reynolds number of 40: 7,953 weights, 1,500 residuals."""
    rate = 20 - (400 + 4 * PI**2) ** 0.5

    def exact(x):
        fade, turn = jnp.exp(rate * x[0]), 2 * PI * x[1]
        return jnp.stack(
            [1 - fade * jnp.cos(turn), rate / (2 * PI) * fade * jnp.sin(turn), (1 - fade**2) / 2]
        )

    def gap(u, x):
        slopes, laplacian = slopes_and_laplacian(u, x)
        momentum = u(x)[:2] @ slopes[:, :2] + slopes[:, 2] - laplacian[:2] / 40
        return jnp.append(momentum, slopes[0, 0] + slopes[1, 1])

    return boundary_problem(gap, exact, [2, 50, 50, 50, 50, 3], 400, 100, seed)


def surface(seed):
    """A function of three variables from samples: 1,217 weights, 20,000 residuals."""

    def exact(x):
        return jnp.sin(6 * x[:1] * x[1]) * jnp.exp(-4 * (x[2] - x[0]) ** 2)

    points = jnp.asarray(np.random.default_rng(seed).random((20_000, 3)))
    return (
        [(lambda p, x: (outputs(p, x) - exact(x)) / 20_000**0.5, points)],
        first_weights([3, 32, 32, 1], seed),
        exact,
    )


def residuals_of(terms):
    return lambda p: jnp.concatenate([jax.vmap(f, (None, 0))(p, xs).ravel() for f, xs in terms])


def by_hand(terms, params, note):
    """Each row of J is one point's gradient. The smaller of JJᵀ and JᵀJ is damped and factored."""
    x, unpack = ravel_pytree(params)
    residuals = jax.jit(lambda x: residuals_of(terms)(unpack(x)))

    @jax.jit
    def linearise(x):
        rows = [
            jax.vmap(jax.jacrev(lambda x, p, f=f: f(unpack(x), p)), (None, 0))(x, xs)
            for f, xs in terms
        ]
        jac = jnp.concatenate([r.reshape(-1, len(x)) for r in rows])
        return jac, jac @ jac.T if len(jac) < len(x) else jac.T @ jac

    @jax.jit
    def step(x, r, jac, gram, damping):
        factor = jax.scipy.linalg.cho_factor(gram + damping * jnp.eye(len(gram), dtype=x.dtype))
        solve = functools.partial(jax.scipy.linalg.cho_solve, factor)

        def inverse(v):
            return solve(v) @ jac if len(jac) < len(x) else solve(v @ jac)

        d = -inverse(r)
        bend = jax.jvp(lambda x: jax.jvp(residuals, (x,), (d,))[1], (x,), (d,))[1]
        return x + d - inverse(bend) / 2  # with the geodesic correction

    r, damping = residuals(x), 1e-2
    while not note(unpack(x)):
        jac, gram = linearise(x)
        for _ in range(30):
            trial = step(x, r, jac, gram, damping)
            if (new := residuals(trial)) @ new < r @ r:
                x, r, damping = trial, new, damping / 5
                break
            damping *= 2
        else:
            return


def with_optax(solver, terms, params, note):
    def loss(p):
        return jnp.sum(residuals_of(terms)(p) ** 2) / 2

    if solver == "optax.lm":
        opt = jaxqn.optax.lm()
    else:
        opt = (
            optax.lbfgs()
            if solver == "lbfgs"
            else optax.adam(optax.exponential_decay(3e-3, 1000, 0.5))
        )

    @jax.jit
    def step(params, state):
        if solver == "lbfgs":
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
            extras = {"value": value, "grad": grad, "value_fn": loss}
        else:
            grad, extras = (
                jax.grad(loss)(params),
                {} if solver == "adam" else {"residual_fn": jaxqn.Pointwise(*terms)},
            )
        updates, state = opt.update(grad, state, params, **extras)
        return optax.apply_updates(params, updates), state

    state = jax.tree.map(lambda v: jnp.array(np.asarray(v)), opt.init(params))  # no weak types
    while not note(jax.block_until_ready(params)):
        params, state = step(params, state)


def attempt(task, solver, options):
    jax.config.update("jax_enable_x64", not options.float32)
    terms, params, exact = task(options.seed)
    began, last = time.process_time(), {"params": params, "steps": -1}

    def note(params):
        if time.process_time() - began > options.seconds:
            return True
        last.update(params=params, steps=last["steps"] + 1)
        return False

    watched = {"maxiter": 10**6, "callback": note}
    if solver == "by-hand":
        by_hand(terms, params, note)
    elif solver == "minimize":
        jaxqn.minimize(lambda p: jnp.sum(residuals_of(terms)(p) ** 2) / 2, params, **watched)
    elif solver == "least_squares":
        jaxqn.least_squares(residuals_of(terms), params, **watched)
    elif solver == "pointwise":
        jaxqn.least_squares(jaxqn.Pointwise(*terms), params, **watched)
    else:
        with_optax(solver, terms, params, note)
    fresh = jnp.asarray(np.random.default_rng(99).random((2000, terms[0][1].shape[1])))
    truth = jax.vmap(exact)(fresh)
    error = jnp.linalg.norm(outputs(last["params"], fresh) - truth) / jnp.linalg.norm(truth)
    return float(error), last["steps"], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main(tasks=(poisson, kovasznay, surface)):
    tasks = {task.__name__: task for task in tasks}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("solvers", nargs="*", default=["lbfgs", "by-hand", "pointwise"])
    parser.add_argument("--only", nargs="+", choices=tasks)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    for name in options.only or tasks:
        for solver in options.solvers:
            row = within(3 * options.seconds, attempt, tasks[name], solver, options)
            error, steps, memory = row or (np.inf, 0, np.inf)
            print(
                f"{name} {solver}: error {error:.1e} after {steps} iterations, {memory:.1f} GB",
                flush=True,
            )


if __name__ == "__main__":
    main()
