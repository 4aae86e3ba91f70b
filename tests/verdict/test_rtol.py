"""`rtol` stops early, with f within that share of its minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, random_definite

import jaxqn
from jaxqn.lab.problems import rosenbrock

MATRIX = random_definite(np.random.default_rng(0), 60, 1e4)


def quadratic(x, unit):
    return unit * (1 + x @ MATRIX @ x)


@pytest.mark.parametrize("method", [None, "lbfgs", "bfgs", "newton"])
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_the_error_is_within_rtol_in_any_units(method, unit, precision):
    result = jaxqn.minimize(quadratic, np.ones(60), (unit,), method=method, rtol=1e-4)
    assert result.success and "rtol" in result.message
    assert result.fun / unit - 1 <= 1e-4


def test_it_takes_fewer_evaluations_and_no_second_derivative():
    full, rough = (
        jaxqn.minimize(quadratic, np.ones(60), (1.0,), method="lbfgs", rtol=rtol)
        for rtol in (None, 1e-3)
    )
    assert rough.nfev < 0.8 * full.nfev and rough.nhev == 0


@pytest.mark.parametrize("method", [None, "lbfgs"])
def test_slow_progress_along_a_valley_is_not_convergence(method):
    result = jaxqn.minimize(lambda x: 1e3 + rosenbrock(x), [-1.2, 1], method=method, rtol=1e-4)
    assert result.success and result.fun - 1e3 <= 0.1


def test_a_minimum_of_zero_is_a_success(precision):
    result = jaxqn.minimize(rosenbrock, [-1.2, 1], rtol=1e-4)
    assert result.success
    close(result.x, 1, 1e-3)


def test_a_variable_may_run_off(precision):
    result = jaxqn.minimize(lambda x: 1 + jnp.exp(-x[0]) + (x[1] - 2) ** 2, np.zeros(2), rtol=1e-4)
    assert result.success and result.fun <= 1 + 1e-4


def test_a_function_with_no_lower_bound_is_no_success(precision):
    assert not jaxqn.minimize(lambda x: x[1] ** 2 - x[0], np.ones(2), rtol=1e-4).success


def test_a_fit_takes_it_under_vmap_with_traced_values():
    t = np.linspace(0, 4, 30)
    y = 3 * np.exp(-0.7 * t) + 0.05 * np.random.default_rng(0).normal(size=30)

    def fit(rtol):
        return jaxqn.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), t, y, [1, 1], rtol=rtol)

    rtols = np.array([1e-2, 1e-8])
    fits = jax.vmap(fit)(rtols)
    assert fits.success.all() and (fits.cost <= fit(None).cost * (1 + rtols)).all()


@pytest.mark.parametrize(
    ("settings", "cause"), [({"rtol": -1}, "at least 0"), ({"rtol": 1e-3, "tol": 1e-3}, "not both")]
)
def test_a_bad_rtol_is_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        jaxqn.minimize(rosenbrock, [0, 0], **settings)
