"""Merging small operations must change no result and break no compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import PartitionSpec as P
from support import close

import jaxqn
from jaxqn.tracing.lowering import fusion, merge_trial
from jaxqn.tracing.traced import equations

pytestmark = pytest.mark.core


def test_the_trial_has_every_allowed_operation():
    program = jax.make_jaxpr(merge_trial.every_allowed_operation)(jnp.ones(4))
    used = {step.primitive.name for step in equations(program.jaxpr)}
    assert fusion.ALLOWED - used == {"pvary"}  # Only `shard_map` produces that operation.


def test_an_input_that_the_compiler_simplifies_away():
    def function(pair):
        return jnp.where(True, 2 * pair[0], pair[1]) * 3 + 1 - pair[0]

    assert jax.jit(fusion.fused(function))((1.0, 2.0)) == 6


def test_constants_that_the_compiler_would_fold_into_a_call():
    def branch(k):
        return lambda x: jnp.sum(jnp.cosh(x - k) + (1e6 + x - 1e6) ** 2)

    gradient = jax.grad(lambda x, k: lax.switch(k, [branch(k) for k in range(4)], x))
    found = jax.jit(fusion.fused(lambda pair: gradient(*pair)))((jnp.ones(2), 1))
    close(found, 2)


def test_objective_full_of_operations_that_cannot_be_merged():
    def fun(x):
        matrix = jnp.eye(3).at[jnp.array([0, 1]), jnp.array([0, 1])].add(x[:2] ** 2)
        spectrum = jnp.abs(jnp.fft.fft(x + 1)) ** 2
        extras = (
            jnp.linalg.slogdet(matrix @ matrix)[1]
            + jnp.sum(jnp.sort(x) ** 2)
            + jnp.cumsum(x)[-1] ** 2
        )
        return (
            extras
            + jnp.sum(spectrum) / 3
            - 2 * jnp.sum(x)
            + jnp.mean((np.ones((5000, 3)) @ x) ** 2)
        )

    result = jaxqn.minimize(fun, [1, 2, 3], tol=1e-9, compiled=True)
    assert result.success
    close(result.x, 0)


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_an_exported_program_has_no_marks(platform):
    def solve(a):
        return jaxqn.root(lambda x: x**3 + x - a, 1.0, verdict="quick").x

    batch, values = jax.jit(jax.vmap(solve)), jnp.array([2.0, 10.0])
    assert "xla_cpu_small_call" in batch.lower(values).as_text()
    exported = jax.export.export(batch, platforms=[platform])(values)
    assert "xla_cpu" not in exported.mlir_module()
    if platform == "cpu":
        close(exported.call(values), [1, 2])


def test_a_kernel_in_shard_map_mixes_arrays_that_vary_and_that_do_not():
    def function(pair):
        return jnp.sin(2 * pair[0] + 1), jnp.cos(pair[0]) * pair[1] + 3

    specs, pair = (P(), P("d")), (jnp.arange(3.0), jnp.ones(3))
    mesh = jax.make_mesh((1,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
    mapped = jax.shard_map(fusion.fused(function), mesh=mesh, in_specs=(specs,), out_specs=specs)
    assert "pvary" in str(jax.make_jaxpr(mapped)(pair))
    compiled = jax.jit(mapped).lower(pair).compile()
    assert "xla_cpu_small_call" in compiled.as_text()
    close(np.array(compiled(pair)), np.array(function(pair)))
