"""The optax transformations, with optax's own combinators and real model libraries."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import close

import jaxqn
from jaxqn.lab.problems import parabolic_valley, rosenbrock

jo = jaxqn.optax
QUASI_NEWTON = ["lbfgs", "bfgs", "dfp", "sr1", "broyden", "greenstadt", "ssbfgs", "ssbroyden"]
ALL = [*QUASI_NEWTON, "newton", "lm_newton", "newton_cg"]
X0 = np.array([0.0, 3.0])
T = np.linspace(-1, 1, 16)[:, None]


def stepper(opt, loss):
    def step(carry, extras):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params, **extras)
        updates, state = opt.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, **extras
        )
        return (optax.apply_updates(params, updates), state), value

    return step


def run(opt, params=X0, loss=parabolic_valley, steps=60):
    """`lax.scan` also checks that `init` and `update` give states of one type."""
    return jax.lax.scan(stepper(opt, loss), (params, opt.init(params)), {}, length=steps)[0]


def is_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.core] * (n == "lbfgs")) for n in ALL]
)
def test_converges_and_survives_overrun_nan_and_new_batches(name):
    opt, traces = getattr(jo, name)(), []

    def loss(p, shift):
        return parabolic_valley(jnp.array([p["a"], p["b"][0]]) - shift)

    @jax.jit
    def step(carry, shift):
        traces.append(1)
        return stepper(opt, loss)(carry, {"shift": shift})[0]

    with jax.enable_x64(False):
        params = {"a": jnp.float32(0), "b": jnp.full(1, 3, "float32")}
        carry = params, opt.init(params)
        for shift, count, expected in [(0.0, 1100, 1), (np.nan, 3, 1), (0.5, 100, 1.5)]:
            for _ in range(count):
                carry = step(carry, shift)
            assert is_finite(carry)
            close(carry[0]["a"], expected, 1e-4)
        for shift in np.random.default_rng(0).normal(size=100).tolist():
            carry = step(carry, shift)
    assert is_finite(carry) and len(traces) == 1


@pytest.mark.parametrize("name", QUASI_NEWTON)
def test_plain_update_with_a_learning_rate(name):
    opt = getattr(jo, name)(learning_rate=0.5, linesearch=None)

    def step(carry, _):
        updates, state = opt.update(jnp.array([1, 5]) * (carry[0] - 0.3), carry[1], carry[0])
        return (carry[0] + updates, state), None

    carry, _ = jax.lax.scan(step, (X0, opt.init(X0)), length=1100)
    assert is_finite(carry)
    close(carry[0], 0.3)


def test_missing_value_fn():
    for opt in (jo.bfgs(), jo.newton(0.1), jo.lm_newton()):
        with pytest.raises(TypeError, match="value_fn=loss"):
            jax.eval_shape(opt.update, X0, opt.init(X0), X0)
    opt = jo.bfgs(learning_rate=0.1)
    assert jax.jit(opt.update)(X0, opt.init(X0), X0)[0][1] < 0


@pytest.mark.core
def test_replaces_optax_lbfgs_in_its_usual_loop():
    opt, value_and_grad = jo.lbfgs(memory_size=5), optax.value_and_grad_from_state(rosenbrock)

    def step(carry):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = opt.update(
            grad, state, x, value=value, grad=grad, value_fn=rosenbrock, other=1
        )
        return optax.apply_updates(x, updates), state

    def unfinished(carry):
        count, grad = (optax.tree.get(carry[1], key) for key in ("count", "grad"))
        return (count == 0) | ((count < 200) & (optax.tree.norm(grad) > 1e-9))

    def solve(x):
        return jax.lax.while_loop(unfinished, step, (x, opt.init(x)))[0]

    close(jax.jit(jax.vmap(solve))(jnp.array([[-1.2, 1], [3, 3]])), 1, 1e-8)


def test_scale_by_lbfgs_gives_optaxs_directions():
    ours, theirs = jo.scale_by_lbfgs(3), optax.scale_by_lbfgs(3)
    x, weights = jnp.arange(1.0, 7), jnp.geomspace(1, 30, 6)
    states, updates = [ours.init(x), theirs.init(x)], [jax.jit(ours.update), jax.jit(theirs.update)]
    for _ in range(8):
        (mine, states[0]), (other, states[1]) = (
            u(weights * x, s, x) for u, s in zip(updates, states, strict=True)
        )
        close(mine, other)
        x -= 0.7 * mine


CHAINS = {
    "clipped": optax.chain(optax.clip_by_global_norm(1.0), jo.lbfgs()),
    "zoom": optax.chain(
        jo.scale_by_bfgs(),
        optax.scale(-1),
        optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one"),
    ),
    "backtracking": jo.ssbroyden(linesearch=optax.scale_by_backtracking_linesearch(30)),
    "newton": optax.chain(jo.scale_by_newton(), optax.scale(-1), jo.scale_by_wolfe_linesearch()),
    "injected": optax.inject_hyperparams(jo.lbfgs)(learning_rate=optax.linear_schedule(0.1, 1, 5)),
    "injected phi": optax.inject_hyperparams(jo.broyden)(phi=0.2),
    "if finite": optax.apply_if_finite(jo.bfgs(), 3),
}


@pytest.mark.parametrize("name", CHAINS)
def test_combinators(name):
    close(run(CHAINS[name])[0], 1, 1e-6)


def test_weight_decay():
    opt = optax.chain(optax.add_decayed_weights(1.0), jo.lbfgs(0.5, linesearch=None))
    close(run(opt, loss=lambda x: jnp.sum((x - 1) ** 2) / 2)[0], 0.5)


def test_masked_and_partition():
    params = {"a": jnp.zeros(2), "b": jnp.zeros(3)}

    def loss(p):
        return jnp.sum(jnp.cosh(p["a"] - 1)) + jnp.sum((p["b"] - 2) ** 2) / 2

    parts = optax.partition(
        {"a": jo.bfgs(0.5, linesearch=None), "b": optax.sgd(0.5)}, {"a": "a", "b": "b"}
    )
    masked = optax.masked(jo.scale_by_lbfgs(), {"a": True, "b": False})
    for opt in (parts, optax.chain(masked, optax.scale(-1), jo.scale_by_wolfe_linesearch())):
        found, _ = run(opt, params, loss)
        close(np.concatenate([found["a"], found["b"]]), [1, 1, 2, 2, 2], 1e-6)
    with pytest.raises(ValueError, match="chain the line search after"):
        run(optax.masked(jo.lbfgs(), {"a": True, "b": False}), params, loss)


def test_complex_parameters_follow_optaxs_convention():
    opt, z = jo.lbfgs(), jnp.array([1j, 2])

    def loss(z):
        return jnp.sum(jnp.array([1, 4]) * jnp.abs(z - (1 - 2j)) ** 2)

    def step(carry, _):
        value, grad = optax.value_and_grad_from_state(loss)(carry[0], state=carry[1])
        updates, state = opt.update(
            grad.conj(), carry[1], carry[0], value=value, grad=grad, value_fn=loss
        )
        return (carry[0] + updates, state), None

    close(jax.lax.scan(step, (z, opt.init(z)), length=20)[0][0], 1 - 2j)


def test_adam_then_quasi_newton_on_an_equinox_model():
    params, rest = eqx.partition(
        eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0)), eqx.is_array
    )

    def loss(params):
        return jnp.mean((jax.vmap(eqx.combine(params, rest))(T) - np.sin(3 * T)) ** 2)

    rough, _ = run(optax.adam(0.02), params, loss, 200)
    assert loss(run(jo.ssbroyden(), rough, loss, 200)[0]) < 1e-4 * loss(rough)


def test_flax_nnx_model():
    from flax import nnx  # The core tests run without Flax, so it is imported only here.

    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, jo.lbfgs(), wrt=nnx.Param)

    def loss(model):
        return jnp.mean((model(T) - (3 * T + 1)) ** 2)

    @nnx.jit
    def step(model, optimizer):
        graph, _ = nnx.split(model)
        value, grad = nnx.value_and_grad(loss)(model)
        optimizer.update(
            model, grad, value=value, grad=grad, value_fn=lambda s: loss(nnx.merge(graph, s))
        )

    for _ in range(12):
        step(model, optimizer)
    close([model.kernel[0, 0], model.bias[0]], [3, 1], 1e-5)


def test_orbax_checkpoint_continues_identically_with_donation(tmp_path):
    import orbax.checkpoint as ocp

    opt = jo.lbfgs()
    step = jax.jit(
        lambda carry: stepper(opt, lambda p: rosenbrock(p["a"]) + p["b"] ** 2)(carry, {})[0],
        donate_argnums=0,
    )

    def fresh():
        params = {"a": jnp.zeros(5), "b": jnp.ones(())}
        return params, opt.init(params)

    carry = step(step(step(fresh())))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", carry)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "saved", fresh())
    assert np.array_equal(step(step(restored))[0]["a"], step(step(carry))[0]["a"])


@pytest.mark.thorough
def test_float32_noise_does_not_stop_a_physics_informed_network():
    def network(p, t):
        return (1 - t**2) * jnp.tanh(t * p["w"] + p["b"]) @ p["v"]

    def loss(p):
        t = jnp.linspace(-1, 1, 32)
        curvature = jax.vmap(jax.grad(jax.grad(network, 1), 1), (None, 0))(p, t)
        return jnp.mean((curvature + 4 * np.pi**2 * jnp.sin(2 * np.pi * t)) ** 2)

    rng = np.random.default_rng(0)
    with jax.enable_x64(False):
        params = {name: jnp.array(rng.normal(size=20), "float32") for name in "wbv"}
        (ours, state), (theirs, _) = (
            run(o, params, loss, 2000) for o in (jo.lbfgs(), optax.lbfgs())
        )
        assert optax.tree.get(state, "learning_rate") > 0 and loss(ours) < 2 * loss(theirs)


@pytest.mark.parametrize("name", ["lbfgs", "bfgs", "newton", "lm_newton"])
def test_count_advances_on_a_nan_gradient(name):
    _, state = run(getattr(jo, name)(), np.zeros(2), lambda w: jnp.linalg.norm(w), steps=3)
    assert optax.tree.get(state, "count") == 3 and is_finite(optax.tree.get(state, "grad"))


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_half_precision_with_the_stored_gradient(dtype):
    def loss(w):
        return jnp.sum((w - 2) ** 2)

    def step(carry, _):
        value, grad = optax.value_and_grad_from_state(loss)(carry[0], state=carry[1])
        updates, state = opt.update(grad, *carry[::-1], value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(carry[0], updates), state), None

    opt, w = jo.lbfgs(), jnp.zeros(3, dtype)
    close(jax.lax.scan(step, (w, opt.init(w)), length=5)[0][0].astype(float), 2, 0.02)


@pytest.mark.parametrize("name", ["lbfgs", "ssbfgs"])
def test_grad_through_steps(name):
    @jax.jit
    def final(theta):
        def loss(w):
            return jnp.sum(jnp.array([1, 3]) * jnp.cosh(w - theta))

        return loss(run(getattr(jo, name)(0.3, linesearch=None), X0, loss, 3)[0])

    close(jax.grad(final)(0.7), (final(0.7 + 1e-6) - final(0.7 - 1e-6)) / 2e-6, 1e-6)


def test_partition_with_an_unused_label():
    optimisers = {"used": optax.sgd(0.5), "a": jo.lbfgs(), "b": jo.bfgs(0.1), "c": jo.lm_newton()}
    found, _ = run(
        optax.partition(optimisers, "used"), loss=lambda x: jnp.sum((x - 1) ** 2), steps=1
    )
    close(found, 1)
