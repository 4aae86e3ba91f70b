"""Count the square CUTEst systems that `root` solves.

    python benchmarks/cutest_equations.py small|large [NAME ...]

A small system runs from x0, 10 x0 and 100 x0, and a large one from x0. The judge shakes the answer
in its eleventh digit. It is a root if each residual is below 1e-8, or no larger than its change.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from cutest_set import load, tally
from jax.flatten_util import ravel_pytree
from roots import FACTORS, farther
from timing import within

import jaxqn

SECONDS = 40
SETS = {
    "small": """
        AIRCRFTA BOOTH CLUSTER COOLHANS DENSCHNCNE DENSCHNDNE DENSCHNENE FREURONE GOTTFR HATFLDCNE
        HATFLDF HATFLDG HEART6 HELIXNE HIMMELBA HYPCIR INTEQNE MANCINONE OSCIPANE PFIT2 PFIT3
        POWELLBS POWELLSQ QINGNE RECIPE TRIGON1NE
    """,
    "large": "ARTIF CYCLIC3 DRCAVTY1 EIGENB INTEGREQ MSQRTA NONDIANE OSCIGRNE TENFOLDTR YATP1CNE",
}


def is_root(equations, x):
    here = equations(x)
    shaken = x * np.random.default_rng(0).normal(1, 1e-11, (8, x.size))
    spread = np.ptp([equations(nearby) for nearby in shaken], axis=0) / 2
    return bool(np.all((abs(here) < 1e-8) | ((abs(here) <= spread) & np.isfinite(spread))))


def attempt(name, factor):
    """CUTEst gives boundary values as variables with equal bounds. Other bounds are dropped."""
    source = load("equations", name)
    lower, upper, y0 = np.broadcast_arrays(*source.bounds or (-np.inf, np.inf), source.y0)
    is_given = lower == upper
    place_in_x = np.cumsum(~is_given) - 1

    def equations(x):
        y = jnp.where(is_given, lower, x[place_in_x]) if is_given.any() else x
        equalities, _ = source.constraint(y)
        return ravel_pytree(equalities)[0]

    result = jaxqn.root(equations, farther(y0[~is_given].astype(float), factor))
    return is_root(jax.jit(equations), np.asarray(result.x)), bool(result.success)


def main(which, *names):
    outcomes = {}
    for name in names or SETS[which].split():
        for factor in FACTORS if which == "small" else (1,):
            outcomes[f"{name}×{factor}"] = within(SECONDS, attempt, name, factor) or (False, False)
    print(tally(outcomes))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
