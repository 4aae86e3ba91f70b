"""Run by test_scale.py, in a process with four host devices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from support import close, thorough

import jaxqn

RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(64, 3))
TARGETS = FEATURES @ [1, 2, 3] + RNG.normal(size=64)
ROWS = P("d")
SOLUTION = np.linalg.lstsq(FEATURES, TARGETS)[0]


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def mesh(request):
    mesh = jax.make_mesh((4,), ("d",), axis_types=(request.param,))
    with jax.set_mesh(mesh):
        yield mesh


def split(tree, mesh):
    return jax.device_put(tree, NamedSharding(mesh, P("d")))


def residuals(w, features, targets):
    return jnp.sum(features * w, axis=1) - targets


def loss(w, features, targets):
    return jnp.sum(residuals(w, features, targets) ** 2)


SOLVERS = {
    **{
        m: lambda x, y, m=m: jaxqn.minimize(loss, np.zeros(3), (x, y), method=m)
        for m in ("bfgs", "trust-region")
    },
    "root": lambda x, y: jaxqn.root(jax.grad(loss), np.zeros(3), (x, y)),
    "curve_fit": lambda x, y: jaxqn.curve_fit(
        lambda x, *w: residuals(jnp.array(w), x, 0), x, y, [0, 0, 0]
    ),
}


@pytest.mark.parametrize("name", ["curve_fit", *thorough("bfgs", "trust-region", "root")])
def test_sharded_data(mesh, name):
    result = SOLVERS[name](*split((FEATURES, TARGETS), mesh))
    assert result.success
    close(result.x, SOLUTION)


def convex_function(p):
    return sum(jnp.sum((k + 1) * jnp.cosh(leaf - 1)) for k, leaf in enumerate(jax.tree.leaves(p)))


def parameters(mesh):
    return split({name: RNG.normal(size=(64, 2) if name == "a" else 64) for name in "abcde"}, mesh)


def count(text, collective):
    return len(re.findall(rf" {collective}(-start)?\(", text))


def is_split(array):
    return array.addressable_shards[0].data.size == array.size // 4


@pytest.mark.parametrize("method", ["lbfgs", *thorough("newton-cg")])
def test_sharded_parameters(mesh, method):
    x0 = parameters(mesh)
    compiled = (
        jax.jit(lambda x: jaxqn.minimize(convex_function, x, method=method)).lower(x0).compile()
    )
    result = compiled(x0)
    assert result.success and count(compiled.as_text(), "all-gather") == 0
    assert all(map(is_split, result.x.values()))
    assert all(is_split(a) for name, a in result.state.arrays.items() if "pairs" in name)
    close(result.x["a"], 1)


def test_reductions_do_not_grow_with_memory(mesh):
    def reductions(memory):
        solve = jax.jit(
            lambda x: jaxqn.minimize(convex_function, x, method=jaxqn.LBFGS(memory), tol=1e-6).x
        )
        return count(solve.lower(split(np.zeros(4096), mesh)).compile().as_text(), "all-reduce")

    assert 0 < reductions(3) == reductions(20)


def test_optax_state_stays_sharded(mesh, compilations):
    opt, params = jaxqn.optax.lbfgs(), parameters(mesh)

    @jax.jit
    def step(params, state):
        value, grad = jax.value_and_grad(convex_function)(params)
        updates, state = opt.update(
            grad, state, params, value=value, grad=grad, value_fn=convex_function
        )
        return optax.apply_updates(params, updates), state

    state = opt.init(params)
    compilations.clear()
    for _ in range(40):
        params, state = jax.block_until_ready(step(params, state))
    assert len(compilations) == 1
    assert count(step.lower(params, state).compile().as_text(), "all-gather") == 0
    assert all(map(is_split, state[0].memory.pairs.values()))
    close(params["a"], 1, 1e-7)


def member(centre):
    return jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(x - centre)), np.zeros(2), tol=1e-10).x


def test_sharded_batch_stays_parallel(mesh):
    centres = split(RNG.normal(size=(8, 2)), mesh)
    compiled = jax.jit(jax.vmap(member)).lower(centres).compile()
    assert count(compiled.as_text(), "all-gather") == 0 and is_split(compiled(centres))
    close(compiled(centres), centres)


def test_derivative_with_sharded_parameters(mesh):
    def total(centre):
        return jnp.sum(
            jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(x - 2 * centre)), 0 * centre, tol=1e-9).x
        )

    close(jax.jit(jax.grad(total))(split(RNG.normal(size=1024), mesh)), 2)


def test_inside_shard_map():
    mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType.Auto,))

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=P("d"), out_specs=(P(), P("d"), P("d")))
    def solve(x, y):
        together = jaxqn.minimize(
            lambda w: jax.lax.psum(loss(w, x, y), "d"), np.zeros(3), method="lbfgs"
        )
        apart = jaxqn.least_squares(residuals, np.zeros(3), (x, y))
        return together.x, apart.x[None], jax.vmap(member)(x[:, :2])

    together, apart, batch = solve(FEATURES, TARGETS)
    close(together, SOLUTION)
    close(apart[1], np.linalg.lstsq(FEATURES[16:32], TARGETS[16:32])[0])
    close(batch, FEATURES[:, :2])


def test_shard_map_gives_each_device_the_program_of_one_cpu():
    def cube_root(c):
        return jaxqn.root(lambda x: x**3 - c, 1.0).x

    solve = on_each_device(jax.vmap(cube_root))
    cubes = np.linspace(1, 9, 12)
    lowered = jax.jit(jax.grad(lambda c: solve(c).sum())).lower(cubes)
    assert "xla_cpu_small_call" in lowered.as_text()
    close(lowered.compile()(cubes), cubes ** (-2 / 3) / 3)


def on_each_device(function, in_specs=ROWS, out_specs=ROWS, **options):
    mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType.Auto,))
    return jax.jit(
        jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=out_specs, **options)
    )


def towards_nine(**keywords):
    return jaxqn.minimize(lambda x: jnp.sum((x - 9) ** 2), np.zeros(1), **keywords).x


T = np.linspace(0, 2, 12)
WITH_ONE_OWN_PART = {
    "bounds": lambda c: towards_nine(bounds=jaxqn.Bounds(-c, c)),
    "constraint": lambda c: towards_nine(constraints={"type": "ineq", "fun": lambda x: c - x}),
    "l1": lambda c: towards_nine(l1=2 * (9 - c[0])),
    "tol": lambda c: towards_nine(tol=1e-12 * c[0]) - 9 + c,
    "no start": lambda c: jaxqn.curve_fit(lambda t, k: jnp.exp(-k * t), T, jnp.exp(-c * T)).popt,
}


@pytest.mark.parametrize("part", WITH_ONE_OWN_PART)
def test_any_part_of_a_problem_may_differ_between_devices(part):
    close(on_each_device(WITH_ONE_OWN_PART[part])(np.arange(1.0, 5)), np.arange(1, 5), 1e-7)


def test_derivative_by_a_value_that_devices_share():
    def least(c, s):
        return jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(x - s * c)), np.zeros(1)).x

    solve = on_each_device(least, (ROWS, P()))
    close(jax.grad(lambda s: solve(np.arange(1.0, 5), s).sum())(0.5), 10)


def shared_solve(x, y):
    return jaxqn.minimize(lambda w: jax.lax.psum(loss(w, x, y), "d"), np.zeros(3)).x


def test_derivative_of_a_solve_that_devices_share():
    solve = on_each_device(shared_solve, out_specs=P())
    close(jax.grad(lambda y: solve(FEATURES, y)[0])(TARGETS), np.linalg.pinv(FEATURES)[0])


def test_a_sum_whose_gradient_jax_gets_wrong_is_refused():
    with pytest.raises(ValueError, match="check_vma=True"):
        on_each_device(shared_solve, check_vma=False)(FEATURES, TARGETS)


def test_a_mesh_that_is_only_partly_manual():
    mesh = jax.make_mesh((2, 2), ("b", "d"), axis_types=(AxisType.Auto,) * 2)
    solve = jax.shard_map(
        lambda c: jaxqn.root(lambda x: x**3 - c, np.ones(1), verdict="quick").x,
        mesh=mesh,
        in_specs=ROWS,
        out_specs=ROWS,
        axis_names={"d"},
    )
    close(jax.jit(solve)(np.array([1.0, 1.1**3])), [1, 1.1])


def test_parameters_split_by_shard_map_are_refused():
    mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType.Auto,))

    @jax.shard_map(mesh=mesh, in_specs=P("d"), out_specs=P("d"))
    def solve(x):
        return jaxqn.minimize(lambda x: jax.lax.psum(convex_function(x), "d"), x).x

    with pytest.raises(ValueError, match="outside shard_map"):
        jax.jit(solve)(np.zeros(8))


@pytest.mark.parametrize("method", ["lbfgs", *thorough("newton-cg")])
def test_split_and_replicated_leaves_finish(method):
    """Large enough for XLA to run independent all-reduces at once, which would deadlock."""
    mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType.Auto,))
    w = jax.device_put(np.zeros((256, 1024), "float32"), NamedSharding(mesh, P(None, "d")))

    def fun(p):
        return jnp.sum(jnp.cosh(p["w"] - 1) - 1) + jnp.sum((p["b"] - 2) ** 2)

    solve = jax.jit(lambda x: jaxqn.minimize(fun, x, method=method))
    for _ in range(5):
        result = solve({"w": w, "b": np.zeros(3, "float32")})
        assert result.success and is_split(result.x["w"])
    close(result.x["b"], 2, 1e-3)


def test_a_random_key_may_be_carried_through_a_scan():
    mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType.Auto,))

    def jittered(w, features, targets):
        def add(carry, _):
            key, total = carry
            scale = 1 + jax.random.uniform(key, dtype=w.dtype)
            return (jax.random.split(key)[0], total + scale * loss(w, features, targets)), None

        return jax.lax.scan(add, (jax.random.key(0), 0.0), length=2)[0][1]

    result = jaxqn.minimize(jittered, np.zeros(3), split((FEATURES, TARGETS), mesh), tol=1e-3)
    close(result.x, SOLUTION, 1e-4)
