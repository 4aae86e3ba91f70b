"""What every method of `minimize` must do, on the host and compiled, in JAX's strict modes."""

import functools
import os
import tempfile
from pathlib import Path
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from absl.testing.parameterized import parameters
from support import CASES, METHODS, case, close, family

import jaxqn
from jaxqn import Status
from jaxqn.lab.problems import rosenbrock
from jaxqn.numerics.checks import is_traced
from jaxqn.runtime import batching

both_ways = chex.variants(with_jit=True, without_jit=True)
evaluate = jax.jit(family)
# Every method runs on the host and is lowered. Unless EVERY_PROGRAM is set, only one method with
# each kind of state is compiled for `family`, and fewer for a test with a program of its own.
FULLY_COMPILED = METHODS if os.environ.get("EVERY_PROGRAM") else ("ssbfgs", "lbfgs")
COMPILED = {*FULLY_COMPILED, "lm-newton"}
SINGLE_CASES = ["rosenbrock", "log barrier", "flat bowl"]


def small_family(x, index, scale):
    return scale * jax.lax.switch(index, [CASES[name] for name in SINGLE_CASES], x)


def guarded(x, index, lower, upper):
    """Return NaN outside the bounds, so that any evaluation there makes the gradient NaN too."""
    inside = jnp.all((lower <= x) & (x <= upper))
    value = jax.lax.switch(index, [rosenbrock, lambda x: -x[0]], x)
    return value * jnp.where(inside, 1.0, jnp.nan)


def mixed(p, target):
    misfit = jnp.sum(jnp.abs(p["z"] - target) ** 2)
    return misfit + p["real"][0] ** 2 + jnp.exp(p["real"][0]), {"misfit": misfit}


@functools.cache
def solver(fun, method, **fixed):
    """Return the same function to many tests, so that its jitted variant compiles only once."""

    def solve(x0, args, **keywords):
        way = {} if is_traced(x0) else {"compiled": False}
        return jaxqn.minimize(fun, x0, args, method=method, **way, **fixed, **keywords)

    return solve


class Conformance(chex.TestCase):
    __test__ = False
    method = None

    def setUp(self):
        super().setUp()
        self.enter_context(jax.numpy_rank_promotion("raise"))
        self.enter_context(jax.numpy_dtype_promotion("strict"))

    def needs_own_program(self, is_compiled=None, among=FULLY_COMPILED):
        if is_compiled is None:
            is_compiled = self.variant.type == chex.ChexVariantType.WITH_JIT
        if is_compiled and self.method not in among:
            self.skipTest("set EVERY_PROGRAM=1 to compile this for every method")

    def solve(self, name, x0, maxiter=3000, **variation):
        self.needs_own_program(among=COMPILED)
        solve = self.variant(solver(family, self.method))
        result = solve(np.array(x0, float), case(name, **variation), maxiter=maxiter)
        assert result.success == (result.status == Status.CONVERGED)
        return result

    @both_ways
    @parameters(
        ("rosenbrock", [-1.2, 1], [1, 1], 1e-12),
        ("rosenbrock", [-120, 100], [1, 1], 1e-12),
        ("valley", [0, 3], [1, 1], 1e-12),
        ("quartic", [0, 3], [2, 4], 1e-5),
        ("flat bowl", [1, -2], [0, 0], 1e-15),
        ("bowl", [1e30, -1e-30], [0, 0], 1e-12),
        ("log barrier", [1.6, 100], [10, 10], 1e-12),
        ("exponential", [0, 300], [-0.35173371124919584] * 2, 1e-12),
        ("quantised", [1, 2], [0, 0], 1e-12),
        ("singular start", [1, 1], [2, -1], 1e-12),
        ("noisy", [1, 2], [0.3, 0.3], 1e-9),
    )
    def test_reaches_working_precision(self, name, x0, solution, tol):
        result = self.solve(name, x0)
        assert result.success, result.message
        close(result.x, solution, tol)
        close(result.fun, evaluate(result.x, *case(name)), 1e-15)

    @both_ways
    @parameters(("scale", 1e10), ("scale", 1e-10), ("offset", 1e6), ("unit", 1e9), ("unit", 1e-9))
    def test_verdict_ignores_units(self, varied, amount):
        unit = amount if varied == "unit" else 1
        result = self.solve("rosenbrock", [-1.2 * unit, unit], **{varied: amount})
        assert result.success, result.message
        close(result.x / unit, [1, 1], 1e-8)

    @both_ways
    def test_zero_value_is_not_mistaken_for_the_minimum(self):
        result = self.solve("bowl", [1, 1], offset=-2.0)
        assert result.success
        close(result.x, 0, 1e-12)

    @both_ways
    def test_start_at_the_minimum_takes_no_step(self):
        for maxiter in (0, 100):
            result = self.solve("bowl", [0, 0], maxiter)
            assert result.success and result.nit == 0

    @both_ways
    def test_restart_from_a_solution_succeeds(self):
        first = self.solve("exponential", [1, 2])
        second = self.solve("exponential", first.x)
        assert second.success and second.fun <= first.fun and second.nit <= 3

    @both_ways
    @parameters(
        ("infinite", [1, 1], Status.NONFINITE),
        ("bowl", [np.inf, 1], Status.NONFINITE),
        ("log barrier", [-1, 1], Status.NONFINITE),
        ("slope", [0, 1], Status.UNBOUNDED),
        ("plane", [0, 1], Status.UNBOUNDED),
        ("wall", [0, 1], Status.STALLED),
    )
    def test_failures_are_named(self, name, x0, status):
        result = self.solve(name, x0)
        assert result.status == status, result.message
        assert status != Status.NONFINITE or result.nit == 0

    @both_ways
    def test_an_endless_valley_is_not_success(self):
        assert not self.solve("oblique slope", [0, 1], 500).success

    @both_ways
    def test_a_minimum_on_a_kink_is_found(self):
        # This takes 10,000 evaluations, so it is limited to a few methods on the host too.
        self.needs_own_program(True, COMPILED)
        result = self.solve("kink", [3, -2])
        assert result.success and result.fun < 1e-8, result.message

    @both_ways
    def test_leaves_a_saddle(self):
        result = self.solve("saddle", [1, 0])
        assert result.success
        close(result.fun, -0.25)

    @both_ways
    @parameters(0, 1, 2)
    def test_iteration_limit(self, maxiter):
        result = self.solve("rosenbrock", [-1.2, 1], maxiter)
        assert result.status == Status.MAX_ITERATIONS and result.nit == maxiter
        close(result.fun, rosenbrock(result.x), 1e-14)
        assert result.fun <= 24.2

    @both_ways
    def test_resuming_takes_the_same_steps(self):
        self.needs_own_program()

        def go_on(state, maxiter):
            solve = self.variant(solver(rosenbrock, self.method))
            return solve(np.zeros(2), (), maxiter=maxiter, state=state)

        state = self.solve("rosenbrock", [-1.2, 1], 3).state
        whole = go_on(state, 3000)
        close(go_on(state, 5).x, self.solve("rosenbrock", [-1.2, 1], 8).x, 1e-8)
        with tempfile.TemporaryDirectory() as folder:
            for _ in range(int(whole.nit) - 3):
                jaxqn.save_state(Path(folder, "state"), state)
                piece = go_on(jaxqn.load_state(Path(folder, "state")), 1)
                state = piece.state
        assert piece.success
        chex.assert_trees_all_equal((piece.nit, piece.x), (whole.nit, whole.x))

    def solve_in_float32(self, variant, name, x0, scale):
        with jax.enable_x64(False):
            args = (np.int32(SINGLE_CASES.index(name)), float(scale))
            return variant(solver(small_family, self.method))(np.array(x0, "float32"), args)

    @both_ways
    @parameters(
        ("rosenbrock", [-1.2, 1], 1, 1),
        ("rosenbrock", [-1.2, 1], 1, 1e10),
        ("rosenbrock", [-1.2, 1], 1, 1e-10),
        ("log barrier", [1.6, 100], 10, 1),
        ("flat bowl", [1, -2], 0, 1),
    )
    def test_float32(self, name, x0, solution, scale):
        self.needs_own_program()
        result = self.solve_in_float32(self.variant, name, x0, scale)
        assert result.success, result.message
        chex.assert_type([result.x, result.fun], np.float32)
        close(result.x, solution, 1e-4)

    def test_both_ways_give_results_of_one_form(self):
        self.needs_own_program(is_compiled=True)
        host, compiled = (
            self.solve_in_float32(way, "rosenbrock", [-1.2, 1], 1) for way in (lambda f: f, jax.jit)
        )
        chex.assert_trees_all_equal_shapes_and_dtypes(host, compiled)
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(host))

    @both_ways
    def test_pytrees_complex_aux_tol_and_vmap(self):
        self.needs_own_program()
        x0 = {"z": np.array([1 + 1j, -2j]), "real": (0,)}
        targets = np.array([[3 - 1j, 0.5j], [np.nan, 1], [-1, 2 + 2j]])
        solve = solver(mixed, self.method, tol=1e-10, has_aux=True)
        if self.variant.type == chex.ChexVariantType.WITH_JIT:
            result = self.variant(jax.vmap(solve, (None, 0)))(x0, (targets,))
        else:
            members = [self.variant(solve)(x0, (target,)) for target in targets]
            result = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
        assert result.status.tolist() == [Status.CONVERGED, Status.NONFINITE, Status.CONVERGED]
        chex.assert_trees_all_equal_structs(result.x, x0)
        close(result.x["z"][::2], targets[::2])
        close(result.x["real"][0][::2], -0.35173371124919584)
        close(result.aux["misfit"][::2], 0)
        assert np.all(result.optimality[::2] <= 1e-10)

    @both_ways
    @parameters(
        (0, [2, 2, 2], [0, 0, 2], [10, 10, 2], [1.188614, 1.413597, 2]),
        (0, [-9, 9, 9], [-2, -np.inf, -2], [np.inf, 2, 2], [1, 1, 1]),
        (1, [1, 0, 0], [-1, -1, -1], [1, 1, 1], [1, 0, 0]),
        (1, [-0.3, 0, 0], [-1, -1, -1], [1, 1, 1], [1, 0, 0]),
    )
    def test_bounds(self, index, x0, lower, upper, solution):
        self.needs_own_program()
        box = np.array(lower, float), np.array(upper, float)
        solve = self.variant(solver(guarded, self.method))
        result = solve(np.array(x0, float), (np.int32(index), *box), bounds=box)
        assert result.success, result.message
        close(result.x, solution, 1e-6)

    def test_lowers_for_accelerators_without_host_calls(self):
        batch = jax.jit(jax.vmap(lambda x: jaxqn.minimize(rosenbrock, x, method=self.method)))
        with jax.enable_x64(False), mock.patch.object(batching, "prefers_lockstep", lambda: True):
            text = (
                batch.trace(jnp.zeros((3, 4))).lower(lowering_platforms=("cuda", "tpu")).as_text()
            )
        assert "stablehlo.while" in text and "callback" not in text
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert all("HIGHEST" in line for line in products)


for _method in METHODS:
    _marks = [
        pytest.mark.xdist_group(_method),
        *[pytest.mark.core] * (_method in ("lbfgs",)),
    ]
    _members = {"__test__": True, "method": _method, "pytestmark": _marks, "__module__": __name__}
    _name = f"Test_{_method.replace('-', '_')}"
    globals()[_name] = type(Conformance)(_name, (Conformance,), _members)
