"""Pointwise residuals, the normal equations, and the default for a network."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, layers_of, network_output

import jaxqn
from jaxqn.task import pointwise


def poisson(inside=30, widths=(1, 10, 10, 1)):
    """u″ = −π² sin πt on [0, 1], with u = 0 at both ends."""

    def equation(p, t):
        curvature = jax.hessian(lambda t: network_output(p, t)[0])(t)[0, 0]
        return curvature / np.pi**2 + jnp.sin(np.pi * t[0])

    points = np.linspace(0, 1, inside)[:, None]
    residuals = jaxqn.Pointwise((equation, points), (network_output, np.array([[0.0], [1.0]])))
    return residuals, layers_of(widths)


def true_error(params):
    t = np.linspace(0, 1, 57)[:, None]
    return float(jnp.abs(network_output(params, t) - np.sin(np.pi * t)).max())


def test_it_is_a_pytree_and_a_residual_function():
    def term(x, point, shift):
        return {"a": x * point["t"] + shift, "b": [point["y"][0], x.sum()][0]}

    data = {"t": np.arange(3.0), "y": np.ones((3, 2))}
    residuals = jaxqn.Pointwise((term, data), (lambda x, t, shift: [x[0], t], [5, 6]))
    first, second = jax.jit(lambda r: r(jnp.array([1.0, 2]), 10))(residuals)
    close(first["a"], [[10, 10], [11, 12], [12, 14]])
    close(second, [[1, 5], [1, 6]])


@pytest.mark.parametrize(
    "terms", [(), (jnp.sin,), (jnp.sin, np.ones(3)), ((jnp.add, (np.ones(3), np.ones(4))),)]
)
def test_a_wrong_term_is_refused_at_once(terms):
    with pytest.raises((TypeError, ValueError), match="Pointwise"):
        jaxqn.Pointwise(*terms)


@pytest.mark.parametrize("inside", [30, 200], ids=["wide", "tall"])
def test_a_network_solves_an_equation(inside, precision):
    residuals, params = poisson(inside)
    result = jaxqn.least_squares(residuals, params, maxiter=60, compiled=False)
    assert result.method == "lm" and true_error(result.x) < (1e-5 if precision else 1e-3)
    side = min(inside + 2, 141)
    assert result.state.arrays["memory.gram"].shape == (side, side)


@pytest.mark.parametrize("inside", [30, 200], ids=["wide", "tall"])
def test_chunks_columns_and_resuming_all_give_the_same_steps(inside, monkeypatch):
    residuals, params = poisson(inside)
    settings = {"compiled": False, "loss": "soft_l1", "bounds": (-1.5, 1.5)}

    def solve(residuals, maxiter=4, **keywords):
        return jaxqn.least_squares(residuals, params, maxiter=maxiter, **settings, **keywords)

    whole, by_columns = solve(residuals), solve(lambda p: residuals(p))
    resumed = solve(residuals, 2, state=solve(residuals, 2).state)
    monkeypatch.setattr(pointwise, "ENTRIES_OF_A_CHUNK", 47 * (inside + 2))
    for other in (by_columns, resumed, solve(residuals)):
        close(other.cost / whole.cost, 1, 1e-6)
        close(other.jac, whole.jac, 1e-5)


def linear_fit(points, n=12):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(points, n)) * np.geomspace(1e-4, 1e4, n)
    return design, rng.normal(size=points)


def test_rows_serve_an_ordinary_fit_under_jit_vmap_and_grad():
    design, y = linear_fit(40)

    def solution(y):
        residuals = jaxqn.Pointwise((lambda x, point: point[0] @ x - point[1], (design, y)))
        return jaxqn.least_squares(residuals, np.zeros(12), verdict="quick").x

    expected = np.linalg.pinv(design)
    close(
        jax.jit(jax.vmap(solution))(np.stack([y, 2 * y])) / (expected @ y), [[1], [2]] * np.ones(12)
    )
    close(jax.jacrev(solution)(y) / expected, 1, 1e-5)


@pytest.mark.parametrize("points", [300, 900])
def test_a_large_fit_in_mixed_units_converges(points):
    design, y = linear_fit(points, 520)
    residuals = jaxqn.Pointwise((lambda x, point: point[0] @ x - point[1], (design, y)))
    result = jaxqn.least_squares(residuals, np.zeros(520))
    assert result.success and result.nit < 40, result.message
    scaled = design / np.linalg.norm(design, axis=0)
    close(design @ result.x, scaled @ np.linalg.lstsq(scaled, y)[0], 1e-8)


@pytest.mark.thorough
def test_a_network_under_jit():
    residuals, params = poisson()
    solve = jax.jit(lambda r, p: jaxqn.least_squares(r, p, maxiter=40, verdict="quick").x)
    assert true_error(solve(residuals, params)) < 1e-6


@pytest.mark.parametrize(
    ("widths", "points", "is_pointwise", "method"),
    [
        ((1, 32, 32, 1), 1000, True, "lm"),
        ((1, 32, 32, 1), 20_000, True, "ssbroyden"),
        ((1, 32, 32, 1), 5000, False, "ssbroyden"),
        ((1, 10, 10, 1), 1000, False, "lm"),
    ],
)
def test_the_default_follows_the_shape(widths, points, is_pointwise, method):
    residuals = jaxqn.Pointwise((network_output, np.linspace(0, 1, points)[:, None]))
    function = residuals if is_pointwise else lambda p: residuals(p)
    settings = {"maxiter": 0, "tol": 1e-30}
    found = jax.eval_shape(
        lambda p: jaxqn.least_squares(function, p, **settings), layers_of(widths)
    )
    assert found.method == method
