"""A plain call takes the Hessian of a function with a loop by differences, where they will do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, random_definite

import jaxqn
from jaxqn.problems.problem import Problem


@pytest.fixture
def exact_products(monkeypatch):
    """A list that grows whenever a second derivative is traced."""
    seen, original = [], Problem.hessian_products

    def spy(*arguments):
        seen.append(True)
        return original(*arguments)

    monkeypatch.setattr(Problem, "hessian_products", spy)
    jax.clear_caches()
    return seen


def in_a_loop(x, matrix):
    return jax.lax.scan(lambda total, row: (total + jnp.cosh(row @ x - 1), None), 0.0, matrix)[0]


@pytest.mark.parametrize(("condition", "needs_autodiff"), [(10, False), (1e5, True)])
def test_autodiff_is_used_only_if_differences_are_too_coarse(
    condition, needs_autodiff, exact_products
):
    matrix = random_definite(np.random.default_rng(0), 4, condition)
    result = jaxqn.minimize(in_a_loop, np.linalg.solve(matrix, np.full(4, 0.5)), (matrix,))
    assert result.success and bool(exact_products) == needs_autodiff
    close(matrix @ result.hess_inv @ matrix, np.eye(4), 1e-4)
