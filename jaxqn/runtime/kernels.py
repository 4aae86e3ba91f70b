"""Compile the user's function and its derivatives one by one, for a solve on the host.

On the host the solver's own arithmetic runs in NumPy. Only the evaluations of the problem are
compiled, and each of those is called a *kernel*. A kernel is compiled when it is first called.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqn.numerics import arrays
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import restrict
from jaxqn.problems.problem import Point, Problem
from jaxqn.problems.residuals import LeastSquares
from jaxqn.runtime.differences import HessianByDifferences
from jaxqn.task.task import Task
from jaxqn.tracing import cache
from jaxqn.tracing.contents import has_loop
from jaxqn.tracing.cost import cost_of, most_work
from jaxqn.tracing.lowering.compiler import quickest_options

# At this much work, in the units of `tracing/cost.py`, a value of f takes about a millisecond.
# Above it, compiling a kernel for the value alone costs less than computing gradients that the
# verdict does not need.
_WORK_OF_AN_EXPENSIVE_VALUE = 1_000_000


def to_numpy(tree: Any) -> Any:
    """Convert the JAX arrays in a tree to NumPy arrays and scalars.

    Random keys are left as they are, and so are Python numbers, which never widen a dtype.
    """

    def converted(leaf: Any) -> Any:
        has_numpy_dtype = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)
        return np.asarray(leaf)[()] if has_numpy_dtype else leaf

    return jax.tree.map(converted, tree)


@functools.lru_cache(maxsize=4 * cache.CAPACITY)
def _compiled(function: Callable[..., Any], structure: Any, *settings: Any) -> Callable[..., Any]:
    """Return `function` jitted for the trees with this structure, taking their leaves first."""

    @cache.one_at_a_time
    def kernel(leaves: list[Any], *arguments: Any) -> Any:
        with arrays.on_device():
            return function(structure.unflatten(leaves), *settings, *arguments)

    options = quickest_options(most_work(structure.unflatten(range(structure.num_leaves))))
    return jax.jit(kernel, compiler_options=options)


class Kernels:
    """Compiles functions whose first argument is one pytree, and counts the calls to them."""

    def __init__(self, tree: Any):
        self._leaves, self._structure = jax.tree.flatten(tree)
        self.calls = 0
        # These are the names of the problem's methods that have met a singular point. They use
        # guarded derivatives, in which 0·∞ = 0, from then on.
        self.guarded: set[str] = set()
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


def _may_need_guard(output: Any) -> bool:
    """Tell whether a derivative is not finite, although any value that came with it is."""
    # Such a tuple holds the residuals and their derivatives.
    if type(output) is tuple and output[0].ndim == 1:
        return bool(np.isfinite(output[0]).all()) and _may_need_guard(output[1])
    if isinstance(output, Point):
        return bool(np.isfinite(output.value)) and _may_need_guard(output.grad)
    return not all(np.isfinite(block).all() for block in jax.tree.leaves(output))


def _is_expensive(task: Task) -> bool:
    """Tell whether a second derivative would be slow to run, or to compile, as for a loop."""
    return has_loop(task.function) or cost_of(task).work > _WORK_OF_AN_EXPENSIVE_VALUE


def host_problem(task: Task, kernels: Kernels, x0: Vector, formulation: Any) -> Problem:
    """Return the task's problem, with methods that take and return NumPy arrays.

    `kernels` must have been made from the same task. If the function is expensive, the verdict gets
    its Hessian products from differences of gradients.
    """

    def method(name: str) -> Callable[..., Any]:
        plain, guarded = (kernels.of(_problem_method, name, guard) for guard in (False, True))

        # Guarded derivatives take longer to compile, so they are used only once needed.
        def call(*arguments: Any) -> Any:
            if name not in kernels.guarded:
                output = plain(formulation, *arguments)
                if not (_may_need_guard(output) and task.has_singularities()):
                    return output
                kernels.guarded.add(name)
            return guarded(formulation, *arguments)

        return call

    problem = task.problem(x0, formulation, guarded=False)
    for name in problem.KERNELS:
        setattr(problem, name, method(name))
    beside = kernels.of(_problem_method, "beside_a_singularity", False)
    vars(problem)["beside_a_singularity"] = lambda x: (
        beside(formulation, x) if kernels.guarded else x
    )
    if task.constraints is None and _is_expensive(task):
        # The steps of a Newton method still use the exact Hessian.
        exact = copy.copy(problem)
        value = kernels.of(_problem_method, "value", False)
        vars(problem).update(
            value=functools.partial(value, formulation),
            hessian=exact.hessian,
            hessian_products=functools.partial(kernels.differences.products, exact),
        )
    return problem


def problem_at(task: Task, x: Vector, formulation: Any = None) -> Problem:
    """Return the task's problem for an analysis at x, on the host or in a compiled program."""
    if not arrays.is_host():
        return task.problem(x, formulation)
    return host_problem(task, Kernels(task), x, formulation)


def outputs_at(task: Task, x: Vector) -> Any:
    """Return the output and the aux data of the user's function, likewise."""
    return Kernels(task).of(Task.outputs)(x) if arrays.is_host() else task.outputs(x)


def equality_normals(task: Task, x: Vector) -> Any:
    """Return the Jacobian of the constraints, with zeros for inequalities and fixed variables."""
    assert task.constraints is not None
    problem, bounds = problem_at(task.of_constraints(), x), task.constraints.range()
    assert isinstance(problem, LeastSquares)
    rows = restrict(problem.jacobian_columns(x).T, problem.box.not_fixed())
    return restrict(rows, (bounds.lower == bounds.upper)[:, None])
