"""Solve the unconstrained CUTEst problems in float32, or with each variable in a random unit.

    python benchmarks/cutest_variants.py float32|units

The units are powers of two from about 1e-4 to 1e4. The judge works in float64 and in the problem's
own units, and allows float32 a margin of 1e-3 in f.
"""

import sys

import jax
import numpy as np
from cutest_set import load, problems, tally

import jaxqn


def in_float32(problem, rng):
    with jax.enable_x64(False):
        source = load("unconstrained", problem.name)
        result = jaxqn.minimize(lambda x: source.objective(x, source.args), np.float32(problem.x0))
    return problem.judge(np.asarray(result.x, float), share=1e-3)[0], bool(result.success)


def in_random_units(problem, rng):
    unit = 2.0 ** rng.integers(-13, 14, len(problem.x0))
    result = jaxqn.minimize(lambda x: problem.objective(unit * x), problem.x0 / unit)
    return problem.judge(unit * np.asarray(result.x))[0], bool(result.success)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    attempt, outcomes = {"float32": in_float32, "units": in_random_units}[sys.argv[1]], {}
    for seed, problem in enumerate(problems("unconstrained")):
        outcomes[problem.name] = attempt(problem, np.random.default_rng(seed))
        jax.clear_caches()
    print(tally(outcomes))
