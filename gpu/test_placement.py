"""A solve runs on the device that holds its arrays, and stays there."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from gpu.problems import SOLUTION, START, assert_close, equations, objective
from jaxqn.numerics import devices
from jaxqn.runtime import compiled_parts, plain

TIMES = np.linspace(0, 1, 9)


@pytest.fixture
def host():
    return jax.devices("cpu")[1]


def line(t, slope, intercept):
    return slope * t + intercept


# Each takes a function that places an array, and returns an array whose entries should be 1.
CALLS = {
    "minimize": lambda put, **k: jaxqn.minimize(objective, put(START), (put(1 + START),), **k).x,
    "closed over": lambda put, **k: (
        lambda ones: jaxqn.minimize(lambda x: jnp.sum((x - ones) ** 2), START, **k).x
    )(put(1 + START)),
    "root": lambda put, **k: jaxqn.root(equations, put(START), (put(1 + START),), **k).x,
    "fit": lambda put, **k: (
        jaxqn.curve_fit(line, put(TIMES), put(TIMES + 1), put(np.zeros(2)), **k).popt
    ),
    "covariance": lambda put, **k: jaxqn.covariance(lambda x: x @ x / 2, put(np.zeros(2)))[1],
}


@pytest.mark.parametrize("compiled", [None, False])
@pytest.mark.parametrize("how", ["default_device", "device_put"])
@pytest.mark.parametrize("name", CALLS)
def test_a_small_solve_can_stay_on_the_cpu(name, how, compiled, host, monkeypatch):
    monkeypatch.delattr(
        compiled_parts.CompiledParts, "take_stretch"
    )  # It is too short to be worth compiling.
    if how == "default_device":
        with jax.default_device(host):
            ones = CALLS[name](jnp.asarray, compiled=compiled)
    else:
        ones = CALLS[name](lambda v: jax.device_put(v, host), compiled=compiled)
    assert ones.devices() == {host}
    assert_close(ones, 1, 1e-4)


@pytest.mark.parametrize("name", CALLS)
def test_a_plain_call_passes_the_transfer_guard(name):
    with jax.transfer_guard("disallow"):
        ones = CALLS[name](jax.device_put)
    assert ones.devices() == {jax.devices()[0]}
    assert_close(ones, 1, 1e-4)


def test_the_host_can_drive_a_function_on_the_device():
    result = jaxqn.minimize(objective, START, compiled=False)
    assert result.success and result.x.devices() == {jax.devices()[0]}
    assert_close(result.x, SOLUTION, 5e-5)


@pytest.mark.parametrize("sparse", [None, True])
def test_a_slow_solve_leaves_the_device_only_if_asked_to(sparse, monkeypatch):
    searches = []
    monkeypatch.setattr(plain, "find_factoriser", lambda *_, **__: searches.append(True))
    with jax.enable_x64(True):
        result = jaxqn.minimize(
            lambda u: jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) - 1e-6 * jnp.sum(u),
            np.zeros(5001),
            tol=1e-12,
            maxiter=2 * plain.ITERATIONS_BEFORE_TAKEOVER,
            options={"sparse": sparse},
        )
    assert result.nit > plain.ITERATIONS_BEFORE_TAKEOVER
    assert bool(searches) == bool(sparse)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_matrix_must_fit_on_one_of_several_devices(transform, monkeypatch):
    device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 60 * 2**30})
    monkeypatch.setattr(devices, "committed_elsewhere", lambda tree: None)
    monkeypatch.setattr(devices, "default", lambda: device)
    monkeypatch.setattr(jax, "device_count", lambda: 8)
    with pytest.raises(ValueError, match="room for 60 GiB"):
        transform(lambda x: jaxqn.minimize(jnp.sum, x, method="bfgs"))(np.zeros(150_000))
