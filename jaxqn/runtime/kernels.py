"""For a solve on the host: the user's function and its derivatives, compiled one by one."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqn.numerics import arrays
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point, Problem
from jaxqn.runtime.differences import HessianByDifferences
from jaxqn.task.task import Task
from jaxqn.tracing import cache
from jaxqn.tracing.contents import has_loop
from jaxqn.tracing.cost import cost_of, most_work
from jaxqn.tracing.lowering.compiler import quickest_options

# Above this work, in the units of `tracing/cost.py`, a value takes about a millisecond. Then the
# gradients that the verdict does not need cost more than compiling the value alone.
_WORK_OF_AN_EXPENSIVE_VALUE = 1_000_000


def to_numpy(tree: Any) -> Any:
    """Return NumPy arrays and scalars. Python numbers, which widen no dtype, and keys stay."""

    def converted(leaf: Any) -> Any:
        has_twin = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)
        return np.asarray(leaf)[()] if has_twin else leaf

    return jax.tree.map(converted, tree)


@functools.lru_cache(maxsize=4 * cache.CAPACITY)
def _compiled(function: Callable[..., Any], structure: Any, *settings: Any) -> Callable[..., Any]:
    @cache.one_at_a_time
    def run(leaves: list[Any], *arguments: Any) -> Any:
        with arrays.on_device():
            return function(structure.unflatten(leaves), *settings, *arguments)

    options = quickest_options(most_work(structure.unflatten(range(structure.num_leaves))))
    return jax.jit(run, compiler_options=options)


class Kernels:
    """Compiles functions whose first argument is one pytree, and counts the calls to them."""

    def __init__(self, tree: Any):
        self._leaves, self._structure = jax.tree.flatten(tree)
        self.calls = 0
        self.guarded: set[str] = set()  # the problem's methods that have met a singular point
        self.differences = HessianByDifferences()

    @functools.cached_property
    def _on_device(self) -> list[Any]:
        return jax.device_put(self._leaves)

    def of(self, function: Callable[..., Any], *settings: Any) -> Callable[..., Any]:
        """Return `function(tree, *settings, ...)` as a function from NumPy arrays to others."""
        compiled = None

        def call(*arguments: Any) -> Any:
            nonlocal compiled
            compiled = compiled or _compiled(function, self._structure, *settings)
            self.calls += 1
            return to_numpy(compiled(self._on_device, *arguments))

        return call


def _problem_method(
    task: Task, name: str, guarded: bool, formulation: Any, x: Vector, *others: Any
) -> Any:
    return getattr(task.problem(x, formulation, guarded), name)(x, *others)


def _may_be_mended(output: Any) -> bool:
    if type(output) is tuple and output[0].ndim == 1:  # residuals and their derivatives
        return bool(np.isfinite(output[0]).all()) and _may_be_mended(output[1])
    if isinstance(output, Point):
        return bool(np.isfinite(output.value)) and _may_be_mended(output.grad)
    return not all(np.isfinite(block).all() for block in jax.tree.leaves(output))


def _is_expensive(task: Task) -> bool:
    """Tell whether a second derivative would be slow to compile, as a loop's is, or to run."""
    return has_loop(task.function) or cost_of(task).work > _WORK_OF_AN_EXPENSIVE_VALUE


def host_problem(task: Task, kernels: Kernels, like: Vector, formulation: Any) -> Problem:
    """Return the task's problem, for NumPy. `kernels` must be those of the task."""

    def method(name: str) -> Callable[..., Any]:
        plain, guarded = (kernels.of(_problem_method, name, guard) for guard in (False, True))

        # Guarded derivatives take longer to compile, so they wait until one is needed.
        def call(*arguments: Any) -> Any:
            if name not in kernels.guarded:
                output = plain(formulation, *arguments)
                if not (_may_be_mended(output) and task.has_singularities()):
                    return output
                kernels.guarded.add(name)
            return guarded(formulation, *arguments)

        return call

    problem = task.problem(like, formulation, guarded=False)
    for name in problem.KERNELS:
        setattr(problem, name, method(name))
    beside = kernels.of(_problem_method, "beside_a_singularity", False)
    vars(problem)["beside_a_singularity"] = lambda x: (
        beside(formulation, x) if kernels.guarded else x
    )
    if task.constraints is None and _is_expensive(task):
        # A Newton method's own steps keep the exact Hessian.
        exact = copy.copy(problem)
        value = kernels.of(_problem_method, "value", False)
        vars(problem).update(
            value=functools.partial(value, formulation),
            hessian=exact.hessian,
            hessian_products=functools.partial(kernels.differences.products, exact),
        )
    return problem
