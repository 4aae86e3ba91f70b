"""A large problem with few free variables is solved as the small one that it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import close

import jaxqn

RNG = np.random.default_rng(0)
POINTS, TARGETS = RNG.normal(size=(60, 40)), RNG.normal(size=60)
START = {"hidden": RNG.normal(size=(40, 10)) / 6, "last": np.zeros(10)}
FIXED = {"hidden": True, "last": False}
FEATURES = np.tanh(POINTS @ START["hidden"])
BEST = np.linalg.lstsq(FEATURES, TARGETS)[0]


def residuals(p, targets=TARGETS):
    return jnp.tanh(POINTS @ p["hidden"]) @ p["last"] - targets


def loss(p, targets=TARGETS):
    return jnp.sum(residuals(p, targets) ** 2) / 2


def test_the_result_has_every_variable_and_the_free_ones_matrix(precision):
    seen, tol = [], 1e-9 if precision else 1e-3
    result = jaxqn.minimize(loss, START, fixed=FIXED, history=True, callback=seen.append)
    assert result.success and result.method == "ssbfgs"
    close(result.x["last"], BEST, tol)
    close(result.hess_inv, np.linalg.inv(FEATURES.T @ FEATURES), tol)
    close(result.grad["hidden"], jax.grad(loss)(result.x)["hidden"], tol)
    for hidden in (result.x["hidden"], result.history.x["hidden"][1], seen[0]["hidden"]):
        close(hidden, START["hidden"], 1e-7)


def test_bounds_and_constraints_see_the_whole_of_x():
    bounded = jaxqn.least_squares(residuals, START, fixed=FIXED, bounds=(0, None))
    close(bounded.x["last"], scipy.optimize.nnls(FEATURES, TARGETS)[0])
    assert bounded.jac.shape == (60, 10)
    total = {"type": "eq", "fun": lambda p: p["last"].sum() - p["hidden"][0, 0]}
    held = jaxqn.minimize(loss, START, fixed=FIXED, constraints=total)
    assert held.success
    close(held.x["last"].sum(), START["hidden"][0, 0])


def test_a_state_resumes_only_with_the_same_free_variables():
    state = jaxqn.minimize(loss, START, fixed=FIXED, maxiter=3).state
    close(jaxqn.minimize(loss, START, fixed=FIXED, state=state).x["last"], BEST)
    with pytest.raises(ValueError, match="another choice"):
        jaxqn.minimize(loss, START, fixed=FIXED | {"last": np.arange(10) == 0}, state=state)


def test_derivatives_flow_through_the_fixed_entries():
    def by_solver(hidden):
        start = START | {"hidden": hidden}
        return jaxqn.minimize(loss, start, fixed=FIXED, verdict="quick").x["last"][0]

    def by_formula(hidden):
        return jnp.linalg.lstsq(jnp.tanh(POINTS @ hidden), TARGETS)[0][0]

    close(jax.jit(jax.grad(by_solver))(START["hidden"]), jax.grad(by_formula)(START["hidden"]))
