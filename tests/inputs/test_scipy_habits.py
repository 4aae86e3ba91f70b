"""What people carry over from SciPy works, or gets an error or a warning that names the fix."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
from support import close

import jaxqn
from jaxqn.lab.problems import rosenbrock


def quadratic(x):
    return jnp.sum((x + 5) ** 2)


@pytest.mark.parametrize(
    "bounds", [[(0, 2), (1, 4)], ((0, None), (0, None)), [[0, 1], [0, 1]], [[0, 5], [1, 2]]]
)
def test_usual_bounds_do_not_warn(bounds):
    with warnings.catch_warnings(action="error"):
        assert jaxqn.minimize(quadratic, [1, 1], bounds=bounds).success


def test_a_numpy_function_without_jac_is_told_both_ways_out():
    with pytest.raises(TypeError, match=r"(?s)jax\.numpy.*jac="):
        jaxqn.minimize(lambda x: np.sum(np.asarray(x) ** 2), [1, 2])


def test_a_numpy_function_that_catches_every_error():
    def fun(x):
        try:
            return float(np.sum((np.asarray(x) - 2) ** 2))
        except Exception:
            return 1e10

    result = jaxqn.minimize(fun, [0, 0], jac=lambda x: 2 * (x - 2))
    close([*result.x, result.fun], [2, 2, 0])


@pytest.mark.parametrize("fun", [lambda x: x[0] - 1, lambda x: sum(x) - 1, lambda x: x - len(x)])
def test_a_scalar_start_for_a_function_of_a_vector(fun):
    assert jaxqn.root(fun, 0.0).x.tolist() == [1]


def test_a_jacobian_where_the_residuals_have_room_for_an_argument():
    with pytest.raises(TypeError, match="jac="):
        jaxqn.least_squares(lambda x, a=1: x - a, [0, 0], lambda x: np.eye(2))


def test_an_error_in_the_settings_keeps_its_type_when_args_is_a_function():
    with pytest.raises(ValueError, match="tol must be"):
        jaxqn.least_squares(lambda x, f: f(x), [1.0], jnp.sin, tol=-1)


def test_a_covariance_that_only_overflows_does_not_warn():
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        fit = jaxqn.curve_fit(lambda x, a: a * x, [1, 2, 3], [1e25, 2.1e25, 2.9e25], [1e25])
    assert fit.success and np.isfinite(fit.stderr).all()


def test_a_linear_operator_from_jac():
    operator = scipy.sparse.linalg.aslinearoperator(np.diag([1.0, 2]))
    close(jaxqn.least_squares(lambda x: operator @ x - 2, [0, 0], jac=lambda x: operator).x, [2, 1])


def test_args_in_a_fit():
    with pytest.raises(TypeError, match="partial"):
        jaxqn.curve_fit(lambda x, a, b: a * x + b, [1, 2, 3], [1, 2, 4], [1], args=(2,))


def test_more_parameters_than_points_warn():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="covariance"):
        jaxqn.curve_fit(lambda x, a, b, c: a + b * x + c * x**2, [1, 2], [1, 3], [1, 1, 1])


def test_a_first_matrix_that_is_not_definite_warns():
    with pytest.warns(UserWarning, match="definite") as caught:
        jaxqn.minimize(quadratic, [1, 2], method="BFGS", options={"hess_inv0": np.diag([1, -1])})
    assert caught[0].filename == __file__


def test_a_fractional_limit_and_the_count_of_hessians():
    result = jaxqn.minimize(rosenbrock, [-1.2, 1], method="trust-exact", maxiter=3.1)
    assert (result.nit, result["nhev"]) == (4, 5)
    assert jaxqn.minimize(rosenbrock, [-1.2, 1], tol=1e-3).nhev == 0


def cauchy_in_numpy(z):
    rho = np.empty((3, z.size))
    rho[:] = np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2
    return rho


def cauchy_in_jax(z):
    return [jnp.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2]


@pytest.mark.parametrize("loss", [cauchy_in_numpy, cauchy_in_jax])
def test_a_function_as_loss(loss, precision):
    x, y = np.arange(6.0), [0.1, 0.9, 2.2, 30, 3.9, 5.1]
    own, named = (
        jaxqn.curve_fit(lambda x, a, b: a * x + b, x, y, [1, 0], loss=given, f_scale=0.5)
        for given in (loss, "cauchy")
    )
    assert own.success
    close([own.popt, own.stderr], [named.popt, named.stderr], 1e-4)


def test_a_loss_with_one_row_is_refused():
    with pytest.raises(ValueError, match="rows"):
        jaxqn.least_squares(lambda x: x - 1, [0, 0], loss=jnp.log1p)
