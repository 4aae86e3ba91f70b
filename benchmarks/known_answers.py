"""Seeded generators of problems whose answers are known by construction.

Each kind is posed in variables z that are 0, or otherwise known, at the answer. The solver sees
x = unit * (z + centre + shift * drift), so dx/dshift is unit * drift wherever the answer is unique.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn

N, DECADES, TIMES = 4, 3, np.linspace(0, 4, 16)


def draw(rng):
    """Return what all kinds share. Some entries of the answer, or of the start, are zero."""
    left, right = (np.linalg.qr(rng.normal(size=(N, N)))[0] for _ in range(2))
    centre, start = rng.normal(size=N) * (rng.random(N) < 0.8), rng.normal(size=N)
    return {
        "unit": 10 ** rng.uniform(-DECADES, DECADES, N),
        "rows": 10 ** rng.uniform(-DECADES, DECADES, 2 * N),
        "size": 10 ** rng.uniform(-2 * DECADES, 2 * DECADES),
        "level": rng.choice([0.0, 1, -10]),
        "mixing": left * 10 ** rng.uniform(-0.7, 0.3, N) @ right,
        "times": TIMES,
        "centre": centre,
        "drift": rng.normal(size=N),
        "start": np.where(rng.random(N) < 0.2, -centre, start),
    }


def natural(x, d, shift=0.0):
    return x / d["unit"] - d["centre"] - shift * d["drift"]


def first_x(d):
    return d["unit"] * (d["start"] + d["centre"])


def minimising(f):
    def objective(x, d, shift):
        return d["size"] * (d["level"] + f(natural(x, d, shift), d))

    return lambda d, shift, **k: jaxqn.minimize(objective, first_x(d), (d, shift), **k)


def solving(equations):
    def function(x, d, shift):
        return d["rows"][:N] * equations(d["mixing"] @ natural(x, d, shift))

    return lambda d, shift, **k: jaxqn.root(function, first_x(d), (d, shift), **k)


def bowl(z, d):
    w = d["mixing"] @ z
    return jnp.sum(jnp.sqrt(1 + w**2) + w**4 / 10)


def on_a_ridge(rng, d):
    d["centre"][0] = d["start"][0] = d["drift"][0] = 0


def two_wells(z, d):
    return (z[0] ** 2 - 1) ** 2 + (1 + z[0] ** 2) * jnp.sum((d["mixing"][:, 1:] @ z[1:]) ** 2)


def with_equal_twins(rng, d):
    """The weight has no effect while the two rates are equal, and they start so."""
    d["unit"][2], d["centre"][:], d["level"] = d["unit"][1], 0, 0.0
    d["start"] = np.array([0, *[rng.uniform(-0.5, 0.5)] * 2, rng.uniform(0.5, 2)])
    d["y"] = np.array([0.6, 0.4]) @ np.exp(-np.outer(rng.uniform([0.2, 2], [0.5, 4]), TIMES))
    single = scipy.optimize.least_squares(
        lambda p: p[0] * np.exp(-p[1] * TIMES) - d["y"], [1, 1], xtol=1e-15, ftol=1e-15
    )
    d["single"] = single.fun


def twins_misfit(z, d, xp=jnp):
    weight, decays = 0.5 + z[0], xp.exp(-xp.exp(z[1:3, None]) * d["times"])
    return z[3] * (weight * decays[0] + (1 - weight) * decays[1]) - d["y"]


def beside_the_best_single_decay(z, d):
    """With a weight outside [0, 1], parting the rates raises f: these are true local minima."""
    return twins_misfit(z, d, np) - d["single"] if abs(z[0]) > 0.5 else np.inf


def with_shares(rng, d):
    d["shares"] = rng.multinomial(12, np.full(N, 1 / N)) / 16 + 1 / 16  # their sum is exactly 1


def entropy(z, d):
    return jnp.log(jnp.sum(jnp.exp(z))) - d["shares"] @ z


def product(z, d):
    return (z[0] * z[1] - 1) ** 2 + (z[2] - z[0] * z[1] + 1) ** 2 + z[3] ** 2


def decay(z, d, xp=jnp):
    a, k, c, slope = z + d["truth"]
    return a * xp.exp(-k * d["times"]) + c + slope * d["times"]


def with_data(rng, d):
    """The noise has no part along the model's tangents, so the truth is the best fit."""
    d["truth"] = rng.uniform([1, 1, -1, -0.2], [3, 2, 1, 0.2])
    d["start"] = d["truth"] * rng.uniform(-0.4, 0.8, N)
    curve, noise = np.exp(-d["truth"][1] * TIMES), rng.normal(size=len(TIMES))
    tangents = np.linalg.qr(np.stack([curve, TIMES * curve, TIMES**0, TIMES], axis=1))[0]
    noise -= tangents @ (noise @ tangents)
    d["y"] = decay(np.zeros(N), d, np) + rng.choice([0, 0.02]) * noise


def fit_residuals(x, d, shift):
    return d["size"] * (decay(natural(x, d, shift), d) - d["y"])


def programme(is_linear):
    def with_constraints(rng, d):
        """The first row is an equality. The gradient at 0 is a sum of the active rows."""
        is_active = np.r_[True, is_linear | (rng.random(N - 1) < 0.5), [False] * N]
        d["normals"] = np.concatenate([d["mixing"], rng.normal(size=(N, N))])
        d["slack"] = ~is_active * rng.uniform(0.2, 2, 2 * N)
        d["grad"] = is_active * rng.uniform(0.2, 2, 2 * N) @ d["normals"]
        d["root"] = (not is_linear) * (np.eye(N) + 0.2 * rng.normal(size=(N, N)))

    return with_constraints


def _rows(x, d, shift, chosen):
    return (d["rows"] * (d["normals"] @ natural(x, d, shift) + d["slack"]))[np.array(chosen)]


def solve_programme(d, shift, **keywords):
    constraints = [
        {"type": "eq", "fun": _rows, "args": (d, shift, (0,))},
        {"type": "ineq", "fun": _rows, "args": (d, shift, tuple(range(1, 2 * N)))},
    ]
    quadratic = minimising(lambda z, d: d["grad"] @ z + jnp.sum((d["root"] @ z) ** 2) / 2)
    return quadratic(d, shift, constraints=constraints, **keywords)


def above_an_inflection(rng, d):
    """Newton's steps close in on the inflection at w₀ = 4/3, and the minimum lies beyond it."""
    w = np.r_[rng.uniform(1.5, 3), rng.normal(size=N - 1)]
    d["start"] = np.linalg.solve(d["mixing"], w)


def with_an_inflection(z, d):
    """Along w₀ the slope is w₀(w₀ − 4/3)²."""
    w = d["mixing"] @ z
    return w[0] ** 4 / 4 - 8 * w[0] ** 3 / 9 + 8 * w[0] ** 2 / 9 + jnp.sum(w[1:] ** 2)


def far_from_the_well(rng, d):
    d["start"] *= 10 ** rng.uniform(0.5, 2)


def well(z, d):
    return -jnp.exp(-jnp.sum((d["mixing"] @ z) ** 2))


def endless_valley(z, d):
    w = d["mixing"] @ z
    return jnp.logaddexp(0, -w[0]) + jnp.sum(w[1:] ** 2)


def from_equal_factors(rng, d):
    d["unit"][:], d["centre"][:], d["start"][:] = d["unit"][0], 0, rng.choice([0, 0.5, 1])


def factor_misfit(z, d):
    """Two complex factors should multiply to −1 − i. If they stay equal, they end at a saddle."""
    return [z[0] * z[2] - z[1] * z[3] + 1, z[0] * z[3] + z[1] * z[2] + 1]


def of_very_different_sizes(rng, d):
    d["unit"] = 10 ** rng.uniform(-3 * DECADES, 3 * DECADES, N)
    d["rows"] = np.ones(2 * N)


class Kind(NamedTuple):
    solve: Callable
    complete: Callable = lambda rng, d: None  # adds to what `draw` gives
    miss: Callable = lambda z, d: z  # zeros at the answer
    is_unique: bool = True
    other_miss: Callable = lambda z, d: np.inf  # zeros at a local minimum that is not the answer
    may_fail: bool = False  # an honest failure is a right answer


KINDS = {
    "minimum": Kind(minimising(bowl)),
    "saddle": Kind(minimising(two_wells), on_a_ridge, lambda z, d: [abs(z[0]) - 1, *z[1:]]),
    "twins": Kind(
        minimising(lambda z, d: jnp.sum(twins_misfit(z, d) ** 2)),
        with_equal_twins,
        lambda z, d: twins_misfit(z, d, np),
        is_unique=False,
        other_miss=beside_the_best_single_decay,
    ),
    "shift symmetry": Kind(
        minimising(entropy),
        with_shares,
        lambda z, d: np.exp(z - np.logaddexp.reduce(z)) - d["shares"],
        is_unique=False,
    ),
    "scale symmetry": Kind(
        minimising(product), miss=lambda z, d: [z[0] * z[1] - 1, *z[2:]], is_unique=False
    ),
    "root": Kind(solving(lambda w: w + 0.6 * jnp.sin(w) + 0.1 * w**3)),
    "singular root": Kind(
        solving(lambda w: jnp.stack([w[0] ** 2, w[1] + w[0] ** 2, w[2], w[3] ** 3])),
        miss=lambda z, d: (d["mixing"] @ z) ** [2, 1, 1, 3],
        is_unique=False,
    ),
    "fit": Kind(
        lambda d, shift, **k: jaxqn.least_squares(fit_residuals, first_x(d), (d, shift), **k),
        with_data,
    ),
    "linear programme": Kind(solve_programme, programme(True)),
    "quadratic programme": Kind(solve_programme, programme(False)),
    "inflection": Kind(minimising(with_an_inflection), above_an_inflection),
    "plateau": Kind(minimising(well), far_from_the_well, may_fail=True),
    "endless valley": Kind(minimising(endless_valley), miss=lambda z, d: np.inf, may_fail=True),
    "equal factors": Kind(
        minimising(lambda z, d: sum(misfit**2 for misfit in factor_misfit(z, d))),
        from_equal_factors,
        factor_misfit,
        is_unique=False,
    ),
    "mixed sizes": Kind(
        solving(lambda w: w + 0.6 * jnp.sin(w) + 0.1 * w**3), of_very_different_sizes
    ),
}


def problem(name, seed):
    rng = np.random.default_rng([seed, list(KINDS).index(name)])
    KINDS[name].complete(rng, d := draw(rng))
    return {key: np.array(value, float) for key, value in d.items()}
