"""Every method and entry point finds its solution on the device, in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxqn
from gpu.problems import MIXING, SOLUTION, START, assert_close, equations, objective
from jaxqn.methods import names
from jaxqn.task.task import Kind

SOLVERS = {
    Kind.MINIMIZE: (jaxqn.minimize, objective),
    Kind.LEAST_SQUARES: (jaxqn.least_squares, equations),
    Kind.ROOT: (jaxqn.root, equations),
}
METHODS = [(kind, name) for kind in SOLVERS for name in names(kind) if name != "secant"]
TIMES = np.linspace(0, 4, 30)
COUNTS = 3 * np.exp(-0.7 * TIMES) + 0.02 * np.random.default_rng(0).normal(size=30)


def decay(t, amplitude, rate):
    return amplitude * jnp.exp(-rate * t)


def assert_solved(result, expected, tol):
    assert np.all(result.success), result.message
    assert_close(result.x, expected, tol)


@pytest.mark.parametrize(("kind", "method"), METHODS, ids=lambda v: getattr(v, "value", v))
def test_each_method_solves_a_batch(kind, method, tol):
    """The full verdict takes most of the time to compile, and the defaults below cover it."""
    (solver, function), solutions = SOLVERS[kind], np.stack([SOLUTION, SOLUTION / 2])
    solve = jax.vmap(lambda s: solver(function, START, (s,), method=method, verdict="quick"))
    assert_solved(jax.jit(solve)(solutions), solutions, tol)


@pytest.mark.parametrize(
    "method",
    [jaxqn.SSBroyden(factored=True), jaxqn.QuasiNewton(jaxqn.updates.bfgs_inverse)],
    ids=["factored", "own update"],
)
def test_methods_that_have_no_name(method, tol):
    assert_solved(jaxqn.minimize(objective, START, method=method, verdict="quick"), SOLUTION, tol)


@pytest.mark.parametrize("kind", SOLVERS, ids=lambda kind: kind.value)
def test_each_default_has_its_derivative(kind, tol):
    solver, function = SOLVERS[kind]

    def total(solution):
        return jnp.sum(solver(function, START, (solution,)).x ** 2)

    assert_close(jax.jit(jax.grad(total))(SOLUTION), 2 * SOLUTION, tol)


def test_the_full_verdict_leaves_a_saddle_in_one_member(tol):
    solve = jax.vmap(lambda x0: jaxqn.minimize(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, x0))
    result = solve(np.array([[0.0, 1.0], [2.0, 1.0]]))
    assert result.success.all()
    assert_close(abs(result.x), [[1, 0], [1, 0]], tol)


def test_a_plain_minimisation_resumes_from_a_file(tol, tmp_path):
    jaxqn.save_state(tmp_path / "state", jaxqn.minimize(objective, START, maxiter=3).state)
    result = jaxqn.minimize(objective, START, state=jaxqn.load_state(tmp_path / "state"))
    assert_solved(result, SOLUTION, tol)
    assert_close(result.hess_inv, np.linalg.inv(2 * np.kron(MIXING.T @ MIXING, np.eye(3))), tol)


def test_a_large_minimisation_with_bounds(tol):
    targets = np.linspace(-1, 1, 100_000)
    result = jaxqn.minimize(
        lambda x: jnp.sum(jnp.sinh(x - targets) ** 2), 0 * targets, bounds=(-2, 0.5)
    )
    assert_solved(result, np.minimum(targets, 0.5), tol)


def test_an_l1_penalty(tol):
    result = jaxqn.minimize(lambda x: jnp.sum((x - SOLUTION) ** 2), START, l1=2.0)
    assert_solved(result, np.maximum(SOLUTION - 1, 0), tol)


def test_constraints(tol):
    ball = {"type": "ineq", "fun": lambda x: 1 - jnp.trace(x.T @ x)}
    result = jaxqn.minimize(lambda x: jnp.sum((x - SOLUTION) ** 2), START, constraints=ball)
    assert_solved(result, SOLUTION / np.linalg.norm(SOLUTION), tol)


@pytest.mark.parametrize("keywords", [{"method": "secant"}, {"bounds": (0, 9)}], ids=str)
def test_scalar_roots(keywords, tol):
    solve = jax.vmap(lambda c: jaxqn.root(lambda x: x**3 - c, 1.0, **keywords))
    assert_solved(solve(np.array([2.0, 27.0])), np.cbrt([2, 27]), tol)


def test_a_sparse_root_calls_the_host(tol):
    solution, pattern = np.linspace(0, 1, 600), sum(np.eye(600, k=k) for k in (-1, 0, 1))

    def chain(x):
        return jnp.sinh(x - solution) - jnp.diff(jnp.pad(x - solution, 1), 2)

    assert_solved(jaxqn.root(chain, 0 * solution, jac_sparsity=pattern), solution, tol)


def test_fixed_point(tol):
    assert_solved(jaxqn.fixed_point(lambda x: x - equations(x) / 2, START), SOLUTION, tol)


@pytest.mark.parametrize("p0", [[1, 1], None], ids=["start", "no start"])
def test_curve_fit(p0, tol):
    expected = scipy.optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t), TIMES, COUNTS, [3, 1], xtol=1e-14, ftol=1e-14
    )
    fit = jaxqn.curve_fit(decay, TIMES, COUNTS, p0)
    assert_solved(fit.result, expected[0], max(tol, 1e-7))
    np.testing.assert_allclose(fit.pcov, expected[1], rtol=1e-3)


def test_covariance_and_profile(tol):
    def likelihood(x):
        return jnp.sum((MIXING @ x) ** 2) / 2

    cov = np.linalg.inv(MIXING.T @ MIXING)
    assert_close(jaxqn.covariance(likelihood, np.zeros(4))[0], cov, tol)
    assert_close(jaxqn.profile(likelihood, np.zeros(4)).upper, np.sqrt(np.diag(cov)), 1e-3)


def test_profile_fit(tol):
    def line(t, slope, intercept):
        return slope * t + intercept

    noise = {"sigma": 0.5, "absolute_sigma": True}
    fit = jaxqn.curve_fit(line, TIMES, COUNTS, [1, 1], **noise)
    profile = jaxqn.profile_fit(line, TIMES, COUNTS, fit, **noise)
    np.testing.assert_allclose(profile.upper - fit.popt, fit.stderr, rtol=1e-2)


def test_scipy_method(tol):
    result = scipy.optimize.minimize(
        lambda x: objective(x.reshape(START.shape)), START.ravel(), method=jaxqn.scipy_method()
    )
    assert_solved(result, SOLUTION.ravel(), tol)
