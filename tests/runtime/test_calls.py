"""A plain call: on the host or compiled, it gives one result, calls back and can be stopped."""

import signal
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, close

import jaxqn
from jaxqn import Status
from jaxqn.lab.problems import rosenbrock
from jaxqn.loop import convergence_check
from jaxqn.numerics.arrays import is_host
from jaxqn.runtime import compiled_parts
from jaxqn.tracing import cache

T = np.linspace(0, 2, 9)


@pytest.mark.parametrize("way", ["host", "compiled", "vmap"])
def test_an_exception_from_a_callback_keeps_its_type(way):
    calls = []

    def callback(x):
        calls.append(x)
        if len(calls) == 2:
            raise LookupError("mine")

    def solve(x0, compiled=None):
        return jaxqn.minimize(
            lambda x, k: k * rosenbrock(x), x0, (2,), callback=callback, tol=0, compiled=compiled
        )

    with pytest.raises(LookupError, match="mine"):
        jax.vmap(solve)(np.zeros((1, 2))) if way == "vmap" else solve([0, 0], way == "compiled")
    assert len(calls) == 2


def test_a_callback_may_run_jax_and_other_solves():
    seen = []

    def callback(x):
        seen.append(jaxqn.root(lambda z, x: z - x, jnp.zeros(2), (x,)).x)

    result = jaxqn.minimize(rosenbrock, [0, 0], callback=callback, maxiter=3)
    close(seen[-1], result.x)


ENDLESS = """
import jaxqn
pure = jaxqn.Newton(line_search=jaxqn.FixedStep())
solve = lambda n, **k: jaxqn.root(lambda x: x**2 + 1, 0.3, method=pure, tol=0, maxiter=n, **k)
for keywords in ({"compiled": False}, {"compiled": True}, {"compiled": True, "progress": True}):
    solve(2, **keywords)
    try:
        print("solving", flush=True)
        solve(2**31, **keywords)
    except KeyboardInterrupt:
        print("interrupted", flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGINT to send")
def test_ctrl_c_ends_a_long_solve():
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + ENDLESS
    with subprocess.Popen(
        [sys.executable, "-c", script], cwd=ROOT, stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            for _ in range(3):
                assert child.stdout.readline() == "solving\n"
                with pytest.raises(subprocess.TimeoutExpired):
                    child.wait(0.5)
                child.send_signal(signal.SIGINT)
                assert child.stdout.readline() == "interrupted\n"
        finally:
            child.kill()


def misfit(p):
    return p[0] * jnp.exp(-p[1] * T) - 2 / (1 + T)


def equations(p):
    return {"circle": p @ p - 2, "curve": p[0] - p[1] ** 3}


@pytest.mark.parametrize(
    ("solve", "fun", "keywords"),
    [
        pytest.param(
            jaxqn.least_squares,
            misfit,
            {"bounds": (0, 1.8), "loss": "huber"},
            marks=pytest.mark.core,
        ),
        *(
            pytest.param(jaxqn.least_squares, misfit, {"method": name}, marks=pytest.mark.thorough)
            for name in ("gauss-newton", "newton")
        ),
        (jaxqn.least_squares, misfit, {"options": {"matrix_free": True}}),
        (jaxqn.root, equations, {}),
        (jaxqn.root, equations, {"method": "broyden"}),
        (
            lambda f, p0, **k: jaxqn.curve_fit(f, T, 2 / (1 + T), p0, **k),
            lambda t, a, k: a * jnp.exp(-k * t),
            {},
        ),
    ],
)
def test_fits_and_roots_agree_both_ways(solve, fun, keywords):
    with jax.enable_x64(False):
        host, compiled = (
            solve(fun, [1.5, 0.5], history=True, maxiter=40, compiled=way, **keywords)
            for way in (False, True)
        )
    chex.assert_trees_all_equal_shapes_and_dtypes(host, compiled)
    assert host.status == compiled.status == Status.CONVERGED
    chex.assert_trees_all_close(host.x, compiled.x, rtol=1e-3)
    chex.assert_trees_all_close(host.history.x[:2], compiled.history.x[:2], rtol=1e-3)


@pytest.mark.core
def test_a_long_solve_changes_over_and_loses_nothing(monkeypatch, compilations):
    def solve(**keywords):
        seen = []
        x0 = jnp.array([-1.2, 1, 0.5, 0.3, 0.1])
        result = jaxqn.minimize(
            rosenbrock, x0, tol=1e-9, history=True, callback=seen.append, **keywords
        )
        close(seen, result.history.x[1 : result.nit + 1])
        assert result.success and x0[0] == -1.2
        return result

    on_host = solve(compiled=False)
    compiled_parts._slots.cache_clear()
    monkeypatch.setattr(compiled_parts, "WORK_BEFORE_COMPILING", 5)
    compilations.clear()
    mixed = solve()
    assert compilations
    chex.assert_trees_all_equal(mixed.history.x[:11], on_host.history.x[:11])
    chex.assert_trees_all_close(mixed.x, on_host.x, atol=1e-8)

    # The length of a stretch depends on the clock, so it must not affect the result. Nor may a
    # stretch overwrite the state that the user passed.
    state = jaxqn.minimize(rosenbrock, -mixed.x, tol=1e-9, maxiter=2).state
    stepwise, at_once = (
        jaxqn.minimize(rosenbrock, mixed.x, tol=1e-9, state=state, compiled=True, callback=callback)
        for callback in (lambda x: None, None)
    )
    chex.assert_trees_all_equal(stepwise, at_once)


def as_if_used_often(monkeypatch, has_iterated):
    """Make every job find that its compiled parts have paid for themselves."""
    parts_for = compiled_parts.parts_for

    def used_often(job):
        parts = parts_for(job)
        parts.host_work, parts.has_iterated = np.inf, has_iterated
        return parts

    monkeypatch.setattr(compiled_parts, "_slots", cache.slots())
    monkeypatch.setattr(compiled_parts, "parts_for", used_often)


@pytest.mark.parametrize("verdict", ["full", "quick"])
def test_compiled_iterations_leave_the_full_verdict_to_the_host(verdict, monkeypatch):
    seen, ways = [], []
    as_if_used_often(monkeypatch, has_iterated=True)
    check = convergence_check.check
    monkeypatch.setattr(convergence_check, "check", lambda *a: ways.append(is_host()) or check(*a))
    result = jaxqn.minimize(
        lambda x: rosenbrock(x[:4]), np.zeros(5), callback=seen.append, verdict=verdict
    )
    assert len(seen) == result.nit and all(ways)
    assert result.success == bool(ways) == (verdict == "full")
    close(result.x, [1, 1, 1, 1, 0])


@pytest.mark.parametrize("method", [None, "lbfgs"])
def test_compiled_iterations_overwrite_neither_a_start_nor_a_state(method, monkeypatch):
    x0 = jnp.zeros(70)
    state = jaxqn.minimize(rosenbrock, x0, method=method, maxiter=3).state
    before = jax.tree.map(np.array, state)
    as_if_used_often(monkeypatch, has_iterated=True)
    first, second = (
        jaxqn.minimize(rosenbrock, x0, method=method, state=state, maxiter=20, callback=callback)
        for callback in (None, lambda x: None)
    )
    chex.assert_trees_all_equal((first, state, x0), (second, before, np.zeros(70)))
    assert first.nit == 23


def test_repeated_fits_leave_the_tests_to_the_host(monkeypatch):
    as_if_used_often(monkeypatch, has_iterated=False)
    # The starts are an ordinary one, a saddle, and one whose squared residuals are out of range.
    for start in (1.0, 0.0, 1e-100):
        size = start or 1.0
        result = jaxqn.least_squares(
            lambda x, s: s * ((x / s) ** 2 - np.array([3, 5])), start, (size,)
        )
        assert result.success
        close(abs(result.x) / size, 2)


def test_a_batch_of_fits_completes_what_the_certificate_leaves():
    def solve(start, size):
        return jaxqn.least_squares(lambda x: size * ((x / size) ** 2 - np.array([3, 5])), start)

    starts, sizes = np.array([[1, 0, 1e-100, np.nan], [1, 1, 1e-100, 1]])
    batch = jax.vmap(solve)(starts, sizes)
    assert batch.status.tolist() == [0, 0, 0, jaxqn.Status.NONFINITE]
    close(abs(batch.x / sizes)[:3], 2)


@pytest.mark.parametrize("verdict", ["full", "quick"])
def test_repeated_calls_give_what_the_host_gives(verdict, monkeypatch):
    def solve_all(**keywords):
        keywords["verdict"] = verdict
        return [
            *(
                jaxqn.root(lambda x, c: x**3 - c * x - 1, 0.0, (c,), **keywords)
                for c in (-1.0, 0.0)
            ),
            *(
                jaxqn.minimize(
                    lambda x, c: (x[0] - 1) ** 2 + c * (x[0] + x[1]) ** 2, [0, 0], (c,), **keywords
                )
                for c in (1.0, 1e-9, 0.0)
            ),
        ]

    on_host = solve_all(compiled=False)
    as_if_used_often(monkeypatch, has_iterated=False)
    for expected, found in zip(on_host, solve_all(), strict=True):
        assert found.status == expected.status
        chex.assert_trees_all_close(
            (found.x, found.hess_inv), (expected.x, expected.hess_inv), rtol=1e-5
        )


def test_the_host_refuses_a_traced_solve():
    with pytest.raises(ValueError, match="needs a plain call"):
        jax.jit(lambda x: jaxqn.minimize(rosenbrock, x, compiled=False))(np.zeros(2))
