"""`fixed_point` finds the point that plain iteration finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from support import close

import jaxqn
from jaxqn.loop.stages.anderson import has_only_stable_eigenvalues


def em_step(p, y):
    weights, means, deviations = p.reshape(3, -1)
    shares = jax.nn.softmax(jnp.log(weights) + norm.logpdf(y[:, None], means, deviations))
    counts = shares.sum(0)
    means = y @ shares / counts
    variances = (shares * (y[:, None] - means) ** 2).sum(0) / counts
    return jnp.concatenate([counts / len(y), means, jnp.sqrt(variances)])


def power_step(x, matrix):
    return matrix @ x / jnp.linalg.norm(matrix @ x)


def gram(rng, n):
    return (factor := rng.normal(size=(n, n))) @ factor.T / n


# Each is a map, and a function that draws its start and its argument.
MAPS = {
    "em": (
        em_step,
        lambda rng: ([0.5, 0.5, 1, 2, 2, 2], np.r_[rng.normal(size=120), rng.normal(4, size=80)]),
    ),
    "chain": (
        lambda p, e: p @ jnp.array([[1 - e, e], [0.2, 0.8]]),
        lambda rng: ([0.5, 0.5], np.array(rng.choice([1e-4, 1e-3]))),
    ),
    "power": (power_step, lambda rng: (rng.normal(size=8), gram(rng, 8))),
    "mean field": (
        lambda x, w: jnp.tanh(w @ x + 0.01),
        lambda rng: (0.05 * rng.normal(size=20), gram(rng, 20)),
    ),
    "extinction": (
        lambda x, c: jnp.exp(c * (x - 1)),
        lambda rng: (rng.random(1), 1.1 + rng.random(1)),
    ),
    "many basins": (
        lambda x, a: x + a * jnp.sin(x),
        lambda rng: (rng.uniform(-9, 9, 3), rng.uniform(0.02, 0.8, 3)),
    ),
}


def plain_limit(step, x0, *args):
    with jax.enable_x64(True):
        return np.array(
            jax.lax.fori_loop(0, 5000, lambda _, x: step(x, *args), np.array(x0, float))
        )


@pytest.mark.parametrize("name", MAPS)
def test_the_limit_of_plain_iteration_is_found(name, precision):
    step, draw = MAPS[name]
    for seed in range(5):
        x0, data = draw(np.random.default_rng(seed))
        result = jaxqn.fixed_point(step, x0, (data,), compiled=False)
        assert result.success
        close(result.x, plain_limit(step, x0, data), 2e-4)


def test_a_map_with_an_extreme_does_not_overshoot(precision):
    lengths = np.array([[0, 1, 9, 9], [1, 0, 2, 9], [9, 2, 0, 3], [9, 9, 3, 0.0]])
    paths = jaxqn.fixed_point(lambda d: jnp.min(d[:, None] + lengths, 0), [0, 100, 100, 100])
    capped = jaxqn.fixed_point(lambda x: jnp.minimum(x + 0.01, 5), 0.0)
    assert paths.success and capped.success
    close([*paths.x, capped.x], [0, 1, 3, 6, 5])

    def reach(v, moves):
        return jnp.maximum(v, (moves @ jnp.append(v, jnp.array([1, 0]))).max(0))

    for moves in np.random.default_rng(0).dirichlet(np.full(6, 0.5), (5, 2, 4)):
        result = jaxqn.fixed_point(reach, np.zeros(4), (moves,))
        assert result.success
        close(result.x, plain_limit(reach, np.zeros(4), moves), 1e-4)


@pytest.mark.parametrize("start", [1e-3, 1e-8, 0.2, 50])
def test_a_repelling_bound_is_left(start, precision):
    result = jaxqn.fixed_point(jnp.sqrt, start, bounds=(1e-9, None))
    assert result.success
    close(result.x, 1, 1e-6)


@pytest.mark.parametrize("compiled", [False, True])
def test_value_iteration_with_a_maximum(compiled, precision):
    def bellman(v, k, discount):
        return jnp.max(jnp.log(jnp.maximum(k[:, None] ** 0.36 - k, 1e-12)) + discount * v, axis=1)

    k = np.linspace(0.05, 0.6, 30)
    for discount in np.linspace(0.9, 0.99, 19):
        result = jaxqn.fixed_point(bellman, np.zeros(30), (k, discount), compiled=compiled)
        assert result.success, result.message
        close(result.x, plain_limit(bellman, np.zeros(30), k, discount), 1e-3)


@pytest.mark.parametrize(
    ("matrix", "is_stable"),
    [
        ([[-1, 100], [0, -1000]], True),
        ([[-0.1, 1], [-1, -0.1]], True),
        ([[0.1, 1], [-1, 0.1]], False),
        ([[-1, 0], [0, 3000]], False),
    ],
)
def test_the_signs_of_the_eigenvalues(matrix, is_stable):
    assert has_only_stable_eigenvalues(jnp.array(matrix, float)) == is_stable
