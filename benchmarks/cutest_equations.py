"""Count the square CUTEst systems that `root` solves.

    python benchmarks/cutest_equations.py small|large [NAME ...]

A small system runs from x0, 10 x0 and 100 x0, and a large one from x0. A point is a root if each
residual is below 1e-8, or below 1e-11 of the change that moving x by its own size would make.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from cutest_set import load, tally
from jax.flatten_util import ravel_pytree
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


def system(name):
    """Return the equations in the unknowns that no pair of equal bounds pins, and their start."""
    source = load("equations", name)
    whole = np.array(source.y0, float)
    lower, upper = (np.asarray(side) + 0 * whole for side in source.bounds or (-np.inf, np.inf))
    whole[lower == upper], unknown = lower[lower == upper], np.flatnonzero(lower != upper)

    def equations(x):
        filled = x if len(x) == len(whole) else jnp.array(whole).at[unknown].set(x)
        return ravel_pytree(source.constraint(filled)[0])[0]

    return equations, whole[unknown]


def attempt(name, factor):
    equations, x0 = system(name)
    result = jaxqn.root(equations, factor * x0 if x0.any() or factor == 1 else x0 + factor)
    moves = result.x * np.random.default_rng(0).choice([-1, 1], (4, len(x0)))
    along = jax.jit(jax.vmap(lambda move: jax.jvp(equations, (result.x,), (move,))[1]))
    changes = np.nan_to_num(np.abs(along(moves)), posinf=0).max(axis=0)
    return bool(np.all(abs(result.fun) <= np.maximum(1e-8, 1e-11 * changes))), bool(result.success)


def main(which, *names):
    outcomes = {}
    for name in names or SETS[which].split():
        for factor in (1, 10, 100) if which == "small" else (1,):
            outcomes[f"{name}×{factor}"] = within(SECONDS, attempt, name, factor) or (False, False)
    print(tally(outcomes))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
