"""Problems from statistics, chemistry and engineering on which a verdict easily goes wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from support import close

import jaxqn
from jaxqn import Status


def test_a_slope_with_level_steps_is_unbounded():
    assert jaxqn.minimize(lambda x: -2 * x - jnp.cos(x), 0.0).status == Status.UNBOUNDED


def test_a_relu_network_leaves_a_start_of_zeros():
    t = np.linspace(-2, 2, 30)
    y = np.abs(t - 0.3)

    def loss(p):
        return jnp.mean((jax.nn.relu(t[:, None] * p[0] + p[1]) @ p[2] + p[3] - y) ** 2)

    result = jaxqn.minimize(loss, (np.zeros(4), np.zeros(4), np.zeros(4), 0.0))
    assert result.fun < y.var() / 2


def free_energy(amounts, potentials):
    return jnp.sum(amounts * (potentials + jnp.log(amounts) - 1))


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.thorough)])
@pytest.mark.parametrize(
    "potentials", [(0, 1, 40), (0, 25, 60), (-3, 12, 50), (2, 33, 33), (0, 0.5, 18), (45, -1, 9)]
)
def test_a_trace_species_has_its_digits(potentials, compiled, precision):
    potentials = np.array(potentials, float)
    result = jaxqn.minimize(
        free_energy, np.ones(3), (potentials,), bounds=(1e-30, None), compiled=compiled
    )
    assert result.success
    close(result.x * np.exp(potentials), 1, 1e-6 if precision else 2e-3)


def test_a_rotation_leaves_a_guarded_zero():
    def moved(pose, points):
        angle = jnp.linalg.norm(pose[:3])
        axis, cos = pose[:3] / angle, jnp.cos(angle)
        turned = points * cos + jnp.cross(axis, points) * jnp.sin(angle)
        turned += jnp.outer(points @ axis, axis) * (1 - cos)
        return jnp.where(angle == 0, points, turned) + pose[3:]

    points = np.random.default_rng(0).normal(size=(8, 3))
    pose = np.array([0.3, -0.5, 0.4, 1, 2, -1])
    seen = moved(pose, points)
    result = jaxqn.minimize(lambda p: jnp.sum((moved(p, points) - seen) ** 2), np.zeros(6))
    assert result.success
    close(moved(result.x, points), seen, 1e-7)


def one_factor_misfit(p, sample):
    model = jnp.outer(p[:3], p[:3]) + jnp.diag(p[3:])
    return jnp.linalg.slogdet(model)[1] + jnp.trace(jnp.linalg.solve(model, sample))


@pytest.mark.parametrize(
    ("a", "b", "c"),
    [(0.8, 0.7, 0.4), (0.9, 0.6, 0.3), (0.7, 0.7, 0.2), (0.6, 0.8, 0.35), (0.75, 0.5, 0.1)],
)
def test_a_factor_model_whose_first_unique_variance_is_zero(a, b, c, precision):
    sample = np.array([[1, a, b], [a, 1, c], [b, c, 1]])
    lower = np.r_[np.full(3, -np.inf), np.zeros(3)]
    result = jaxqn.minimize(one_factor_misfit, np.ones(6), (sample,), bounds=(lower, np.inf))
    assert result.success
    close(result.x[3:], [0, 1 - a**2, 1 - b**2], 1e-3)


def test_a_median_regression_with_heavy_tails(precision):
    rng = np.random.default_rng(2)
    design = np.c_[np.ones(60), rng.normal(size=(60, 3))]
    y = design @ [1, 2, 3, 4] + rng.standard_t(3, 60)
    result = jaxqn.minimize(lambda b: jnp.sum(jnp.abs(design @ b - y)) / 2, np.zeros(4))
    assert result.success
    close(result.fun, 42.5110, 2e-5)


@pytest.mark.parametrize("seed", range(5))
def test_a_size_that_runs_off_leaves_the_mean_right(seed, precision):
    counts = np.random.default_rng(seed).binomial(20, 0.3, 50).astype(float)

    def negative_binomial(p, counts):
        mean, size = jnp.exp(p)
        logs = size * jnp.log(size / (size + mean)) + counts * jnp.log(mean / (size + mean))
        return -jnp.sum(gammaln(counts + size) - gammaln(size) - gammaln(counts + 1) + logs)

    result = jaxqn.minimize(negative_binomial, np.zeros(2), (counts,))
    close(np.exp(result.x[0]), counts.mean(), 5e-3)


def test_a_limit_on_turnover_gives_no_false_success():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(8, 3))
    cov = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.5, 8))
    constraints = [
        {"type": "eq", "fun": lambda w: w.sum() - 1},
        {"type": "ineq", "fun": lambda w: 0.2 - jnp.abs(w - 1 / 8).sum()},
    ]
    with jax.enable_x64(False):
        result = jaxqn.minimize(
            lambda w: w @ cov @ w, np.full(8, 1 / 8), bounds=(0, 1), constraints=constraints
        )

    def split_variance(parts):
        w = 1 / 8 + parts[:8] - parts[8:]
        return w @ cov @ w

    rows = scipy.optimize.LinearConstraint([[1] * 8 + [-1] * 8, [1] * 16], [0, 0], [0, 0.2])
    best = scipy.optimize.minimize(
        split_variance, np.zeros(16), bounds=[(0, 1 / 8)] * 16, constraints=rows, tol=1e-14
    )
    assert result.fun < best.fun * (1 + (1e-5 if result.success else 1e-3))


def test_an_arm_at_full_stretch():
    def miss(angles):
        directions = jnp.cumsum(angles)
        links = np.array([0.7, 0.1])
        return jnp.array([links @ jnp.cos(directions) - 0.8, links @ jnp.sin(directions)])

    assert jaxqn.least_squares(miss, np.zeros(2)).success
    assert jaxqn.minimize(lambda angles: jnp.sum(miss(angles) ** 2), np.zeros(2)).success


def test_an_implied_volatility_from_a_start_with_no_slope(precision):
    def price(volatility, spot=100, strike=70, years=1 / 365, rate=0.05):
        spread = volatility * years**0.5
        upper = (jnp.log(spot / strike) + rate * years) / spread + spread / 2
        return spot * norm.cdf(upper) - strike * jnp.exp(-rate * years) * norm.cdf(upper - spread)

    quoted = float(price(3.0))
    result = jaxqn.root(lambda volatility: price(volatility) - quoted, 0.2)
    assert result.success
    close(result.x, 3, 1e-3)


@pytest.mark.thorough
def test_a_non_negative_factorisation_succeeds_every_time():
    digits = pytest.importorskip("sklearn.datasets").load_digits().data[:400]
    rng = np.random.default_rng(0)
    start = rng.random((400, 8)), rng.random((8, 64))
    for _ in range(2):
        result = jaxqn.minimize(
            lambda p: jnp.sum((p[0] @ p[1] - digits) ** 2), start, bounds=(0, np.inf)
        )
        assert result.success


def gaussian_process(p, x, y, penalty):
    """The length for the second input runs off, since y does not depend on that input."""
    z = x * jnp.exp(-p[:2])
    kernel = jnp.exp(2 * p[2] - jnp.sum((z[:, None] - z) ** 2, -1) / 2)
    factor = jnp.linalg.cholesky(kernel + 0.01 * jnp.eye(len(y)))
    white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
    return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor))) + penalty * p[2] ** 2


def test_what_has_not_run_off_keeps_its_derivative():
    x = np.random.default_rng(0).uniform(-2, 2, (30, 2))
    y = np.sin(2 * x[:, 0])

    def solve(penalty, x):
        result = jaxqn.minimize(gaussian_process, np.zeros(3), (x, y, penalty))
        return (result.x, result.fun), result.status

    def with_slopes(x):
        return jax.jvp(lambda penalty: solve(penalty, x), (1.0,), (1.0,), has_aux=True)

    (found, _), (moves, gain), status = jax.jit(with_slopes)(x)
    assert status == solve(1.0, x)[1] == Status.UNDETERMINED
    assert np.isnan(moves[1])
    close(gain, found[2] ** 2, 1e-6)
    above, below = (solve(1 + step, x * [1, 0])[0][0] for step in (1e-4, -1e-4))
    close(moves[::2], (above - below)[::2] / 2e-4, 1e-4)
