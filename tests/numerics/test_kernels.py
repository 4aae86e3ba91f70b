"""Compare each fast kernel with a slow but obvious computation, on seeded random input."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, random_definite

from jaxqn.numerics import elimination, linalg, qr
from jaxqn.numerics.bundle import Bundle
from jaxqn.numerics.iterative.conjugate_gradient import conjugate_gradient, diagonal_scale
from jaxqn.numerics.vector import max_abs

pytestmark = [pytest.mark.core, pytest.mark.xdist_group("kernels")]


@pytest.mark.parametrize(
    ("m", "n", "dependent"),
    [(9, 4, False), (9, 4, True), (60, 40, False), (60, 40, True), (2, 4, False)],
)
def test_triangular_least_squares_against_lapack(m, n, dependent):
    rng = np.random.default_rng(0)
    matrix, b = rng.normal(size=(m, n)), rng.normal(size=m)
    if dependent:
        matrix[:, 2] = matrix[:, 0] / 3 - matrix[:, 1]
    upper, projected = jax.jit(qr.triangularize)(matrix.T, b)
    close(upper.T @ upper, matrix.T @ matrix)
    close(matrix @ linalg.solve_upper(upper, projected), matrix @ np.linalg.lstsq(matrix, b)[0])


@pytest.mark.parametrize("n", [20, 400])
def test_scaled_conjugate_gradients_ignore_units(n):
    rng = np.random.default_rng(0)
    units, x = 10 ** rng.uniform(-3, 3, n), rng.normal(size=n)
    matrix = jnp.asarray(random_definite(rng, n) * units * units[:, None])
    diagonal = diagonal_scale(lambda v: matrix @ v, jnp.zeros(n))
    solved = conjugate_gradient(
        lambda v: matrix @ v, matrix @ (x / units), lambda v: v / diagonal, 1e-13, 1000
    )
    close(solved.solution * units, x, 1e-8)


@pytest.mark.parametrize("n", [3, 10_000])
def test_max_abs_never_hides_a_nan(n):
    assert jax.jit(max_abs)(jnp.ones(n).at[1].set(jnp.nan)) == np.inf


def test_a_long_matrix_is_factored_by_blocks(precision):
    rng = np.random.default_rng(0)
    units, eps = np.array([1e-20, 1, 1e15, 1]), np.finfo(jnp.zeros(()).dtype).eps
    columns, rhs = rng.normal(size=(4, 140_001)), rng.normal(size=140_001)
    # The first column starts with many zeros, and the last is a multiple of the second.
    columns[0, :100_000], columns[3] = 0, 2 * columns[1]
    upper, projected = jax.jit(qr.triangularize, static_argnums=2)(
        columns * units[:, None], rhs, True
    )
    assert not upper[3].any()
    found = np.linalg.solve(upper[:3, :3] / units[:3], projected[:3])
    close(found, np.linalg.lstsq(columns[:3].T, rhs)[0], 10 * eps)


@pytest.mark.parametrize("n", [1, 2, 7, 16, 20, 40])
def test_elimination_against_lapack(n):
    rng = np.random.default_rng(n)
    matrix, rhs, definite = (
        rng.normal(size=(n, n)),
        rng.normal(size=(n, 2)),
        random_definite(rng, n),
    )
    matrix[0, 0] *= n == 1  # A zero in the corner forces the elimination to pivot.
    close(jax.jit(elimination.solve)(matrix, rhs), np.linalg.solve(matrix, rhs))
    inverse_root = jax.jit(elimination.inverse_root)
    close(inverse_root(definite), np.linalg.inv(np.linalg.cholesky(definite)))
    assert np.isnan(inverse_root(definite - 1.5 * np.eye(n))).any()


@pytest.mark.parametrize(("length", "carried"), [(10, 5), (2000, 4)])
def test_a_loop_joins_its_small_arrays_only_beside_a_large_one(length, carried):
    def doubled(v):
        start = {"k": jnp.int32(0), "sum": v[0], "last": v[:2], "v": v}

        def advance(c):
            return {
                "k": c["k"] + 1,
                "sum": c["sum"] + c["v"][0],
                "last": c["v"][:2],
                "v": 2 * c["v"],
            }

        return Bundle(start).inner_loop(lambda c: c["k"] < 3, advance, start)

    ones = jnp.ones(length)
    (loop,) = (e for e in jax.make_jaxpr(doubled)(ones).eqns if e.primitive.name == "while")
    assert len(loop.outvars) == carried  # This includes the counter that `loops.while_loop` adds.
    expected = {"k": 3, "sum": 8, "last": 4 * ones[:2], "v": 8 * ones}
    chex.assert_trees_all_equal(jax.jit(doubled)(ones), expected)
