"""Standard errors, intervals, fixed parameters, penalties and batches of starts."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from support import close

import jaxqn
from jaxqn import lab
from jaxqn.inference.profile import _students_quantile

RNG = np.random.default_rng(0)
YEARS = np.arange(1990.0, 2030)
DESIGN = np.column_stack(
    [np.ones(40), YEARS, 1e5 * (YEARS + RNG.normal(size=40)), RNG.normal(size=40) / 1e4]
)
COUNTS = RNG.poisson(np.exp((YEARS - 1990) / 15))


def poisson(w):
    return jnp.sum(jnp.exp(DESIGN @ w) - COUNTS * (DESIGN @ w))


def test_errors_of_a_raw_collinear_regression(precision):
    result = jaxqn.minimize(poisson, np.zeros(4))
    weighted = DESIGN * np.exp(DESIGN @ np.array(result.x, float) / 2)[:, None]
    lengths = np.linalg.norm(weighted, axis=0)
    exact = np.linalg.norm(np.linalg.pinv(weighted / lengths), axis=1) / lengths
    assert result.success
    for errors in (np.diag(result.hess_inv) ** 0.5, jaxqn.covariance(poisson, result.x)[1]):
        close(errors / exact, 1, 1e-9 if precision else 1e-3)


def test_errors_of_fixed_pinned_and_undetermined_parameters(precision):
    def cost(p):
        product = jnp.sum((p["a"] * p["b"] * np.arange(4) - np.array([0.1, 2, 4.3, 5.9])) ** 2)
        return product + 2 * (p["c"] - p["fixed"]) ** 2 + (p["pinned"] + 1) ** 2

    x0 = dict.fromkeys(["a", "b", "c", "fixed", "pinned", "unused"], 1.5)
    keywords = {"bounds": (0, 9), "fixed": {name: name == "fixed" for name in x0}}
    _, stderr = jaxqn.covariance(cost, jaxqn.minimize(cost, x0, **keywords).x, **keywords)
    close([stderr[name] for name in x0], [np.inf, np.inf, 0.5, 0, 0.5**0.5, np.inf], 1e-5)
    assert jaxqn.covariance(jnp.cos, 0.0)[1] == np.inf


def test_errors_under_transformations():
    def error(weight):
        return jaxqn.covariance(lambda x: weight * jnp.sum(x**2) / 2, np.zeros(2))[1][0]

    close(jax.vmap(jax.value_and_grad(error))(jnp.array([1.0, 4])), [[1, 0.5], [-0.5, -1 / 16]])


@pytest.mark.thorough
def test_profile_of_a_normal_sample_and_an_open_side():
    sample = np.array([1.0, 2, 4, 5, 8])

    def cost(p):
        normal = -jnp.sum(jax.scipy.stats.norm.logpdf(sample, p["mean"], p["<sd>"]))
        return normal + 0.3 * (1 - jnp.exp(-p["weak"])) ** 2

    spread, bounds = sample.std(), ({"mean": None, "<sd>": 1e-3, "weak": None}, None)
    found = jaxqn.profile(cost, {"mean": 4.0, "<sd>": spread, "weak": 0.0}, bounds=bounds)
    half = spread * np.sqrt(np.exp(1 / 5) - 1)

    def excess(ratio):
        return 5 * (np.log(ratio) + (ratio**-2 - 1) / 2) - 0.5

    ratios = [scipy.optimize.brentq(excess, *bracket) for bracket in ((0.1, 1), (1, 9))]
    chex.assert_trees_all_close(
        jax.tree.map(float, (found.lower, found.upper)),
        (
            {"mean": 4 - half, "<sd>": spread * ratios[0], "weak": -np.log(1 + (0.5 / 0.3) ** 0.5)},
            {"mean": 4 + half, "<sd>": spread * ratios[1], "weak": np.inf},
        ),
        rtol=1e-3,
    )
    assert [name for name, flag in found.upper_open.items() if flag] == ["weak"]
    assert "inf (open)" in repr(found) and "<sd>" not in found._repr_html_()
    assert [ax.get_xlabel() for ax in lab.plot_likelihood(found)] == ["<sd>", "mean", "weak"]


def test_profile_of_a_linear_fit_is_students_interval():
    def model(x, slope, level, bend):
        return slope * x + level + bend * x**2

    data, fixed = ([0, 1, 2, 3, 4], [1, 3, 4, 7, 9.5]), [False, False, True]
    fit = jaxqn.curve_fit(model, *data, [1, 1, 0], fixed=fixed)
    found = jaxqn.profile_fit(model, *data, fit, confidence=0.95, fixed=fixed)
    close(found.upper - fit.popt, scipy.stats.t.ppf(0.975, 3) * fit.stderr, 1e-3)
    assert not np.any(found.upper_open)
    assert fit.table().rows()[2:] == [
        ["level", "0.700", "0.469", "-0.816", ""],
        ["bend", "0", "held", "", ""],
    ]


def test_derivatives_flow_through_a_fixed_start():
    def solution(start):
        return jaxqn.least_squares(lambda x: x[0] - x[1] ** 2, [0.0, start], fixed=[False, True]).x

    close(jax.jit(jax.jacrev(solution))(3.0), [6, 1])
    with pytest.raises(TypeError, match="True or False"):
        jaxqn.minimize(jnp.sum, [1, 2], fixed=[0])


def test_a_lasso_path_matches_scikit_learn_zeros_included():
    from sklearn.datasets import load_diabetes  # here, since the core tests run without it
    from sklearn.linear_model import Lasso

    x, y = load_diabetes(return_X_y=True)

    def solve(weight):
        def cost(p):
            return jnp.mean((x @ p["w"] + p["b"] - y) ** 2) / 2

        return jaxqn.minimize(cost, {"w": np.zeros(10), "b": 0.0}, l1={"w": weight, "b": 0})

    weights = [0.01, 0.1, 1.0, 9.0]
    path = jax.vmap(solve)(jnp.array(weights))
    for k, weight in enumerate(weights):
        peer = Lasso(weight, tol=1e-14, max_iter=10**6).fit(x, y)
        assert path[k].success and np.array_equal(path[k].x["w"] == 0, peer.coef_ == 0)
        close(path[k].x["w"], peer.coef_, 1e-7)
        close(
            path[k].fun, np.mean((peer.predict(x) - y) ** 2) / 2 + weight * np.abs(peer.coef_).sum()
        )
        close(path[k].grad["w"], 0, 1e-8)


def test_l1_with_bounds_history_and_a_callback(precision):
    target, seen = np.array([3, -3, 0.5, -4, 0.2]), []
    bounds = ([-9, -1, -9, -9, 1], [1.5, 9, 9, -3.5, 9])
    result = jaxqn.minimize(
        lambda x: jnp.sum((x - target) ** 2) / 2,
        -target,
        l1=1,
        bounds=bounds,
        history=True,
        callback=seen.append,
    )
    assert result.success and result.x.tolist() == [1.5, -1, 0, -3.5, 1]
    assert result.active_mask.tolist() == [1, -1, 0, 1, -1]
    close([seen[-1], result.history.x[-1]], [result.x] * 2)


@pytest.mark.thorough
def test_l1_at_scale():
    target, weights = RNG.normal(size=10**5), RNG.uniform(1, 3, 10**5)
    result = jaxqn.minimize(
        lambda x: weights @ (x - target) ** 2 / 2, 0 * target, l1=1.0, compiled=False
    )
    exact = np.sign(target) * np.maximum(np.abs(target) - 1 / weights, 0)
    assert result.success and result.method == "lbfgs" and np.array_equal(result.x == 0, exact == 0)
    close(result.x, exact, 1e-7)


def test_the_best_of_many_starts():
    def solve(x0, maxiter):
        return jaxqn.minimize(
            lambda x: jnp.sin(3 * x) + x**2 / 9, x0, method="bfgs", tol=1e-9, maxiter=maxiter
        )

    batch = jax.jit(jax.vmap(solve))
    starts = np.array([np.nan, 4, 1.5, -0.5])
    some = batch(starts, np.array([99, 99, 99, 0]))
    assert some.best().x == some[2].x and "Converged" in some.best().message
    assert batch(starts, np.zeros(4, int)).best().x == -0.5
    with pytest.raises(IndexError):
        some[4]


@pytest.mark.parametrize("tail", [0.8413, 0.975])
def test_the_quantile_for_a_traced_count_needs_no_host(tail, precision):
    counts = np.array([1, 3, 40, 10**6], np.int32)
    quantiles = jax.jit(lambda dof: _students_quantile(dof, tail))
    found = jax.export.export(quantiles)(counts).call(counts)
    close(found, scipy.special.stdtrit(counts, tail), 2e-3)
