"""Implicit derivatives, against closed forms and finite differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jaxqn

T = np.linspace(0, 2, 12)
Y = 2 * np.exp(-1.3 * T) + 0.3 * np.random.default_rng(0).normal(size=12)
MODES = list(itertools.product([jax.jacfwd, jax.jacrev], repeat=2))


def differences(function, x, h=1e-5):
    return np.stack(
        [(function(x + h * e) - function(x - h * e)) / (2 * h) for e in np.eye(len(x))], -1
    )


@pytest.mark.core
def test_closed_over_value():
    def solution(theta):
        return jaxqn.minimize(lambda z: (6 - theta * z) ** 2 / 2, 0.0).x

    close(jax.grad(solution)(2.0), -1.5)


@pytest.mark.thorough
def test_root_to_second_order_in_all_four_orders():
    def solution(y):
        return jaxqn.root(lambda x, a, b: (a * x**2 + b * x) / (a + b) - y, 1.0, (1.0, 1.0)).x

    solution = jax.jit(solution)
    orders = jax.jit(lambda y: [jax.grad(solution)(y), *(f(g(solution))(y) for f, g in MODES)])(0.5)
    close(orders, [0.894427] + [-0.715542] * 4, 1e-6)


def test_bounds_and_active_sets():
    def solution(p):
        result = jaxqn.minimize(
            lambda x: (x - 1 - p[0]) ** 2 / 2, 5.0, bounds=(p[1], p[2]), tol=1e-12
        )
        return jnp.array([result.x, result.fun])

    jacobians = jax.jit(jax.vmap(jax.jacrev(solution)))(
        jnp.array([[0.5, 0, 10], [-3, 0, 10], [20, 0, 10]])
    )
    close(jacobians[:, 0], np.eye(3))
    close(jacobians[:, 1], [[0, 0, 0], [-2, 2, 0], [11, 0, -11]])


def test_fit_uses_the_true_hessian():
    @jax.jit
    def fitted(y):
        fit = jaxqn.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), T, y, [1, 1], loss="soft_l1")
        return jnp.concatenate([fit.popt, fit.fun, fit.cost[None]])

    close(jax.jit(jax.jacrev(fitted))(Y), differences(fitted, Y), 1e-6)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_matrix_free_second_order(outer):
    w = np.linspace(1, 2, 600)

    def total(theta):
        result = jaxqn.minimize(
            lambda x: jnp.sum(jnp.exp(x) - theta * w * x), np.zeros(600), tol=1e-12
        )
        return jnp.mean(result.x) + result.fun / 600

    def exact(theta):
        x = jnp.log(theta * w)
        return jnp.mean(x + theta * w * (1 - x))

    close(jax.jit(outer(jax.grad(total)))(0.7), jax.grad(jax.grad(exact))(0.7), 1e-8)


def test_complex_solution_and_aux():
    def solution(c):
        def fun(z):
            return jnp.abs(z - c**2) ** 2, {"twice": 2 * z, "count": 3, "flag": jnp.int32(1)}

        return jaxqn.minimize(fun, 0j, has_aux=True, tol=1e-12).aux["twice"]

    close(jax.jvp(solution, (1 + 2j,), (1j,))[1], 4 * (1 + 2j) * 1j)


def test_masked_failures_leave_the_other_gradients_finite():
    def total(theta, data):
        def solve(d):
            return jaxqn.minimize(lambda x: (x - theta**2 * jnp.sqrt(d)) ** 2, 0.0, tol=1e-10)

        result = jax.vmap(solve)(data)
        return jnp.sum(jnp.where(result.success, result.x + result.fun, 0))

    first, second = jax.jit(jax.value_and_grad(jax.grad(total)))(3.0, jnp.array([1, -1, 4, np.nan]))
    close([first, second], [18, 6])


def test_singular_hessian_gives_the_least_change():
    def solution(theta):
        return jaxqn.minimize(lambda x: (x[0] + x[1] - theta) ** 2, [0, 0], tol=1e-12).x

    close(jax.jit(jax.jacfwd(solution))(1.0), [0.5, 0.5])


def test_memory_ignores_the_iteration_limit_and_a_plain_solve_pays_nothing():
    def solution(theta, maxiter):
        return jaxqn.minimize(
            lambda x: jnp.sum(jnp.cosh(x - theta)),
            np.zeros(3),
            (),
            "bfgs",
            tol=1e-9,
            maxiter=maxiter,
        ).x[0]

    def lowered(function, maxiter):
        return jax.jit(lambda theta: function(theta, maxiter)).lower(1.0).as_text()

    assert "x98765x" not in lowered(jax.grad(solution), 98765).replace("<", "x")
    assert "custom_call" in lowered(jax.grad(solution), 10)
    assert "custom_call" not in lowered(solution, 10)


def test_slope_of_a_line_through_years_in_float32():
    def slope(y):
        return jaxqn.curve_fit(lambda x, a, b: a * x + b, np.arange(2018, 2024), y, [1, 1]).popt[0]

    with jax.enable_x64(False):
        found = jax.jit(jax.grad(slope))(jnp.array([1, 2.2, 2.9, 4.1, 5, 6.1]))
    close(found, (np.arange(6) - 2.5) / 17.5, 1e-3)


def test_linear_fits_in_any_units_match_the_pseudo_inverse(precision):
    @jax.jit
    @jax.jacrev
    def derivative(y, design):
        return jaxqn.least_squares(lambda p: design @ p - y, np.zeros(3)).x

    for seed in range(10):
        rng = np.random.default_rng(seed)
        units = 10 ** rng.uniform(-6, 6, 3)
        design = rng.normal(size=(12, 3)) + 10 ** rng.uniform(0, 2.5)
        found = derivative(Y * 10 ** rng.uniform(-6, 6), design * units) * units[:, None]
        close(found, np.linalg.pinv(design), 1e-9 if precision else 1e-3)


def test_a_singular_point_at_a_bound_leaves_the_other_derivatives(precision):
    def solution(theta):
        return jaxqn.minimize(
            lambda x: (x[0] - theta) ** 2 + x[1] + x[1] ** 1.5, [1, 1], bounds=(0, np.inf)
        ).x

    close(jax.jit(jax.jacrev(solution))(2.0), [1, 0], 1e-5)


@pytest.mark.thorough
def test_errors_have_derivatives_even_through_a_power_of_zero():
    @jax.jit
    def errors(sigma):
        fit = jaxqn.curve_fit(
            lambda t, a, b: a * jnp.exp(-((t / 2) ** b)),
            T,
            Y,
            [1, 1],
            sigma=sigma,
            absolute_sigma=True,
        )
        return jnp.concatenate([fit.popt, fit.stderr, fit.pcov[0]])

    sigma = 0.2 + T / 9
    close(jax.jit(jax.jacrev(errors))(sigma), differences(errors, sigma), 1e-6)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_no_derivative_is_nan_and_spares_the_other_variables(mode):
    def solution(theta, weight):
        def fun(x):
            return (x[0] - 2 * theta) ** 2 + x[1] ** 4 - (theta - 1) * x[1] + jnp.log(weight)

        return jaxqn.minimize(fun, [0, 0], tol=1e-12).x

    derivative = jax.jit(mode(solution))
    close(derivative(1.0, 1.0), [2, np.nan])
    close(derivative(1.0, -1.0), [np.nan] * 2)


def test_conjugate_gradients_are_right_or_nan():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(600, 600)))[0]

    @jax.jit
    def derivative(matrix):
        def solution(t):
            return jaxqn.minimize(
                lambda x: x @ matrix @ x / 2 - t * x.sum(), np.zeros(600), tol=1e-9
            ).x

        return jax.jacfwd(solution)(0.0)

    for condition in (1e2, 1e8):
        matrix = axes * np.geomspace(1, condition, 600) @ axes.T
        found, exact = derivative(matrix), np.linalg.solve(matrix, np.ones(600))
        assert np.allclose(found, exact, 1e-5) or (condition > 1e2 and np.isnan(found).all())


def test_reverse_mode_through_a_large_solve_with_active_bounds():
    target = jnp.linspace(-1, 1, 600)

    def total(scale):
        def f(x):
            return jnp.sum((x - scale * target) ** 2)

        return jaxqn.minimize(f, jnp.ones(600), bounds=(0, None), tol=1e-10).x.sum()

    close(jax.grad(total)(2.0), jnp.maximum(target, 0).sum())


@pytest.mark.parametrize("method", [None, "broyden"])
def test_a_root_in_units_that_differ_by_seven_orders(method):
    matrix = np.array([[92, -2.237e7, -1.7], [-91, 2.238e7, 1.7], [1, 1, 1]], "float32")

    def first(b):
        return jaxqn.root(lambda y: matrix @ y - b, [0.021, 7.5e-8, 0.979], method=method).x[0]

    with jax.enable_x64(False):
        found = jax.jit(jax.grad(first))(matrix @ np.array([0.02, 7e-8, 0.98], "float32"))
    close(found / np.array([0.9602, 0.9598, 7.29e-4]), 1, 2e-3)


@pytest.mark.parametrize("n", [4, 20])
def test_linear_roots_in_any_units_match_the_inverse(n, precision):
    @jax.jit
    @jax.jacrev
    def derivative(b, matrix):
        return jaxqn.root(lambda y: matrix @ y - b, np.zeros(n)).x

    for seed in range(6):
        rng = np.random.default_rng(seed)
        rows, columns = 10 ** rng.uniform(-5, 5, (2, n))
        plain = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.6) + 2 * n**0.5 * np.eye(n)
        found = derivative(rows * rng.normal(size=n), rows[:, None] * plain * columns)
        close(found * columns[:, None] * rows, np.linalg.inv(plain), 1e-9 if precision else 1e-3)


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.thorough
def test_an_ill_conditioned_fit_has_right_derivatives(mode, precision):
    design = np.vander(np.linspace(1, 2, 40), 9 if precision else 4)

    def solution(change):
        y = design.sum(axis=1) + design @ change
        return jaxqn.least_squares(lambda p: design @ p - y, np.zeros(len(change))).x

    close(jax.jit(mode(solution))(jnp.zeros(design.shape[1])), np.eye(design.shape[1]), 1e-3)


def test_more_equations_than_unknowns():
    def solution(c):
        return jaxqn.root(lambda x: jnp.array([x**2 - c, x**4 - c**2]), 1.0).x

    close(jax.jit(jax.grad(solution))(4.0), 0.25)


@pytest.mark.parametrize("maxiter", [0, 50])
@pytest.mark.parametrize(
    "solve",
    [
        lambda p, **k: jaxqn.root(lambda x: x - 2 * p, 4.0, **k),
        lambda p, **k: jaxqn.minimize(lambda x: (x - 2 * p) ** 2, 4.0, **k),
        lambda p, **k: jaxqn.curve_fit(lambda t, a: a * t, T, 2 * p * T, [4], **k),
    ],
)
def test_derivatives_outside_a_batch(solve, maxiter):
    def total(p):
        batch = jax.vmap(lambda p: solve(p, maxiter=maxiter, verdict="quick"))(p)
        return jnp.sum(batch.x) + jnp.sum(batch.success * batch.cost)

    close(jax.grad(total)(jnp.array([2.0, 3.0])), 2)
