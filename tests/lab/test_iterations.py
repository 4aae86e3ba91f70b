"""The table of iterates, steepest descent, restarts, and a user's own line search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, PURE_NEWTON, close, random_definite, rosenbrock

import jaxqn
from jaxqn import lab

VALLEY = lab.problem("parabolic-valley")
TEXTBOOK = {"line_search": jaxqn.Backtracking(0.5, c1=1e-4, c2=0.9), "initial_hess_inv": 1.0}


def test_the_worked_table_of_bfgs():
    table = lab.iterations(VALLEY.fun, VALLEY.x0, jaxqn.BFGS(**TEXTBOOK), tol=1e-3)
    close(table.step_size[:-1], [0.5, 0.25, 1, 1, 1, 1, 1])
    close(table.x[:4], [(0, 3), (1, 0), (0.47222, -0.08333), (0.69488, 0.41695)], 1e-5)
    close(table.grad[0], [-2, 6])
    close(table.hessian[:2], [np.eye(2), [[2.1, -1.3], [-1.3, 2.23333]]], 1e-5)
    close(table.hess_inv[-1], table.result.hess_inv)
    assert table.damping is None and np.isnan(table.step_size[-1]) and not any(table.notes)
    assert len(repr(table).splitlines()) == len(table) + 1 == table._repr_html_().count("<tr>")


@pytest.mark.parametrize("method", [*METHODS, "steepest-descent", None])
def test_each_row_leads_to_the_next_as_in_minimize(method):
    table = lab.iterations(rosenbrock, [-1.2, 1], method, maxiter=12)
    result = jaxqn.minimize(rosenbrock, [-1.2, 1], method=method, maxiter=12, compiled=False)
    assert len(table) == 13 and np.array_equal(table.x[-1], result.x)
    close(table.x[1:], table.x[:-1] + table.step_size[:-1, None] * table.direction[:-1])
    close(table.grad, jax.vmap(jax.grad(rosenbrock))(table.x))
    if method in ("bfgs", "dfp", "ssbroyden", None):
        close(table.direction[:-1], -np.einsum("kij,kj->ki", table.hess_inv, table.grad)[:-1])
    assert (table.hessian is None) == (method in ("lbfgs", "newton-cg", "steepest-descent"))
    assert (table.damping is None) == (method != "lm-newton")


def test_newton_shows_the_true_hessian():
    table = lab.iterations(rosenbrock, [-1.2, 1], PURE_NEWTON, maxiter=3)
    close(table.hessian, jax.vmap(jax.hessian(rosenbrock))(table.x))


def test_pytrees_args_and_names_that_are_not_html(precision):
    def f(p, target):
        return jnp.sum((p["<b>"] - target) ** 4) + (p["c"] - 1) ** 2

    table = lab.iterations(f, {"<b>": np.zeros(2), "c": 3.0}, "bfgs", args=(2.0,), maxiter=4)
    assert table.direction["<b>"].shape == (5, 2) and table.grad["c"][0] == 4
    assert "<b>" in repr(table) and "<b>" not in table._repr_html_()


def test_a_constrained_solve_lists_its_iterates():
    disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    table = lab.iterations(rosenbrock, [0, 0], constraints=disc)
    close(table.x[-1], [0.7864152, 0.6176983], 1e-6)
    assert table.grad is None and len(repr(table).splitlines()) == table.result.nit + 2


def test_a_restart_shows_in_the_table_and_in_the_message():
    method = jaxqn.DFP(**TEXTBOOK)
    table = lab.iterations(rosenbrock, [-10, 10], method)
    first = next(k for k, note in enumerate(table.notes) if "restart" in note)
    assert f"iterate {first}" in table.result.message and "restart" in repr(table)
    compiled = jax.jit(lambda x: jaxqn.minimize(rosenbrock, x, method=method))
    assert "restarted" in compiled(jnp.array([-10.0, 10])).message
    pure = lab.iterations(rosenbrock, [-10, 10], method, tol=1e-6, maxiter=first + 5)
    assert not any(pure.notes) and "restart" not in pure.result.message


def test_steepest_descent_meets_its_rate_on_a_quadratic():
    method, weights = jaxqn.SteepestDescent(jaxqn.ExactSearch()), np.array([1.0, 9.0])
    table = lab.iterations(lambda x: weights @ x**2 / 2, [9, 1], method, tol=0, maxiter=6)
    close(table.fun[1:] / table.fun[:-1], (8 / 10) ** 2)
    close(table.direction[:-1], -table.grad[:-1])


def test_steepest_descent_solves_under_every_transformation(precision):
    matrix = random_definite(np.random.default_rng(0), 3, 5)

    def solution(b):
        def f(x):
            return x @ matrix @ x / 2 - b @ x

        return jaxqn.minimize(f, np.zeros(3), method="steepest-descent", tol=1e-3).x

    close(jax.jit(jax.vmap(solution))(jnp.eye(3)), np.linalg.inv(matrix), 2e-3)
    close(jax.jacrev(solution)(jnp.ones(3)), np.linalg.inv(matrix), 1e-4)
    bounded = jaxqn.minimize(rosenbrock, [0, 0], method="steepest-descent", bounds=(None, 0.5))
    assert bounded.success
    close(bounded.x, [0.5, 0.25], 1e-5)


class Armijo(jaxqn.LineSearch):
    def __init__(self, shrink):
        self.shrink = shrink

    def accepts(self, trial):
        return trial.change <= 1e-4 * trial.length * trial.initial_slope

    def next_length(self, trial):
        return self.shrink * trial.length


class Bisection(jaxqn.LineSearch):
    """The weak Wolfe conditions, by doubling and halving a bracket."""

    def accepts(self, trial):
        return self.decreases(trial) & (trial.slope >= 0.5 * trial.initial_slope)

    def decreases(self, trial):
        return trial.change <= 1e-4 * trial.length * trial.initial_slope

    def next_length(self, trial):
        longer = jnp.minimum(2 * trial.length, (trial.length + trial.too_long) / 2)
        return jnp.where(self.decreases(trial), longer, (trial.too_short + trial.length) / 2)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_users_search_takes_the_steps_of_ours_and_is_read_afresh(compiled, precision):
    def lengths(search):
        settings = {"tol": 0, "maxiter": 5, "history": True, "compiled": compiled}
        method = jaxqn.SteepestDescent(search)
        return jaxqn.minimize(rosenbrock, [-1.2, 1], method=method, **settings).history.step_size

    own = Armijo(0.5)
    assert lengths(own)[1] == 2**-10
    own.shrink = 0.25
    close(lengths(own), lengths(jaxqn.Backtracking(0.25)))


def test_mistakes_in_a_search_are_named():
    class Ignored(jaxqn.Wolfe):
        def accepts(self, trial):
            return False

    class Branching(Armijo):
        def accepts(self, trial):
            return trial.change < 0 and trial.slope < 0

    for search, words in ((Ignored(), "Subclass"), (Branching(0.5), "jnp.where")):
        with pytest.raises(TypeError, match=words):
            jaxqn.minimize(rosenbrock, [0, 0], method=jaxqn.BFGS(line_search=search))


def test_a_users_search_with_a_bracket_in_a_batch_and_in_optax():
    method = jaxqn.BFGS(line_search=Bisection())
    batch = jax.vmap(lambda x: jaxqn.minimize(rosenbrock, x, method=method, tol=1e-8).x)
    close(batch(jnp.array([[-1.2, 1], [3, 3]])), 1, 1e-6)
    opt, x = jaxqn.optax.lbfgs(linesearch=Bisection()), jnp.array([-1.2, 1])

    def step(carry, _):
        x, state = carry
        updates, state = opt.update(jax.grad(rosenbrock)(x), state, x, value_fn=rosenbrock)
        return (x + updates, state), None

    close(jax.lax.scan(step, (x, opt.init(x)), length=60)[0][0], 1, 1e-6)
