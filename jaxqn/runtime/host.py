"""Run a job on NumPy, with only the user's function and its derivatives compiled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxqn.numerics import arrays
from jaxqn.numerics.partition import Packed
from jaxqn.numerics.problem import Problem
from jaxqn.numerics.tracing import Traced
from jaxqn.numerics.vector import Vector
from jaxqn.runtime import cache
from jaxqn.runtime.job import Job
from jaxqn.runtime.task import Task

# XLA's older code generator compiles a small gradient in half the time (28 ms against 61).
_QUICK_COMPILER = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__ == "0.10.2" else {}


def to_numpy(tree: Any) -> Any:
    """Return NumPy arrays and scalars. Python numbers stay, since they widen no dtype."""
    return jax.tree.map(lambda v: np.asarray(v)[()] if isinstance(v, jax.Array) else v, tree)


@functools.lru_cache(maxsize=4 * cache.CAPACITY)
def _compiled(function: Callable[..., Any], structure: Any, *settings: Any) -> Callable[..., Any]:
    def run(leaves: list[Any], *arguments: Any) -> Any:
        with arrays.on_device():
            return function(structure.unflatten(leaves), *settings, *arguments)

    return jax.jit(run, compiler_options=_QUICK_COMPILER)


class Kernels:
    """Compiles functions whose first argument is one pytree, and counts the calls to them."""

    def __init__(self, tree: Any):
        self._leaves, self._structure = jax.tree.flatten(tree)
        self.calls = 0

    @functools.cached_property
    def _on_device(self) -> list[Any]:
        return jax.device_put(self._leaves)

    def of(self, function: Callable[..., Any], *settings: Any) -> Callable[..., Any]:
        """Return `function(tree, *settings, ...)` as a function from NumPy arrays to others."""
        compiled = functools.cache(lambda: _compiled(function, self._structure, *settings))

        def call(*arguments: Any) -> Any:
            self.calls += 1
            return to_numpy(compiled()(self._on_device, *arguments))

        return call


def _problem_method(task: Task, name: str, x: Vector, *others: Any) -> Any:
    return getattr(task.problem(x), name)(x, *others)


def host_problem(task: Task, kernels: Kernels, like: Vector) -> Problem:
    """Return the task's problem, for NumPy. `kernels` must be those of the task."""
    problem = task.problem(like)
    for name in problem.KERNELS:
        setattr(problem, name, kernels.of(_problem_method, name))
    return problem


def for_host(job: Job) -> Job:
    """Return the job with its method's own functions, such as a preconditioner, compiled."""

    def compile_traced(node: Any) -> Any:
        return Kernels(node).of(Traced.__call__) if isinstance(node, Traced) else node

    model = jax.tree.map(compile_traced, job.model.open(), is_leaf=lambda n: isinstance(n, Traced))
    return dataclasses.replace(job, model=Packed.of(model))
