"""Beyond 300 variables, the cost of f decides the default method and whether it is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, close, rosenbrock

import jaxqn
from jaxqn.numerics import arrays, linalg
from jaxqn.runtime import compiled_parts
from jaxqn.tracing.cost import cost_of
from jaxqn.tracing.traced import trace

N = 320
DESIGN = np.cos(np.outer(np.arange(1, 2 * N), np.arange(1, N + 1)) ** 1.5)
ZEROS = np.zeros(N)
FACTORED = jaxqn.SSBroyden(factored=True)


def expensive(x, y=1.0):
    return jnp.sum(jnp.sqrt(1 + (np.tile(DESIGN, (4, 1)) @ (x - y)) ** 2)) / 4


def cheap(x):
    return jnp.sum(jnp.cosh(x - 1))


def network(x):
    points = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    first, second, third, last = jnp.split(x, [32, 48, 304])
    hidden = jnp.tanh(jnp.tanh(points @ first.reshape(2, 16) + second) @ third.reshape(16, 16))
    return jnp.mean((hidden @ last - np.sin(2 * points[:, 0] * points[:, 1])) ** 2)


def test_the_default_is_dense_only_for_an_expensive_function(precision):
    results = [jaxqn.minimize(fun, ZEROS) for fun in (expensive, cheap)]
    assert [result.method for result in results] == ["ssbroyden", "lbfgs"]
    for result in results:
        assert result.success and result.hess_inv is None
        close(result.x, 1, 1e-8 if precision else 1e-3)


def test_an_option_of_lbfgs_still_asks_for_it():
    assert jaxqn.minimize(expensive, ZEROS, maxiter=1, options={"memory": 5}).method == "lbfgs"


def test_a_matrix_too_large_is_never_chosen():
    def solve(design):
        return jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(design @ x)), jnp.ones(6000), tol=1e-3)

    assert jax.eval_shape(solve, jax.ShapeDtypeStruct((10**5, 6000), float)).method == "lbfgs"


@pytest.mark.parametrize(
    ("file", "method"), [("lbfgs-default", "lbfgs"), ("factored", "ssbroyden")]
)
@pytest.mark.parametrize("is_named", [False, True])
def test_a_stored_default_solve_goes_on_with_its_own_method(file, method, is_named):
    state = jaxqn.load_state(ROOT / "tests" / "stored" / "dear" / f"{file}.npz")
    with jax.enable_x64(False):
        result = jaxqn.minimize(expensive, ZEROS, state=state, method=method if is_named else None)
    assert result.success and result.method == method and result.nit > state.arrays["nit"] == 3
    close(result.x, 1, 1e-3)


def test_resuming_changes_no_step_and_leaves_the_state_as_it_was():
    state = jaxqn.minimize(expensive, ZEROS, maxiter=5).state
    whole = jaxqn.minimize(expensive, ZEROS, maxiter=9)
    for _ in range(2):
        close(jaxqn.minimize(expensive, ZEROS, maxiter=4, state=state).x, whole.x, 1e-12)


def test_a_network_in_float32_ends_far_below_lbfgs():
    start = np.random.default_rng(1).normal(size=N) / 3
    with jax.enable_x64(False):
        dense, limited = (
            jaxqn.minimize(network, start, method=method, maxiter=800, compiled=False)
            for method in (None, "lbfgs")
        )
    assert dense.fun < limited.fun / 1000


def test_with_bounds():
    upper = np.where(np.arange(N) % 3, 2, 0.5)
    found, expected = (
        jaxqn.minimize(expensive, ZEROS, method=method, bounds=(-1, upper), compiled=False)
        for method in (None, "lbfgs")
    )
    assert found.success and found.method == "ssbroyden"
    close(found.x, expected.x, 1e-6)


def test_under_jit_and_grad():
    solve = jax.value_and_grad(lambda y: jaxqn.minimize(expensive, ZEROS, (y,)).x.mean())
    total, slope = solve(2.0)
    close([total, slope], [2, 1], 1e-7)


def test_the_factored_form_on_a_small_problem(precision):
    result = jaxqn.minimize(rosenbrock, [-1.2, 1], method=jaxqn.SSBroyden(factored=True))
    assert result.success
    close(result.x, 1, 1e-4)
    with pytest.raises(ValueError, match="initial_hess_inv"):
        jaxqn.minimize(cheap, [0], method=jaxqn.SSBroyden(factored=True, initial_hess_inv=1))


def test_a_loop_that_is_mostly_f_is_never_compiled(monkeypatch, compilations):
    monkeypatch.setattr(compiled_parts, "WORK_BEFORE_COMPILING", 10)
    tall = np.tile(DESIGN, (4, 1))

    def solve(maxiter):
        return jaxqn.minimize(lambda x: jnp.sum((tall @ x - 1) ** 4), ZEROS, maxiter=maxiter)

    solve(1)
    compilations.clear()
    assert int(solve(40).nit) == 40 and not compilations


def test_work_counts_products_and_passes():
    def twenty(x):
        return jax.lax.fori_loop(0, 20, lambda _, v: jnp.sin(v), x)

    matrix = np.ones((400, 400))
    functions = (jnp.sin, twenty, lambda x: x @ x, lambda x: x @ x[:, :1])
    work = [cost_of(trace(fun, matrix)[0]).work / matrix.size for fun in functions]
    close(work, [1, 20, 50, 1], 0.01)


def test_a_residual_that_could_not_lower_f_needs_no_more_products():
    """In float32 these curvatures take conjugate gradients over their limit."""
    curvatures = np.geomspace(3e-6, 1, 600)
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(600, 600)))[0]

    def loss(x):
        return 1 + jnp.sum(curvatures * (axes @ x - 1e-2) ** 2)

    with jax.enable_x64(False):
        result = jaxqn.minimize(loss, np.zeros(600), method=FACTORED, compiled=False)
    assert result.success and result.method == "ssbroyden"
    close(result.fun, 1, 2e-7)


def test_the_host_updates_a_large_matrix_in_blocks(precision):
    matrix, a, b = np.random.default_rng(0).normal(size=(3, 700, 700)).astype(jnp.zeros(1).dtype)
    expected = 0.5 * matrix + 2 * np.outer(a[0], b[0]) - np.outer(a[1], b[1])
    matrix.flags.writeable = False
    with arrays.on_host():
        found = linalg.plus_outer_products(matrix, 0.5, [(2, a[0], b[0]), (-1, a[1], b[1])])
    close(found, expected, 1e-5)
