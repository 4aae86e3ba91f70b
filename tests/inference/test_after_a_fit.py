"""Robust errors, propagated errors, the statistics of a fit, and constraints in both."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from support import close

import jaxqn

RNG = np.random.default_rng(0)
T = np.linspace(0, 4, 40)
Y = 3 * np.exp(-0.8 * T) + 1 + 0.05 * (1 + T) * RNG.normal(size=40)
DESIGN = np.stack([T**0, T, T**2], axis=1)
WEIGHTS = np.linalg.lstsq(DESIGN, Y)[0]
GROUPS = np.arange(40) // 4


def decay(t, a, k, c):
    return a * jnp.exp(-k * t) + c


def decay_of_dict(t, p):
    return decay(t, p["a"], p["inner"]["k"], p["inner"]["c"])


def squares(p, y=Y):
    return (p["level"] + DESIGN[:, 1:] @ p["slopes"] - y) ** 2


def as_dict(w):
    return {"level": w[0], "slopes": w[1:]}


def by_formula(y, groups):
    residuals = DESIGN @ jnp.linalg.lstsq(DESIGN, y)[0] - y
    scores = jax.ops.segment_sum(DESIGN * residuals[:, None], groups, 40)
    bread = np.linalg.inv(DESIGN.T @ DESIGN)
    return bread @ scores.T @ scores @ bread


def central_difference(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)


@pytest.mark.parametrize("clusters", [None, GROUPS, [f"school {g}" for g in GROUPS]])
def test_sandwich_is_white_s_formula(clusters, precision):
    cov, stderr = jaxqn.sandwich(squares, as_dict(WEIGHTS), clusters=clusters)
    expected = by_formula(Y, np.arange(40) if clusters is None else GROUPS)
    np.testing.assert_allclose(cov, expected, rtol=1e-10 if precision else 2e-3)
    close(stderr["slopes"] ** 2, np.diag(cov)[1:], 1e-6)


def test_sandwich_under_jit_vmap_and_grad():
    def variance(y, groups):
        x = as_dict(jnp.linalg.lstsq(DESIGN, y)[0])
        return jaxqn.sandwich(squares, x, (y,), clusters=groups)[0][1, 1]

    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(f), (0, None)))(np.stack([Y, Y**2]), 39 - GROUPS)
        for f in (variance, lambda y, groups: by_formula(y, groups)[1, 1])
    )
    chex.assert_trees_all_close(found, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("fun", "clusters", "words"),
    [
        (lambda p: squares(p).sum(), None, "not their sum"),
        (squares, GROUPS[1:], "each of 40"),
        (squares, np.where(T > 3, np.nan, GROUPS), "missing"),
        (squares, 0 * GROUPS, "two distinct"),
    ],
)
def test_sandwich_names_a_bad_input(fun, clusters, words):
    with pytest.raises(ValueError, match=words):
        jaxqn.sandwich(fun, as_dict(WEIGHTS), clusters=clusters)


def test_propagate_gives_a_band_and_a_derived_value(precision):
    cov = np.linalg.inv(DESIGN.T @ DESIGN)

    def derived(p):
        return {"curve": p["level"] + DESIGN[:, 1:] @ p["slopes"], "twice": 2 * p["level"]}

    for run in (jaxqn.propagate, jax.jit(jaxqn.propagate, static_argnums=0)):
        value, stderr = run(derived, as_dict(WEIGHTS), cov)
        close(value["curve"], DESIGN @ WEIGHTS, 1e-5)
        close(stderr["curve"], np.diag(DESIGN @ cov @ DESIGN.T) ** 0.5, 1e-5)
        close(stderr["twice"], 2 * cov[0, 0] ** 0.5, 1e-6)


def test_propagate_with_fixed_undetermined_and_complex_entries():
    cov = np.array([[4, 0, np.inf], [0, 0, np.inf], [np.inf] * 3])
    _, stderr = jaxqn.propagate(lambda p: [p[0] + jnp.sqrt(p[1]), p[2], p[1]], [1, 0, 1], cov)
    np.testing.assert_array_equal(stderr, [2, np.inf, 0])
    close(jaxqn.propagate(lambda x: (3 + 4j) * x, 1.0, 4.0)[1], 6 + 8j)
    with pytest.raises(ValueError, match=r"np\.diag"):
        jaxqn.propagate(jnp.sum, [1.0, 2.0], [0.1, 0.2])


def test_propagate_under_vmap_and_grad():
    slopes = jax.vmap(jax.grad(lambda x: jaxqn.propagate(lambda v: v**3, x, 4.0)[1]))
    close(slopes(jnp.array([1.0, 2.0])), [12, 24])


def test_the_statistics_count_only_the_points_and_parameters_in_use(precision):
    y = np.where(np.arange(40) == 3, np.nan, Y)
    fit = jaxqn.curve_fit(decay, T, y, [3, 1, 1], 0.1, fixed={"c": True}, nan_policy="omit")
    chisqr = np.nansum(((decay(T, *fit.popt) - y) / 0.1) ** 2)
    deviance = 39 * np.log(chisqr / 39)
    expected = [chisqr / 37, deviance + 4, deviance + 2 * np.log(39)]
    close([fit.redchi, fit.aic, fit.bic], expected, 1e-4)
    assert f"aic = {fit.aic:.6g}" in repr(fit.table()) and "bic" in fit.table()._repr_html_()


def test_the_statistics_of_a_batch_and_their_derivative():
    def fit(scale):
        return jaxqn.curve_fit(decay, T, scale * Y, [3.0, 1, 1], verdict="quick")

    def with_slope(scale):
        return jax.grad(lambda s: (fit(s).aic, fit(s)), has_aux=True)(scale)

    slopes, fits = jax.jit(jax.vmap(with_slope))(jnp.array([1.0, 2.0]))
    close(fits.redchi, fit(1.0).redchi * np.array([1, 4]))
    close(slopes, [80, 40], 1e-7)


CONSTRAINED = {
    "linear": (LinearConstraint([[1, 0, 1]], 4.2, 4.2), lambda a, k: (a, k, 4.2 - a)),
    "curved": ({"type": "eq", "fun": lambda p: p[0] * p[2] - 3.5}, lambda a, k: (a, k, 3.5 / a)),
    "repeated, with a slack inequality": (
        [
            {"type": "eq", "fun": lambda p: jnp.array([1e3, 2]) * (p[2] - p[1])},
            {"type": "ineq", "fun": lambda p: 9 - p[0]},
        ],
        lambda a, k: (a, k, k),
    ),
}


@pytest.mark.parametrize("name", CONSTRAINED)
def test_a_constraint_gives_the_errors_of_its_substitution(name, precision):
    constraints, substitute = CONSTRAINED[name]
    tol = 1e-8 if precision else 1e-3

    def substituted(t, a, k):
        return decay(t, *substitute(a, k))

    fit = jaxqn.curve_fit(decay, T, Y, [3, 1, 1], constraints=constraints)
    by_hand = jaxqn.curve_fit(substituted, T, Y, [3, 1])
    popt, stderr = jaxqn.propagate(lambda p: jnp.stack(substitute(*p)), *by_hand)
    assert fit.success and fit.dof == by_hand.dof == 38 and fit.jac.shape == (40, 3)
    close(fit.popt, popt, tol)
    close(fit.stderr / stderr, 1, tol)
    close(fit.aic, by_hand.aic, tol)

    def cost(p, model):
        return jnp.sum((model(T, *p) - Y) ** 2) / 2

    cov, _ = jaxqn.covariance(cost, fit.popt, (decay,), constraints=constraints)
    close(cov[:2, :2] / jaxqn.covariance(cost, by_hand.popt, (substituted,))[0], 1, tol)


def test_a_parameter_that_constraints_determine_has_no_error():
    start = {"a": 3.0, "inner": {"k": 1.0, "c": 1.0}}
    sum_is_four = {"type": "eq", "fun": lambda p: p["a"] + p["inner"]["c"] - 4}
    fit = jaxqn.curve_fit(
        decay_of_dict, T, Y, start, fixed={"a": True}, constraints=sum_is_four, loss="soft_l1"
    )
    by_hand = jaxqn.curve_fit(lambda t, k: decay(t, 3, k, 1), T, Y, [1], loss="soft_l1")
    assert fit.dof == 39 and fit.stderr["a"] == fit.stderr["inner"]["c"] == 0
    close(fit.stderr["inner"]["k"], by_hand.stderr[0])


@pytest.mark.thorough
def test_a_constrained_fit_under_jit_vmap_and_grad():
    def errors(product):
        constraint = {"type": "eq", "fun": lambda p: p[0] * p[2] - product}
        fit = jaxqn.curve_fit(decay, T, Y, [3.0, 1, 1], constraints=constraint, verdict="quick")
        _, stderr = jaxqn.covariance(
            lambda p: jnp.sum((decay(T, *p) - Y) ** 2), fit.popt, constraints=constraint
        )
        return jnp.stack([fit.stderr[1], stderr[1], fit.redchi])

    slopes = jax.jit(jax.vmap(jax.jacrev(errors)))(jnp.array([3.5, 2.5]))
    close(slopes, [central_difference(errors, at) for at in (3.5, 2.5)], 1e-6)


def laplace_evidence(precision_of_prior, **keywords):
    def negative_log_joint(w):
        z = DESIGN.copy() @ w  # JAX would reuse an array's copy from the other precision.
        return jnp.sum(jnp.exp(z) - Y.copy() * z) + precision_of_prior * (w @ w) / 2

    result = jaxqn.minimize(negative_log_joint, jnp.zeros(3), **keywords)
    return jnp.linalg.slogdet(result.hess_inv)[1] / 2 - result.fun


def test_hess_inv_has_first_and_second_derivatives(precision):
    with jax.enable_x64(True):
        slope = central_difference(laplace_evidence, 2.0)
        curvature = central_difference(lambda p: central_difference(laplace_evidence, p), 2.0, 1e-2)
    gradient = jax.grad(lambda p: laplace_evidence(p, verdict="quick"))
    if precision:
        found = jax.jit(lambda p: jax.jvp(gradient, (p,), (1.0,)))(2.0)
        close(found[0], slope, 1e-7)
        close(found[1], curvature, 1e-4)
    else:
        close(jax.jit(jax.vmap(gradient))(jnp.array([2.0])), [slope], 1e-3)


def test_an_estimated_or_singular_hess_inv_has_no_derivative():
    def corner(c, method):
        solve = jaxqn.minimize(lambda x: c * x[0] ** 2 + x[1] ** 2, [0.0, 1.0], method=method)
        return solve.hess_inv[1, 1]

    slopes = jax.jit(jax.vmap(jax.jacfwd(lambda c: corner(c, None))))(jnp.array([1.0, 0.0]))
    np.testing.assert_array_equal(slopes, [0, np.nan])
    assert np.isnan(jax.jit(jax.jacfwd(lambda c: corner(c, "bfgs")))(1.0))


def test_a_constrained_fit_checks_its_jac():
    def fit(sign):
        return jaxqn.curve_fit(
            lambda t, a, b: a + b * t,
            T,
            Y,
            [1.0, 1.0],
            jac=lambda t, a, b: jnp.stack([t**0, sign * t], axis=1),
            constraints={"type": "eq", "fun": lambda p: p[0] - 3},
        )

    close(fit(1).popt, [3, T @ (Y - 3) / (T @ T)])
    with pytest.raises(ValueError, match="jac"):
        fit(2)


@pytest.mark.thorough
def test_the_profile_of_a_constrained_fit_is_that_of_its_substitution():
    constraints, substitute = CONSTRAINED["linear"]
    found, expected = (
        jaxqn.profile_fit(model, T, Y, jaxqn.curve_fit(model, T, Y, p0, **keywords), **keywords)
        for model, p0, keywords in [
            (decay, [3, 1, 1], {"constraints": constraints, "bounds": {"k": (0, 9)}}),
            (lambda t, a, k: decay(t, *substitute(a, k)), [3, 1], {}),
        ]
    )
    close(found.upper[:2], expected.upper, 1e-4)


def test_an_error_that_rounding_has_destroyed_is_nan():
    years = np.arange(1990.0, 2021)
    powers = np.stack([years**0, years, years**2], axis=1)
    cov = np.linalg.pinv(powers) @ np.linalg.pinv(powers).T
    leverages = np.sum(np.linalg.qr(powers)[0] ** 2, axis=1)
    close(jaxqn.propagate(lambda p: powers @ p, np.ones(3), cov)[1] ** 2, leverages, 1e-4)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="float64"):
        assert np.isnan(jaxqn.propagate(lambda p: powers.copy() @ p, np.ones(3), cov)[1]).all()


def test_units_whose_squares_overflow():
    with jax.enable_x64(False):
        close(jaxqn.propagate(lambda p: 6e23 * p, 5.0, 0.01)[1], 6e22, 1e-6)
        plain, huge = (jaxqn.curve_fit(decay, T, s * Y, [3 * s, 1, s]) for s in (1, 6e23))
        close(huge.aic, plain.aic + 80 * np.log(6e23), 1e-5)
        assert "inf" not in huge.table().rows()[1]


def test_the_table_of_a_failed_fit_says_so():
    assert "failed" in repr(jaxqn.curve_fit(decay, T, Y, [1, 5, 0], maxiter=1).table())


@pytest.mark.parametrize(("small", "large"), [(0, 2), (2, 0)])
def test_the_search_for_a_start_heeds_the_constraints(small, large):
    def peaks(x, a, m, b, n, width):
        return a * jnp.exp(-(((x - m) / width) ** 2)) + b * jnp.exp(-(((x - n) / width) ** 2))

    x = np.linspace(0, 10, 120)
    ratio = np.eye(5)[large] - 2 * np.eye(5)[small]
    y = peaks(x, 3, 3.5, 1.5, 6, 0.8)
    fit = jaxqn.curve_fit(peaks, x, y, constraints=LinearConstraint(ratio, 0, 0))
    close([fit.popt[large], fit.popt[large + 1]], [3, 3.5], 1e-7)
