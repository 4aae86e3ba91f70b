"""The interface of `minimize`: inputs, transformations, monitoring and errors."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, case, close, family, run_python, thorough

import jaxqn
from jaxqn import Status
from jaxqn.lab.problems import rosenbrock, stiff_bowl
from jaxqn.runtime import batching


def quadratic(x):
    return jnp.sum((x - 1) ** 2)


def test_import_changes_no_setting():
    script = """
import jax
before = dict(jax.config.values)
import jaxqn, jaxqn.optax, jaxqn.lab
print(before.items() <= jax.config.values.items())
"""
    assert run_python("-c", script, cwd=ROOT).strip() == "True"


@pytest.mark.thorough
def test_nothing_leaks_or_trips_a_strict_mode():
    def solve(theta):
        t = jnp.arange(4.0)
        low = jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(x - theta)), [theta, 0.0], bounds=(0, 9))
        fit = jaxqn.curve_fit(lambda t, a: theta * a * t, t, t, [1.0], sigma=t + 1)
        return low.x @ low.x + fit.popt[0]

    with (
        jax.checking_leaks(),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        close(jax.jit(jax.vmap(jax.grad(solve)))(jnp.array([1.0, 2.0])), [3, 7.75])
        with pytest.raises(ValueError, match="rank_promotion"):
            jaxqn.minimize(lambda x: jnp.sum(x * jnp.ones((2, 2))), [1, 2])


def test_a_collective_over_a_batch_is_refused():
    def solve(c):
        return jaxqn.minimize(lambda x: jax.lax.pmean((x - c) ** 2, "i"), 0.0).x

    with pytest.raises(ValueError, match="named vmap axis"):
        jax.vmap(solve, axis_name="i")(jnp.arange(2.0))


def test_methods_with_the_same_options_are_not_confused():
    results = [jaxqn.minimize(rosenbrock, [-1.2, 1], method=m, tol=1e-6) for m in ("BFGS", "Dfp")]
    assert [r.method for r in results] == ["bfgs", "dfp"] and results[0].nfev != results[1].nfev


def test_args_may_hold_shapes_text_and_functions():
    def fun(x, count, settings):
        assert settings["name"] == "mine"
        return jnp.sum(settings["link"](x - jnp.arange(count)))

    args = (3, {"name": "mine", "link": jnp.cosh, "unhashable": {1, 2}})
    close(jaxqn.minimize(fun, jnp.zeros(3), args, tol=1e-10).x, [0, 1, 2])


@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
@pytest.mark.parametrize("compiled", [False, True])
def test_mixed_dtypes_come_back(method, compiled):
    x0 = {"a": np.zeros(2, "float32"), "b": np.zeros((2, 2)), "c": 3, "d": [np.float32(1), 2.0]}

    def fun(p):
        return sum(jnp.sum(jnp.cosh(leaf - 0.3)) for leaf in jax.tree.leaves(p))

    result = jaxqn.minimize(fun, x0, method=method, compiled=compiled)
    assert result.success
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(result.x)]
    assert dtypes == ["float32", "float64", "float64", "float32", "float64"]
    close(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result.x)]), 0.3, 1e-5)


def test_float32_start_with_float64_data():
    data = np.array([0.1, 0.7])
    result = jaxqn.minimize(lambda x: rosenbrock(x + data), np.zeros(2, "float32"))
    assert result.success and result.x.dtype == "float32" and result.fun.dtype == "float64"
    close(result.x, 1 - data, 1e-4)


def test_equinox_module_as_the_variables():
    net = eqx.nn.MLP("scalar", "scalar", 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    t = jnp.linspace(-1, 1, 9)
    result = jaxqn.minimize(lambda net: jnp.sum((jax.vmap(net)(t) - t**2) ** 2), net, tol=1e-4)
    assert result.success and result.x.activation is jnp.tanh
    close(jax.vmap(result.x)(t), t**2, 1e-2)


def test_large_problem_defaults_to_lbfgs():
    result = jaxqn.minimize(stiff_bowl, np.ones(5000, "float32"))
    assert result.success and result.method == "lbfgs" and result.hess_inv is None
    close(result.x, 0, 1e-6)


@pytest.mark.parametrize("method", [jaxqn.NewtonCG, jaxqn.LBFGS])
def test_preconditioner(method):
    weights = np.geomspace(1e-6, 1, 100_000)
    chosen = method(preconditioner=lambda v: {"x": v["x"] / weights})
    result = jaxqn.minimize(
        lambda p: jnp.sum(weights * jnp.cosh(p["x"])),
        {"x": np.ones(100_000)},
        method=chosen,
        tol=1e-13,
    )
    assert result.success and result.nit < 15


def test_unreachable_tol_stalls_and_says_why():
    result = jaxqn.minimize(family, [0, 1], case("exponential", unit=0.3), tol=1e-300)
    assert result.status in (Status.STALLED, Status.CONVERGED) and result.nit < 100
    assert result.success == (result.optimality == 0)
    stalled = jaxqn.minimize(family, [0, 1], case("wall"), tol=1e-8)
    assert stalled.status == Status.STALLED and "tol = 1e-08" in stalled.message


def test_tol_is_met_where_the_value_has_cancelled():
    lowest = 2 * 0.8271840261275243
    result = jaxqn.minimize(family, [0, 1], case("exponential", offset=-lowest), tol=1e-13)
    assert result.success


def with_gradient(gradient):
    @jax.custom_vjp
    def fun(x):
        return jax.pure_callback(
            lambda x: np.sum(np.cosh(x - 1)), jax.ShapeDtypeStruct((), float), x
        )

    def backward(x, cotangent):
        return (cotangent * jax.pure_callback(gradient, x, x, vmap_method="sequential"),)

    fun.defvjp(lambda x: (fun(x), x), backward)
    return fun


def test_objective_without_second_derivatives():
    result = jaxqn.minimize(with_gradient(lambda x: np.sinh(x - 1)), [0, 3])
    assert result.success
    close(result.x, 1)


def test_wrong_gradient_is_success_only_at_the_minimum():
    result = jaxqn.minimize(with_gradient(lambda x: -np.sinh(x - 1)), [0, 3])
    assert result.status == Status.STALLED or result.fun < 2 + 1e-11


def test_objective_with_only_forward_derivatives():
    def fun(x):
        _, y = jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] + x), (0, 0 * x))
        return quadratic(y)

    close(jaxqn.minimize(fun, [0, 1], tol=1e-10).x, 1 / 3)


@pytest.mark.parametrize("method", ["lbfgs", *thorough("lm-newton")])
def test_lockstep_batch_equals_members_solved_alone(method, monkeypatch, capfd):
    monkeypatch.setattr(batching, "prefers_lockstep", lambda: True)
    starts = np.array([[-1.2, 1], [np.nan, 0], [3, 3], [1, 1]])

    def solve(x0, maxiter=10):
        return jaxqn.minimize(lambda x: rosenbrock(x), x0, method=method, maxiter=maxiter)

    batch, alone = jax.jit(jax.vmap(solve)), jax.jit(solve)
    together = batch(starts, np.full(4, 10))
    for i, x0 in enumerate(starts):
        single = alone(x0, 10)
        assert (single.status, single.nit, single.nfev) == (
            together.status[i],
            together.nit[i],
            together.nfev[i],
        )
        close(single.x, together.x[i], 1e-7)
    finished = batch(starts, np.full(4, 500))
    assert finished.message == "Batch of 4: 3 CONVERGED, 1 NONFINITE."
    assert capfd.readouterr() == ("", "")


def test_nested_vmap_over_a_closure():
    def solve(a, b):
        return jaxqn.minimize(lambda x: jnp.cosh(x - a * b), 0.0, tol=1e-12).x

    values = jnp.arange(3.0)
    close(
        jax.vmap(lambda a: jax.vmap(lambda b: solve(a, b))(values))(values),
        np.outer(values, values),
    )


@pytest.mark.core
def test_history_callback_and_progress_agree(capfd):
    seen = []

    def record(intermediate_result):
        seen.append(intermediate_result)
        if intermediate_result.nit == 5:
            raise StopIteration

    result = jax.jit(
        lambda x: jaxqn.minimize(
            rosenbrock, x, history=True, maxiter=9, callback=record, progress=True, tol=0
        )
    )(jnp.array([-1.2, 1]))
    history = result.history
    assert result.status == Status.CALLBACK and history.length == 6 and len(history.fun) == 10
    close(history.x[0], [-1.2, 1])
    close(history.x[1:6], [step.x for step in seen])
    close(history.fun[5:], result.fun)
    close(history.grad_norm[5], np.abs(result.jac).max())
    jax.effects_barrier()
    assert f"f={result.fun:.6g}" in capfd.readouterr().err


def test_callback_and_progress_under_vmap(capfd):
    def solve(x):
        return jaxqn.minimize(rosenbrock, x, callback=lambda xk: xk[0] > 0, progress=True, tol=1e-8)

    result = jax.vmap(solve)(jnp.array([[-1.2, 1], [2, 2]]))
    jax.effects_barrier()
    assert np.all(result.status == Status.CALLBACK) and result.nit[0] > result.nit[1] == 1
    assert "2/2" in capfd.readouterr().err


def test_result_prints_and_escapes_user_text():
    result = jaxqn.minimize(lambda p: quadratic(p["<b>"]), {"<b>": 0.0}, tol=1e-8)
    assert "Converged after" in str(result) and "'<b>': 1." in str(result)
    assert "<b>" not in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()


@pytest.mark.parametrize(
    ("fun", "x0", "keywords", "message"),
    [
        (lambda x: x, [1, 2], {}, "scalar.*least_squares"),
        (lambda x: (x, x), 1.0, {}, "has_aux=True"),
        (lambda x: None, 1.0, {}, "one real number"),
        (lambda x: x * 1j, 1.0, {}, "must be real"),
        (quadratic, 1.0, {"has_aux": True}, "pair"),
        (quadratic, 1.0, {"method": "bgfs"}, "Did you mean 'bfgs'"),
        (quadratic, 1.0, {"method": jaxqn.BFGS}, "instance"),
        (quadratic, 1.0, {"method": jaxqn.Secant()}, "does not apply"),
        (quadratic, 1.0, {"options": {"maxitr": 1}}, "Did you mean 'maxiter'"),
        (quadratic, 1.0, {"options": {"line_search": "wolfe"}}, r"jaxqn.Wolfe\(\)"),
        (quadratic, [1, 2], {"method": jaxqn.BFGS(initial_hess_inv=np.eye(3))}, r"\(2, 2\)"),
        (quadratic, [], {}, "empty"),
        (quadratic, np.zeros(0), {}, "empty"),
        (quadratic, "1.0", {}, "must be a number"),
        (quadratic, [1, "2"], {}, "must hold numbers"),
        (quadratic, [1, None], {}, "must hold numbers"),
        (quadratic, 1.0, {"tol": -1}, "tol must be zero or more"),
        (quadratic, 1.0, {"tol": np.nan}, "tol must be zero or more"),
        (quadratic, 1.0, {"maxiter": -0.5}, "zero or more"),
        (quadratic, np.zeros(10**6), {"method": "bfgs"}, "GiB.*lbfgs"),
        (quadratic, 1.0, {"state": {}}, "result.state"),
        (3, 1.0, {}, "must be the function"),
        (lambda x: np.exp(x), 1.0, {}, "jax.numpy in place of numpy"),
        (lambda x: x if x > 0 else -x, 1.0, {}, "jnp.where"),
    ],
)
def test_bad_input_names_the_fix(fun, x0, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxqn.minimize(fun, x0, **keywords)


@pytest.mark.parametrize(
    "build",
    [
        lambda: jaxqn.Wolfe(c1=0.5, c2=0.1),
        lambda: jaxqn.Backtracking(shrink=1),
        lambda: jaxqn.FixedStep(0),
        lambda: jaxqn.LBFGS(0),
        lambda: jaxqn.BFGS(initial_hess_inv=-1),
    ],
)
def test_bad_options_are_refused(build):
    with pytest.raises(ValueError, match="got"):
        build()


def test_a_compiled_history_that_cannot_fit_is_refused():
    def solve(x0):
        return jaxqn.minimize(quadratic, x0, history=True, maxiter=10**9)

    with pytest.raises(ValueError, match="Lower maxiter"):
        jax.eval_shape(solve, np.zeros(10**5))
