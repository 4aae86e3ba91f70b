"""Shared by the tests. Compiling dominates their time, so many cases share one function."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn.lab.problems import parabolic_valley, quartic, rosenbrock, saddle
from jaxqn.methods import names
from jaxqn.task.task import Kind

ROOT = Path(__file__).parent.parent
PURE_NEWTON = jaxqn.Newton(line_search=jaxqn.FixedStep(), modify=False)
# Steepest descent converges too slowly for the shared tests, and has its own.
METHODS = [name for name in names(Kind.MINIMIZE) if name != "steepest-descent"]

CASES = {
    "rosenbrock": rosenbrock,
    "valley": parabolic_valley,
    "quartic": quartic,
    "saddle": saddle,
    "bowl": lambda x: jnp.sum(x**2),
    "flat bowl": lambda x: jnp.sum(x**4),
    "log barrier": lambda x: jnp.sum(x - 10 * jnp.log(x)),
    "exponential": lambda x: jnp.sum(x**2 + jnp.exp(x)),
    "quantised": lambda x: jnp.log(1 + jnp.sum(x**2)),
    "slope": lambda x: -x[0] + x[1] ** 2,
    "oblique slope": lambda x: -x[0] - x[1] + (x[0] - x[1]) ** 2,
    "plane": lambda x: -x[0],
    "infinite": lambda x: jnp.inf + 0 * x[0],
    "wall": lambda x: jnp.where(x[0] > 1, jnp.nan, -x[0]) + x[1] ** 2,
    "singular start": lambda x: (x[0] - 2) ** 2 * (1 + x[1] ** 2) + (x[1] + 1) ** 2,
    "noisy": lambda x: jnp.sum((1e6 + x - (1e6 + 0.3)) ** 2 + (x - 0.3) ** 4),
    "kink": lambda x: 10 * jnp.abs(x[0] - jnp.sin(x[1]) - 0.3) + (x[1] - 1) ** 2,
}


def family(x, index, scale, offset, unit):
    return scale * jax.lax.switch(index, list(CASES.values()), x / unit) + offset


def case(name, scale=1.0, offset=0.0, unit=1.0):
    """Return the `args` that make `family` the named function."""
    return np.int32(list(CASES).index(name)), scale, offset, unit


def grouped(values, core=()):
    """Keep a value's tests in one worker, where they share compiled code."""
    return [
        pytest.param(v, marks=[pytest.mark.xdist_group(v), *[pytest.mark.core] * (v in core)])
        for v in values
    ]


def thorough(*values):
    return [pytest.param(value, marks=pytest.mark.thorough) for value in values]


def close(actual, expected, tol=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=tol, atol=tol)


def random_definite(rng, n, condition=100):
    axes, _ = np.linalg.qr(rng.normal(size=(n, n)))
    matrix = axes * np.geomspace(1, condition, n) @ axes.T
    return (matrix + matrix.T) / 2


def run_python(*arguments, env=None, cwd=ROOT):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | (env or {}),
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-3000:]
    return done.stdout


def layers_of(widths, seed=0):
    rng = np.random.default_rng(seed)
    return [
        (rng.normal(size=(a, b)) / a**0.5, rng.normal(size=b) / 3)
        for a, b in itertools.pairwise(widths)
    ]


def network_output(layers, x):
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]
