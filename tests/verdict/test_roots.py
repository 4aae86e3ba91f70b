"""Roots that are singular or infinitely steep, and points that only look like roots."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jaxqn
from jaxqn import Status

SINGULAR = {
    "cusp": (lambda x, y: [x**2, x * y + y**3], [1, 1], [0, 0]),
    "powell": (lambda x, y: [x**2, 10 * x / (x + 0.1) + 2 * y**2], [3, 1], [0, 0]),
    "one of two": (lambda x, y: [x**3, y + x - 2], [1, 5], [0, 2]),
    "in units": (
        lambda x, y: [1e6 * (x / 1e4) ** 2, (x / 1e4 + 1e3 * y) ** 3],
        [1e4, 1e-3],
        [0, 0],
    ),
    "flat": (lambda x, y: [x - jnp.sin(x), x**2 + y**4], [1, 1], [0, 0]),
    "moved": (
        lambda x, y: [(x - 1) ** 2, 10 * (x - 1) / (x - 0.9) + 2 * (y - 2) ** 2],
        [4, 3],
        [1, 2],
    ),
    "tangent circles": (lambda x, y: [x**2 + y**2 - 1, (x - 2) ** 2 + y**2 - 1], [3, 2], [1, 0]),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_a_singular_root_is_reached_soon(name, precision):
    fun, x0, root = SINGULAR[name]
    result = jaxqn.root(lambda v: fun(*v), x0)
    assert result.success and result.nit < 400, result.message
    close(result.x, root, 1e-6 if precision else 1e-2)
    assert "singular" in result.message or any(root)


def test_a_tiny_root_is_not_taken_for_zero():
    result = jaxqn.root(lambda x: x**2 - 1e-50, 1.0)
    assert result.success
    close(result.x / 1e-25, 1)


def test_pipes_with_one_that_carries_nothing(precision):
    start, end = np.array([0, 1, 1, 2, 3]), np.array([1, 2, 3, 3, 4])

    def imbalance(heads):
        heads = jnp.append(60, heads)
        drop = heads[start] - heads[end]
        flow = jnp.sign(drop) * (jnp.abs(drop) / np.array([400, 900, 1500, 2000, 800])) ** 0.54
        net = jnp.zeros(5).at[end].add(flow).at[start].add(-flow)
        return net[1:] - np.array([0.01, 0.03, 0.02, 0])

    result = jaxqn.root(imbalance, [58, 56, 55, 54])
    assert result.success and result.nit < 200, result.message
    close(result.x, [57.81537, 56.57779, 56.58972, 56.58972], 1e-6 if precision else 1e-5)


@pytest.mark.parametrize("power", [1 / 3, 0.5, 0.7])
@pytest.mark.parametrize("root", [0, 0.3, -1e3])
def test_a_root_of_infinite_slope(power, root, precision):
    result = jaxqn.root(lambda x: jnp.sign(x - root) * jnp.abs(x - root) ** power, root + 2.0)
    assert result.success and result.nit < 400, result.message
    close(result.x, root, 1e-13 if precision else 1e-5)


@pytest.mark.parametrize("method", ["newton", "secant"])
@pytest.mark.parametrize(
    ("fun", "x0", "status"),
    [
        (jnp.tan, np.pi / 2, Status.NOT_A_ROOT),
        (lambda x: 1 / (x - 1 - 1e-20), 1.0, Status.NONFINITE),
        (lambda x: jnp.exp(-x), 0.0, Status.NOT_A_ROOT),
        (lambda x: jnp.exp(-(x**2)), 1.0, Status.NOT_A_ROOT),
        (lambda x: x * jnp.exp(-x), 1.001, Status.NOT_A_ROOT),
        (lambda x: jnp.where(x > 1, 1.0, -1.0) + 1e-3 * x, 1.0, Status.STALLED),
    ],
)
def test_no_success_on_a_pole_an_asymptote_or_a_jump(fun, x0, status, method, precision):
    result = jaxqn.root(fun, x0, method=method)
    assert result.status == status, result.message


def test_a_flat_stretch_of_zeros_is_a_root(precision):
    result = jaxqn.root(lambda x: jnp.maximum(jnp.log(8 - x), 0), 0.0, bounds=(0, 7.9))
    assert result.success and result.fun == 0


def test_an_asymptote_is_named():
    result = jaxqn.root(lambda x: jnp.exp(-x), 0.0)
    assert result.status == Status.NOT_A_ROOT and "run off" in result.message


@pytest.mark.parametrize("bounds", [None, (0, 1)])
def test_steps_that_leave_the_domain_are_shortened(bounds, precision):
    def equilibrium(x):
        return [jnp.log(x).sum() + 32, x[0] - x[1] - 0.01]

    result = jaxqn.root(equilibrium, [0.5, 0.5], bounds=bounds)
    assert result.success and result.nit < 200, result.message
    close(result.x[1] / np.exp(-32), 100, 1e-4)


def test_a_multiple_root_is_named_and_has_no_wrong_derivative(precision):
    assert "singular" in jaxqn.root(lambda x: (x - np.linspace(1, 2, 5)) ** 2, np.zeros(5)).message
    slope = jax.grad(
        lambda a: jaxqn.root(lambda x: (x - a) ** 3, 0.3, bounds=(-5, 5), verdict="quick").x
    )
    assert not abs(slope(0.3) - 1) > 1e-6
