"""A plain call solves the problem as it is now, and compiles nothing twice."""

import dataclasses
import functools
import gc
import types
import weakref
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import close

import jaxqn
from jaxqn.lab.problems import rosenbrock
from jaxqn.runtime import compiled_parts
from jaxqn.tracing import cache
from jaxqn.tracing.snapshot import snapshot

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
    gc.disable()  # An old trace that is not yet collected must do no harm.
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

    for offset in (1, 2):  # An int is compiled in until it is seen to change.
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
    assert compiled_parts._slots.cache_info().currsize == cache.CAPACITY


def _with_slope(kind, slope):
    """Return x² with a rule whose derivative is off by `slope`, in one of JAX's spellings."""
    if kind == "custom_gradient":
        return jax.custom_gradient(lambda x: (x**2, lambda g: g * (2 * x + slope)))
    if kind == "custom_vjp":
        square = jax.custom_vjp(jnp.square)
        square.defvjp(lambda x: (x**2, x), lambda x, g: (g * (2 * x + slope),))
        return square
    square = jax.custom_jvp(jnp.square if kind == "defjvps" else jax.nn.relu)
    square.defjvps(lambda dx, _, x: dx * (2 * x + slope))
    return square


@pytest.mark.core
@pytest.mark.parametrize("kind", ["custom_gradient", "custom_vjp", "defjvps", "wraps relu"])
def test_functions_that_differ_only_in_a_rule_are_told_apart(kind):
    for slope in (1.0, 5.0):
        close(jaxqn.minimize(_with_slope(kind, slope), 3.0, maxiter=0, tol=0).grad, 6 + slope)


def test_a_rule_of_jax_itself_compiles_once(compilations):
    settings = Settings(1.0)
    for _ in range(2):
        compilations.clear()
        assert jaxqn.minimize(lambda x: jax.nn.relu(x) ** 2 + settings.loss(x), 3.0).success
    assert not compilations


@pytest.mark.parametrize("kind", ["custom_vjp", "defjvps"])
def test_a_rule_of_the_user_compiles_once(kind, compilations):
    for _ in range(2):
        compilations.clear()
        close(jaxqn.minimize(_with_slope(kind, 0.0), 3.0).x, 0)
    assert not compilations


def test_a_function_that_calls_a_library_on_jax_compiles_once(compilations):
    optimistix = pytest.importorskip("optimistix")

    def loss(p):
        solver = optimistix.Newton(rtol=1e-12, atol=1e-12)
        return (optimistix.root_find(lambda u, p: u**3 + u - p, solver, 1.0, p).value - 2) ** 2

    for _ in range(2):
        compilations.clear()
        close(jaxqn.minimize(loss, 3.0).x, 10, 1e-6)
    assert not compilations


def test_a_solve_inside_a_solve_compiles_once_and_sees_a_change(compilations):
    settings = Settings(2.0)

    def loss(p):
        return (jaxqn.root(lambda u: u**3 + u - p, 1.0, verdict="quick").x - settings.target) ** 2

    for _ in range(2):
        compilations.clear()
        close(jaxqn.minimize(loss, 1.0).x, 10)
    assert not compilations
    settings.target = 1.0
    close(jaxqn.minimize(loss, 1.0).x, 2)


@pytest.mark.core
def test_a_jitted_function_is_traced_again_when_jax_would():
    context = jax.make_user_context(1.0)
    fun = jax.jit(lambda x: (x - context.value) ** 2)
    for target in (1.0, 2.0):
        with context(target):
            close(jaxqn.minimize(fun, 0.0).x, target)


def test_clearing_the_caches_of_jax_clears_ours():
    fun = jax.jit(lambda x: reads_global(x))
    for target in (2.0, 1.0):
        globals().update(TARGET=target)
        jax.clear_caches()
        close(jaxqn.minimize(fun, 0.0).x, target)


@pytest.mark.core
def test_threads_solve_one_new_function_at_once():
    def solve(k):
        return jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(x - k) + jax.nn.relu(x - 9)), T).x[0]

    with ThreadPoolExecutor(4) as pool:
        close(list(pool.map(solve, range(8))), range(8), 1e-7)


@pytest.mark.core
def test_a_ref_is_read_afresh_and_never_written():
    ref = jax.new_ref(jnp.zeros(2))
    inside_jit = jax.jit(lambda: jaxqn.root(lambda x: x - ref[...], T[:2], verdict="quick").x)
    for target in (1.0, 2.0):
        ref[...] = jnp.full(2, target)
        close(jaxqn.minimize(lambda x: jnp.sum((x - ref[...]) ** 2), T[:2]).x, target)
        close(jaxqn.root(lambda x, r: x - r[0], 0.0, (ref,)).x, target)
        close(inside_jit(), target)
    with pytest.raises(TypeError, match="has_aux"):
        jaxqn.minimize(lambda x: (jax.ref.set(ref, 0, x), x**2)[1], 1.0)
