"""`root(bounds=)`: the guarantee for one unknown, and a box for several."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jaxqn
from jaxqn import Status


def awkward(x, p):
    """Continuous, with a power at its centre, a flat stretch, a plateau, and waves."""
    centre, power, gap, cap, height, frequency, unit, scale, lower, upper = p
    u = x / unit - centre
    u = jnp.sign(u) * jnp.maximum(jnp.abs(u) - gap, 0)
    bent = jnp.clip(jnp.sign(u) * jnp.abs(u) ** power, -cap, cap)
    value = scale * (bent + height * cap * jnp.sin(frequency * x / unit))
    return jnp.where((lower <= x) & (x <= upper), value, jnp.nan)


def draw(rng, count, decades):
    def either(usual, others):
        return np.where(rng.random(count) < 0.5, usual, others)

    centre, unit = either(0, rng.uniform(-3, 3, count)), 10 ** rng.uniform(*decades, count)
    lower, upper = ((centre + s * (2 + 10 ** rng.uniform(0, 3, count))) * unit for s in (-1, 1))
    columns = [
        centre,
        rng.choice([0.2, 1 / 3, 0.54, 1, 2, 3, 7], count),
        either(0, rng.uniform(0, 1, count)),
        rng.uniform(0.3, 1, count),  # a lower cap is reached within one ulp, which is a jump
        either(0, rng.uniform(0, 0.9, count)),
        10 ** rng.uniform(0, 1.5, count),
        unit,
        rng.choice([-1, 1], count) * 10 ** rng.uniform(*decades, count),
        lower,
        upper,
    ]
    starts = lower + (upper - lower) * rng.uniform(-0.2, 1.2, count)
    return jnp.asarray(starts), jnp.asarray(np.stack(columns, axis=1))


def solve_awkward(x0, p, **keywords):
    return jaxqn.root(awkward, x0, (p,), bounds=(p[8], p[9]), **keywords)


@pytest.mark.core
def test_no_bracket_is_missed(precision):
    starts, ps = draw(np.random.default_rng(0), 3000, (-6, 6))
    found = jax.jit(jax.vmap(lambda *a: solve_awkward(*a, verdict="quick")))(starts, ps)
    assert found.success.all() and found.nfev.max() <= 160
    width = 64 * np.finfo(starts.dtype).eps * np.maximum(np.abs(found.x), ps[:, 6])
    left, right = (jax.vmap(awkward)(found.x + side * width, ps) for side in (-1, 1))
    is_tiny = np.abs(found.fun / ps[:, 7]) <= 1e3 * np.finfo(starts.dtype).eps
    assert ((np.sign(left) != np.sign(right)) | is_tiny).all()


def test_no_bracket_is_missed_on_the_host(precision):
    for x0, p in zip(*draw(np.random.default_rng(1), 20, (-3, 3)), strict=True):
        assert solve_awkward(x0, p, compiled=False).success


@pytest.mark.parametrize(
    ("fun", "x0", "bounds", "root"),
    [
        (jnp.log, 50.0, (0, 100), 1),
        (lambda x: jnp.log(x) + 20, 1.0, (1e-30, 1e30), np.exp(-20)),
        (lambda x: jnp.sin(x) / x - 0.5, 0.0, (-1, 3), 1.895494267034),
        (lambda x: x * jnp.exp(-x), 5.0, (-1, 1000), 0),
        (lambda x: x**3 - 2 * x + 2, 0.0, (-5, 5), -1.769292354239),
        (lambda x: x**2 - 1, 0.5, (-2, 2), 1),
        (lambda x: x**2 - 2, 9.0, (0, np.inf), 2**0.5),
        (lambda x: x - 2, 0.0, (0, 2), 2),
        (lambda x: jnp.cbrt(x - 0.3), 1.0, (0, 1), 0.3),
    ],
)
def test_finds(fun, x0, bounds, root, precision):
    result = jaxqn.root(fun, x0, bounds=bounds)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, root, rtol=1e-11 if precision else 3e-6)


@pytest.mark.parametrize(
    "fun",
    [jnp.tan, lambda x: 1 / (x - 1.3), lambda x: x - 1.3 + jnp.where(x > 1.3, 0.01, -0.01)],
)
@pytest.mark.parametrize("x0", [1.0, 1.3, np.pi / 2])
def test_a_pole_or_a_jump_is_no_root(fun, x0, precision):
    result = jaxqn.root(fun, x0, bounds=(1, 2))
    assert result.status == Status.NOT_A_ROOT and "pole or a jump" in result.message


@pytest.mark.parametrize("method", [None, "secant", "anderson"])
def test_bounds_with_no_root_between_them_are_named(method):
    result = jaxqn.root(lambda x: x**2 - 9, 1.0, method=method, bounds=(0, 2))
    assert result.status == Status.NOT_A_ROOT and "opposite signs" in result.message
    assert result.x == 2


def test_a_good_start_evaluates_no_bound():
    assert jaxqn.root(lambda x: x**2 - 2, 1.4, bounds=(0, 9)).nfev <= 5


def test_a_solve_in_pieces_keeps_its_bracket():
    def solve(**keywords):
        return jaxqn.root(lambda x: jnp.tanh(9 * x - 3), 5.0, bounds=(-7, 9), **keywords)

    whole, piece = solve(), solve(maxiter=1)
    while piece.status == Status.MAX_ITERATIONS:
        piece = solve(maxiter=1, state=piece.state)
    chex.assert_trees_all_equal((piece.nit, piece.x, piece.success), (whole.nit, whole.x, True))


def test_derivatives_are_those_of_the_root_even_on_a_bound():
    def solve(p):
        return jaxqn.root(lambda x: x**3 - p[0], 0.0, bounds=(0, p[1]), verdict="quick").x

    close(jax.vmap(jax.grad(solve))(jnp.array([[8.0, 5], [8, 2]])), [[1 / 12, 0]] * 2)


@pytest.mark.parametrize("method", ["newton", "broyden", "anderson"])
@pytest.mark.parametrize(("upper", "has_root"), [(5.0, True), (1.2, False)])
def test_a_system_is_never_evaluated_outside_its_box(method, upper, has_root):
    seen = []

    def fun(v):
        jax.debug.callback(seen.append, v)
        return jnp.array([jnp.log(v[0]) + v[1] - 1, v[0] * v[1] ** 2 + jnp.sqrt(v[1]) - 2 * v[0]])

    def shifted(v):
        return fun(v) + jnp.array([1 - np.log(2) - 3, 4 - 18 - np.sqrt(3)])

    result = jaxqn.root(shifted, [4.5, 0.1], method=method, bounds=(0.01, upper))
    assert result.success == has_root, result.message
    assert np.min(seen) >= 0.01 and np.max(seen) <= upper


@pytest.mark.parametrize(
    ("function", "start", "bounds", "expected"),
    [
        (lambda p: -p * jnp.log2(p) - (1 - p) * jnp.log2(1 - p) - 0.5, 0.0, (0, 0.5), 0.11002786),
        (lambda p: -p * jnp.log2(p) - (1 - p) * jnp.log2(1 - p) - 0.5, 0.5, (0, 0.5), 0.11002786),
        (lambda x: jnp.sin(x) / x - 0.9, 0.0, (0, 3), 0.78668307),
        (lambda x: jnp.sqrt(x - 0.2) - 0.1, 0.0, (0, 1), 0.21),
    ],
)
def test_a_function_may_be_nan_at_a_bound(function, start, bounds, expected, precision):
    result = jaxqn.root(function, start, bounds=bounds)
    assert result.success
    close(result.x, expected, 1e-6)
