"""Constrained solves under jit, vmap and grad, and large sparse ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from support import close

import jaxqn
from jaxqn import Status


def nearest(target, radius, ceiling):
    """Project onto a disc below a ceiling. The disc is given twice, and one constraint is idle."""
    disc = {"type": "ineq", "fun": lambda x: radius**2 * jnp.sign(radius) - x @ x}
    return jaxqn.minimize(
        lambda x: jnp.sum((x - target) ** 2) / 2,
        jnp.zeros(3),
        bounds=(None, jnp.array([9.0, 9.0, 0.0]) + ceiling * jnp.array([0, 0, 1.0])),
        constraints=[disc, disc, NonlinearConstraint(jnp.sum, -50 * ceiling, 60 + radius)],
    )


def summary(result):
    return {"x": result.x, "f": result.fun, "sum": sum(result.multipliers)}


def by_hand(target, radius, ceiling):
    rest, length = jnp.sqrt(radius**2 - ceiling**2), jnp.linalg.norm(target[:2])
    x = jnp.append(target[:2] * rest / length, ceiling)
    return {"x": x, "f": jnp.sum((x - target) ** 2) / 2, "sum": (length / rest - 1) / 2}


@pytest.mark.thorough
def test_each_member_of_a_batch_has_its_status_and_derivatives(precision):
    """One program, since each takes seconds to compile."""
    inputs = (jnp.array([3.0, 4.0, 5.0]), jnp.array([2.0, -1.0, 1.0, -99.0]), jnp.array(0.5))

    def both(*inputs):
        result = nearest(*inputs)
        return summary(result), (summary(result), result.status)

    jacobian = jax.jacrev if precision else jax.jacfwd
    slopes, (values, status) = jax.jit(
        jax.vmap(jacobian(both, (0, 1, 2), has_aux=True), (None, 0, None))
    )(*inputs)
    assert status.tolist() == [0, Status.INFEASIBLE, 0, Status.INVALID_BOUNDS]
    assert np.isnan(slopes["f"][1][1])
    for k in (0, 2):
        own = (inputs[0], inputs[1][k], inputs[2])
        expected = (by_hand(*own), jax.jacfwd(by_hand, (0, 1, 2))(*own))
        for found, right in zip(*map(jax.tree.leaves, ((values, slopes), expected)), strict=True):
            close(found[k], right, 1e-8 if precision else 1e-3)


@pytest.mark.thorough
def test_lockstep_gives_the_same(monkeypatch):
    monkeypatch.setattr("jaxqn.runtime.batching.prefers_lockstep", lambda: True)
    target, radii = jnp.array([3.0, 4.0, 5.0]), jnp.array([2.0, -1.0])
    batch = jax.vmap(nearest, (None, 0, None))(target, radii, 0.5)
    assert batch.success.tolist() == [True, False] and "constraints[0]" in batch[1].message
    close(batch[0].x, by_hand(target, 2.0, 0.5)["x"])


def steer(end, steps=260, **keywords):
    """Reach `end` with least effort and a bounded control, on a budget that involves every step."""

    def dynamics(p):
        before = jnp.append(0.0, p["y"][:-1])
        return p["y"] - before - (p["u"] - before**3) / steps

    return jaxqn.minimize(
        lambda p: jnp.mean(p["u"] ** 2),
        {"u": jnp.zeros(steps), "y": jnp.zeros(steps)},
        bounds=({"u": None, "y": None}, {"u": 1.3, "y": None}),
        constraints=[
            {"type": "eq", "fun": dynamics},
            {"type": "eq", "fun": lambda p: p["y"][-1] - end},
            {"type": "ineq", "fun": lambda p: 0.4 - jnp.mean(p["y"])},
        ],
        **keywords,
    )


@pytest.mark.thorough
def test_sparse_control_matches_its_own_sensitivities():
    result = steer(0.85)
    assert result.success and result.violation < 1e-13 and result.multipliers[2] > 0
    assert "memory.hessian" not in result.state.arrays and result.active_mask["u"].sum() > 10
    slope = jax.grad(lambda end: steer(end).fun)(0.85)
    close(slope, result.multipliers[1], 1e-6)


def test_a_large_dense_problem_compiles_no_matrix():
    def solve(x0):
        first = {"type": "eq", "fun": lambda x: x[0] - 1}
        return jaxqn.minimize(lambda x: jnp.sum(jnp.cumsum(x) ** 2), x0, constraints=first).x

    assert "6000x6000" not in jax.jit(solve).lower(jnp.ones(6000)).as_text()
