"""Newton's steps by GMRES, with and without a sparse factor of J."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jaxqn
from jaxqn.numerics import arrays
from jaxqn.numerics.iterative.gmres import gmres
from jaxqn.numerics.sparse import lu
from jaxqn.runtime import capacity


def bratu(u, heat, wind=0.0):
    p, h = jnp.pad(u, 1), 1 / (len(u) + 1)
    laplacian = p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2] - 4 * u
    return laplacian / h**2 + wind * (u - p[2:, 1:-1]) / h + heat * jnp.exp(u)


def nonlocal_bratu(u, heat):
    return bratu(u, heat, -5.0) - 10 * jnp.mean(u) ** 2


@pytest.fixture
def no_room_for_a_matrix(monkeypatch):
    monkeypatch.setattr(capacity, "MODEST_ENTRIES", 0)


@pytest.mark.parametrize("restart", [5, 40])
def test_gmres_agrees_with_a_direct_solve(restart):
    rng = np.random.default_rng(0)
    matrix, rhs = np.eye(30) + rng.normal(size=(30, 30)) / 8, 1e-200 * rng.normal(size=30)
    compiled = gmres(lambda v: jnp.dot(matrix, v), jnp.asarray(rhs), 1e-13, restart, 99)
    with arrays.on_host():
        on_host = gmres(lambda v: matrix @ v, rhs, 1e-13, restart, 99)
    close([compiled.x * 1e200, on_host.x * 1e200], [np.linalg.solve(matrix, rhs) * 1e200] * 2)


def test_one_factor_serves_several_steps(monkeypatch, precision):
    factored, factor = [], lu._superlu
    monkeypatch.setattr(lu, "_superlu", lambda matrix: factored.append(1) or factor(matrix))
    result = jaxqn.root(bratu, np.zeros((80, 80)), (6.0,))
    assert result.success and len(factored) <= 2 and result.nit <= 10
    close(result.x.max(), 0.7968, 1e-3)


@pytest.mark.core
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.append(jnp.diff(x**3 + x), jnp.mean(x) - 1),  # a dense row
        lambda x: jnp.roll(x**3 + x + x[0] - 3, 7),  # a dense column, and no diagonal
        lambda x: (x**3 + x - 2) * np.logspace(-9, 9, 700),
    ],
)
def test_awkward_patterns(fun, precision):
    result = jaxqn.root(fun, np.linspace(0, 3, 700))
    assert result.success and result.nit < 20, result.message
    close(result.x, 1, 1e-11 if precision else 1e-4)


def test_a_system_with_no_pattern(no_room_for_a_matrix, precision):
    result = jaxqn.root(nonlocal_bratu, np.zeros((30, 30)), (4.0,))
    assert result.success and result.nit < 15 and result.jac is None
    with jax.enable_x64(True):
        exact = jaxqn.root(nonlocal_bratu, np.asarray(result.x, float), (4.0,), "newton").x
        close(result.x, exact, 1e-12 if precision else 1e-5)


@pytest.mark.parametrize("fun", [lambda u, heat: bratu(u, heat, -5.0), nonlocal_bratu])
def test_derivatives_use_the_same_solve(fun, no_room_for_a_matrix):
    def corner(heat):
        return jaxqn.root(fun, jnp.zeros((25, 25)), (heat,), verdict="quick").x[5, 5]

    slope = (corner(4.00001) - corner(3.99999)) / 2e-5
    close([jax.jit(d(corner))(4.0) for d in (jax.grad, jax.jacfwd)], slope, 1e-8)


def test_a_large_system_with_no_root_goes_on_to_the_verdict():
    result = jaxqn.root(lambda x: x**2 + 1, np.full(600, 1.5))
    assert result.status == jaxqn.Status.NOT_A_ROOT


def test_a_dense_system_tries_gmres_and_then_elimination():
    targets = np.linspace(1, 3, 3000)
    easy = jaxqn.root(lambda x: x**3 + x + jnp.mean(x**2) - targets, np.zeros(3000))
    assert easy.success and easy.curvature == "Jacobian products" and easy.jac is None
    # GMRES stagnates on a matrix whose eigenvalues surround zero.
    matrix = np.random.default_rng(0).normal(size=(600, 600))
    hard = jaxqn.root(lambda x: matrix @ (x - 1) + (x - 1) ** 3 / 100, np.zeros(600))
    assert hard.success and hard.nit < 15
    close(hard.x, 1)
