"""The short path: the certificate, `verdict="quick"`, and the evidence that a success names."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, close

import jaxqn
from jaxqn import Status
from jaxqn.lab.problems import rosenbrock

T = np.linspace(0, 4, 32)
NOISE = np.random.default_rng(0).normal(size=(40, 32))
CERTIFIED = "Newton's correction is within rounding"
pytestmark = pytest.mark.usefixtures("precision")


def decay(t, a, k, c):
    return a * jnp.exp(-k * t) + c


def coupled(x):
    return 3 + (x[0] - 1) ** 2 + (x[0] + x[1] - 1) ** 2 + jnp.cosh(x[1] + x[2])


REGULAR = {
    "valley": lambda **k: jaxqn.minimize(rosenbrock, [-1.2, 1], **k),
    "zero at zero": lambda **k: jaxqn.minimize(lambda x: x @ x + x[0] ** 4, [1, -2], **k),
    "zeros among the solution": lambda **k: jaxqn.minimize(coupled, [0, 0, 0], **k),
    "far start": lambda **k: jaxqn.minimize(lambda x: jnp.cosh(x - 1), 9.0, **k),
    "on a bound": lambda **k: jaxqn.minimize(rosenbrock, [0, 0], bounds=(-1, 0.5), **k),
    "penalty": lambda **k: jaxqn.minimize(
        lambda x: jnp.sum((x - T[:3]) ** 2), T[:3] + 1, l1=0.3, **k
    ),
    "large": lambda **k: jaxqn.minimize(
        lambda x: jnp.sum(jnp.cosh(x - 1)), np.linspace(0, 2, 400), **k
    ),
    "constrained": lambda **k: jaxqn.minimize(
        jnp.sum, [1, 0], constraints={"type": "eq", "fun": lambda x: x @ x - 1}, **k
    ),
    "fit": lambda **k: jaxqn.curve_fit(decay, T, decay(T, 2, 1, 0) + NOISE[0] / 9, [1, 1, 0], **k),
    "robust fit": lambda **k: jaxqn.least_squares(lambda p: p - NOISE[0], 1.0, loss="cauchy", **k),
    "root": lambda **k: jaxqn.root(jnp.arctan, 2.0, **k),
    "root among constants": lambda **k: jaxqn.root(lambda r: (1 + r) ** 30 - 1.3, 0.05, **k),
    "root by updates": lambda **k: jaxqn.root(
        lambda x: x**3 + x[::-1] - 3, [1, 2], method="broyden", **k
    ),
}
IRREGULAR = {
    "symmetry": lambda **k: jaxqn.minimize(lambda x: (x[0] + x[1] - 1) ** 2, [0, 0], **k),
    "saddle": lambda **k: jaxqn.minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], **k),
    "kink": lambda **k: jaxqn.minimize(lambda x: jnp.abs(x - 0.3) + x**2, 1.0, **k),
    "unused parameter": lambda **k: jaxqn.least_squares(lambda p: p[0] - NOISE[0], [1, 1], **k),
    "flat start of a root": lambda **k: jaxqn.root(lambda x: x**2 - 4, 0.0, **k),
}


@pytest.mark.parametrize("name", REGULAR)
def test_a_regular_point_needs_only_the_certificate(name):
    quick, full = REGULAR[name](verdict="quick"), REGULAR[name]()
    assert quick.success and CERTIFIED in quick.message, quick.message
    assert quick.nfev == full.nfev and np.array_equal(quick.x, full.x)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_the_certificate(method):
    result = jaxqn.minimize(coupled, [2, 1, 0.5], method=method, verdict="quick")
    assert result.success, result.message
    close(result.x, [1, 0, 0], 1e-4)


@pytest.mark.parametrize("name", IRREGULAR)
def test_an_unconfirmed_state_resumes_in_a_full_solve(name):
    quick = IRREGULAR[name](verdict="quick")
    assert quick.status == Status.UNCONFIRMED and "verdict='full'" in quick.message
    resumed = IRREGULAR[name](state=quick.state)
    assert resumed.success and resumed.cost <= quick.cost
    close(resumed.cost, IRREGULAR[name]().cost, 1e-5)


@pytest.mark.parametrize(
    ("solve", "fun", "x0"),
    [
        (jaxqn.minimize, lambda x: jnp.exp(-x) + 1, 0.0),
        (jaxqn.minimize, lambda x: jnp.exp(-x), 0.0),
        (jaxqn.minimize, lambda x: jnp.log(1 + jnp.exp(x)) - x, 0.0),
        (jaxqn.minimize, lambda x: jnp.exp(1e5 - x) + 1, 1e5),
        (jaxqn.minimize, lambda x: 1 / x + 5, 1.0),
        (jaxqn.minimize, lambda x: x**3, 1.0),
        (jaxqn.least_squares, lambda k: jnp.exp(-k * (T + 1)) + 1, 1.0),
        (jaxqn.root, lambda x: x**2 + 1e-3, 1.0),
        (jaxqn.root, lambda x: x + jnp.where(x > 1, -0.999, -1.001), 3.0),
        (
            jaxqn.root,
            lambda x: jnp.array([0.1, 0.3]) * (x[0] - x[1] / 3) + jnp.array([1, 2]),
            [0, 0],
        ),
    ],
)
def test_the_certificate_never_holds_where_there_is_no_solution(solve, fun, x0):
    assert not solve(fun, x0, verdict="quick").success


def test_plain_failures_keep_their_names():
    def status(solve, fun):
        return solve(fun, 1.0, verdict="quick").status

    assert status(jaxqn.minimize, lambda x: -x) == Status.UNBOUNDED
    for solve in (jaxqn.minimize, jaxqn.least_squares, jaxqn.root):
        assert status(solve, lambda x: jnp.log(-x)) == Status.NONFINITE
    with pytest.raises(ValueError, match="Did you mean 'quick'"):
        jaxqn.root(jnp.cos, 1.0, verdict="quik")


def test_an_unconfirmed_solve_has_the_derivative_of_its_last_iterate():
    def solve(theta):
        result = jaxqn.minimize(lambda x: (x[0] + x[1] - theta) ** 2, [0, 0], verdict="quick")
        return result.x, result.status

    slopes, status = jax.jit(jax.jacfwd(solve, has_aux=True))(1.0)
    assert status == Status.UNCONFIRMED
    close(slopes, 0.5, 1e-5)


def test_each_success_names_its_evidence():
    assert "falls along no flat direction" in IRREGULAR["unused parameter"]().message
    assert "kink" in IRREGULAR["kink"]().message
    singular = jaxqn.root(lambda x: jnp.array([1, 2]) * (x[0] + x[1] - 1), [0, 0])
    assert "each equation is met" in singular.message


def test_every_flat_direction_is_searched():
    """All twelve have no curvature at the start, and only one leads down."""
    for k in (0, 11):
        signs = np.where(np.arange(12) == k, -1, 1)
        result = jaxqn.minimize(lambda x, s: jnp.sum(s * x**4 + x**6), np.zeros(12), (signs,))
        assert result.success
        close(result.fun, -4 / 27, 1e-5)


@pytest.mark.parametrize(
    ("model", "truth", "start"),
    [
        (lambda x, a, b: a * x + b, [1, 0], [3, -2]),
        (lambda x, a, b, c: (a * x + b) * x + c, [0, 1e6, 0], [1, 1, 1]),
        (lambda x, a, b: a * jnp.sin(x / 9 + b), [2, 0], [1, 0.3]),
        (lambda x, a, b: a * x / (1 + b * x), [1e-3, 0], [2e-3, 0.01]),
        (lambda x, a, k, c: a * (1 - jnp.exp(-k * x)) + c, [2, 0.25, 0], [1, 0.3, 1]),
    ],
)
def test_a_parameter_that_is_zero_within_rounding_takes_few_iterations(model, truth, start):
    x = jnp.arange(20.0)
    fit = jaxqn.curve_fit(model, x, model(x, *truth), start)
    assert fit.success and fit.nit <= 15
    close(fit.popt / np.max(truth), truth / np.max(truth), 1e-4)


def test_fits_of_noise_alone_end_soon():
    fits = jax.vmap(lambda y: jaxqn.curve_fit(decay, T, y, [1, 1, 0]))(0.3 + NOISE / 20)
    assert fits.nit.max() < 600 and np.sum(fits.status == Status.UNDETERMINED) >= 5
    assert np.all(np.abs(fits.popt[fits.success, 0]) < 100)


@pytest.mark.parametrize("method", [None, "bfgs", "lbfgs"])
@pytest.mark.parametrize("a", [0.7, 1.3, -0.9])
def test_the_last_digit_of_one_variable_does_not_block_a_minimum_of_zero(method, a, precision):
    def f(x, a):
        return 2 * (x[1] - x[0] ** 2) ** 2 + (a - x[0]) ** 2 + x[2] ** 4 / 4 + x[2] ** 2 / 2

    result = jaxqn.minimize(f, [-1, 0, 0.5], (a,), method, compiled=False)
    assert result.success and result.nfev < 300
    close(result.x, [a, a * a, 0], 1e-6)
