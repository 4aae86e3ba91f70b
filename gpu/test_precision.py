"""In float32, matrix products keep their full precision unless the user has chosen another."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxqn
from gpu.problems import MIXING, START, equations, objective


def test_this_device_rounds_products_by_default():
    """Otherwise the other tests here would show nothing."""
    if float(getattr(jax.devices()[0], "compute_capability", 8)) < 8:
        pytest.skip("this GPU has no TF32")
    matrix = np.random.default_rng(0).normal(size=(256, 256)).astype("float32")
    assert np.abs(jnp.matmul(matrix, matrix) - matrix @ matrix).max() > 1e-3


def test_standard_errors_of_an_ill_conditioned_fit():
    t = np.linspace(0, 1, 200)
    design, y = np.vander(t, 8), np.sin(3 * t) + 0.01 * np.random.default_rng(0).normal(size=200)
    fit = jaxqn.curve_fit(lambda design, *p: design @ jnp.stack(p), design, y, np.ones(8))
    variance = np.linalg.lstsq(design, y)[1] / (200 - 8)
    expected = np.sqrt(variance * np.diag(np.linalg.inv(design.T @ design)))
    assert fit.success
    np.testing.assert_allclose(fit.stderr, expected, rtol=1e-2)


def test_root_of_a_matrix_equation():
    a = np.random.default_rng(0).normal(size=(10, 10)) / 7
    result = jaxqn.root(lambda p: a.T @ p @ a + np.eye(10) - p, np.eye(10))
    assert result.success
    expected = scipy.linalg.solve_discrete_lyapunov(a.T, np.eye(10))
    np.testing.assert_allclose(result.x, expected, atol=1e-6)


@jax.custom_vjp
def mixed(x):
    return MIXING @ x


mixed.defvjp(lambda x: (mixed(x), None), lambda _, cotangent: (MIXING.T @ cotangent,))


@jax.custom_jvp
def mixed_forwards(x):
    return MIXING @ x


mixed_forwards.defjvp(lambda x, dx: (mixed_forwards(*x), MIXING @ dx[0]))


def misfit_of(transform):
    def misfit(x, c):
        return jnp.sum((transform(x) - c**2) ** 2)

    return lambda c: jaxqn.minimize(misfit, START, (c,)).x.sum()


def fit_with_no_start(c):
    design, covariance = np.vander(np.linspace(0, 1, 12), 2), np.eye(12) + 0.1
    return jaxqn.curve_fit(
        lambda x, a, b: x @ jnp.stack([a, b]), design, c * design[:, 0], sigma=covariance
    ).stderr.sum()


def optax_step(c):
    optimizer, x = jaxqn.optax.newton(), c + START
    updates, _ = optimizer.update(x, optimizer.init(x), x, value_fn=objective)
    return updates.sum()


PROGRAMS = {
    "jitted function": jax.grad(misfit_of(jax.jit(lambda x: MIXING @ x))),
    "custom_vjp": jax.grad(misfit_of(mixed)),
    "custom_jvp": jax.hessian(misfit_of(mixed_forwards)),
    "convolution": jax.grad(misfit_of(lambda x: jnp.convolve(x.ravel(), np.ones(3)))),
    "constraint": jax.grad(
        lambda c: (
            jaxqn.minimize(
                objective, START, constraints={"type": "eq", "fun": lambda x: (MIXING @ x)[0] - c}
            ).fun
        )
    ),
    "preconditioner": lambda c: (
        jaxqn.minimize(
            objective, c + START, method=jaxqn.LBFGS(preconditioner=lambda v: MIXING @ MIXING.T @ v)
        ).x
    ),
    "aux": jax.grad(
        lambda c: jaxqn.root(
            lambda x: (equations(x) - c, MIXING @ x), START, has_aux=True
        ).aux.sum()
    ),
    "fit": jax.grad(fit_with_no_start),
    "covariance": jax.grad(lambda c: jaxqn.covariance(objective, c + START)[0].sum()),
    "optax": optax_step,
}


def products_in(function):
    traced = jax.jit(jax.vmap(function)).trace(jnp.ones(2))
    lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    return [line for line in lines if ".dot_general" in line or ".convolution" in line]


@pytest.mark.parametrize("name", PROGRAMS)
def test_no_product_may_be_rounded(name):
    products = products_in(PROGRAMS[name])
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


def test_the_users_own_choice_holds_for_their_function():
    with jax.default_matmul_precision("tensorfloat32"):
        products = products_in(misfit_of(lambda x: MIXING @ x))
    assert any("[HIGH, HIGH]" in line for line in products)
