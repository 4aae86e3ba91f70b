import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jaxqn
from jaxqn import Status


def bellman(values, rewards, successors):
    return jax.nn.logsumexp(rewards + 0.99 * values[successors].mean(axis=-1), axis=1)


def decision_process(states):
    rng = np.random.default_rng(0)
    return jnp.asarray(rng.random((states, 4))), rng.integers(states, size=(states, 4, 3))


def test_a_soft_bellman_map_takes_a_tenth_of_the_plain_evaluations(precision):
    args, values, count = decision_process(1000), jnp.zeros(1000), 0
    result, step = jaxqn.fixed_point(bellman, values, args), jax.jit(bellman)
    assert result.success and result.jac is None
    accuracy = 1e-11 if precision else 1e-2
    while np.abs(values - result.x).max() > accuracy and count < 5000:
        values, count = step(values, *args), count + 1
    assert 10 * result.nfev <= count < 5000
    close(result.fun, bellman(result.x, *args) - result.x, accuracy)


@pytest.mark.core
@pytest.mark.parametrize("states", [20, 200])
def test_derivatives_in_a_batch(states):
    rewards, successors = decision_process(states)

    def total(bonus):
        args = (rewards + bonus, successors)
        return jaxqn.fixed_point(bellman, jnp.zeros(states), args, verdict="quick").x.mean()

    close(jax.jit(jax.vmap(jax.grad(total)))(jnp.array([0.0, 1])), 100)


def test_a_large_map_compiles_no_matrix():
    def solve(b):
        return jaxqn.fixed_point(lambda x: jnp.cos(jnp.roll(x, 1)) / 2 + b, jnp.zeros(777)).x.sum()

    assert "777x777" not in jax.jit(jax.grad(solve)).lower(1.0).as_text()


@pytest.mark.parametrize("size", [2, 200])
def test_each_leaf_is_solved_on_its_own_scale(size, precision):
    def update(p):
        large, small = p["large"] / 1e6, p["small"] / 1e-9
        image = {"large": 1e6 * jnp.cos(large), "small": 1e-9 * (0.99 * small + 0.01 * large)}
        return image, large.sum()

    x0 = {"large": np.linspace(1, 1e6, size), "small": np.full(size, 5e-9)}
    result = jaxqn.fixed_point(update, x0, has_aux=True)
    assert result.success, result.message
    scaled = [result.x["large"] / 1e6, result.x["small"] / 1e-9, np.full(size, result.aux / size)]
    close(scaled, 0.7390851332151607, 1e-12 if precision else 1e-4)


@pytest.mark.parametrize("size", [1, 100])
def test_complex_unknowns(size):
    c = np.linspace(1, 2, size)
    result = jaxqn.fixed_point(lambda z: 0.5j * z + c, np.zeros(size, complex))
    assert result.success and result.nit < 10
    close(result.x, c / (1 - 0.5j))


@pytest.mark.parametrize("size", [2, 7, 50, 80])
@pytest.mark.thorough
def test_a_stationary_distribution_keeps_its_sum(size, precision):
    evenness = 0.3 if precision else 1  # float32 cannot tell a rare state from a slow one
    for chain in np.random.default_rng(0).dirichlet(np.full(size, evenness), (5, size)):
        result = jaxqn.fixed_point(lambda p, chain: p @ chain, np.full(size, 1 / size), (chain,))
        assert result.success, result.message
        close(result.x @ chain, result.x, 1e-14 if precision else 1e-6)
        close(result.x.sum(), 1, 1e-3)


@pytest.mark.parametrize("method", [None, "newton", "del2", jaxqn.Anderson(memory=1)])
def test_a_repelling_point_is_found(method, precision):
    result = jaxqn.fixed_point(
        lambda x: [3.9 * x[0] * (1 - x[0]), 2 * x[1] + 1], [0.6, 4], (), method
    )
    assert result.success
    close(result.x, [1 - 1 / 3.9, -1], 1e-6)


@pytest.mark.parametrize("size", [1, 60])
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x + 1,
        jnp.exp,
        lambda x: x**2 + 1,
        lambda x: x + jnp.exp(-x),
        lambda x: jnp.hypot(x, 1),
        lambda x: jnp.sqrt((x - 0.3) ** 2 + 1) + 0.3,
    ],
)
def test_a_map_that_diverges_is_named(fun, size, precision):
    result = jaxqn.fixed_point(fun, np.full(size, 0.3))
    assert result.status == Status.NOT_A_ROOT and "diverge" in result.message, result.message


@pytest.mark.parametrize("fun", [jnp.sum, lambda x: x[:, None], lambda x: (x, 1.0)])
def test_a_map_that_changes_the_shape_is_refused(fun):
    with pytest.raises(ValueError, match="shapes of x"):
        jaxqn.fixed_point(fun, np.ones(3))


def test_a_map_in_numpy():
    result = jaxqn.fixed_point(np.cos, [1.0, 2], jac=lambda x: np.diag(-np.sin(x)))
    close(result.x, 0.7390851332151607)


def test_a_solve_in_pieces_keeps_its_secants(tmp_path):
    def solve(**keywords):
        args = decision_process(100)
        return jaxqn.fixed_point(bellman, np.zeros(100), args, compiled=False, tol=1e-9, **keywords)

    whole, piece = solve(), solve(maxiter=7)
    while piece.status == Status.MAX_ITERATIONS:
        jaxqn.save_state(tmp_path / "state", piece.state)
        piece = solve(maxiter=7, state=jaxqn.load_state(tmp_path / "state"))
    chex.assert_trees_all_equal((piece.nit, piece.x, piece.success), (whole.nit, whole.x, True))


@pytest.mark.parametrize("scale", [1e-8, -1e8])
def test_anderson_finds_the_scale_and_sign_of_a_root(scale):
    result = jaxqn.root(
        lambda x: scale * (x - jnp.cos(x[::-1])), np.linspace(0, 1, 90), (), "anderson"
    )
    assert result.success and result.method == "anderson" and result.nit < 60
    close(result.x, 0.7390851332151607)


@pytest.mark.parametrize(("size", "seed"), [(3, 2), (3, 3), (10, 1), (10, 4), (60, 0)])
def test_value_iteration_with_no_discount_has_no_fixed_point(size, seed, precision):
    rng = np.random.default_rng(seed)
    args = rng.random((2, size)), rng.dirichlet(np.ones(size), (2, size))
    result = jaxqn.fixed_point(
        lambda v, r, p: (r + p @ v).max(0), np.zeros(size), args, maxiter=300
    )
    assert not result.success, result.message
