"""Values of f far from x, or along a variable without effect, must not mislead the verdict."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from generated import ELSEWHERE, faults
from known_answers import KINDS
from support import close, thorough

import jaxqn


@pytest.mark.parametrize("weight", ["bounded", "logit"])
def test_a_mixture_leaves_its_symmetric_saddle(weight, precision):
    rng, pdf = np.random.default_rng(0), jax.scipy.stats.norm.pdf
    data = np.r_[rng.normal(0, 1, 300), rng.normal(5, 2, 200)]

    def loss(p):
        share = p[0] if weight == "bounded" else jax.nn.sigmoid(p[0])
        return -jnp.sum(jnp.log(share * pdf(data, *p[1:3]) + (1 - share) * pdf(data, *p[3:])))

    first, limits = (0.5, (0, 1)) if weight == "bounded" else (0, (None, None))
    bounds = [limits, *[(None, None), (1e-6, None)] * 2]
    result = jaxqn.minimize(loss, [first, 0, 1, 0, 1], bounds=bounds)
    assert result.success
    close(result.fun, 1134.4886, 1e-6)


def test_an_underflow_far_along_a_symmetry_is_no_decrease(precision):
    result = jaxqn.minimize(lambda x: jnp.log(jnp.exp(x).sum()) - 0.3 * x[0] - 0.7 * x[1], [0, 0])
    assert result.success
    close(result.fun, 0.6108643, 1e-6)


def test_trials_stay_near_the_scales_seen():
    """The Hessian is asymmetric, as where a step control is left out of the derivative."""

    def loss(x):
        return jnp.sum(jnp.cosh(x - 1)) + 0.9 * (x[0] - 1) * jax.lax.stop_gradient(x[1] - 1)

    result = jaxqn.minimize(loss, [1.5, 0.8], method=jaxqn.BFGS(initial_hess_inv=1e12))
    assert result.success and result.nfev < 100
    close(result.x, 1, 1e-7)


@pytest.mark.parametrize(("x64", "seeds"), [(True, [11, 25]), (False, [3, 4, 5, 19, 29])])
def test_the_rounding_of_a_weight_without_effect_hides_no_saddle(x64, seeds):
    assert not faults("twins", seeds, x64, "host")


def test_the_rounding_of_a_weight_that_stays_at_zero_hides_no_saddle():
    found = faults("twins", [50050, 50164, 50409, 50535], False, "compiled")
    assert set(found.values()) <= {ELSEWHERE}


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_rounding_far_along_a_weight_without_effect_is_no_decrease(unit, precision):
    times = np.linspace(0, 4, 16)

    def loss(p):
        curve, weight = jnp.exp(-p[0] * times), p[1] / unit
        return jnp.sum((weight * curve + (1 - weight) * curve - 1 / (1 + times)) ** 2)

    result = jaxqn.minimize(loss, [1, 0.5 * unit])
    assert result.success
    assert abs(result.x[1]) < 10 * unit


@pytest.mark.parametrize("span", [1e-6, 2.3e-6, 5e-6])
def test_a_model_that_rounding_makes_a_staircase_gives_no_false_success(span):
    """From (1, 1) the model is 1 − exp(−1e-6), of which float32 keeps two digits."""
    x = np.linspace(0, span, 40)
    y = 5.8e-5 * (1 - np.exp(-4 * x / span))
    with jax.enable_x64(False):
        fit = jaxqn.curve_fit(lambda x, a, tau: a * (1 - jnp.exp(-x / tau)), x, y, [1, 1])
    assert fit.success == (abs(fit.popt[1] / span - 0.25) < 1e-3)


def test_units_that_the_start_shows_cost_the_default_few_steps(precision):
    unit = 10.0 ** np.array([-4, 3, 0, 4, -3, 1])

    def loss(x):
        return jnp.sum(jnp.cosh(jnp.cumsum(x / unit - 2)))

    result = jaxqn.minimize(loss, 1.5 * unit)
    assert result.success and result.nit < 60
    close(result.x / unit, 2, 1e-4)


@pytest.mark.parametrize("name", KINDS)
def test_generated_problems_on_the_host(name, precision):
    assert set(faults(name, range(8), precision, "host").values()) <= {ELSEWHERE}


@pytest.mark.parametrize(("name", "x64"), [("saddle", False), ("fit", True)])
def test_generated_problems_in_a_batch_with_their_derivatives(name, x64):
    assert not faults(name, range(80, 200), x64, "batch")


def test_a_variable_near_zero_by_chance_does_not_cut_a_ray_short():
    assert not faults("endless valley", [716, 769], False, "host")


def test_a_poor_fit_far_down_a_valley_is_no_success():
    """From ones, a and w run off with aw² constant, to where f no longer shows the gain."""
    x = 0.00617 * np.linspace(2, 3, 40)
    wrong = 0
    for seed in range(12):
        noise = 2e-9 * np.random.default_rng(seed).normal(size=40)
        y = 2.2e-7 / (1 + ((x - 0.01605) / 6.17e-4) ** 2) + noise
        fit = jaxqn.curve_fit(lambda x, a, m, w: a / (1 + ((x - m) / w) ** 2), x, y, [1, 1, 1])
        wrong += bool(fit.success and fit.stderr[0] > 1e3 * abs(fit.popt[0]))
    assert wrong == 0


def test_a_dip_beside_a_guarded_zero_is_found(precision):
    def entropy(x):
        return jnp.sum(jnp.where(x > 0, x * jnp.log(x), 0))

    close(jaxqn.minimize(entropy, [0, 0.5], bounds=jaxqn.Bounds(0)).x, 1 / np.e, 1e-5)


def test_a_wrong_gradient_is_no_kink(precision):
    def loss(x):
        return (x[0] - 0.5) ** 2 + (x[1] - 1) ** 2

    assert not jaxqn.minimize(loss, [0, 0], jac=lambda x: 2 * (x - 1), maxiter=200).success


def test_an_exact_fit_whose_parameters_are_all_zero(precision):
    assert not faults("fit", [62, 793, 886], precision, "host")


def test_a_decrease_in_the_last_digits_on_the_way_to_zero_is_believed():
    x = np.linspace(0, 1e5, 40)
    with jax.enable_x64(False):
        result = jaxqn.minimize(lambda k: jnp.sum((jnp.exp(-k * x) - np.exp(-3e-5 * x)) ** 2), 1.0)
    close(result.x * 1e5, 3, 1e-3)


def test_a_dip_at_the_edge_of_a_plateau_is_found():
    assert not faults("twins", [272, 594], False, "host")


@pytest.mark.parametrize(("rate", "start"), [(3, 19), (2, 40), (5, 72), (1, 12), (8, 30)])
def test_a_log_rate_comes_back_from_far_out(rate, start, precision):
    times = np.linspace(0, 1 / rate, 9)

    def loss(z):
        return jnp.sum((jnp.exp(-jnp.exp(z) * times) - np.exp(-20 * rate * times)) ** 2)

    result = jaxqn.minimize(loss, float(start))
    assert result.success
    close(result.x, np.log(20 * rate), 1e-3)


@pytest.mark.parametrize("seed", [2, 3, 6, 10, 12])
def test_a_peak_that_has_flattened_to_a_constant_is_no_success(seed):
    def peak(x, a, m, s, c):
        return a * jnp.exp(-0.5 * ((x - m) / s) ** 2) + c

    x, noise = 0.3 * np.linspace(2, 3, 40), 1e4 * np.random.default_rng(seed).normal(size=40)
    y = 1e6 * np.exp(-0.5 * ((x - 0.72) / 0.03) ** 2) + 2e5 + noise
    with jax.enable_x64(False):
        fit = jaxqn.curve_fit(peak, x, y, [1, 1, 1, 1])
    assert fit.success == (abs(fit.popt[1] - 0.72) < 1e-2)


def test_a_wide_null_space_takes_few_trials_for_each_axis():
    weights = np.random.default_rng(0).normal(size=60)
    result = jaxqn.minimize(lambda x: (weights @ x - 1) ** 2 + 1, np.ones(60))
    assert result.success and result.nfev < 40 * len(weights)


@pytest.mark.parametrize("seed", range(5))
def test_factors_that_start_at_zero_stay_in_balance(seed, precision):
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(9, 2)) @ rng.normal(size=(2, 7)) + 0.1 * rng.normal(size=(9, 7))
    start = np.zeros((9, 4)), np.zeros((4, 7))
    result = jaxqn.minimize(lambda p: jnp.sum((p[0] @ p[1] - data) ** 2), start, compiled=False)
    assert result.success and max(abs(factor).max() for factor in result.x) < 50
    close(result.fun / np.sum(np.linalg.svd(data)[1][4:] ** 2), 1, 1e-4)


@pytest.mark.parametrize(
    "method", ["lbfgs", jaxqn.SSBroyden(factored=True)], ids=["lbfgs", "factored"]
)
def test_hundreds_of_factors_leave_a_start_of_zeros(method, precision):
    data = np.random.default_rng(0).normal(size=(200, 200)) + 0.2
    start = np.zeros(200), np.zeros(200)
    result = jaxqn.minimize(lambda p: jnp.sum((jnp.outer(*p) - data) ** 2), start, method=method)
    assert result.success
    close(result.fun / np.sum(np.linalg.svd(data)[1][1:] ** 2), 1, 1e-4)


@pytest.mark.parametrize("factors", [3, 5])
def test_a_product_of_several_zeros_is_no_minimum(factors, precision):
    result = jaxqn.minimize(
        lambda x: (jnp.prod(x[1:]) + 2) ** 2 + (x[0] - 1) ** 2, np.zeros(factors + 1)
    )
    assert result.success and result.fun < 1e-10


@pytest.mark.parametrize("compiled", [False, *thorough(True)])
def test_a_thousand_variables_leave_a_start_at_their_maximum(compiled, precision):
    result = jaxqn.minimize(lambda x: jnp.sum(jnp.cos(x - 1)), np.ones(1000), compiled=compiled)
    assert result.success
    close(result.fun, -1000, 1e-5)
