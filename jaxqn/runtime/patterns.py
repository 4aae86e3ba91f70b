"""Find the sparsity of a task's Hessian or Jacobian, on the host and before the solve needs it."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxqn.curvature.sparse import flat_product
from jaxqn.numerics import arrays, sharding, sparsity, vector
from jaxqn.numerics.sparse_factor import Factoriser
from jaxqn.runtime import cache, kernels
from jaxqn.runtime.signature import content
from jaxqn.runtime.task import Task

# The pattern is read this far from x, where no entry is zero by accident.
_NUDGE = 0.01


@functools.lru_cache(maxsize=cache.CAPACITY)
def _slot(key: Hashable) -> dict[str, Factoriser | None]:
    return {}


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def _with_stand_ins(tree: Any) -> Any:
    """Replace the floats that are not known while tracing by random ones."""
    rng = np.random.default_rng(0)

    def known(leaf: Any) -> Any:
        is_traced = isinstance(leaf, jax.core.Tracer)
        return rng.uniform(0.5, 1.5, leaf.shape).astype(leaf.dtype) if is_traced else leaf

    return jax.tree.map(known, tree)


def _detect(
    task: Task, x0: list[Any], shape: tuple[int, int], symmetric: bool
) -> Factoriser | None:
    task, x0 = _with_stand_ins((task, x0))
    with jax.core.eval_context(), arrays.on_host():
        x = task.layout.pack(x0)
        problem = kernels.host_problem(task, kernels.Kernels(task), x, None)
        nudges = vector.each(lambda v, r: r * (abs(v) + (v == 0)), x, vector.random_entries(0, x))
        point = problem.evaluate(problem.box.project(vector.add_scaled(x, _NUDGE, nudges)))
        found = sparsity.detect(flat_product(problem, point, symmetric), shape)
    return found and Factoriser.of(sparsity.Pattern.of(*found, symmetric))


def _read(given: Any, shape: tuple[int, int]) -> scipy.sparse.csr_array:
    if np.shape(given) != shape:
        raise ValueError(f"The sparsity pattern must have shape {shape}; got {np.shape(given)}.")
    given = given if scipy.sparse.issparse(given) else np.asarray(given)
    return scipy.sparse.csr_array(given) != 0


def find_factoriser(
    task: Task, x0: list[Any], symmetric: bool, given: Any = None
) -> Factoriser | None:
    """Return None if the matrix is dense, its factor would be, or its pattern is not known."""
    task = dataclasses.replace(task, summary=None)
    leaves, structure = jax.tree.flatten((task, x0))
    shape = (task.layout.size if symmetric else task.residual_count, task.layout.size)
    if any(map(sharding.spans_devices, leaves)):
        return None
    if given is not None:
        entries = _read(given, shape)
        slot = _slot((shape, symmetric, content(entries.indptr), content(entries.indices)))
        if not slot:
            slot["found"] = Factoriser.of(
                sparsity.Pattern.of(entries, np.zeros(shape[0], bool), symmetric)
            )
        return slot["found"]
    # Integers are often indices, on which the pattern depends.
    indices = [leaf for leaf in leaves if not _is_float(leaf)]
    if any(isinstance(leaf, jax.core.Tracer) for leaf in indices):
        return None
    slot = _slot((structure, symmetric, *(content(np.asarray(leaf)) for leaf in indices)))
    if not slot:
        slot["found"] = _detect(task, x0, shape, symmetric)
    return slot["found"]
