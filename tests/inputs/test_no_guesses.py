"""An input is never guessed at, overflowed or rounded without a word."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from support import close

import jaxqn
from jaxqn import Status

T = np.linspace(0, 4, 12)
Y = 3 * np.exp(-0.7 * T) + 0.02 * np.cos(7 * T)


def miss(x):
    return x - jnp.array([2, 2.5])


def cost(x):
    return jnp.sum(miss(x) ** 2)


@pytest.mark.parametrize(
    "bounds",
    [
        ([0, 0], [5, 50]),
        ((0, 0), (5, 50)),
        [[0, 1], [5, 50]],
        np.array([[0, 1], [5, 50]]),
        (np.array([0, 1]), np.array([5, 50])),
        ([0, None], [5, None]),
    ],
)
def test_bounds_with_two_readings_are_refused(bounds, precision):
    with pytest.raises(ValueError, match=r"ambiguous.*Bounds\(\[0, 5\].*Bounds\(\[0, "):
        jaxqn.minimize(cost, [1, 1], bounds=bounds)


@pytest.mark.parametrize("solver", [jaxqn.root, jaxqn.least_squares])
@pytest.mark.parametrize("bounds", [[(0, 3), (0, 3)], [(0, 3), (1, 4)], ((0, None), (0, None))])
def test_pairs_are_not_taken_for_sides(solver, bounds, precision):
    with pytest.raises(ValueError, match="ambiguous"):
        solver(miss, [1, 1], bounds=bounds)
    close(solver(miss, [1, 1], bounds=([0, 0], [5, 50])).x, [2, 2.5], 1e-6)


def test_traced_bounds_with_two_readings_fail():
    def solve(lower, upper):
        return jaxqn.minimize(cost, [1, 1], bounds=[lower, upper], method="lbfgs", tol=1e-9)

    found = jax.vmap(solve)(jnp.array([[0.0, 0], [3, 1]]), jnp.array([[5.0, 50], [5, 50]]))
    assert found.status.tolist() == [Status.INVALID_BOUNDS, Status.CONVERGED]
    close(found.x[1], [3, 2.5])
    close(jaxqn.minimize(cost, [1, 1], bounds=(jnp.zeros(2), jnp.array([5, 50]))).x, [2, 2.5])


@pytest.mark.parametrize("dtype", ["int64", "int32", "uint32", "Int64"])
@pytest.mark.parametrize(
    "square",
    [lambda km: km**2, lambda km: km * km, jnp.square, lambda km: jnp.outer(km, km).diagonal()],
)
def test_integer_columns_do_not_overflow(square, dtype, precision):
    km, fleet = np.linspace(0, 100_000, 21), np.arange(21) % 2
    frame = pd.DataFrame({"km": km, "fleet": fleet}).astype(dtype)

    def model(d, a, b, c, premium):
        return a + b * d["km"] + c * square(d["km"]) + premium * jnp.array([0, 1])[d["fleet"]]

    fit = jaxqn.curve_fit(model, dict(frame), 9 - 1e-4 * km + 4e-10 * km**2 + fleet, [1, 0, 0, 0])
    assert fit.success
    close(fit.popt / np.array([9, -1e-4, 4e-10, 1]), 1, 1e-4)


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "uint64", "int8"])
def test_a_difference_of_narrow_integers_does_not_wrap(dtype, precision):
    args = np.array([10, 20], dtype), np.array([120, 126], dtype)
    close(jaxqn.minimize(lambda a, u, v: jnp.sum((a - (u - v - v)) ** 2), 0.0, args).x, -231, 1e-6)


def test_integers_in_args_do_not_overflow_and_timestamps_keep_their_digits(precision):
    km, stamps = np.arange(1, 11) * 10_000, 1_700_000_000 + np.arange(10)
    result = jaxqn.least_squares(
        lambda p, km, t: p[0] * km**2 + p[1] * (t - t[0]) ** 2 - 1e-9 * km * km - T[:10] ** 2,
        [0, 0],
        (km, stamps),
    )
    close(result.x / np.array([1e-9, T[1] ** 2]), 1, 1e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda t: jaxqn.least_squares(lambda p, t: p[0] + p[1] * (t - t[0]), [1, 1], (t,)),
        lambda t: jaxqn.minimize(lambda p, d: jnp.sum((p - d["t"]) ** 2), 0.0, {"t": t}),
        lambda t: jaxqn.root(lambda p, t: p - t.std(), 0.0, (np.c_[t, t - t[0]],)),
        lambda t: jaxqn.covariance(lambda p, t: jnp.sum((p - t) ** 2), 0.0, (pd.Series(t),)),
        lambda t: jaxqn.fixed_point(lambda p, t: t.std() + 0 * p, 0.0, ((t * 1e9).astype(int),)),
    ],
)
def test_args_that_float32_cannot_resolve_are_refused(call):
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"variation in args\[0\]"):
        call(1.7e9 + np.arange(60))


@pytest.mark.parametrize("form", ["dict", "frame", "list", "tuple", "y"])
def test_all_dates_have_one_origin(form, precision):
    ordered, waits = pd.date_range("2024-01-01", periods=6, freq="3D"), np.array([9, 4, 7, 5, 8, 6])
    frame = pd.DataFrame({"delivered": ordered + pd.to_timedelta(waits, "D"), "ordered": ordered})
    if form == "y":
        fit = jaxqn.curve_fit(lambda t, wait: t + wait, frame.ordered, frame.delivered, [1])
        return close(fit.popt, waits.mean(), 1e-5)
    xdata, columns = {
        "dict": (dict(frame), lambda d: (d["delivered"], d["ordered"])),
        "frame": (frame, lambda d: d.T),
        "list": ([frame.delivered, frame.ordered], tuple),
        "tuple": ((frame.delivered.to_numpy(), list(frame.ordered.dt.date)), tuple),
    }[form]
    fit = jaxqn.curve_fit(
        lambda d, a, b: a + b * jnp.subtract(*columns(d)), xdata, 2 + 3 * waits, [1, 1]
    )
    close(fit.popt, [2, 3], 1e-5)


def decay(library):
    return lambda t, a, k: a * library.exp(-k * t)


def slopes(library, error):
    def jac(t, a, k):
        return library.stack([library.exp(-k * t), -error(a) * t * library.exp(-k * t)], 1)

    return jac


@pytest.mark.parametrize("library", [jnp, np])
@pytest.mark.parametrize("error", [lambda a: 1, lambda a: 1.1 * a, lambda a: a * a])
def test_a_wrong_jacobian_is_refused(error, library, precision):
    with pytest.raises(ValueError, match="derivatives by k"):
        jaxqn.curve_fit(decay(library), T, Y, [1, 1], jac=slopes(library, error))
    fit = jaxqn.curve_fit(decay(library), T, Y, [1, 1], jac=slopes(library, lambda a: a))
    close(fit.pcov, scipy.optimize.curve_fit(decay(np), T, Y)[1], 1e-7)


def test_a_wrong_jacobian_fails_under_jit():
    def solve(factor):
        jac = slopes(jnp, lambda a: factor * a)
        return jaxqn.least_squares(
            lambda p: decay(jnp)(T, *p) - Y, [1, 1], jac=lambda p: jac(T, *p), verdict="quick"
        )

    found = jax.vmap(solve)(jnp.array([1, 1.1]))
    assert found.success.tolist() == [True, False] and "by x[1]" in found[1].message


@pytest.mark.parametrize("feature", [jnp.cumsum, lambda x: x - x.mean(), lambda x: jnp.roll(x, 1)])
def test_a_missing_y_leaves_x_whole_under_jit(feature):
    def fit(x, y):
        return jaxqn.curve_fit(
            lambda x, a: a * feature(x), x, y, [1], nan_policy="omit", verdict="quick"
        )

    compiled, gap = jax.jit(fit), np.where(np.arange(12) == 4, np.nan, 1)
    close(compiled(T, 2 * feature(T) * gap).popt, 2)
    assert compiled(T * gap, 2 * feature(T)).status == Status.NONFINITE


@pytest.mark.parametrize("where", ["x", "y"])
def test_a_model_in_numpy_does_not_see_omitted_points(where, precision):
    data = {"x": T.copy(), "y": Y.copy()}
    data[where][[0, 3]] = np.nan

    def model(t, a, b):
        return a + float(b) * (t - t.mean())

    settings = {"jac": lambda t, a, b: np.c_[t**0, t - t.mean()], "nan_policy": "omit"}
    ours, theirs = (m.curve_fit(model, *data.values(), **settings) for m in (jaxqn, scipy.optimize))
    for found, expected in zip(ours, theirs, strict=True):
        close(found, expected, 1e-7)


COVARIANCE = 0.6 ** np.abs(np.subtract.outer(*[np.arange(12)] * 2))


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize(
    "sigma", [np.tril(COVARIANCE), COVARIANCE, np.r_[np.inf, T[1:]], np.where(T > 3, np.inf, 1)]
)
def test_sigma_is_read_as_scipy_reads_it(sigma, absolute, precision):
    fit = jaxqn.curve_fit(decay(jnp), T, Y, [1, 1], sigma, absolute)
    popt, pcov = scipy.optimize.curve_fit(decay(np), T, Y, [1, 1], sigma, absolute)
    close([*fit.popt / popt, *fit.stderr**2 / np.diag(pcov)], 1, 1e-3)


def test_an_upper_triangle_is_not_taken_for_a_diagonal():
    with pytest.raises(ValueError, match="symmetric"):
        jaxqn.curve_fit(decay(jnp), T, Y, [1, 1], np.triu(COVARIANCE))


@pytest.mark.parametrize("method", ["hybr", "lm", "broyden1", "krylov", "df-sane"])
def test_a_tol_on_the_step_does_not_bound_the_residual(method, precision):
    result = jaxqn.root(lambda x: 1e-19 * (x**2 - 2), [1.0], method=method, tol=1e-10)
    assert result.success
    close(result.x, 2**0.5, 1e-6)


@pytest.mark.parametrize("method", ["Nelder-Mead", "Powell", "COBYLA", "COBYQA", "SLSQP"])
def test_a_tol_on_the_step_does_not_bound_the_gradient(method, precision):
    result = jaxqn.minimize(lambda x: 1e-19 * cost(x), [1, 1], method=method, tol=1e-10)
    close(result.x, [2, 2.5], 1e-6)
    close(jaxqn.minimize(cost, [1, 1], method=method, options={"tol": 1e-4}).x, [2, 2.5], 1e-6)


@pytest.mark.parametrize("verdict", ["quick", "full"])
@pytest.mark.parametrize("data", [(np.nan, 1), (1, np.nan), (np.inf, 1), (1, -np.inf)])
def test_nan_data_with_constraints(data, verdict, precision):
    disc = {"type": "ineq", "fun": lambda x, r: r - x @ x, "args": (np.array(data[1], float),)}
    result = jaxqn.minimize(
        lambda x, c: c + cost(x),
        [0, 0],
        np.array(data[0], float),
        constraints=disc,
        verdict=verdict,
    )
    assert result.status == Status.NONFINITE


def test_a_constraint_that_returns_nothing_is_named():
    with pytest.raises(TypeError, match="Constraint 0 returned None"):
        jaxqn.minimize(cost, [0, 0], constraints={"type": "eq", "fun": lambda x: None})


def test_only_the_parameters_of_a_flax_model_move(precision):
    nnx = pytest.importorskip("flax.nnx")
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(1, 3, rngs=rngs), nnx.BatchNorm(3, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)
    model = nnx.Sequential(*layers, nnx.Linear(3, 1, rngs=rngs))
    for set_mode in (model.train, model.eval):
        set_mode()

        def loss(model):
            return jnp.mean((model(T[:, None])[:, 0] - Y) ** 2)

        result = jaxqn.minimize(loss, model, maxiter=5)
        assert result.fun < 0.5 * loss(nnx.clone(model))
        _, norm, dropout, _ = result.x.layers
        assert (norm.var[...] == 1).all() and dropout.rngs.count[...].dtype == np.uint32
