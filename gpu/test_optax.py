"""Every optax transformation minimises on the device, in both precisions."""

import jax
import optax
import pytest

import jaxqn
from gpu.problems import SOLUTION, START, assert_close, equations, objective


def optimizer_with(name):
    """Complete a direction with a line search, and a line search with a direction."""
    arguments = [jaxqn.Backtracking()] if name == "scale_by_linesearch" else []
    transformation = getattr(jaxqn.optax, name)(*arguments)
    if name.endswith("linesearch"):
        return jaxqn.optax.lbfgs(linesearch=transformation)
    if name.startswith("scale_by_"):
        search = jaxqn.optax.scale_by_wolfe_linesearch(c2=0.1)
        return optax.chain(transformation, optax.scale(-1), search)
    return transformation


@pytest.mark.parametrize("name", sorted(set(jaxqn.optax.__all__) - {"lm", "has_converged"}))
def test_each_transformation_minimises(name, tol):
    optimizer = optimizer_with(name)

    @jax.jit
    def step(x, state):
        value, grad = optax.value_and_grad_from_state(objective)(x, state=state)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=objective
        )
        return optax.apply_updates(x, updates), state

    x = jax.numpy.asarray(START)
    state = optimizer.init(x)
    for _ in range(300):
        x, state = step(x, state)
    assert_close(x, SOLUTION, tol)


def test_lm_minimises_until_it_has_converged(tol):
    optimizer = jaxqn.optax.lm()

    @jax.jit
    def step(x, state):
        grad = jax.grad(objective)(x) / 2
        updates, state = optimizer.update(grad, state, x, residual_fn=equations)
        return optax.apply_updates(x, updates), state

    x = jax.numpy.asarray(START)
    state = optimizer.init(x)
    for _ in range(50):
        x, state = step(x, state)
    assert jaxqn.optax.has_converged(state)
    assert_close(x, SOLUTION, tol)
