"""A call keeps SciPy's and JAX's guarantees, and its memory grows only with the work done."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
from jax.experimental import checkify
from support import close, run_python

import jaxqn
from jaxqn.lab.problems import rosenbrock
from jaxqn.runtime import long_history

T = np.linspace(0, 4, 12)


def residuals(p):
    return p[0] * jnp.exp(-p[1] * T) - 3 * np.exp(-0.7 * T) + 0.4 * np.cos(7 * T) + 3 * (T == 4)


@pytest.mark.parametrize("loss", ["cauchy", "huber", "soft_l1", "arctan", "linear"])
def test_a_robust_jacobian_is_scipys(loss, precision):
    ours = jaxqn.least_squares(residuals, [3, 1], loss=loss, f_scale=0.8)
    with jax.enable_x64(True):
        x, jac = np.array(ours.x, float), jax.jacfwd(residuals)
        theirs = scipy.optimize.least_squares(residuals, x, jac, loss=loss, f_scale=0.8, max_nfev=1)
    close(ours.jac, theirs.jac, 1e-7 if precision else 2e-3)


@pytest.mark.parametrize("compiled", [False, True])
def test_an_intermediate_result_is_scipys(compiled):
    seen = []

    def solve(x0):
        return jaxqn.least_squares(
            residuals,
            x0,
            callback=lambda intermediate_result: seen.append(intermediate_result),
            verdict="quick",
        )

    result = (jax.jit(solve) if compiled else solve)(np.ones(2))
    assert result.success and isinstance(seen[-1], scipy.optimize.OptimizeResult)
    close(seen[0]["fun"], residuals(seen[0].x))
    close([seen[-1]["cost"], seen[-1].nit], [result.cost, result.nit])
    assert 0 < seen[0].nfev < seen[-1].nfev <= result.nfev


@pytest.mark.parametrize("callback", [lambda x: True, lambda intermediate_result: np.True_])
def test_inside_scipy_a_callback_stops_nothing_by_its_value(callback):
    method = jaxqn.scipy_method()
    assert scipy.optimize.minimize(rosenbrock, [0, 0], method=method, callback=callback).success


@pytest.mark.parametrize(
    "solve",
    [
        lambda: jaxqn.root(lambda x: jnp.diff(jnp.pad(x, 1), 2) + 1e-4, np.zeros(600)),
        lambda: jaxqn.least_squares(lambda x: jnp.diff(jnp.pad(x, 1)) - 1, np.ones(600)),
        lambda: jaxqn.minimize(rosenbrock, np.zeros(2100), method="newton"),
        lambda: jaxqn.minimize(
            rosenbrock, np.zeros(600), constraints={"type": "ineq", "fun": jnp.diff}
        ),
    ],
)
def test_superlu_out_of_memory_is_no_singular_matrix(solve, monkeypatch):
    def fail(*args, **kwargs):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc() at line 173")

    monkeypatch.setattr(scipy.sparse.linalg, "splu", fail)
    with pytest.raises(MemoryError, match="SuperLU"):
        solve()


def test_a_sparse_solve_in_a_thread_that_outlives_the_main_one():
    script = """
import threading, jax.numpy as jnp, jaxqn
def solve():
    threading.main_thread().join()
    print(jaxqn.root(lambda x: jnp.diff(jnp.pad(x, 1), 2) + 1e-4, jnp.zeros(600)).success)
threading.Thread(target=solve).start()
"""
    assert run_python("-c", script) == "True\n"


def test_a_bracket_under_debug_nans(precision):
    def solve(start, **keywords):
        return jaxqn.root(lambda x: x**3 - 2, start, bounds=(0, 9), verdict="quick", **keywords)

    with jax.debug_nans(True):
        results = [solve(1.2, compiled=True), solve(0.0, compiled=True), jax.jit(solve)(1.2)]
    close([result.x for result in results], 2 ** (1 / 3), 1e-6)


def test_a_history_takes_memory_for_the_iterations_made():
    result = jaxqn.minimize(
        lambda x: jnp.sum(jnp.cosh(x - 1)), np.zeros(200), history=True, maxiter=10**9
    )
    assert result.history.x.nbytes < 10**7 and result.history.length == result.nit + 1


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("solver", ["minimize", "fixed_point"])
def test_a_history_that_outgrows_its_buffer_is_whole(solver, compiled, monkeypatch):
    def solve():
        if solver == "minimize":
            return jaxqn.minimize(rosenbrock, [-1.2, 1], method="lbfgs", tol=1e-9, **settings)
        return jaxqn.fixed_point(jnp.cos, [0, 9], verdict="quick", **settings)

    settings = {"history": True, "compiled": compiled}
    whole = solve().history
    monkeypatch.setattr(long_history, "_ENTRIES_OF_THE_BUFFER", 1)
    pieces = solve().history
    assert pieces.length == whole.length > 8 and len(pieces.fun) < len(whole.fun)
    for found, expected in zip(pieces[:4], whole[:4], strict=True):
        close(found, expected[: len(found)])


@pytest.mark.parametrize("compiled", [False, True])
def test_an_update_that_is_not_finite_is_reported(compiled):
    method = jaxqn.QuasiNewton(lambda inverse, s, y: inverse * np.nan)
    with pytest.warns(UserWarning, match="not finite"):
        jaxqn.minimize(rosenbrock, [-1.2, 1], method=method, tol=1e-3, maxiter=5, compiled=compiled)
        jax.effects_barrier()


def test_a_checkify_check_is_refused_with_a_remedy():
    def equation(x, check):
        check(x > -5, "too low")
        return x**2 - 2

    with pytest.raises(ValueError, match="debug_check"):
        checkify.checkify(lambda x: jaxqn.root(lambda x: equation(x, checkify.check), x))(1.0)
    assert jaxqn.root(lambda x: equation(x, checkify.debug_check), 1.0).success
