"""Newton's method for a square system, and the change to damped steps."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jaxqn
from jaxqn import Status


def test_a_linear_system_takes_one_step_and_at_most_a_refinement(precision):
    result = jaxqn.root(lambda v: jnp.array([3 * v[0] + v[1] - 9, v[0] + 2 * v[1] - 8]), [0, 0])
    assert result.success and result.nit <= 2 and result.nfev <= 3
    close(result.x, [2, 3], 1e-15 if precision else 1e-6)


def test_a_small_unknown_beside_a_large_one_is_solved_for():
    start, d = np.array([0.99999726, 2.3543832e-6, 4.713344e-7], "float32"), 8.5e-8
    with jax.enable_x64(False):
        result = jaxqn.root(
            lambda y: jnp.array([y[0] - start[0] + d, y[1] - start[1] - d, y.sum() - 1]), start
        )
    assert result.success
    close(result.x[1] / (start[1] + d), 1, 1e-6)


def test_residuals_within_rounding_do_not_end_an_ill_conditioned_solve():
    def heat(u):
        return jnp.diff(jnp.pad(u, 1), 2) * 401**2 + jnp.exp(u)

    exact = jaxqn.root(heat, np.zeros(400)).x
    with jax.enable_x64(False):
        result = jaxqn.root(heat, np.zeros(400, "float32"))
    assert result.success
    close(result.x, exact, 2e-5)


def cubic(x, c):
    return x**3 - c[0] * x - c[1]


@pytest.mark.core
def test_only_some_members_of_nested_batches_need_damping():
    cs = np.array([[[-1, 2], [0, 8]], [[np.nan, 1], [-2, 3]], [[-1, 10], [-3, 4]]])

    def solve(c):
        result = jaxqn.root(cubic, 0.0, (c,))
        return result.x, result

    slopes, batch = jax.jit(jax.vmap(jax.vmap(jax.grad(solve, has_aux=True))))(cs)
    assert batch.status.ravel().tolist() == [0, 0, Status.NONFINITE, 0, 0, 0]
    close(batch.x[batch.success], [1, 2, 1, 2, 1])
    close(slopes[0, :, 1], [1 / 4, 1 / 12])
    assert "each equation is met" not in batch[0, 0].message
    assert batch.nit[0, 1] == jaxqn.root(cubic, 0.0, (cs[0, 1],)).nit


@pytest.mark.parametrize("start", [30.0, 0.58])
def test_a_solve_in_pieces_takes_the_same_steps(start):
    def solve(**keywords):
        return jaxqn.root(cubic, start, (np.array([1.0, 5]),), **keywords)

    whole, piece = solve(), solve(maxiter=1)
    while piece.status == Status.MAX_ITERATIONS:
        piece = solve(maxiter=1, state=piece.state)
    assert whole.success and piece.success
    chex.assert_trees_all_equal((piece.nit, piece.x), (whole.nit, whole.x))


def test_history_and_callback_run_through_newton_and_damped_steps():
    seen = []
    result = jaxqn.root(lambda x: x**4 - x**2 + 1, 3.0, history=True, callback=seen.append)
    assert result.status == Status.NOT_A_ROOT and result.history.length == result.nit + 1
    close(result.history.x[: result.nit + 1], [3, *seen])


@pytest.mark.parametrize("start", [0.3, -2.0, 1.5])
def test_a_root_beyond_a_local_minimum_is_found(start, precision):
    result = jaxqn.root(lambda x: x**3 - 3 * x - 2.7, start)
    assert result.success, result.message
    close(result.x, np.roots([1, 0, -3, -2.7]).real.max(), 1e-6)


def test_a_root_at_zero_is_reached_exactly(precision):
    result = jaxqn.root(lambda x: jnp.sinh(np.array([[0.3, 0.7], [1.1, -0.9]]) @ x), [0.5, 0.2])
    assert result.success and result.nit < 10 and not result.x.any()


@pytest.mark.parametrize("verdict", ["full", "quick"])
@pytest.mark.parametrize("ulps", [8, 30, 1000])
@pytest.mark.parametrize("order", [1, 2])
def test_a_start_beside_a_pole_is_no_root(order, ulps, verdict, precision):
    start = 1 + ulps * np.finfo(jnp.zeros(()).dtype).eps
    result = jaxqn.root(lambda x: (x - 1) ** -order - 4, start, verdict=verdict)
    if verdict == "quick" and result.status == jaxqn.Status.UNCONFIRMED:
        result = jaxqn.root(lambda x: (x - 1) ** -order - 4, start, state=result.state)
    assert result.success and abs(result.fun) < 1e-4


def test_the_quick_verdict_shortens_a_step_as_far_as_it_must(precision):
    diode = jaxqn.root(lambda v: 1e-12 * jnp.expm1(v / 0.025) - (5 - v) / 1e3, 0.0, verdict="quick")
    assert diode.success
    close(diode.x, 0.555374, 1e-6)


def test_very_many_scalars_go_in_groups_and_each_keeps_its_status():
    values = np.linspace(1, 4, 40_001)
    values[[7, -1]] = -1, np.nan
    result = jax.vmap(lambda a: jaxqn.root(lambda x: x**2 - a, 1.5))(values)
    assert np.flatnonzero(~result.success).tolist() == [7, 40_000]
    assert result.status[7] == jaxqn.Status.NOT_A_ROOT
    close(result.x[result.success] ** 2, values[result.success], 1e-14)
