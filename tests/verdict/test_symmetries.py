"""A minimum along which f is level in some directions is an ordinary success."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jaxqn


def lennard_jones(atoms):
    i, j = np.triu_indices(len(atoms), 1)
    attraction = jnp.sum((atoms[i] - atoms[j]) ** 2, axis=-1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


@pytest.mark.parametrize("seed", range(3))
def test_a_cluster_relaxes_where_it_stands(seed, precision):
    grid = 1.15 * np.indices((4, 4, 4)).reshape(3, -1).T[:38]
    start = grid + 0.12 * np.random.default_rng(seed).normal(size=grid.shape)
    result = jaxqn.minimize(lennard_jones, start, compiled=False)
    assert result.success
    close(result.x.mean(axis=0), start.mean(axis=0), 0.1)


@pytest.mark.parametrize("seed", range(4))
def test_a_cluster_with_two_atoms_overlapping_keeps_them_all(seed, precision):
    start = 2.1 * np.random.default_rng(seed).random((7, 3))
    start[1] = start[0] + [0.1, 0, 0]
    result = jaxqn.minimize(lennard_jones, start)
    assert result.success and result.fun < -15.5


def test_a_large_sparse_fit_that_is_free_to_move(precision):
    n = 3000
    first, second = np.r_[: n - 1, : n - 2], np.r_[1:n, 2:n]
    gaps = second - first + 0.01 * np.random.default_rng(0).normal(size=len(first))
    result = jaxqn.least_squares(lambda x: x[second] - x[first] - gaps, np.arange(n) * 1.001)
    assert result.success
    close(np.diff(result.x), 1, 0.05)


@pytest.mark.parametrize("places", [[(0, 0), (1, 0), (0, 1), (1, 1)], [(k, 0) for k in range(4)]])
def test_four_atoms_in_a_plane_or_a_row_form_a_tetrahedron(places, precision):
    result = jaxqn.minimize(lennard_jones, 1.1 * np.c_[places, np.zeros(4)])
    assert result.success
    close(result.fun, -6, 1e-5)


def test_a_solve_that_starts_from_one_of_many_minima_succeeds(precision):
    rng = np.random.default_rng(0)
    design, data = rng.normal(size=(400, 600)), rng.normal(size=400)

    def loss(x):
        return jnp.sum((design @ x - data) ** 2)

    first = jaxqn.minimize(loss, np.zeros(600))
    assert first.success
    assert jaxqn.minimize(loss, first.x).success


@pytest.mark.parametrize("start", [[1, 0.1, 0.1], [0.3, 1, -0.6], [-40, 7, 90]])
def test_a_scale_symmetry_along_one_variable_is_no_run_off(start, precision):
    def rayleigh_quotient(x):
        return x @ (jnp.arange(1.0, 4) * x) / (x @ x)

    result = jaxqn.minimize(rayleigh_quotient, start)
    assert result.success
    close(result.fun, 1, 1e-6)
    assert jaxqn.minimize(rayleigh_quotient, result.x).success
