"""What every method of `minimize` must do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import CASES, METHODS, case, close, family, grouped

import jaxqn
from jaxqn import Status
from jaxqn.lab.problems import rosenbrock
from jaxqn.runtime import batching

pytestmark = pytest.mark.parametrize("method", grouped(METHODS, core=("bfgs", "lbfgs")))


def solve(method, name, x0, maxiter=3000, **variation):
    result = jaxqn.minimize(family, x0, case(name, **variation), method=method, maxiter=maxiter)
    assert result.success == (result.status == Status.CONVERGED)
    return result


evaluate = jax.jit(family)


@pytest.mark.parametrize(
    ("name", "x0", "solution", "tol"),
    [
        ("rosenbrock", [-1.2, 1], [1, 1], 1e-12),
        ("rosenbrock", [-120, 100], [1, 1], 1e-12),
        ("valley", [0, 3], [1, 1], 1e-12),
        ("quartic", [0, 3], [2, 4], 1e-5),
        ("flat bowl", [1, -2], [0, 0], 1e-15),
        ("bowl", [1e30, -1e-30], [0, 0], 1e-12),
        ("log barrier", [1.6, 100], [10, 10], 1e-12),
        ("exponential", [0, 300], [-0.35173371124919584] * 2, 1e-12),
        ("quantised", [1, 2], [0, 0], 1e-12),
        ("singular start", [1, 1], [2, -1], 1e-12),
        ("noisy", [1, 2], [0.3, 0.3], 1e-9),
    ],
)
def test_reaches_working_precision(method, name, x0, solution, tol):
    result = solve(method, name, x0)
    assert result.success, result.message
    close(result.x, solution, tol)
    close(result.fun, evaluate(result.x, *case(name)), 1e-15)


@pytest.mark.parametrize(
    "variation",
    [{"scale": 1e10}, {"scale": 1e-10}, {"offset": 1e6}, {"unit": 1e9}, {"unit": 1e-9}],
    ids=str,
)
def test_verdict_ignores_units(method, variation):
    unit = variation.get("unit", 1)
    result = solve(method, "rosenbrock", [-1.2 * unit, unit], **variation)
    assert result.success, result.message
    close(result.x / unit, [1, 1], 1e-8)


def test_zero_value_is_not_mistaken_for_the_minimum(method):
    result = solve(method, "bowl", [1, 1], offset=-2.0)
    assert result.success
    close(result.x, 0, 1e-12)


def test_start_at_the_minimum_takes_no_step(method):
    for maxiter in (0, 100):
        result = solve(method, "bowl", [0, 0], maxiter)
        assert result.success and result.nit == 0


def test_restart_from_a_solution_succeeds(method):
    first = solve(method, "exponential", [1, 2])
    second = solve(method, "exponential", first.x)
    assert second.success and second.fun <= first.fun and second.nit <= 3


@pytest.mark.parametrize(
    ("name", "x0", "status"),
    [
        ("infinite", [1, 1], Status.NONFINITE),
        ("bowl", [np.inf, 1], Status.NONFINITE),
        ("log barrier", [-1, 1], Status.NONFINITE),
        ("slope", [0, 1], Status.UNBOUNDED),
        ("plane", [0, 1], Status.UNBOUNDED),
        ("wall", [0, 1], Status.STALLED),
    ],
)
def test_failures_are_named(method, name, x0, status):
    result = solve(method, name, x0)
    assert result.status == status, result.message
    assert status != Status.NONFINITE or result.nit == 0


def test_an_endless_valley_is_not_success(method):
    assert not solve(method, "oblique slope", [0, 1]).success


def test_a_kink_is_success_only_at_the_minimum(method):
    result = solve(method, "kink", [3, -2])
    assert not result.success or result.fun < 1e-8


def test_leaves_a_saddle(method):
    result = solve(method, "saddle", [1, 0])
    assert result.success
    close(result.fun, -0.25)


@pytest.mark.parametrize("maxiter", [0, 1, 2])
def test_iteration_limit(method, maxiter):
    result = solve(method, "rosenbrock", [-1.2, 1], maxiter)
    assert result.status == Status.MAX_ITERATIONS and result.nit == maxiter
    close(result.fun, rosenbrock(result.x), 1e-14)
    assert result.fun <= 24.2


def test_resuming_takes_the_same_steps(method, tmp_path):
    def go_on(state, maxiter):
        return jaxqn.minimize(rosenbrock, [0, 0], method=method, maxiter=maxiter, state=state)

    state, path = solve(method, "rosenbrock", [-1.2, 1], 3).state, tmp_path / "state"
    whole = go_on(state, 3000)
    close(go_on(state, 5).x, solve(method, "rosenbrock", [-1.2, 1], 8).x, 1e-8)
    for _ in range(int(whole.nit) - 3):
        jaxqn.save_state(path, state)
        piece = go_on(jaxqn.load_state(path), 1)
        state = piece.state
    assert piece.success and piece.nit == whole.nit and np.array_equal(piece.x, whole.x)


SINGLE_CASES = ["rosenbrock", "log barrier", "flat bowl"]


def small_family(x, index, scale):
    return scale * jax.lax.switch(index, [CASES[name] for name in SINGLE_CASES], x)


@pytest.mark.parametrize(
    ("name", "x0", "solution", "scale"),
    [
        ("rosenbrock", [-1.2, 1], 1, 1),
        ("rosenbrock", [-1.2, 1], 1, 1e10),
        ("rosenbrock", [-1.2, 1], 1, 1e-10),
        ("log barrier", [1.6, 100], 10, 1),
        ("flat bowl", [1, -2], 0, 1),
    ],
)
def test_float32(method, name, x0, solution, scale):
    with jax.enable_x64(False):
        result = jaxqn.minimize(
            small_family, x0, (SINGLE_CASES.index(name), float(scale)), method=method
        )
    assert result.success, result.message
    assert result.x.dtype == result.fun.dtype == np.float32
    close(result.x, solution, 1e-4)


def test_pytrees_complex_aux_tol_and_vmap(method):
    def fun(p, target):
        misfit = jnp.sum(jnp.abs(p["z"] - target) ** 2)
        return misfit + p["real"][0] ** 2 + jnp.exp(p["real"][0]), {"misfit": misfit}

    x0 = {"z": jnp.array([1 + 1j, -2j]), "real": (0,)}
    targets = jnp.array([[3 - 1j, 0.5j], [np.nan, 1], [-1, 2 + 2j]])
    result = jax.vmap(
        lambda c: jaxqn.minimize(fun, x0, (c,), method=method, tol=1e-10, has_aux=True)
    )(targets)
    assert result.status.tolist() == [Status.CONVERGED, Status.NONFINITE, Status.CONVERGED]
    close(result.x["z"][::2], targets[::2])
    close(result.x["real"][0][::2], -0.35173371124919584)
    close(result.aux["misfit"][::2], 0)
    assert np.all(result.optimality[::2] <= 1e-10)


def guarded(x, index, lower, upper):
    """NaN outside the box, where any evaluation would wreck the gradient too."""
    inside = jnp.all((lower <= x) & (x <= upper))
    value = jax.lax.switch(index, [rosenbrock, lambda x: -x[0]], x)
    return value * jnp.where(inside, 1, jnp.nan)


@pytest.mark.parametrize(
    ("index", "x0", "lower", "upper", "solution"),
    [
        (0, [2, 2, 2], [0, 0, 2], [10, 10, 2], [1.188614, 1.413597, 2]),
        (0, [-9, 9, 9], [-2, -np.inf, -2], [np.inf, 2, 2], [1, 1, 1]),
        (1, [1, 0, 0], [-1, -1, -1], [1, 1, 1], [1, 0, 0]),
        (1, [-0.3, 0, 0], [-1, -1, -1], [1, 1, 1], [1, 0, 0]),
    ],
)
def test_bounds(method, index, x0, lower, upper, solution):
    box = np.array(lower, float), np.array(upper, float)
    result = jaxqn.minimize(guarded, x0, (index, *box), method=method, bounds=box)
    assert result.success, result.message
    close(result.x, solution, 1e-6)


def test_lowers_for_accelerators_without_host_calls(method, monkeypatch):
    monkeypatch.setattr(batching, "prefers_lockstep", lambda: True)
    with jax.enable_x64(False):
        batch = jax.jit(
            jax.vmap(lambda x: jaxqn.minimize(lambda x: rosenbrock(x), x, method=method))
        )
        text = batch.trace(jnp.zeros((3, 4))).lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "stablehlo.while" in text and "callback" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
