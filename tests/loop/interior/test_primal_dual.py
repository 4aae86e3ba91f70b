"""What the primal-dual method adds: few iterations, guarded domains and warm starts."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import close, random_definite, rosenbrock, thorough

import jaxqn


def ineq(fun):
    return {"type": "ineq", "fun": fun}


def rates(states, controls):
    (speed, turn), heading = controls.T, states[:, 2]
    return jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading), turn], axis=1)


def steer(steps, start=(0.0, 0.0, 0.0), obstacle=True, **keywords):
    dt = 4 / steps

    def cost(p):
        misses = p["states"][:, :2] - np.array([6, 0])
        return dt * (jnp.sum(misses**2) + 0.1 * jnp.sum(p["controls"] ** 2))

    def motion(p, start):
        before = jnp.concatenate([start[None], p["states"][:-1]])
        return p["states"] - before - dt * rates(before, p["controls"])

    def clearance(p):
        return jnp.sum((p["states"][:, :2] - np.array([3, 0.3])) ** 2, axis=1) - 1

    limit = np.array([2.0, 1])
    return jaxqn.minimize(
        cost,
        {"states": np.zeros((steps, 3)), "controls": np.zeros((steps, 2))},
        bounds=({"states": None, "controls": -limit}, {"states": None, "controls": limit}),
        constraints=[{"type": "eq", "fun": motion, "args": (jnp.asarray(start),)}]
        + [ineq(clearance)] * obstacle,
        **keywords,
    )


@pytest.mark.parametrize(
    ("steps", "obstacle", "least"),
    [(5, False, 24.030222), (10, False, 30.267838), (20, True, 35.233294)],
)
def test_the_cart(steps, obstacle, least, precision):
    result = steer(steps, obstacle=obstacle)
    assert result.success and result.nit < 60, result.message
    assert result.x["controls"][0, 0] == 2
    close(result.fun, least, 1e-7 if precision else 1e-5)


@pytest.mark.core
def test_a_receding_horizon_starts_warm(precision):
    def advance(carry, _):
        start, state = carry
        result = steer(20, start, state=state, verdict="quick")
        moved = start + 0.2 * rates(start[None], result.x["controls"][:1])[0]
        return (moved, result.state), (result.success, result.nit)

    def drive(start):
        return jax.lax.scan(advance, (start, steer(20, start, maxiter=0).state), length=50)

    (end, _), (success, counts) = jax.jit(drive)(jnp.zeros(3))
    iterations = np.diff(counts, prepend=0)
    assert np.median(iterations) <= 8 and iterations.max() <= 60, iterations
    # Where the cart grazes the obstacle, float32 may need the fallback that "quick" leaves out.
    assert np.sum(~success) <= (0 if precision else 2)
    assert end[0] > 2.5


@pytest.mark.parametrize(
    ("fun", "guard", "x0", "solution"),
    [
        (lambda x, y: x**1.5 + x + (y - 1) ** 2, lambda x, y: x, [1, 0], [0, 1]),
        (
            lambda x, y: (x - y) ** 1.5 + (x - 1) ** 2 + (y - 3) ** 2,
            lambda x, y: x - y,
            [2, 0],
            [2, 2],
        ),
        (
            lambda x, y: (1 - x * x - y * y) ** 1.5 - 3 * x - 4 * y,
            lambda x, y: 1 - x * x - y * y,
            [-0.2, 0.1],
            [0.6, 0.8],
        ),
        (
            lambda x, y: (y - x * x) ** 2.5 + y + (x - 2) ** 2,
            lambda x, y: y - x * x,
            [0, 3],
            [1, 1],
        ),
        (
            lambda x, y: (0.3 * x - 0.7 * y) ** 1.2 + (x + 1) ** 2 + (y - 7 / 3) ** 2,
            lambda x, y: 0.3 * x - 0.7 * y,
            [9, 0],
            [0, 0],
        ),
        (
            lambda x, y: -jnp.sqrt(2 - x - y) + (x - 0.75) ** 2 + (y - 0.75) ** 2,
            lambda x, y: 2 - x - y,
            [-5, 1],
            [0.5, 0.5],
        ),
    ],
)
def test_an_inequality_guards_the_domain(fun, guard, x0, solution, precision):
    result = jaxqn.minimize(lambda v: fun(*v), x0, constraints=ineq(lambda v: guard(*v)))
    assert result.success, result.message
    close(result.x, solution, 1e-9 if precision else 1e-4)


def test_keep_feasible_holds_at_every_iterate(precision):
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True)
    result = jaxqn.minimize(rosenbrock, [-0.9, 0.3], constraints=disc, history=True)
    assert result.success and jnp.sum(result.history.x**2, axis=1).max() <= 1
    close(result.x, [0.7864152, 0.6176983], 1e-5)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_linear_programme_ends_on_its_vertex(compiled, precision):
    constraints = [ineq(lambda x: 25 - 0.2 * x[0] - 0.4 * x[1]), ineq(lambda x: x[1])]
    result = jaxqn.minimize(
        lambda x: -x.sum(),
        [0, 0],
        constraints=constraints,
        maxiter=20,
        compiled=compiled,
        verdict="quick",
    )
    assert result.success, result.message
    close([*result.x, *result.multipliers], [125, 0, 5, 1], 1e-12 if precision else 1e-5)


@pytest.mark.parametrize("assets", [8, *thorough(20)])
@pytest.mark.parametrize("seed", [1])
def test_a_kink_in_a_constraint_gives_the_minimum_or_no_success(assets, seed, precision):
    cov, even = random_definite(np.random.default_rng(seed), assets) / 100, 1 / assets
    with jax.enable_x64(True):
        trades = jaxqn.minimize(
            lambda t: (even + t[0] - t[1]) @ cov @ (even + t[0] - t[1]),
            np.zeros((2, assets)),
            bounds=(0, np.array([[1], [even]])),
            constraints=LinearConstraint(np.kron([[1, -1], [1, 1]], np.ones(assets)), 0, [0, 0.2]),
        )
    result = jaxqn.minimize(
        lambda w: w @ cov @ w,
        np.full(assets, even),
        bounds=(0, 1),
        constraints=[
            LinearConstraint(np.ones(assets), 1, 1),
            ineq(lambda w: 0.2 - jnp.abs(w - even).sum()),
        ],
        maxiter=300,
        compiled=False,
    )
    assert trades.success
    # The manual promises no success on a constraint's kink, only that a failure says so.
    if result.success:
        assert abs(float(result.fun) / float(trades.fun) - 1) < 1e-4
    else:
        assert result.status in (jaxqn.Status.STALLED, jaxqn.Status.MAX_ITERATIONS)


def test_a_solve_in_pieces_takes_the_same_steps():
    whole, piece = steer(5, compiled=False), steer(5, maxiter=1, compiled=False)
    while piece.status == jaxqn.Status.MAX_ITERATIONS:
        piece = steer(5, maxiter=1, state=piece.state, compiled=False)
    chex.assert_trees_all_equal((piece.nit, piece.x, piece.success), (whole.nit, whole.x, True))


def test_a_sparse_problem_with_a_variable_in_every_constraint():
    def below(z):
        return z[0] - (z[1:] - np.linspace(-1, 1, 700)) ** 2

    result = jaxqn.minimize(
        lambda z: z[0] + jnp.mean(z[1:] ** 2), np.ones(701), constraints=ineq(below)
    )
    assert result.success and result.nit < 60 and "memory.hessian" not in result.state.arrays
    close(result.multipliers.sum(), 1)


@pytest.mark.parametrize("start", [1.0, 1e-7])
@pytest.mark.parametrize("power", [3, 5])
def test_an_inflection_gets_no_certificate(power, start, precision):
    result = jaxqn.minimize(
        lambda x: x[0] ** power + x[1],
        [start, 3],
        constraints=[ineq(lambda x: x[1] - 1), ineq(lambda x: 4 - x[0] ** 2)],
        verdict="quick",
    )
    assert result.status == jaxqn.Status.UNCONFIRMED or np.allclose(result.x, [-2, 1])


@pytest.mark.parametrize("kind", ["eq", "ineq"])
@pytest.mark.parametrize(("unit", "x0"), [(1e-5, 0), (1e-8, 0), (1e-5, 1), (1e-12, 0), (1e-12, 1)])
def test_a_solution_far_smaller_than_the_start(kind, unit, x0, precision):
    disc = {"type": kind, "fun": lambda x, u: 2 - jnp.sum((x / u) ** 2), "args": (unit,)}
    result = jaxqn.minimize(
        lambda x, u: jnp.sum((x / u - 2) ** 2), [x0, x0], (unit,), constraints=disc, compiled=False
    )
    if result.success or precision or unit > 1e-10:
        assert result.success, result.message
        close([*result.x / unit, result.multipliers], 1, 1e-9 if precision else 1e-4)


def test_a_state_outside_a_new_domain_gives_way_to_x0():
    def solve(radius, state=None):
        inside = {"type": "ineq", "fun": lambda x: radius**2 - x @ x}
        return jaxqn.minimize(
            lambda x: (radius**2 - x @ x) ** 2.5 + 300 * x[0],
            [0, 0],
            constraints=inside,
            state=state,
        )

    result = solve(0.5, solve(2.0).state)
    assert result.success, result.message
    close(result.x, [-0.5, 0])


def test_a_guarded_solve_leaves_a_maximum(precision):
    result = jaxqn.minimize(
        lambda x: -(x[0] ** 2) - 2 * x[1] ** 2 + 0.1 * (1 - x @ x) ** 2.5,
        [0, 0],
        constraints=ineq(lambda x: 1 - x @ x),
    )
    assert result.success, result.message
    close([result.fun, result.multipliers], [-2, 2], 1e-4)


def test_an_unbounded_linear_programme(precision):
    cone = LinearConstraint([[1, 0], [1, 1]], 0, np.inf)
    result = jaxqn.minimize(lambda x: x[0] - 0.01 * x[1], [1, 1], constraints=cone)
    assert result.status == jaxqn.Status.UNBOUNDED, result.message


def test_a_trace_species(precision):
    result = jaxqn.minimize(
        lambda x: x @ (np.array([0, 1, 30]) + jnp.log(x)),
        np.full(3, 1 / 3),
        bounds=(0, np.inf),
        constraints=LinearConstraint(np.ones(3), 1, 1),
    )
    assert result.success, result.message
    close(result.fun, -np.log1p(np.exp(-1)), 1e-6)


@pytest.mark.parametrize("energy", [15, 20, 25, 30])
def test_a_trace_species_has_its_own_digits(energy):
    energies, total = np.array([0, 5, energy, -3.0]), {"type": "eq", "fun": lambda n: n.sum() - 1}
    result = jaxqn.minimize(
        lambda n, g: n @ (g + jnp.log(n)), np.ones(4), (energies,), bounds=(0, 9), constraints=total
    )
    assert result.success
    close(result.x / jax.nn.softmax(-energies), 1, 1e-6)


def test_constraints_that_are_all_empty():
    rising = {"type": "ineq", "fun": jnp.diff}
    result = jaxqn.minimize(lambda x: jnp.sum((x - 2) ** 2), [0.0], constraints=[rising])
    assert result.success and [each.shape for each in result.multipliers] == [(0,)]
    close(result.x, 2)
