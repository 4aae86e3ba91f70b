"""Time a plain call on a function that is new, beside SciPy with jitted derivatives.

    python benchmarks/first_answer.py

Each figure is the median over three variants of the function, which compile apart.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from timing import numpy_valued, seconds

import jaxqn
from jaxqn.lab.problems import rosenbrock

T = np.linspace(0, 4, 50)
CURVES = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=(2000, 50))


def minimum(power):
    def f(x):
        return rosenbrock(x) + (x[0] - 1) ** power

    return (
        lambda: jaxqn.minimize(f, np.zeros(10)),
        lambda: optimize.minimize(
            numpy_valued(jax.value_and_grad(f)), np.zeros(10), jac=True, tol=1e-10
        ),
    )


def fit(power, p0=(1.0, 1.0, 0.0), curves=CURVES[:1]):
    def model(t, a, k, c):
        return a * jnp.exp(-k * t) + c + 1e-9 * t**power

    def jacobian(t, *p):
        return jax.jacfwd(lambda q: model(t, *q))(jnp.array(p))

    values, slopes = numpy_valued(model), numpy_valued(jacobian)
    return (
        lambda: [jaxqn.curve_fit(model, T, y, p0).popt for y in curves],
        lambda: [optimize.curve_fit(values, T, y, p0 or np.ones(3), jac=slopes) for y in curves],
    )


def fit_with_no_start(power):
    return fit(power + 1, None)


def loop_of_fits(power):
    return fit(power + 7, curves=CURVES)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for job in (minimum, fit, fit_with_no_start, loop_of_fits):
        ours, theirs = np.median(
            [[seconds(run)[0] for run in job(power)] for power in (2, 4, 6)], axis=0
        )
        print(f"{job.__name__}: {ours:.2f} s, {ours / theirs:.1f} times SciPy's")
