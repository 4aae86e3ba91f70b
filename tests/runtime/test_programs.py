"""What a solve compiles, counted in ways that do not depend on the machine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jaxqn

T = np.linspace(0, 1, 8)
pytestmark = pytest.mark.core


def marked(x, a):
    """Nothing else in a program takes an arctangent. The division needs guarded derivatives."""
    return jnp.arctan2(x, 2.0) - a / (3 + x**2)


SOLVES = {
    "minimize": lambda a, **k: jaxqn.minimize(
        lambda x: jnp.sum(marked(x, a) ** 2), jnp.ones(3), **k
    ),
    "kinked": lambda a, **k: jaxqn.minimize(
        lambda x: jnp.sum(jnp.abs(marked(x, a))), jnp.ones(3), **k
    ),
    "bounded": lambda a, **k: SOLVES["minimize"](a, bounds=(0, 9), **k),
    "large": lambda a, **k: jaxqn.minimize(
        lambda x: jnp.sum(marked(x, a) ** 2), jnp.ones(400), **k
    ),
    "least_squares": lambda a, **k: jaxqn.least_squares(
        lambda x: marked(x[0] + x[1] * T, a), [1, 1], **k
    ),
    "curve_fit": lambda a, **k: jaxqn.curve_fit(
        lambda t, p, q: marked(p + q * t, a), T, T, [1, 1], **k
    ),
    "root": lambda a, **k: jaxqn.root(marked, jnp.ones(3), (a,), **k),
}


def lowered(function):
    return jax.jit(function).lower(1.0).as_text()


# The numbers limit the operations in the lowered text, by default and with the quick verdict.
# They hold for both the oldest and the newest JAX, whose counts differ by up to 6%.
@pytest.mark.parametrize(
    ("name", "most", "most_if_quick"),
    [
        ("minimize", 4500, 2150),
        ("kinked", 5300, 2150),
        ("bounded", 5350, 2600),
        ("large", 4650, 2900),
        ("least_squares", 6200, 3100),
        ("curve_fit", 6200, 3100),
        ("root", 5550, 810),
    ],
)
def test_a_solve_is_a_small_program(name, most, most_if_quick):
    # If earlier tests have filled JAX's caches, a helper can be traced and counted twice.
    jax.clear_caches()
    full, quick = (lowered(lambda a, v=v: SOLVES[name](a, verdict=v).x) for v in ("full", "quick"))
    # Two copies of the function give values alone: that of the certificate, and that of the rays.
    copies = {"large": 7, "root": 4, "minimize": 5}.get(name, 6)
    assert 0 < quick.count("stablehlo.atan2") < full.count("stablehlo.atan2") <= copies
    assert full.count("stablehlo.") <= most and quick.count("stablehlo.") <= most_if_quick


@pytest.mark.parametrize("name", SOLVES)
def test_no_iterations_compile_no_loop(name):
    assert "stablehlo.while" not in lowered(lambda a: SOLVES[name](a, maxiter=0))


@pytest.mark.parametrize("name", ["minimize", "least_squares", "root"])
def test_a_first_state_carries_through_a_scan(name):
    def track(state, a):
        result = SOLVES[name](a, state=state, verdict="quick")
        return result.state, (result.success, result.cost)

    def follow(values):
        return jax.lax.scan(track, SOLVES[name](values[0], maxiter=0).state, values)[1]

    success, cost = jax.jit(follow)(jnp.linspace(1, 2, 5))
    assert success.all()
    close(cost, 0, 1e-25)


def test_no_iterations_still_judge_the_start():
    def statuses(x):
        solvers = (jaxqn.minimize, jaxqn.least_squares, jaxqn.root)
        functions = (lambda x: jnp.cosh(x - 2), lambda x: x - 2, lambda x: x**2 - 4)
        return jnp.array(
            [s(f, x, maxiter=0).status for s, f in zip(solvers, functions, strict=True)]
        )

    assert jax.vmap(statuses)(jnp.array([2, 1, np.nan])).tolist() == [[0] * 3, [1] * 3, [3] * 3]
