"""Compare `root` with SciPy's hybr on the square systems of Moré, Garbow and Hillstrom.

    python benchmarks/roots.py [METHOD ...]

Each system runs from x0, 10 x0 and 100 x0. It counts as solved when max |F| < 1e-6,
whatever the solver claims. SciPy gets the exact Jacobian too.
"""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from cutest_set import tally

import jaxqn

FACTORS = (1, 10, 100)


def farther(x0, factor):
    """Return the start scaled as in MINPACK's tests, where a start of zeros scales as ones."""
    return factor * (np.ones_like(x0) if factor > 1 and not x0.any() else x0)


def grid(n):
    return np.arange(1, n + 1) / (n + 1)


def neighbours(x):
    padded = jnp.pad(x, 1)
    return padded[:-2], padded[2:]


def rosenbrock(x):
    return [1 - x[0], 10 * (x[1] - x[0] ** 2)]


def freudenstein_roth(x):
    a, b = x
    return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]


def powell_singular(x):
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def powell_badly_scaled(x):
    return [1e4 * x[0] * x[1] - 1, jnp.sum(jnp.exp(-x)) - 1.0001]


def wood(x):
    a, b, c, d = x
    return [
        -200 * a * (b - a**2) - (1 - a),
        200 * (b - a**2) + 20.2 * (b - 1) + 19.8 * (d - 1),
        -180 * c * (d - c**2) - (1 - c),
        180 * (d - c**2) + 20.2 * (d - 1) + 19.8 * (b - 1),
    ]


def helical_valley(x):
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return [10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]]


def watson(x):
    powers = np.vander(np.arange(1, 30) / 29, len(x), increasing=True)

    def cost(x):
        misfit = powers[:, :-1] @ (np.arange(1, len(x)) * x[1:]) - (powers @ x) ** 2 - 1
        return (misfit @ misfit + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2) / 2

    return jax.grad(cost)(x)


def chebyquad(x):
    before, current, misfits = jnp.ones_like(x), 2 * x - 1, []
    for degree in range(1, len(x) + 1):
        misfits.append(jnp.mean(current) + (0 if degree % 2 else 1 / (degree**2 - 1)))
        before, current = current, 2 * (2 * x - 1) * current - before
    return misfits


def brown_almost_linear(x):
    return jnp.append((x + jnp.sum(x) - len(x) - 1)[:-1], jnp.prod(x) - 1)


def boundary_value(x):
    t = grid(len(x))
    return 2 * x - sum(neighbours(x)) + t[0] ** 2 * (x + t + 1) ** 3 / 2


def integral_equation(x):
    t = grid(len(x))
    green = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] * green @ (x + t + 1) ** 3 / 2


def trigonometric(x):
    return jnp.sum(1 - jnp.cos(x)) + np.arange(1, len(x) + 1) * (1 - jnp.cos(x)) - jnp.sin(x)


def variably_dimensioned(x):
    weights = np.arange(1, len(x) + 1)
    s = weights @ (x - 1)
    return x - 1 + weights * s * (1 + 2 * s**2)


def broyden_tridiagonal(x):
    left, right = neighbours(x)
    return (3 - 2 * x) * x - left - 2 * right + 1


def broyden_banded(x):
    offset = np.subtract.outer(np.arange(len(x)), np.arange(len(x)))
    band = (offset != 0) & (offset >= -1) & (offset <= 5)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


SYSTEMS = [
    (rosenbrock, [-1.2, 1]),
    (freudenstein_roth, [0.5, -2]),
    (powell_singular, [3, -1, 0, 1]),
    (powell_badly_scaled, [0, 1]),
    (wood, [-3, -1, -3, -1]),
    (helical_valley, [-1, 0, 0]),
    *((watson, np.zeros(n)) for n in (6, 9)),
    *((chebyquad, grid(n)) for n in (5, 6, 7, 9)),
    *((brown_almost_linear, np.full(n, 0.5)) for n in (10, 30, 40)),
    (boundary_value, grid(10) * (grid(10) - 1)),
    (integral_equation, grid(10) * (grid(10) - 1)),
    (trigonometric, np.full(10, 0.1)),
    (variably_dimensioned, 1 - np.arange(1, 11) / 10),
    (broyden_tridiagonal, -np.ones(10)),
    (broyden_banded, -np.ones(10)),
]


def solve(method, equations, jacobian, x0):
    if method == "hybr":
        return scipy.optimize.root(equations, x0, jac=jacobian)
    return jaxqn.root(equations, x0, method=method)


def main(methods):
    outcomes = {method: {} for method in methods}
    for system, x0 in SYSTEMS:
        equations = jax.jit(lambda x, system=system: jnp.asarray(system(x)))
        jacobian, x0 = jax.jit(jax.jacfwd(equations)), np.array(x0, float)
        for factor, method in itertools.product(FACTORS, methods):
            result = solve(method, equations, jacobian, farther(x0, factor))
            is_solved = np.abs(equations(result.x)).max() < 1e-6
            name = f"{system.__name__}({len(x0)})×{factor}"
            outcomes[method][name] = bool(is_solved), bool(result.success)
    for method, seen in outcomes.items():
        print(f"{method}: {tally(seen)}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1:] or ["hybr", "newton", "broyden"])
