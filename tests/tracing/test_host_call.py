"""Calls to the host: from any thread, in either precision, and never in an exported program."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jaxqn
from jaxqn.numerics.sparse.last_factor import LastFactor

pytestmark = pytest.mark.core


@pytest.mark.parametrize("n", [300, 20_000])
def test_a_large_numpy_function_with_x64_off_in_other_threads(n):
    jax.config.update("jax_enable_x64", False)
    centre = 1 + 1e-10 * np.arange(n)
    result = jaxqn.minimize(
        lambda x: np.sum((np.asarray(x) - centre) ** 2), np.zeros(n), jac=lambda x: 2 * (x - centre)
    )
    assert result.success
    close(result.x, centre, 1e-13)


@pytest.mark.parametrize("n", [1, 2000])
def test_a_numpy_function_may_solve(n):
    def inner(x):
        return float(jaxqn.root(lambda z, a: z**3 + z - a, 1.0, (float(np.mean(x)),)).x)

    def with_gradient(x):
        z = inner(x)
        return (z - 1) ** 2, np.full(n, 2 * (z - 1) / (3 * z**2 + 1) / n)

    result = jaxqn.minimize(with_gradient, np.zeros(n), jac=True, tol=1e-9 / n)
    assert result.success
    close(result.x, 2, 1e-7)


def test_a_factor_is_freed_by_the_thread_that_made_it():
    last, threads = LastFactor(), []

    class Factor:
        def __init__(self, _):
            threads.append(threading.get_ident())

        def __del__(self):
            threads.append(threading.get_ident())

    for k in (0, 0, 1):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(last.use, Factor, (k,), id).result()
    del last
    LastFactor().use(int, (0,), id)  # This waits until the last factor has been released.
    assert len(threads) == 4 and len(set(threads)) == 1


def test_a_typed_key_in_args_and_aux():
    def residuals(x, key):
        return x - jax.random.normal(key, (600,)), jax.random.fold_in(key, 1)

    def solve(key, **keywords):
        result = jaxqn.least_squares(residuals, np.zeros(600), (key,), has_aux=True, **keywords)
        return result.x, result.aux

    key = jax.random.key(0)
    for x, aux in (solve(key), jax.jit(lambda key: solve(key, verdict="quick"))(key)):
        close(x, jax.random.normal(key, (600,)))
        assert aux == jax.random.fold_in(key, 1)


def test_a_sparse_solve_says_how_to_export_it():
    def exported(**options):
        def solve(a):
            x0 = jnp.zeros(600)
            return jaxqn.root(lambda x: x**3 + x - a, x0, options=options, verdict="quick").x

        return jax.export.export(jax.jit(solve))(2.0)

    with pytest.raises(ValueError, match="'sparse': False"):
        exported()
    close(exported(sparse=False).call(2.0), 1)


def test_data_and_batches_of_symbolic_length():
    def exported(function):
        data = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
        return jax.export.export(jax.jit(function))(data).call(jnp.arange(3.0))

    def centre(y):
        return jaxqn.minimize(lambda x: jnp.sum((x - y) ** 2), 0.0, verdict="quick").x

    close(exported(centre), 1)
    close(exported(jax.vmap(lambda y: jaxqn.root(lambda x: x - y, 5.0).x)), [0, 1, 2])
    with pytest.raises(ValueError, match="Pad to a fixed length"):
        exported(lambda y: jaxqn.least_squares(lambda x: x - y, 0.0).x)
