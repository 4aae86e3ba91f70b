"""Constrained problems of the shapes for which one dense system would be far too large."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import close

import jaxqn
from jaxqn.curvature.kkt import DenseKKTSolver, KKTSystem
from jaxqn.numerics.sparse.matrices import Dense
from jaxqn.tracing.degree import degree
from jaxqn.tracing.traced import trace

N = 5200
FACTORS = np.random.default_rng(0).normal(size=(N, 4)) / N**0.5
SPREADS = np.linspace(1, 2, N)


def nearest_in_polygon(point, sides, **keywords):
    angles = 2 * np.pi * np.arange(sides) / sides
    normals = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    inside = {"type": "ineq", "fun": lambda x: 1 - normals @ x}
    return jaxqn.minimize(
        lambda x: jnp.sum((x - point) ** 2), np.zeros(2), constraints=inside, **keywords
    )


def coupled(target=0.3, mean=1.0, **keywords):
    """The Hessian is dense, and so is the constraint."""
    return jaxqn.minimize(
        lambda w: jnp.sum((w @ FACTORS) ** 2) + SPREADS @ (w - target) ** 2,
        np.ones(N),
        constraints={"type": "eq", "fun": lambda w: w.mean() - mean},
        **keywords,
    )


def coupled_answer(target=0.3):
    def solve(v):  # This is Woodbury's formula for the inverse of half the Hessian.
        scaled = FACTORS / SPREADS[:, None]
        return v / SPREADS - scaled @ np.linalg.solve(np.eye(4) + FACTORS.T @ scaled, v @ scaled)

    free, push = solve(SPREADS * target), solve(np.ones(N))
    return free + push * (1 - free.mean()) / push.mean()


def test_a_hundred_thousand_inequalities_on_two_variables(precision):
    result = nearest_in_polygon(np.array([2.0, 0.7]), 100_000)
    assert result.success
    close(result.fun, (np.hypot(2, 0.7) - 1) ** 2, 1e-8 if precision else 1e-5)


def test_many_inequalities_in_a_batch_with_derivatives():
    def solve(point):
        return nearest_in_polygon(point, 20_000, verdict="quick").x

    points = jnp.array([[2.0, 0.0], [0.1, 0.2]])
    slopes = jax.jit(jax.vmap(jax.jacrev(solve)))(points)
    close(slopes, [[[0, 0], [0, 1]], np.eye(2)], 1e-7)


def test_the_condensed_system_gives_the_whole_one_s_solution():
    rng = np.random.default_rng(1)
    jacobian, rhs, bottom = rng.normal(size=(150, 3)), rng.normal(size=153), np.full(150, 1e3)
    bottom[[4, 90]] = 1e-14
    system = KKTSystem(Dense(jnp.eye(3)), Dense(jnp.asarray(jacobian)), jnp.zeros(3), bottom)
    whole = np.block([[np.eye(3), jacobian.T], [jacobian, -np.diag(bottom)]])
    close(DenseKKTSolver().solve(system, jnp.asarray(rhs)), np.linalg.solve(whole, rhs))


def test_a_dense_hessian_of_over_five_thousand_variables_is_never_formed(precision):
    result = coupled()
    assert result.success and result.curvature == "limited memory"
    close(result.x, coupled_answer(), 1e-8 if precision else 2e-3)


def test_rtol_and_tol_end_such_a_solve_early():
    best = coupled()
    for result in (coupled(rtol=1e-4), coupled(tol=1e-4)):
        assert result.success and result.nit < best.nit and result.nhev == 0
        assert result.violation <= 1e-4 and result.fun <= best.fun * (1 + 1e-4)


def test_such_a_solve_resumes_and_finds_infeasibility():
    whole, rest = coupled(), coupled(state=coupled(maxiter=7).state)
    assert rest.nit == whole.nit
    close(rest.x, whole.x, 1e-12)
    for rtol in (None, 1e-4):
        assert coupled(bounds=(0, 0.5), rtol=rtol).status == jaxqn.Status.INFEASIBLE


@pytest.mark.thorough
def test_such_a_solve_has_a_derivative():
    slope = jax.jit(jax.grad(lambda target: coupled(target).x[0]))(0.3)
    close(slope, coupled_answer(1.3)[0] - coupled_answer(0.3)[0], 1e-7)


def test_a_linear_programme_with_many_minima_gets_a_certificate(precision):
    rng = np.random.default_rng(1)
    costs, supply, demand = rng.integers(1, 4, (12, 12)) * 1.0, rng.random(12), rng.random(12)
    demand *= supply.sum() / demand.sum()
    sums = np.vstack([np.kron(np.eye(12), np.ones(12)), np.kron(np.ones(12), np.eye(12))])
    totals = np.r_[supply, demand]
    result = jaxqn.minimize(
        lambda x: costs.ravel() @ x,
        np.ones(144),
        bounds=(0, None),
        constraints={"type": "eq", "fun": lambda x: sums @ x - totals},
        verdict="quick",
    )
    assert result.success
    best = scipy.optimize.linprog(costs.ravel(), A_eq=sums, b_eq=totals).fun
    close(result.fun, best, 1e-12 if precision else 1e-5)


def test_a_saddle_of_a_quadratic_programme_gets_none():
    result = jaxqn.minimize(
        lambda x: x[0] * x[1] + x[2] ** 2,
        np.zeros(3),
        bounds=(-1, 1),
        constraints={"type": "eq", "fun": lambda x: x[2] - 0.5},
    )
    close(result.fun, -0.75)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: jnp.diff(x)[np.array([0, 1])].sum() / 3 + 1, 1),
        (lambda x: x @ x + jnp.square(x[0]), 2),
        (lambda x: x[0] ** 3, 3),
        (lambda x: 1 / x[0], np.inf),
        (lambda x: jnp.where(x[0] > 0, x[1], 0), np.inf),
        (lambda x: x[x[0].astype(int)], np.inf),
    ],
)
def test_the_degree_is_read_from_the_trace(function, expected):
    assert degree(trace(function, jnp.ones(3))[0], 1) == expected


@pytest.mark.parametrize("function", [jnp.cosh, lambda d: d**4, lambda d: 1 + d**2])
def test_a_line_of_minima_that_an_inequality_ends_is_a_success_nearby(function, precision):
    above = {"type": "ineq", "fun": lambda x: x[0] + x[1] - 1}
    result = jaxqn.minimize(lambda x: function(x[0] - 3 * x[1]), [1.0, 3.0], constraints=above)
    assert result.success and np.abs(result.x).max() < 100


def test_chemical_equilibrium_needs_no_bounds(precision):
    energies = np.array([-4.6, -42.9, -33, -79.2, 0, 0])
    atoms = np.array([[1, 0, 1, 1, 0, 0], [4, 2, 0, 0, 2, 0], [0, 1, 1, 2, 0, 2.0]])
    result = jaxqn.minimize(
        lambda n: jnp.sum(n * (energies + jnp.log(n / n.sum()))),
        np.ones(6),
        constraints={"type": "eq", "fun": lambda n: atoms @ n - np.array([2, 14, 3.0])},
    )
    assert result.success
    close(result.x, [1.883599, 2.767915, 7.16634e-4, 0.115684, 0.464887, 0], 1e-5)


def test_a_split_solve_in_mixed_units_takes_the_same_steps():
    units = np.array([1, 1e4, 1e2, 1e-4, 1e-2])

    def solve(**keywords):
        return jaxqn.minimize(
            lambda x: jnp.sum((x / units - np.cos(np.arange(5))) ** 2 + (x / units) ** 4),
            np.ones(5),
            constraints={"type": "eq", "fun": lambda x: jnp.sum((x / units) ** 2) - 1},
            compiled=False,
            **keywords,
        )

    whole, rest = solve(), solve(state=solve(maxiter=3).state)
    assert whole.success and rest.nit == whole.nit
    np.testing.assert_array_equal(rest.x, whole.x)


@pytest.mark.thorough
def test_a_valley_with_no_bottom_is_no_success(precision):
    walls = np.random.default_rng(0).normal(size=(2000, 10))
    result = jaxqn.minimize(
        lambda x: jnp.sum((x @ walls) ** 2) - x.mean(),
        np.zeros(2000),
        bounds=(0, None),
        constraints={"type": "eq", "fun": lambda x: x[:1000].sum() - 1},
    )
    assert not result.success and result.fun < -1e4
