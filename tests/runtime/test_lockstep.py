"""A batch as an accelerator runs it: members that have ended cost nothing, and little is copied."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jaxqn
from jaxqn import Status
from jaxqn.numerics import loops, rows
from jaxqn.runtime import capacity

T = np.linspace(0, 4, 16)


@pytest.fixture(autouse=True)
def as_if_on_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def counted(function, calls):
    """Count the batch's evaluations. A callback with no argument runs once for all members."""

    def call(*arguments):
        jax.debug.callback(lambda: calls.append(1))
        return function(*arguments)

    return call


def count_of(calls, run, *arguments):
    calls.clear()
    result = jax.block_until_ready(run(*arguments))
    jax.effects_barrier()
    return len(calls), result


def decay(t, a, k, c):
    return a * jnp.exp(-k * t) + c


def test_an_inner_loop_and_a_row_are_only_for_active_members():
    calls = []

    def count_up(limit):
        def one_pass(carry):
            k, stack = carry
            # For a member that has ended, this loop would never end.
            loops.while_loop(lambda j: j != limit, counted(lambda j: j + 1, calls), k + 1)
            return k + 1, rows.write(stack, k, jnp.ones(100))

        return loops.main_loop(
            lambda c: c[0] < limit, one_pass, (jnp.int32(0), jnp.zeros((4, 100)))
        )

    count, (ends, stacks) = count_of(calls, jax.jit(jax.vmap(count_up)), jnp.array([0, 1, 3]))
    assert count == 3 and ends.tolist() == stacks[:, :, 0].sum(axis=1).tolist() == [0, 1, 3]


def test_a_member_with_a_nan_costs_nothing():
    calls, data = [], np.array([decay(T, 1 + k / 8, 1, 0.5) for k in range(8)])
    data[0] = 1 - 0.1 * T
    model = counted(decay, calls)
    fit = jax.jit(jax.vmap(lambda y: jaxqn.curve_fit(model, T, y, [1, 1, 0], maxiter=150).status))
    before, _ = count_of(calls, fit, data)
    data[5, 3] = np.nan
    after, statuses = count_of(calls, fit, data)
    assert after <= before and statuses[5] == Status.NONFINITE and not statuses[1:5].any()


@pytest.mark.parametrize("hard", [[], [3, 70], range(80)], ids=["none", "few", "all"])
def test_the_members_that_go_on_in_groups_get_their_own_answers(hard):
    starts, targets = np.ones((80, 2)), np.linspace(1, 3, 80)
    starts[list(hard), 0] = 0  # This is a saddle, which needs the full verdict.
    found = _wells(starts, targets)
    assert found.success.all()
    close(np.abs(found.x), np.c_[targets**0.5, targets])


@jax.jit
@jax.vmap
def _wells(x0, target):
    return jaxqn.minimize(lambda x: (x[0] ** 2 - target) ** 2 + (x[1] - target) ** 2, x0)


def test_broyden_takes_no_jacobian_at_most_steps():
    calls = []

    def solve(c):
        return jaxqn.root(lambda x: x**3 + x - c, jnp.ones(3), method="broyden", verdict="quick")

    with pytest.MonkeyPatch.context() as patch:
        owner = jaxqn.problems.residuals.LeastSquares
        patch.setattr(owner, "jacobian_columns", counted(owner.jacobian_columns, calls))
        count, found = count_of(
            calls, jax.jit(jax.vmap(solve)), np.linspace(1, 3, 12).reshape(4, 3)
        )
    assert found.success.all() and count < found.nit.max() / 2


def smooth(x, a):
    return jnp.sum(jnp.cosh(x - a)) + jnp.sum(jnp.diff(x) ** 2)


def compiled_batch(members, n, **keywords):
    solve = jax.vmap(lambda a: jaxqn.minimize(smooth, jnp.zeros(n), (a,), **keywords).x)
    return jax.jit(solve).lower(jax.ShapeDtypeStruct((members, n), float)).compile()


def test_the_pairs_of_lbfgs_are_not_selected_whole():
    def solve(a):
        return jaxqn.minimize(smooth, 0 * a, (a,), "lbfgs").x

    text = jax.jit(jax.vmap(solve)).lower(np.ones((5, 200))).as_text()
    assert "tensor<5x20x200xf64>" in text
    assert not re.search(r"stablehlo.select.*tensor<5x20x200xf64>", text)


@pytest.mark.thorough
def test_a_dense_batch_takes_at_most_five_matrices_for_each_member():
    scratch = compiled_batch(900, 100).memory_analysis().temp_size_in_bytes
    assert scratch <= 5 * 900 * 100**2 * 8


def test_a_batch_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(capacity, "_available_bytes", lambda devices: 16 * 2**30)
    with pytest.raises(ValueError, match="batch of 10,000 solves"):
        compiled_batch(10_000, 300)


def test_the_search_for_a_start_runs_in_lockstep():
    def start(y):
        return jaxqn.curve_fit(decay, T, y, maxiter=0).p0

    rates = np.array([0.5, 1, 2])
    batch = jax.jit(jax.vmap(start))
    data = np.array([decay(T, 2, k, 1) for k in rates])
    assert "tensor<3x64x8x3xf64>" in batch.lower(data).as_text()
    close(batch(data)[:, 1], rates, 1e-3)
