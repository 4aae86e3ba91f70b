"""What works with `optax.lbfgs` works with each of our optimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import close

import jaxqn

jo = jaxqn.optax
T = np.linspace(-1, 1, 40)


@pytest.mark.parametrize("name", ["lbfgs", "bfgs", "ssbroyden", "newton", "newton_cg", "lm_newton"])
def test_a_loss_that_changes_is_followed(name, precision):
    opt = getattr(jo, name)()

    def loss(w, weight):
        return jnp.sum(w**2) + weight * jnp.sum((w - 2) ** 2) + 0.1 * (w[0] - w[1]) ** 4

    def step(carry, weight):
        w, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(w, weight=weight, state=state)
        updates, state = opt.update(
            grad, state, w, value=value, grad=grad, value_fn=loss, weight=weight
        )
        return (w + updates, state), w

    w, weights = jnp.array([5.0, -3]), np.repeat([1.0, 10, 0.25, 3], [5, 40, 40, 40])
    (_, state), path = jax.lax.scan(step, (w, opt.init(w)), jnp.asarray(weights))
    close(path[np.array([44, 84, 124])].T, [[20 / 11, 0.4, 1.5]] * 2, 1e-3)
    close(optax.tree.get(state, "value"), 6, 1e-5)


def network_loss(p):
    return jnp.mean((jnp.tanh(T[:, None] * p[0] + p[1]) @ p[2] - np.sin(3 * T)) ** 2)


def losses(opt, starts, steps, searches):
    def step(carry, _):
        p, state = carry
        value, grad = jax.value_and_grad(network_loss)(p)
        extras = {"value": value, "grad": grad, "value_fn": network_loss} if searches else {}
        updates, state = opt.update(grad, state, p, **extras)
        return (p + updates, state), value

    return jax.vmap(lambda p: jax.lax.scan(step, (p, opt.init(p)), length=steps)[1])(starts)


@pytest.mark.parametrize(
    "name", ["bfgs", "ssbfgs", "ssbroyden", "dfp", "broyden", "sr1", "greenstadt"]
)
def test_plain_updates_train_a_network(name, precision):
    starts = jnp.asarray(np.random.default_rng(0).normal(size=(12, 3, 11)) / 2)
    values = losses(getattr(jo, name)(learning_rate=1.0), starts, 300, searches=False)
    assert (values[:, -1] < 0.2 * values[:, 0]).all(), values[:, -1]


def test_clipping_between_the_direction_and_the_search_does_no_harm():
    starts = jnp.asarray(np.random.default_rng(0).normal(size=(8, 3, 11)) / 2)
    parts = optax.clip_by_global_norm(0.1), optax.scale(-1), jo.scale_by_wolfe_linesearch()
    plain, clipped = (
        np.median(losses(opt, starts, 200, searches=True)[:, -1])
        for opt in (jo.ssbroyden(), optax.chain(jo.scale_by_ssbroyden(), *parts))
    )
    assert clipped < 10 * plain


@pytest.mark.parametrize("name", ["lbfgs", "bfgs", "newton_cg", "lm_newton"])
def test_mapping_over_the_state_an_empty_leaf_and_an_abstract_start(name, precision):
    opt, params = getattr(jo, name)(), {"w": jnp.ones(3), "none": jnp.ones((0, 2))}
    state = opt.init(jax.eval_shape(lambda: params))
    assert jax.tree.structure(state) == jax.tree.structure(opt.init(params))
    marked = optax.tree_map_params(opt, lambda v: v + 7, state, transform_non_params=lambda v: v)
    close(optax.tree.get(marked, "grad")["w"], 7)
    assert optax.tree.get(marked, "count") == 0

    def loss(p):
        return jnp.sum((p["w"] - 2) ** 2) + jnp.sum(p["none"])

    def step(carry, _):
        value, grad = jax.value_and_grad(loss)(carry[0])
        updates, state = opt.update(grad, *carry[::-1], value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(carry[0], updates), state), None

    close(jax.lax.scan(step, (params, state), length=8)[0][0]["w"], 2, 1e-5)
