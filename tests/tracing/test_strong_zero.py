"""The rule that zero times infinity is zero changes derivatives, and never a value."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import close

import jaxqn
from jaxqn.tracing import strong_zero

pytestmark = pytest.mark.core


def sinc(u):
    return jnp.nan_to_num(jnp.sin(u) / u, nan=1)


def _twice_by_while(f):
    return lambda u: lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, f(u)), (0, u))[1]


WRAPPERS = {
    "plain": lambda f: f,
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "cond": lambda f: lambda u: lax.cond(u.sum() > -9, f, jnp.cos, u),
    "scan": lambda f: lambda u: lax.scan(lambda c, _: ((c[1], f(u)), None), (u, u), length=3)[0][0],
    "while": _twice_by_while,
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_value_that_is_tested_for_nan_stays_nan(wrapper, precision):
    u, f = jnp.array([0.0, 1]), WRAPPERS[wrapper](lambda u: (2 + u) * sinc(u * jnp.arange(2)))
    value, slope = strong_zero.applied(lambda v: jax.jvp(f, (u,), (v,)))(jnp.ones(2))
    close(value, [2, 3 * np.sin(1)], 1e-6)
    close(slope, [1, 3 * np.cos(1) - 2 * np.sin(1)], 1e-6)


@pytest.mark.parametrize("wrapper", ["plain", "checkpoint", "while"])
def test_the_hessian_of_a_fit_is_that_of_the_smooth_model(wrapper):
    t = np.linspace(0, 3, 10)
    y = 2 * np.sinc(1.3 * t / np.pi) + 0.01 * np.cos(7 * t)
    rough, smooth = (
        jaxqn.minimize(lambda p, f=f: jnp.sum((p[0] * f(p[1] * t) - y) ** 2), [1, 1])
        for f in (WRAPPERS[wrapper](sinc), lambda u: jnp.sinc(u / np.pi))
    )
    assert rough.success
    close(rough.hess_inv, smooth.hess_inv, 1e-7)


EVEN_FUNCTIONS = [jnp.square, lambda r: 2 * (jnp.cosh(r) - 1), lambda r: jnp.log1p(r * r)]


@pytest.mark.parametrize("even", EVEN_FUNCTIONS)
@pytest.mark.parametrize("centre", [0.0, 3.0])
def test_a_smooth_function_of_a_norm_keeps_its_curvature_at_zero(even, centre, precision):
    def loss(x):
        return even(jnp.linalg.norm(x - centre)) + jnp.sum((x - centre) ** 2)

    close(jaxqn.minimize(loss, [centre, centre]).hess_inv, np.eye(2) / 4, 1e-4)


def test_a_maximum_at_the_zero_of_a_norm_is_left(precision):
    result = jaxqn.minimize(lambda x: x @ x - 2 * jnp.linalg.norm(x) ** 2 + (x @ x) ** 2, [0, 0])
    close(result.fun, -0.25, 1e-5)


def test_a_true_kink_of_a_norm_is_not_taken_for_curvature(precision):
    result = jaxqn.minimize(lambda x: jnp.linalg.norm(x) + jnp.sum((x - 2) ** 2), [0, 0])
    close(result.x, 2 - 0.5**1.5, 1e-4)


def test_the_derivative_of_a_solution_at_the_zero_of_a_norm():
    def solution(y):
        def loss(x):
            return jnp.linalg.norm(x - y) ** 2 + x @ x

        return jaxqn.minimize(loss, jnp.zeros(2), verdict="quick").x

    close(jax.jacfwd(solution)(jnp.zeros(2)), np.eye(2) / 2)


def test_data_that_are_masked_for_being_nan(precision):
    y = np.array([1, np.nan, 3, 8])
    close(jaxqn.minimize(lambda m: jnp.nansum((m - y) ** 2), 0.0).x, 4, 1e-6)


TIMES = np.linspace(0, 2, 9)
# Each has an infinite or undefined slope at its start, or for ever at t = 0.
SINGULAR_FITS = {
    "power": (lambda p: p[0] * TIMES ** p[1] - 3 * TIMES**0.5, [1, 1], [3, 0.5]),
    "held root": (lambda p: jnp.sqrt(p[0]) * (TIMES - 1) + p[1] + TIMES - 3, [0, 0], [0, 2]),
    "exact row": (lambda p: jnp.append(p[1] - 2, jnp.sqrt(p[0])), [0, 0], [0, 2]),
}


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("name", SINGULAR_FITS)
def test_a_fit_of_few_parameters_has_its_gradient_at_an_infinite_slope(name, compiled, precision):
    residuals, start, answer = SINGULAR_FITS[name]
    solve = functools.partial(jaxqn.least_squares, residuals, bounds=(0, np.inf), compiled=compiled)
    # Only the host has the full verdict, which is most of the compiling and no part of this.
    result = solve(start, verdict="quick" if compiled else "full")
    assert np.isfinite(result.grad).all() and result.status != jaxqn.Status.NONFINITE
    close(result.x, answer, 1e-9 if precision else 1e-5)


def test_few_columns_give_the_gradient_of_reverse_mode(precision):
    def residuals(p):
        return p[0] * jnp.exp(-p[1] * TIMES) + p[2] - np.cos(TIMES)

    for compiled in (False, True):
        result = jaxqn.least_squares(
            residuals, [1, 3, 0], maxiter=1, compiled=compiled, verdict="quick"
        )
        expected = jax.grad(lambda p: jnp.sum(residuals(p) ** 2) / 2)(result.x)
        assert np.abs(expected).min() > 1e-3
        close(result.grad, expected, 1e-12 if precision else 1e-5)
