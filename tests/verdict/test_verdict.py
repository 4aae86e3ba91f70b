"""Each of the named tests behind `success`, and derivatives at singular points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jaxqn
from jaxqn import Status

T = np.linspace(0, 5, 30)
NOISE = np.random.default_rng(0).normal(size=30)
pytestmark = pytest.mark.usefixtures("precision")


def test_newton_step_test_overrules_a_model_with_tiny_steps():
    timid = jaxqn.BFGS(initial_hess_inv=1e-35, line_search=jaxqn.Backtracking())
    result = jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(x - 2)), [1, 1], method=timid)
    assert result.success
    close(result.x, 2, 1e-5)


@pytest.mark.parametrize(
    ("solve", "fun", "x0", "size"),
    [
        (jaxqn.minimize, lambda x: x**6 / 6 - x**4 / 4, 0.0, 1),
        (jaxqn.minimize, lambda x: x**4 / 4 + x**3 / 3, 0.0, 1),
        (jaxqn.minimize, lambda x: -jnp.exp(-((x - 3) ** 2)), 300.0, 3),
        (jaxqn.minimize, lambda x: jnp.sum(x**2) - 2 * jnp.linalg.norm(x), [0.0], 1),
        (jaxqn.least_squares, lambda x: x**2 - 4, 0.0, 2),
        (jaxqn.least_squares, lambda x: jnp.array([x[0] * x[1] - 4, x[0] - x[1]]), [0, 0], 2),
        (jaxqn.least_squares, lambda x: jnp.array([x, 2 * x**2 - 1]), 0.0, 0.375**0.5),
        (jaxqn.least_squares, lambda k: jnp.exp(-k * T) - np.exp(-2 * T), 1e5, 2),
        (jaxqn.root, lambda x: (1e-9 * x) ** 2 - 1, 0.0, 1e9),
    ],
)
def test_flat_direction_test_leaves_saddles_and_plateaus(solve, fun, x0, size):
    result = solve(fun, x0)
    assert result.success, result.message
    close(np.abs(result.x) / size, 1, 1e-3)


def test_refinement_test_gains_digits_that_f_cannot_show(precision):
    result = jaxqn.minimize(lambda x: 1e4 + jnp.cosh(x - 1), 3.0)
    close(result.x, 1, 1e-13 if precision else 1e-5)


def test_smoothness_test_names_what_it_met():
    wall = jaxqn.minimize(lambda x: jnp.where(x > 1, jnp.nan, -x), 0.0)
    assert wall.status == Status.STALLED and "NaN right beside x" in wall.message
    wrong = jaxqn.minimize(lambda x: (2 * jax.lax.stop_gradient(x) - x) ** 2, 1.0)
    assert wrong.status == Status.STALLED and "wrong custom gradient" in wrong.message


def peak(t, height, centre, width, level):
    return height * jnp.exp(-(((t - centre) / width) ** 2)) + level


@pytest.mark.parametrize(
    ("solve", "named"),
    [
        (
            lambda: jaxqn.curve_fit(lambda t, v, k: v * t / (k + t), T, T + T**2 / 50, [1, 1]),
            "k ran off",
        ),
        (
            lambda: jaxqn.curve_fit(
                lambda t, k, c: c - jnp.exp(-k * (t + 1)),
                T,
                np.exp(-T),
                [1e4, 1],
                bounds=([1, -9], np.inf),
            ),
            "k lost",
        ),
        (
            lambda: jaxqn.minimize(
                lambda p: jnp.exp(-p["u"]) + (p["v"] - 1) ** 2 + 1, {"u": 1.0, "v": 0.0}
            ),
            "x['u'] ran off",
        ),
        (lambda: jaxqn.minimize(lambda x: jnp.exp(-x[1]) + x[0] ** 2, [0, 1]), "x[1] ran off"),
    ],
)
def test_rank_test_names_the_parameter(solve, named):
    result = solve()
    assert result.status == Status.UNDETERMINED and named in result.message, result.message


@pytest.mark.parametrize(
    "solve",
    [
        lambda: jaxqn.curve_fit(lambda t, a, b, unused: a * b * t, T, np.sin(T), [1, 1, 1]),
        lambda: jaxqn.curve_fit(lambda t, a, b: a * (t - 2.5) + b, T, (T - 2.5) ** 2, [0, 0]),
        lambda: jaxqn.curve_fit(peak, T, 5 + 0 * T, [1, 2, 1, 1]),
        lambda: jaxqn.curve_fit(peak, T, 5 + NOISE / 99, [0, 99, 1, 1], bounds=(0, [0, 999, 9, 9])),
        lambda: jaxqn.least_squares(lambda x: x**2 + 1, 1.0),
        lambda: jaxqn.minimize(lambda x: jnp.maximum(1 - x, 0) ** 2, -1.0),
        lambda: jaxqn.minimize(lambda x: jax.nn.logsumexp(x) - jnp.mean(x), [1, 2, 3]),
        lambda: jaxqn.minimize(lambda x: x[0] ** 2 - 2 * x[0] * x[1] + x[1] ** 2, [1, 2, 3]),
    ],
)
def test_rank_test_passes_what_is_harmless(solve):
    result = solve()
    assert result.success and np.all(np.abs(result.x) < 1e3), result


def test_root_test_judges_each_equation_alone():
    result = jaxqn.root(lambda x: jnp.array([1e6 * (x[0] - 1), 1e-3 * (x[1] ** 2 + 1)]), [0, 5])
    assert result.status == Status.NOT_A_ROOT


@pytest.mark.parametrize("form", [np.float64, np.float32, np.int64])
def test_precision_test_refuses_what_float32_has_corrupted(form, precision):
    x = (1.7e9 + 1200 * np.arange(4)).astype(form)
    fit = jaxqn.curve_fit(lambda x, a, b: a * x + b, x, [20, 21.1, 21.9, 23], [1, 1])
    assert fit.success == precision
    if precision:
        close(fit.popt[0] / 8.167e-4, 1, 0.03 if form is np.float32 else 1e-4)
    else:
        assert "Centre x" in fit.message and "float64" in fit.message


SINGULAR = {
    "power of zero": (lambda p: jnp.exp(-((T / p[0]) ** p[1])) - np.exp(-((T / 2) ** 0.5)), [1, 1]),
    "norm": (
        lambda p: jnp.sqrt(T**2 * p[0] ** 2 + T * p[1] ** 2) - np.sqrt(4 * T**2 + T / 4),
        [1, 1],
    ),
    "sigmoid": (
        lambda p: (
            1 / (1 + jnp.exp(p[0] - p[1] * (T - 2) ** 7 * 9))
            - jax.nn.sigmoid(4.5 * (T - 2) ** 7 - 2)
        ),
        [1, 1],
    ),
    "where": (
        lambda p: jnp.where(T > 0, p[1] * jnp.log(p[0] * T), 0) - np.log(2 * T + (T == 0)) / 2,
        [1, 1],
    ),
    "infinite slope": (lambda p: jnp.sqrt(p[0]) * T + p[1] - 2**0.5 * T - 0.5, [0, 1]),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_derivatives_that_autodiff_gets_wrong(name):
    residuals, x0 = SINGULAR[name]
    results = [
        jaxqn.least_squares(residuals, x0),
        jaxqn.minimize(lambda p: jnp.sum(residuals(p) ** 2), x0),
    ]
    for result in results:
        assert result.success, result.message
        close(np.abs(result.x), [2, 0.5], 1e-3)


def test_an_infinite_slope_against_a_bound_is_a_minimum():
    result = jaxqn.minimize(lambda x: jnp.sqrt(x[0]) + (x[1] - 1) ** 2, [1, 0], bounds=(0, 9))
    assert result.success
    close(result.x, [0, 1], 1e-5)


def test_what_is_not_finite_is_named():
    fit = jaxqn.curve_fit(lambda t, a: a / (t - 2), [1, 2, 3], [1, 2, 3], [1])
    assert fit.status == Status.NONFINITE and "residual[1]" in fit.message
    fit = jaxqn.curve_fit(lambda t, a: jnp.sqrt(a - t) + jnp.sqrt(t - a), [1], [2], [1])
    assert fit.status == Status.NONFINITE and "residual[0] with respect to a" in fit.message


def hierarchical(p):
    spread = jnp.exp(p["log_sigma"])
    prior = jax.scipy.stats.norm.logpdf(p["theta"], p["mu"], spread)
    return jnp.sum((NOISE[:8] - p["theta"]) ** 2 / 2 - prior) + 500


@pytest.mark.parametrize("method", [None, "trust-region"])
def test_a_funnel_is_unbounded(method):
    result = jaxqn.minimize(
        hierarchical, {"theta": np.zeros(8), "mu": 0, "log_sigma": 0}, method=method
    )
    assert result.status == Status.UNBOUNDED and "x['log_sigma'] ran off" in result.message


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.log(x**2),
        lambda x: -jnp.log(1 + x**2),
        lambda x: -jnp.exp(x),
        lambda x: -(x**3),
        lambda x: -jnp.sqrt(x),
    ],
)
def test_a_decrease_without_end_is_unbounded(fun):
    assert jaxqn.minimize(fun, 1.0).status == Status.UNBOUNDED
