"""Count the constrained CUTEst problems that the default solves.

    python benchmarks/cutest_constrained.py small|large|unseen [NAME ...] [--ipopt]

The sets are listed in cutest_constrained.json. Nothing was tuned on `unseen`. A point is a solution
if it is feasible to 1e-6, and meets the first-order conditions to 1e-6 (1e-4 if large) or has the
best known value. The multipliers for those conditions are the solver's, and autodiff checks them.
Each problem gets 30 seconds, compiling included.
"""

import argparse
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from cutest_set import load, reaches, tally
from jax.flatten_util import ravel_pytree
from timing import seconds, within

import jaxqn

SECONDS, MAXITER = 30, 3000


def by_jaxqn(objective, x0, box, constraints, maxiter):
    bounds = jaxqn.Bounds(*box) if any(np.isfinite(side).any() for side in box) else None
    return jaxqn.minimize(objective, x0, bounds=bounds, constraints=constraints, maxiter=maxiter)


def attempt(name, solve, best, tolerance):
    """Return whether it is solved, whether that is claimed, the iterations and the seconds."""
    source = load("constrained", name)
    args, x0 = source.args, np.asarray(source.y0, float)
    lower, upper = (np.asarray(side, float) for side in source.bounds or (-np.inf, np.inf))
    kinds = zip(("eq", "ineq"), jax.eval_shape(source.constraint, x0), strict=True)
    listed = [
        {"type": kind, "fun": lambda x, k=k: ravel_pytree(source.constraint(x)[k])[0]}
        for k, (kind, shapes) in enumerate(kinds)
        if shapes is not None
    ]

    def objective(x):
        return source.objective(x, args)

    took, result = seconds(solve, objective, x0, (lower, upper), listed, MAXITER)

    @jax.jit
    def judge(x, multipliers):
        values, pull_back = jax.vjp(lambda x: [c["fun"](x) for c in listed], x)
        grad = jax.grad(objective)(x)
        size, violations = jnp.maximum(jnp.abs(grad).max(), 1), []
        errors = [x - jnp.clip(x - (grad - pull_back(multipliers)[0]) / size, lower, upper)]
        for constraint, value, force in zip(listed, values, multipliers, strict=True):
            violations.append(value if constraint["type"] == "eq" else jnp.minimum(value, 0))
            if constraint["type"] == "ineq":
                errors.append(jnp.minimum(value, force / size))
        return [jnp.abs(jnp.concatenate(parts)).max() for parts in (violations, errors)]

    violation, error = judge(result.x, result.multipliers)
    is_best = best is not None and reaches(result.fun, best)
    solved = violation <= 1e-6 and (is_best or error <= tolerance)
    return bool(solved), bool(result.success), int(result.nit), took


def main(which, names, ipopt):
    best_values = json.loads(Path(__file__).with_suffix(".json").read_text())[which]
    solve, tolerance, rows = by_jaxqn, 1e-4 if which == "large" else 1e-6, {}
    if ipopt:
        from ipopt_peer import minimize as solve
    for name in names or best_values:
        row = within(SECONDS, attempt, name, solve, best_values[name], tolerance)
        rows[name] = row or (False, False, MAXITER, SECONDS)
    *_, iterations, times = zip(*rows.values(), strict=True)
    print(
        f"{tally(rows)}\nmedian {np.median(iterations):.0f} iterations; {sum(times):.0f} s in all"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("which", choices=["small", "large", "unseen"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--ipopt", action="store_true")
    main(**vars(parser.parse_args()))
