"""A plain call: it solves the problem as it is now, and either way of running gives one result."""

import dataclasses
import functools
import gc
import signal
import subprocess
import sys
import types
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import ROOT, close

import jaxqn
from jaxqn import Status
from jaxqn.lab.problems import rosenbrock
from jaxqn.runtime import batching, cache, plain
from jaxqn.runtime.snapshot import snapshot

TARGET = 1.0
T = np.linspace(0, 2, 9)


@dataclasses.dataclass
class Settings:
    target: float

    def loss(self, x):
        return (x - self.target) ** 2


def reads_global(x):
    return jnp.sum((x - TARGET) ** 2)


def changing_problems():
    """Return, by name, a function, its args, and a way to move its minimum."""
    array, settings, module = np.ones(3), Settings(1.0), types.ModuleType("settings")
    table, module.target = {"targets": [1.0]}, 1.0

    @jax.custom_jvp
    def hidden(x):
        return 0 * x

    hidden.defjvp(lambda x, dx: (hidden(*x), -2 * TARGET * dx[0]))

    def in_scan(x):
        return jax.lax.scan(lambda c, _: (c + reads_global(x), None), 0 * x, length=2)[0]

    def set_global(value):
        globals().update(TARGET=value)

    set_field = functools.partial(setattr, settings, "target")
    return {
        "global": (reads_global, (), set_global),
        "global of a helper": (lambda x: 2 * reads_global(x), (), set_global),
        "global in a scan": (in_scan, (), set_global),
        "closed-over array": (lambda x: jnp.sum((x - array) ** 2), (), array.fill),
        "array in an inner jit": (
            lambda x: jax.jit(lambda x: jnp.sum((x - array) ** 2))(x),
            (),
            array.fill,
        ),
        "array in args": (lambda x, a: jnp.sum((x - a) ** 2), (array,), array.fill),
        "self": (settings.loss, (), set_field),
        "field in args": (lambda x, s: s.loss(x), (settings,), set_field),
        "module": (
            lambda x: (x - module.target) ** 2,
            (),
            functools.partial(setattr, module, "target"),
        ),
        "list in a dict": (lambda x: (x - table["targets"][-1]) ** 2, (), table["targets"].append),
        "derivative rule": (lambda x: x**2 + hidden(x), (), set_global),
    }


@pytest.mark.core
@pytest.mark.parametrize("name", list(changing_problems())[:-1])
def test_a_change_is_noticed(name, precision, request):
    gc.disable()  # an old trace that lingers must do no harm
    request.addfinalizer(gc.enable)
    fun, args, move = changing_problems()[name]
    for target in (1.0, 2.0, 3.0, 1.0):
        move(target)
        result = jaxqn.minimize(fun, 0.0, args, tol=1e-5)
        assert result.success
        close(result.x, target, 1e-5)


def test_a_change_to_a_derivative_rule_is_noticed():
    fun, _, move = changing_problems()["derivative rule"]
    for target in (2.0, 1.0):
        move(target)
        close(jaxqn.minimize(fun, 0.0, maxiter=0, tol=0).grad, -2 * target)


def test_a_rule_may_close_over_an_argument():
    def fun(x, slope):
        line = jax.custom_jvp(lambda x: slope * x)
        line.defjvp(lambda x, dx: (line(*x), slope * dx[0]))
        return x**2 + line(x)

    for slope in (2.0, 4.0):
        close(jaxqn.minimize(fun, 0.0, (np.array(slope),)).x, -slope / 2)


def test_a_change_is_noticed_by_every_entry_point():
    settings = Settings(1.0)
    entry_points = [
        lambda: jaxqn.root(lambda x: x - settings.target, 0.0).x,
        lambda: jaxqn.least_squares(lambda x: x - settings.target, 0.0).x,
        lambda: jaxqn.curve_fit(lambda t, a: (a - settings.target) * t, T, 0 * T, [0]).popt,
        lambda: jaxqn.minimize(settings.loss, 0.0, tol=1e-9, compiled=True).x,
        lambda: jax.vmap(lambda x: jaxqn.minimize(settings.loss, x, tol=1e-9).x)(np.zeros(2)),
        lambda: scipy.optimize.minimize(settings.loss, [0], method=jaxqn.scipy_method()).x,
    ]
    for settings.target in (1.0, 2.0):
        for solve in entry_points:
            close(solve(), settings.target)


def test_a_change_to_a_preconditioner_is_noticed():
    factor = np.ones(())
    method = jaxqn.LBFGS(preconditioner=lambda v: factor * v, line_search=jaxqn.FixedStep())
    for factor[()] in (0.5, 0.25):
        close(jaxqn.minimize(jnp.square, 1.0, method=method, maxiter=1, tol=0).x, 1 - 2 * factor)


def test_a_snapshot_is_refused_for_what_it_cannot_see():
    def imports(x):
        import time

        return x * time.time()

    draws = iter(range(9))
    unseen = [imports, lambda x: x * np.random.rand(), lambda x: x * next(draws), Settings(1).loss]
    assert [snapshot(fun) for fun in unseen] == [None] * 4
    assert snapshot(reads_global) == snapshot(reads_global) is not None


@pytest.mark.parametrize(
    ("fun", "number", "solution"),
    [
        (lambda x, k: (x - 1) ** 2 + 10**k * x**2, -1, 1 / 1.1),
        (lambda x, n: (x - 1e10 / n**2) ** 2, 100_000, 1),
        (lambda x, n: (x - n % 7) ** 2, 10**12, 1),
        (lambda x, n: (x - (1 << n) / 2.0**70) ** 2, 70, 1),
        (lambda x, n: (x - sum(range(n))) ** 2, 3, 3),
        (lambda x, n: (x - n.astype(x.dtype)) ** 2, 3, 3),
        (lambda x, a: (x - (a if a > 0 else -a)) ** 2, -2.0, 2),
        (lambda x, a: (x - a * 1e60) ** 2, 2e-60, 2),
    ],
)
def test_python_numbers_keep_their_meaning(fun, number, solution, precision):
    close(jaxqn.minimize(fun, 0.0, (number,), tol=1e-6).x, solution, 1e-5)


@pytest.mark.core
def test_new_values_compile_nothing(compilations):
    def fun(x, centre, weight, offset):
        return weight * jnp.sum((x - centre - offset) ** 4)

    for offset in (1, 2):  # an int is compiled in until it is seen to change
        jaxqn.minimize(fun, [1, 2], (np.zeros(2), 1.0, offset), tol=1e-6, maxiter=50)
    compilations.clear()
    args = (np.ones(2), 3.0, 5)
    result = jaxqn.minimize(fun, np.array([5.0, 7]), args, tol=np.float32(1e-9), maxiter=99)
    assert not compilations
    close(result.x, 6, 1e-3)


@pytest.mark.core
def test_a_call_traces_once_and_compiles_only_the_derivatives(compilations):
    chex.clear_trace_counter()
    fun = chex.assert_max_traces(lambda x: rosenbrock(x) + jnp.sum(x) ** 8, n=1)
    assert jaxqn.minimize(fun, np.zeros(3)).success and len(compilations) == 2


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


@pytest.mark.core
def test_arguments_are_not_kept():
    class Holder:
        def __init__(self, value):
            self.data = np.full(1000, value)

    references = []
    for k in range(5):
        holder = Holder(float(k))
        references += [weakref.ref(holder), weakref.ref(holder.data)]
        close(jaxqn.minimize(lambda x, h: jnp.mean((x - h.data) ** 2), 0.0, (holder,)).x, k)
    del holder
    gc.collect()
    assert not any(reference() is not None for reference in references)


def test_programs_are_dropped_in_the_end():
    for k in range(cache.CAPACITY + 1):
        jaxqn.minimize(lambda x, k: x**k, 1.0, (k,), maxiter=0, tol=0)
    assert plain._program.cache_info().currsize == cache.CAPACITY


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
    plain._program.cache_clear()
    monkeypatch.setattr(plain, "WORK_BEFORE_COMPILING", 5)
    compilations.clear()
    mixed = solve()
    assert compilations
    chex.assert_trees_all_equal(mixed.history.x[:11], on_host.history.x[:11])
    chex.assert_trees_all_close(mixed.x, on_host.x, atol=1e-8)

    # Stretches follow the clock, so their length must not matter; nor may they spoil a state.
    state = jaxqn.minimize(rosenbrock, -mixed.x, tol=1e-9, maxiter=2).state
    stepwise, at_once = (
        jaxqn.minimize(rosenbrock, mixed.x, tol=1e-9, state=state, compiled=True, callback=callback)
        for callback in (lambda x: None, None)
    )
    chex.assert_trees_all_equal(stepwise, at_once)


def test_repeated_fits_leave_the_tests_to_the_host(monkeypatch):
    program = plain._Program()
    program.host_work = np.inf
    monkeypatch.setattr(plain, "_program", lambda structure: program)
    for start in (1.0, 0.0, 1e-100):  # plain, from a saddle, and with residuals out of range
        size = start or 1.0
        result = jaxqn.least_squares(
            lambda x, s: s * ((x / s) ** 2 - np.array([3, 5])), start, (size,)
        )
        assert result.success
        close(abs(result.x) / size, 2)
    assert program.fits_sent_back == 2


def test_a_large_batch_of_fits_completes_what_its_attempt_leaves(monkeypatch):
    def solve(start, size):
        return jaxqn.least_squares(lambda x: size * ((x / size) ** 2 - np.array([3, 5])), start)

    monkeypatch.setattr(batching, "MEMBERS_WORTH_AN_ATTEMPT", 1)
    starts, sizes = np.array([[1, 0, 1e-100, np.nan], [1, 1, 1e-100, 1]])
    batch = jax.vmap(solve)(starts, sizes)
    assert batch.status.tolist() == [0, 0, 0, jaxqn.Status.NONFINITE]
    close(abs(batch.x / sizes)[:3], 2)


def test_the_host_refuses_a_traced_solve():
    with pytest.raises(ValueError, match="needs a plain call"):
        jax.jit(lambda x: jaxqn.minimize(rosenbrock, x, compiled=False))(np.zeros(2))
