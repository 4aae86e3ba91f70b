import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from support import close

import jaxqn
from jaxqn import Status

T = np.linspace(0, 10, 21)
NOISE = np.random.default_rng(0).normal(size=21)
Y = 2 * np.sin(T + 0.5) + 0.2 * NOISE
P0 = [1.5, 1.05, 0.2]
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
fits = pytest.mark.xdist_group("fits")


def sinusoid(t, amplitude, frequency, phase):
    return amplitude * jnp.sin(frequency * t + phase)


def misfit(p, y=Y):
    return sinusoid(T, *p) - y


def scipy_fit(y=Y, t=T, **keywords):
    def jac(t, *p):
        return jax.jacfwd(lambda p: sinusoid(t, *p))(jnp.array(p))

    return scipy.optimize.curve_fit(sinusoid, t, y, P0, method="trf", jac=jac, **TIGHT, **keywords)


@pytest.mark.parametrize(
    "method",
    [
        pytest.param("lm", marks=pytest.mark.core),
        "gauss-newton",
        "newton",
        jaxqn.LevenbergMarquardt(matrix_free=True),
        jaxqn.GaussNewton(matrix_free=True),
    ],
    ids=str,
)
def test_every_method_gives_the_same_fit(method):
    result = jaxqn.least_squares(misfit, P0, method=method)
    assert result.success
    close(result.x, scipy_fit()[0], 1e-8)
    close(result.fun, misfit(result.x))
    close(result.cost, np.sum(result.fun**2) / 2)
    if not getattr(method, "matrix_free", False):
        close(result.jac, jax.jacfwd(misfit)(result.x))


def test_lm_is_invariant_to_units():
    def scaled(p, units):
        return misfit(p / units)

    def path(units):
        return (
            jaxqn.least_squares(scaled, P0 * units, (units,), history=True, maxiter=4).history.x
            / units
        )

    close(path(np.array([1e-12, 1e9, 3])), path(np.ones(3)))


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_robust_losses_match_scipy(loss):
    y = Y + 5 * (np.arange(21) % 9 == 3)
    fit = jaxqn.curve_fit(sinusoid, T, y, P0, loss=loss, f_scale=0.3)
    popt, pcov = scipy_fit(y, loss=loss, f_scale=0.3)
    assert fit.success
    close(fit.popt, popt, 1e-7)
    close(fit.pcov / pcov, 1, 1e-4)


def test_underdetermined_dict_with_pytree_residuals():
    result = jaxqn.least_squares(
        lambda p: {"sum": jnp.sum(p["a"]) + p["b"] - 7, "product": p["a"][0] * p["b"] - 2},
        {"a": np.ones(2), "b": 1.0},
    )
    assert result.success and set(result.x) == {"a", "b"} and set(result.fun) == {"sum", "product"}
    assert result.cost < 1e-28


def test_complex_residuals_and_parameters():
    z = 0.1 - 0.5j
    result = jaxqn.least_squares(lambda p: jnp.exp(p * T[:5]) - np.exp(z * T[:5]), 0j)
    assert result.success
    close(result.x, z)


def test_bounds():
    def solve(x0):
        return jaxqn.least_squares(lambda a: -(a + 1) * jnp.arange(10), x0, bounds=(-0.5, 5))

    result = jax.vmap(solve)(jnp.array([-0.5, 3, 99]))
    assert result.success.all() and np.all(result.x == -0.5)


def test_residuals_with_only_a_reverse_rule():
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    exp.defvjp(lambda x: (exp(x), x), lambda x, cotangent: (cotangent * jnp.exp(x),))

    def solve(rate):
        return jaxqn.least_squares(lambda k: exp(-k * T) - jnp.exp(-rate * T), 1.0).x

    close(jax.value_and_grad(solve)(0.3), (0.3, 1))


@pytest.mark.thorough
def test_close_fit_of_exponentials_agrees_from_every_start():
    """The cost has about five digits fewer than the dtype, yet the parameters keep theirs."""
    t, truth, rng = np.arange(24) / 20, np.array([0.1, 1, 0.9, 3, 1.5, 5]), np.random.default_rng(0)

    def model(p):
        return p[::2] @ jnp.exp(-p[1::2, None] * t)

    y = np.round(model(truth), 4)
    starts = truth * (1 + 0.05 * rng.normal(size=(50, 6)))
    found = jax.vmap(lambda p0: jaxqn.least_squares(lambda p: model(p) - y, p0).x)(starts)
    close(found / found[0], 1, 1e-9)


def test_ill_conditioned_polynomial_keeps_its_digits():
    """The normal equations would have a condition number near 1e19."""
    design = np.vander(np.linspace(1, 2, 40), 9)
    result = jaxqn.least_squares(lambda p: design @ p - design.sum(axis=1), np.zeros(9))
    assert result.success
    close(result.x, 1, 1e-5)


@fits
@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("kind", ["none", "vector", "matrix"])
def test_covariance_matches_scipy(kind, absolute):
    sigma = {"none": None, "vector": 0.1 + T / 30, "matrix": 0.04 * 0.5 ** np.abs(T - T[:, None])}[
        kind
    ]
    popt, pcov = fit = jaxqn.curve_fit(sinusoid, T, Y, P0, sigma=sigma, absolute_sigma=absolute)
    expected = scipy_fit(sigma=sigma, absolute_sigma=absolute)
    close(popt, expected[0], 1e-8)
    close(pcov / expected[1], 1, 1e-6)
    close(fit.stderr**2, np.diag(pcov))
    assert fit.success and "stderr" in str(fit) and "<table>" in fit._repr_html_()


@fits
def test_errors_follow_the_units():
    units = np.array([1e-14, 1e-9, 1])
    plain = jaxqn.curve_fit(sinusoid, T, Y, P0)
    scaled = jaxqn.curve_fit(sinusoid, T * 1e9, Y * 1e-14, P0 * units)
    close(scaled.stderr / units / plain.stderr, 1, 1e-8)


@fits
def test_lists_pandas_integers_and_mixed_precision():
    t, y = np.arange(21), np.round(100 * np.sin(np.arange(21) / 2)).astype(int)
    fits = [
        jaxqn.curve_fit(sinusoid, *data, (90, 0.51, 0))
        for data in [
            (t.tolist(), y.tolist()),
            (pd.Series(t), pd.Series(y, dtype="Int64")),
            (t.astype("float32"), jnp.asarray(y, "float16")),
        ]
    ]
    assert all(fit.success and np.array_equal(fit.popt, fits[0].popt) for fit in fits)
    close(fits[0].popt, [100, 0.5, 0], 1e-2)


def test_omitted_points_under_vmap():
    ys, t = np.stack([Y, Y]), np.where(np.arange(21) == 0, np.nan, T)
    ys[1, [3, 20]] = np.nan
    batch = jax.vmap(lambda y: jaxqn.curve_fit(sinusoid, t, y, P0, nan_policy="omit"))(ys)
    for i, y in enumerate(ys):
        kept = ~np.isnan(y + t)
        popt, pcov = scipy_fit(y[kept], t[kept])
        close(batch.popt[i], popt, 1e-8)
        close(batch.pcov[i] / pcov, 1, 1e-6)


@pytest.mark.parametrize("x64", [True, False])
def test_undetermined_parameters_get_infinite_errors(x64):
    def model(t, p):
        return p["a"] * p["b"] * t + p["c"] + 0 * p["unused"]

    with jax.enable_x64(x64):
        fit = jaxqn.curve_fit(
            model, T, 3 * T + NOISE, dict.fromkeys(["a", "b", "c", "unused"], 1.0)
        )
    line = np.polyfit(T, 3 * T + NOISE, 1)
    assert fit.success and abs(float(fit.popt["a"])) < 10
    close([float(fit.popt["a"]) * float(fit.popt["b"]), fit.popt["c"]], line, 1e-4)
    assert {name for name, error in fit.stderr.items() if np.isinf(error)} == {"a", "b", "unused"}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ydata": np.where(T == 2, np.nan, Y)}, r"ydata has NaN at index \[4\].*omit"),
        (
            {"xdata": np.where(T > 9, np.inf, T)},
            r"xdata has an infinity at index \[19\] and 1 more",
        ),
        ({"ydata": Y[:, None]}, "shape"),
        ({"ydata": ["a"] * 21}, "array of numbers"),
        ({"ydata": []}, "empty"),
        ({"sigma": np.zeros(21)}, "not positive"),
        ({"sigma": np.ones(5)}, "shape of ydata"),
        ({"sigma": -np.eye(21)}, "positive definite"),
        ({"loss": "hubber"}, "Did you mean 'huber'"),
        ({"nan_policy": "drop"}, "omit"),
        ({"method": "bfgs"}, "gauss-newton"),
    ],
)
def test_bad_data(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxqn.curve_fit(sinusoid, **{"xdata": T, "ydata": Y, "p0": P0, **keywords})


@fits
def test_traced_nan_is_a_status():
    fit = jax.jit(lambda y: jaxqn.curve_fit(sinusoid, T, y, P0))(np.where(T == 2, np.nan, Y))
    assert fit.status == Status.NONFINITE


# In each the first parameter is 0, which leaves the second without effect.
IDLE_SHAPES = {
    "decay": lambda t, a, k, c: a * jnp.exp(-k * t) + c,
    "wave": lambda t, a, k, c: a * jnp.sin(k * t) + c,
    "saturation": lambda t, a, k, c: a * t / (k + t) + c,
}


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("shape", IDLE_SHAPES)
@pytest.mark.parametrize("level", [1.0, 3e7, 7e-9])
def test_an_exact_fit_does_not_determine_a_parameter_without_effect(shape, level, precision):
    t = np.linspace(0, 4, 30)
    fit = jaxqn.curve_fit(IDLE_SHAPES[shape], t, np.full(30, level), [level, 1, level / 10])
    assert fit.success and not fit.stderr[1] < 0.01 * abs(fit.popt[1])


def test_an_exact_fit_has_the_errors_of_its_rounding(precision):
    t = np.arange(8.0)
    fit = jaxqn.curve_fit(lambda t, a, b: a * t + b, t, 2 * t + 1, [1, 0])
    eps = np.finfo(fit.popt.dtype).eps
    assert np.all((0.01 * eps < fit.stderr) & (fit.stderr < 10 * eps))


@pytest.mark.parametrize("blurring", [1, 1e6])
def test_a_large_cheap_function_tries_products_before_a_dense_factor(blurring):
    truth, frequencies = np.sin(np.arange(600) / 9), np.fft.rfftfreq(600)

    def blurred(x):
        return jnp.fft.irfft(jnp.fft.rfft(x) / (1 + blurring * frequencies**2))

    result = jaxqn.least_squares(lambda x: blurred(x - truth), np.zeros(600), compiled=False)
    assert result.success and result.curvature == "Jacobian products"
    close(result.x, truth, 1e-9)
