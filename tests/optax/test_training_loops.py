"""`lm`, bounds, the factored form, and `has_converged`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import close, layers_of, network_output, random_definite, rosenbrock

import jaxqn
from jaxqn.optax import has_converged


def until_converged(opt, loss, x, **extras):
    def step(carry):
        x, state, count = carry
        value, grad = jax.value_and_grad(loss)(x)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss, **extras)
        return optax.apply_updates(x, updates), state, count + 1

    x = jnp.asarray(x, float)
    assert not has_converged(opt.init(x))
    start = (x, opt.init(x), 0)
    x, _, count = jax.lax.while_loop(lambda c: ~has_converged(c[1]) & (c[2] < 500), step, start)
    assert count < 500
    return x


MATRIX = random_definite(np.random.default_rng(0), 6)
LOSSES = {
    "zero": (rosenbrock, [-1.2, 1], [1, 1]),
    "offset": (
        lambda x: 3 + x @ MATRIX @ x / 2 - x.sum(),
        np.zeros(6),
        np.linalg.solve(MATRIX, np.ones(6)),
    ),
}
OPTIMISERS = {name: getattr(jaxqn.optax, name)() for name in ("lbfgs", "bfgs", "lm_newton")}
OPTIMISERS["factored"] = jaxqn.optax.ssbroyden(factored=True)


@pytest.mark.parametrize("name", OPTIMISERS)
@pytest.mark.parametrize("loss", LOSSES)
def test_a_loop_ends_at_the_minimum(name, loss, precision):
    fun, x0, solution = LOSSES[loss]
    close(until_converged(OPTIMISERS[name], fun, x0), solution, 1e-7 if precision else 2e-3)


def test_lm_ends_at_the_minimum_in_mixed_units(precision):
    t = np.linspace(0, 4e3, 20)

    def residuals(p):
        return p[0] * jnp.exp(-p[1] * t) - 2e5 * np.exp(-1e-3 * t) + 100 * np.cos(t)

    x = until_converged(jaxqn.optax.lm(), jnp.sum, [1e5, 3e-3], residual_fn=residuals)
    close(x / jaxqn.least_squares(residuals, [1e5, 3e-3]).x, 1, 1e-7 if precision else 1e-3)


@pytest.mark.parametrize("name", ["lbfgs", "lm_newton", "lm"])
def test_a_loss_that_is_not_finite_is_no_convergence_and_does_no_harm(name):
    opt, x = getattr(jaxqn.optax, name)(), jnp.array([3.0, -1])

    @jax.jit
    def step(x, state, shift):
        def loss(x):
            return jnp.sum((x - shift) ** 2) / 2

        extras = {"value_fn": loss, "residual_fn": lambda x: x - shift}
        updates, state = opt.update(jax.grad(loss)(x), state, x, **extras)
        return x + updates, state

    state = opt.init(x)
    for shift in (np.nan, np.nan, 1.0, np.nan, 2.0):
        for _ in range(1 if np.isnan(shift) else 25):
            x, state = step(x, state, shift)
        assert has_converged(state) == np.isfinite(shift)
    close(x, 2)


def test_a_state_without_a_search_is_refused():
    with pytest.raises(TypeError, match="searches or damps"):
        has_converged(jaxqn.optax.lbfgs(0.1, linesearch=None).init(jnp.ones(2)))


@pytest.mark.parametrize("name", ["lbfgs", "ssbroyden", "newton", "newton_cg"])
def test_every_iterate_is_within_the_bounds(name, precision):
    lower, upper = jnp.array([-2, 0.3, 1e-3]), jnp.array([0.7, 9, 0.1])
    opt = getattr(jaxqn.optax, name)(bounds=jaxqn.Bounds(lower, upper))

    def step(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(rosenbrock)(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        return (x + updates, state), x + updates

    x0 = jnp.array([-1.2, 1000.1, 5.3])
    (_, state), path = jax.lax.scan(step, (x0, opt.init(x0)), length=80)
    assert np.all((lower <= path) & (path <= upper)) and has_converged(state)
    descended = jnp.clip(path[-1] - jax.grad(rosenbrock)(path[-1]), lower, upper)
    close(descended, path[-1], 1e-8 if precision else 1e-3)


def test_bounds_and_the_factored_form_need_a_search():
    with pytest.raises(ValueError, match="line search"):
        jaxqn.optax.lbfgs(bounds=(0, 1), linesearch=None)
    opt, x = jaxqn.optax.ssbroyden(1.0, factored=True), jnp.ones(2)
    with pytest.raises(ValueError, match="line search"):
        opt.update(x, opt.init(x), x)


def test_lm_trains_on_points_that_are_drawn_again_without_a_stop_for_the_host(precision):
    opt, params = jaxqn.optax.lm(), jax.tree.map(jnp.asarray, layers_of((1, 10, 10, 1)))

    def step(carry, key):
        params, state = carry
        points = jax.random.uniform(key, (60, 1))
        residuals = jaxqn.Pointwise((lambda p, t: network_output(p, t) - jnp.sin(4 * t), points))
        updates, state = opt.update(params, state, params, residual_fn=residuals)
        return (optax.apply_updates(params, updates), state), None

    start, keys = (params, opt.init(params)), jax.random.split(jax.random.key(0), 60)
    program = str(jax.make_jaxpr(step)(start, keys[0]))
    assert not any(word in program for word in ("while[", "cond[", "callback"))
    (params, _), _ = jax.lax.scan(step, start, keys)
    t = np.linspace(0.05, 0.95, 50)[:, None]
    close(network_output(params, t), np.sin(4 * t), 1e-4 if precision else 2e-3)
