"""A trial of merged kernels, which `merge_support.py` runs in a separate process.

It exits with 0 only if the merged kernels compile and give the same numbers as the unmerged
program.
"""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.tracing.lowering import fusion
from jaxqn.tracing.lowering.target import by_target

# The two programs may round differently. On jaxlib 0.10 to 0.12 they differ by a few units in the
# last place (ulps).
_ULPS_OF_AGREEMENT = 100


def every_allowed_operation(x: Array) -> list[Array]:
    """Apply each operation in `fusion.ALLOWED`."""
    matrix, index = jnp.outer(x, x), (x[0] > 0).astype("int32")
    unary: list[Any] = [jnp.abs, jnp.arctan, jnp.cos, jnp.exp, jnp.expm1, jnp.log, jnp.log1p]
    unary += [jnp.negative, lax.rsqrt, jnp.sign, jnp.sin, jnp.sqrt, jnp.square, jnp.tan, jnp.tanh]
    unary += [jax.nn.sigmoid, jax.nn.relu, lax.stop_gradient, jnp.copy, jnp.flip]
    unary += [jax.grad(lambda v: v @ (v * v))]
    binary: list[Any] = [jnp.arctan2, jnp.divide, jnp.power, lax.max, lax.min, lax.rem, lax.sub]
    flags = ((x > 1) | (x >= 2)) & ~((x < 1) ^ (x <= 2)) | (x == 1) & (x != 2) & jnp.isfinite(x)

    # This is the body of a loop. Like a solver, it holds a branch and another loop.
    def double(v: Array) -> Array:
        v = lax.cond(v[0] > 2, lambda v: v + 1, lambda v: 2 * v, v)
        return v + lax.scan(lambda total, entry: (total + entry, total), v[0], v)[1] / len(v)

    return [
        *(f(x) for f in unary),
        *(f(x, x**3) for f in binary),
        jnp.where(flags, x, jnp.arange(len(x))),
        jnp.stack([flags.all(), flags.any(), x.max(), x.min(), matrix.sum()]),
        matrix @ x,
        x @ matrix,
        matrix.T.ravel()[:3],
        jnp.pad(jnp.concatenate(jnp.split(x, 2)[::-1]), 1),
        lax.dynamic_update_slice(x, lax.dynamic_slice(x, [index], [2]), [index + 1]),
        lax.while_loop(lambda v: v[0] < 9, double, x),
        index.astype("uint32") >> 1,
        jnp.unstack(lax.optimization_barrier(x))[1],
        # XLA's simplifier removes this use of an input, and an unused input can make XLA abort.
        jnp.where(True, x, x[::-1]),
    ]


def compare(dtype: type) -> None:
    """Raise unless the merged program agrees with the unmerged one in this precision."""
    # With this length, the outer product is the largest array that is ever merged.
    x: Any = np.linspace(0.5, 1.4, int(fusion.LARGEST_ARRAY**0.5), dtype=dtype)
    merged = functools.partial(by_target, every_allowed_operation, fusion.merged, None)
    with jax.enable_x64(True):
        compiled = jax.jit(merged).lower(x).compile()
        pairs = zip(compiled(x), jax.jit(every_allowed_operation)(x), strict=True)
    if fusion.ATTRIBUTE not in (compiled.as_text() or ""):
        raise RuntimeError("XLA has dropped the attribute that asks for a merged kernel.")
    tolerance = _ULPS_OF_AGREEMENT * np.finfo(x.dtype).eps
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


if __name__ == "__main__":
    with ThreadPoolExecutor() as pool:
        list(pool.map(compare, (np.float32, np.float64)))
