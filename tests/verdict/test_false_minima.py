"""Points at which the derivatives vanish, and which are no solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from support import close

import jaxqn
from jaxqn import Status


def test_an_inflection_is_passed(precision):
    result = jaxqn.minimize(lambda q: q**3 - 6 * q**2 + 12 * q + 5, 5.0, bounds=(0, 10))
    assert result.success
    assert result.x == 0


def test_a_batch_passes_its_inflections(precision):
    def least(centre):
        return jaxqn.minimize(lambda q: (q - centre) ** 3 + 13, 5.0, bounds=(0, 10))

    batch = jax.jit(jax.vmap(least))(jnp.array([1.0, 2.0, 3.5]))
    assert batch.success.all()
    assert (batch.x == 0).all()


def test_separated_classes_have_no_best_fit(precision):
    x, y = np.arange(1.0, 7), np.array([0, 0, 0, 1, 1, 1])

    def loss(w):
        return jnp.sum(jnp.logaddexp(0, w[0] + w[1] * x) - y * (w[0] + w[1] * x))

    assert not jaxqn.minimize(loss, [0, 0]).success


def test_a_likelihood_that_underflows_is_a_plateau(precision):
    heights = 170 + 8 * np.random.default_rng(0).normal(size=20)
    result = jaxqn.minimize(lambda p: -jnp.prod(norm.pdf(heights, p[0], p[1])), [0, 1])
    assert (
        abs(result.x[0] - heights.mean()) < 0.1 if result.success else "plateau" in result.message
    )


def test_a_constant_function_is_a_plateau(precision):
    result = jaxqn.minimize(lambda x: 0 * x.sum() + 3, [1, 2])
    assert result.status == Status.UNDETERMINED
    assert "plateau" in result.message


@pytest.mark.parametrize("start", [0.0, -1.0, 72.0, 73.5])
def test_an_equation_that_underflows_is_not_met(start, precision):
    result = jaxqn.root(lambda x: norm.pdf(x, 100, 2) - norm.pdf(x, 110, 3), start)
    if result.success:
        assert min(abs(result.x - np.array([79.6, 104.2]))) < 0.5
    else:
        assert result.status == Status.NOT_A_ROOT, result.message


def test_an_equation_next_to_underflow_still_has_its_root(precision):
    scale = 1e-300 if precision else 1e-33
    result = jaxqn.root(lambda x: scale * (x**2 - 4), 1.0)
    assert result.success
    close(result.x, 2, 1e-4)


def test_equal_factors_leave_their_saddle():
    rng = np.random.default_rng(0)
    product = rng.random((60, 3)) @ rng.random((3, 50))
    start = np.ones((60, 3)), np.ones((3, 50))
    result = jaxqn.minimize(lambda p: jnp.sum((p[0] @ p[1] - product) ** 2), start)
    assert result.success
    assert result.fun < 1e-12


def test_a_large_unknown_hides_no_other_equation(precision):
    start = [3e-3, 9e5]
    none = jaxqn.root(lambda x: jnp.array([(1000 * x[0]) ** 2 + 1, x[1] - 1e11 * x[0] ** 2]), start)
    assert none.status == Status.NOT_A_ROOT
    one = jaxqn.root(lambda x: jnp.array([1000 * x[0] - 1, x[1] - 1e11 * x[0] ** 2]), start)
    assert one.success
    close(one.x / np.array([1e-3, 1e5]), 1, 1e-4)


@pytest.mark.parametrize("place", [1, 1000])
def test_a_small_jump_in_a_bracket_is_no_root(place, precision):
    def gap(x):
        return x - place + jnp.where(x > place, 0.1, -0.1)

    assert jaxqn.root(gap, place / 2, bounds=(0, 2 * place)).status == Status.NOT_A_ROOT


@pytest.mark.parametrize(
    ("fun", "bounds"),
    [
        (lambda x: 1 / x[0] + (x[1] - 1) ** 2, (0.1, None)),
        (lambda x: 1 / (1 + x[0] ** 2) + (x[1] - 1) ** 2, None),
        (lambda x: x[1] ** 2 + x[0] ** -0.5, (0.1, None)),
    ],
)
def test_a_power_that_decreases_for_ever_has_no_minimum(fun, bounds, precision):
    assert not jaxqn.minimize(fun, [1, 0.5], bounds=bounds).success


@pytest.mark.parametrize(("fun", "start"), [(jnp.exp, -800), (lambda x: jnp.tanh(x) - 1, 25)])
def test_one_equation_that_starts_on_its_asymptote_is_not_met(fun, start, precision):
    result = jaxqn.root(lambda x: [fun(x[0]), x[1] - 1], [start, 0])
    assert result.status == Status.NOT_A_ROOT


def test_a_parameter_that_ran_off_is_named_again_on_a_restart(precision):
    t, y = np.linspace(0, 10, 25), np.r_[8, 4.9, 5 + 0.02 * (-1) ** np.arange(23)]
    start = [1, 1, 1]
    for _ in range(2):
        fit = jaxqn.curve_fit(lambda t, a, k, b: a * jnp.exp(-k * t) + b, t, y, start)
        assert fit.status == Status.UNDETERMINED and "k ran off" in fit.message
        start = fit.popt


def test_a_gradient_that_lacks_a_term_gives_no_success():
    def fun(x):
        return jnp.sum((x - 1) ** 2) + 0.1 * x @ x

    assert not jaxqn.minimize(fun, [0, 3], jac=lambda x: 2 * (x - 1)).success


@pytest.mark.parametrize(("size", "steepness"), [(2000, 1), (500, 100)])
def test_a_straight_valley_with_no_bottom_is_unbounded(size, steepness, precision):
    walls = steepness * np.random.default_rng(0).normal(size=(size, 10))
    result = jaxqn.minimize(
        lambda x: jnp.sum((x @ walls) ** 2) - x.mean(), np.zeros(size), bounds=(0, None)
    )
    assert result.status == jaxqn.Status.UNBOUNDED
