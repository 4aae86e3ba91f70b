"""Large problems: patterns, sparse Newton, and the verdict without a matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from support import close

import jaxqn
from jaxqn.numerics.sparse import sparsity
from jaxqn.numerics.sparse.definite import Factoriser


def random_band(seed, shape, width=3):
    rng = np.random.default_rng(seed)
    rows = rng.integers(shape[0], size=3 * shape[0])
    columns = np.clip(
        rows * shape[1] // shape[0] + rng.integers(-width, width + 1, len(rows)), 0, shape[1] - 1
    )
    return scipy.sparse.csr_array((rng.normal(size=len(rows)), (rows, columns)), shape).toarray()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("symmetric", [False, True])
def test_a_matrix_is_recovered_from_few_products_but_for_its_dense_row(seed, symmetric):
    matrix = random_band(seed, (700, 700) if symmetric else (900, 700))
    matrix[5] = 1
    matrix = matrix + matrix.T if symmetric else matrix
    pattern = sparsity.Pattern.of(*sparsity.detect(matrix.__matmul__, matrix.shape), symmetric)
    products = np.array([matrix @ (pattern.colours == k) for k in range(pattern.colour_count)])
    expected = np.where(np.arange(len(matrix))[:, None] == 5, 0, matrix)
    if symmetric:
        expected[:, 5] = 0
        expected[5, 5] = matrix[5, 5]
    assert len(products) < 15
    close(pattern.recover(products).toarray(), expected)


def test_no_useful_sparsity_is_given_up():
    calls = []
    assert sparsity.detect(lambda v: calls.append(1) or v + v.sum(), (5000, 5000)) is None
    assert len(calls) < 10
    scattered = scipy.sparse.random_array((20_000,) * 2, density=1.5e-4, rng=0).tocsr() != 0
    assert Factoriser.of(sparsity.Pattern.of(scattered, np.zeros(20_000, bool), True)) is None


def bratu(u, heat=6.0):
    padded = jnp.pad(u, 1)
    around = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
    return 4 * u - around - heat * jnp.exp(u) / (len(u) + 1) ** 2


def test_bratu_on_a_fine_grid(precision):
    result = jaxqn.root(bratu, np.zeros((100, 100)))
    assert result.success and result.jac is None
    close(result.x.max(), 0.79693, 1e-5)


@pytest.mark.thorough
def test_bratu_without_a_matrix():
    exact = jaxqn.root(bratu, np.zeros((40, 40))).x
    with jax.enable_x64(False):
        result = jaxqn.least_squares(bratu, np.zeros((40, 40)), options={"matrix_free": True})
    assert result.success and np.abs(np.asarray(result.x) - np.asarray(exact)).max() < 1e-5


def test_a_sparse_root_under_jit_vmap_and_grad():
    def peak(heat):
        return jaxqn.root(bratu, np.zeros((24, 24)), (heat,)).x[12, 12]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(peak)))(jnp.array([3 - 1e-4, 3, 3 + 1e-4]))
    close(values[1], peak(3.0))
    close(slopes[1], (values[2] - values[0]) / 2e-4, 1e-7)


@pytest.mark.parametrize("method", [None, "gauss-newton"])
def test_a_smoothed_fit_with_bounds(method):
    n = 10_000
    y = 2 + np.sin(np.linspace(0, 9, n)) + 0.1 * np.random.default_rng(0).normal(size=n)

    def residuals(x):
        return jnp.concatenate([jnp.exp(x) - y, 30 * jnp.diff(x)])

    result = jaxqn.least_squares(residuals, np.zeros(n), method=method, bounds=(-9, 1.05))
    grad = np.asarray(jax.grad(lambda x: jnp.sum(residuals(x) ** 2) / 2)(result.x))
    assert result.success and np.any(result.x == 1.05)
    close(np.where(result.x == 1.05, np.maximum(grad, 0), grad), 0, 1e-7)


def chain(x):
    """Its Hessian's condition number is n², so L-BFGS needs some n iterations."""
    return (x[0] - 1) ** 2 + jnp.sum(jnp.cosh(jnp.diff(x)) - 1) + (x[-1] - 1) ** 2


def test_the_default_hands_a_slow_solve_to_sparse_newton():
    result = jaxqn.minimize(chain, -np.ones(5000))
    assert result.success and result.nit < 330
    close(result.x, 1, 1e-8)
    resumed = jaxqn.minimize(
        chain, result.x, state=jaxqn.minimize(chain, -np.ones(5000), maxiter=301).state
    )
    assert resumed.success and resumed.nit < 340


@pytest.mark.parametrize("method", [jaxqn.Newton, jaxqn.LMNewton])
@pytest.mark.parametrize("offsets", [(-1, 0, 1), (0,)], ids=["whole", "missing entries"])
def test_a_given_pattern_costs_only_time_if_it_is_wrong(method, offsets):
    pattern = scipy.sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(40, 40))
    result = jaxqn.minimize(chain, -np.ones(40), method=method(sparsity=pattern))
    assert result.success
    close(result.x, 1)


def test_a_pattern_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"shape \(3, 3\)"):
        jaxqn.root(jnp.sin, np.ones(3), jac_sparsity=np.eye(2))


def test_a_default_with_no_pattern_forms_no_large_matrix():
    result = jaxqn.root(lambda x: x**3 + x + jnp.mean(x) - 3, np.linspace(0, 2, 6000))
    assert result.success and result.jac is None
    close(result.x, 1)


def test_a_pattern_is_found_again_when_new_arguments_add_entries():
    def rod(u, conductivity):
        return conductivity * jnp.diff(jnp.pad(u, 1), 2) * 1500.0**2 - u**3 - u + 1

    for conductivity in (0.0, 1.0, 0.0):
        result = jaxqn.root(rod, np.zeros(1500), (conductivity,), maxiter=10)
        assert result.success, result.message
