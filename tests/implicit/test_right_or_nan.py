"""Standard errors and derivatives where the usual formula would give a wrong number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import close

import jaxqn

X, Y = np.arange(1.0, 9), np.array([1.2, 3.1, 6.6, 7.2, 10.9, 11.3, 14.8, 15.6])


def line(x, a, b):
    return a + b * x


@pytest.mark.parametrize(
    "bounds", [(0, np.inf), (-9, 2), ([1, 0], [9, 9]), ([-9, 2.5], 9), ([1, 3], 9), (-9, [-1, 9])]
)
def test_a_parameter_on_its_bound_keeps_its_error(bounds, precision):
    fit = jaxqn.curve_fit(line, X, Y, bounds=bounds, p0=[1, 1])
    close(fit.pcov, scipy.optimize.curve_fit(line, X, Y, bounds=bounds)[1], 1e-4)
    assert repr(fit.table()).count("at bound") == np.abs(fit.active_mask).sum() > 0


@pytest.mark.parametrize("compiled", [False, True])
def test_the_inverse_hessian_at_a_bound_is_the_whole_one(compiled):
    def cost(p):
        return jnp.sum((line(X, *p) - Y) ** 2) / 2

    design = np.c_[X**0, X]
    result = jaxqn.minimize(cost, [1, 1], bounds=(0, None), compiled=compiled)
    assert result.x[0] == 0
    for matrix in (result.hess_inv, jaxqn.covariance(cost, result.x, bounds=(0, None))[0]):
        close(matrix, np.linalg.inv(design.T @ design))


@pytest.mark.parametrize(
    "fun",
    [
        lambda m, d: jnp.sum(jnp.abs(d - m)),
        lambda m, d: jnp.sum(jnp.abs(d - m)) + 0.01 * m**2,
        lambda m, d: jnp.sum(jnp.maximum(0.55 * (d - m), 0.45 * (m - d))),
    ],
)
def test_a_minimum_on_a_kink_has_no_wrong_derivative(fun, precision):
    def median(d):
        return jaxqn.minimize(fun, 0.0, (d,)).x

    found, slopes = jax.value_and_grad(median)(jnp.array([1.0, 2, 4, 7, 11]))
    close(found, 4, 1e-4)
    assert np.isnan(slopes).all()


def test_a_squared_norm_keeps_its_curvature_under_a_constraint(precision):
    def solution(b):
        def cost(x):
            return jnp.sum((x - b) ** 2) + jnp.linalg.norm(x) ** 2

        return jaxqn.minimize(cost, np.zeros(3), constraints={"type": "eq", "fun": jnp.sum}).x

    change = jnp.array([1.0, 2, 6])
    close(jax.jvp(solution, (jnp.zeros(3),), (change,))[1], (change - 3) / 2, 1e-4)


@pytest.mark.parametrize("n", [51, 300])
def test_each_entry_of_a_large_derivative_is_right_in_its_own_units(n, precision):
    s, c = np.geomspace(1e-3, 1e3, n), np.linspace(0.1, 3, n)

    @jax.jit
    def derivatives(a):
        def solve(a):
            return jaxqn.fixed_point(lambda x: s * jnp.sqrt(a + c * x / s), s, verdict="quick").x

        return jax.jvp(solve, (a,), (a,))[1], jax.grad(lambda a: jnp.sum(solve(a) * s))(a)

    forward, reverse = derivatives(jnp.ones(n))
    close(np.array([forward / s, reverse / s**2]) * np.sqrt(c**2 + 4), 1, 5e-4)


def test_each_entry_of_a_large_minimum_has_its_derivative(precision):
    weights, c = np.geomspace(1e-6, 1e6, 600), np.linspace(0.1, 3, 600)

    def solution(a):
        def cost(x):
            return weights @ ((x - a * c) ** 2 + (x - jnp.roll(x, 1)) ** 2 * (c > 0.1))

        return jaxqn.minimize(cost, np.zeros(600), method="lbfgs", tol=0, maxiter=1).x

    differences = (np.eye(600) - np.eye(600, k=-1))[1:]
    hessian = np.diag(weights) + differences.T * weights[1:] @ differences
    close(jax.jvp(solution, (1.0,), (1.0,))[1], np.linalg.solve(hessian, weights * c), 1e-3)
