"""Find the sparsity pattern of a task's Hessian or Jacobian, on the host and before it is needed.

The pattern is detected from products of the matrix with vectors, at a point near x. It is kept for
later calls with the same structure, which only have to test that it still fits.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxqn.curvature.sparse import flat_product
from jaxqn.numerics import arrays, sharding, vector
from jaxqn.numerics.checks import is_traced
from jaxqn.numerics.sparse import sparsity
from jaxqn.numerics.sparse.definite import Factoriser
from jaxqn.numerics.sparse.kkt import SparseKKT
from jaxqn.numerics.sparse.sparsity import Pattern
from jaxqn.problems.box import Box
from jaxqn.problems.lagrangian import Penalty
from jaxqn.runtime import kernels
from jaxqn.task.task import Task
from jaxqn.tracing import cache
from jaxqn.tracing.signature import content

# The pattern is read at this relative distance from x, so that no entry is zero by accident.
_PERTURBATION = 0.01
_slot = cache.slots()


def _is_index(leaf: Any) -> bool:
    dtype = leaf.dtype if isinstance(leaf, jax.Array) else np.result_type(leaf)
    return jnp.issubdtype(dtype, jnp.integer) or dtype == np.dtype(bool)


def _with_stand_ins(tree: Any) -> Any:
    """Replace the floats and random keys whose values are unknown during tracing by random ones."""
    rng = np.random.default_rng(0)

    def known(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            key = jax.random.key(0, impl=jax.random.key_impl(leaf))
            return jax.random.split(key, leaf.shape)
        return rng.uniform(0.5, 1.5, leaf.shape).astype(leaf.dtype)

    return jax.tree.map(known, tree)


def _shape(task: Task, symmetric: bool) -> tuple[int, int]:
    """Return the shape of the Hessian if `symmetric` is true, and else that of the Jacobian."""
    return task.layout.size if symmetric else task.residual_count, task.layout.size


def _pattern(
    task: Task, x0: list[Any], symmetric: bool, known: Pattern | None, formulation: Any = None
) -> Pattern | None:
    """Return the `known` pattern if it fits the present arguments, or else find one."""
    with cache.untransformed(), arrays.on_host():
        task, x0 = _with_stand_ins((task, x0))
        x = task.layout.pack(x0)
        problem = kernels.host_problem(task, kernels.Kernels(task), x, formulation)
        offsets = vector.each(lambda v, r: r * (abs(v) + (v == 0)), x, vector.random_entries(0, x))
        point = problem.evaluate(problem.box.project(vector.add_scaled(x, _PERTURBATION, offsets)))
        product = flat_product(problem, point, symmetric)
        if known and known.fits(product, task.eps):
            return known
        found = sparsity.detect(product, _shape(task, symmetric))
    return None if found is None else Pattern.of(*found, symmetric)


def _cache_entry(task: Task, x0: list[Any], symmetric: bool) -> dict[str, Any] | None:
    """Return the cache entry for this structure, or None if no pattern can be read.

    None can be read if an array is sharded, or if an index or a mask is unknown during tracing.
    """
    leaves, structure = jax.tree.flatten((task, x0))
    if any(map(sharding.spans_devices, leaves)) or is_traced(list(filter(_is_index, leaves))):
        return None
    return _slot((structure, symmetric))


def _factoriser(
    task: Task, x0: list[Any], symmetric: bool, slot: dict[str, Any], formulation: Any = None
) -> Factoriser | None:
    """Return a factoriser for the present pattern.

    The cached one is used for as long as its pattern fits, so that the compiled programs that call
    it can be used again too.
    """
    known, factoriser = slot.get("factoriser", (None, None))
    if (pattern := _pattern(task, x0, symmetric, known, formulation)) is not known:
        slot["factoriser"] = pattern, (factoriser := pattern and Factoriser.of(pattern))
    return factoriser


def _read_pattern(given: Any, shape: tuple[int, int]) -> scipy.sparse.csr_array:
    """Check the shape of the user's pattern, and return it as a sparse matrix of flags."""
    if np.shape(given) != shape:
        raise ValueError(f"The sparsity pattern must have shape {shape}; got {np.shape(given)}.")
    given = given if scipy.sparse.issparse(given) else np.asarray(given)
    return scipy.sparse.csr_array(given) != 0


def find_factoriser(
    task: Task, x0: list[Any], symmetric: bool, given: Any = None
) -> Factoriser | None:
    """Return a sparse factoriser for the Hessian (if `symmetric`) or for the Jacobian.

    `given` is the user's pattern, if there is one. Return None if the matrix is dense, if its
    factor would be dense, or if its pattern cannot be found.
    """
    task = dataclasses.replace(task, summary=None)
    if given is None:
        slot = _cache_entry(task, x0, symmetric)
        return None if slot is None else _factoriser(task, x0, symmetric, slot)
    if any(map(sharding.spans_devices, jax.tree.leaves((task, x0)))):
        return None
    entries = _read_pattern(given, _shape(task, symmetric))
    key = (entries.shape, symmetric, content(entries.indptr), content(entries.indices))
    if not (kept := _slot(key)):
        none_dense = np.zeros(entries.shape[0], bool)
        kept["given"] = Factoriser.of(Pattern.of(entries, none_dense, symmetric))
    return kept["given"]


def find_constrained_factoriser(task: Task, x0: list[Any]) -> tuple[Factoriser, SparseKKT] | None:
    """Return a factoriser for the augmented Lagrangian's Hessian, and the primal-dual matrix.

    The pattern is read with every constraint active, so that it suits any active set. The
    primal-dual matrix uses the same pattern. Return None if there is no useful pattern.
    """
    constraints = task.constraints
    assert constraints is not None
    if (slot := _cache_entry(task, x0, True)) is None:
        return None
    count, dtype, kkt = constraints.layout.size, task.layout.dtype, slot.get("kkt")
    if (jacobian := _pattern(task.of_constraints(), x0, False, kkt and kkt.jacobian)) is None:
        return None
    zeros = [dtype.type(0)] * len(constraints.layout.shapes)
    all_active = dataclasses.replace(constraints, sides=Box(zeros, zeros))
    multipliers = np.random.default_rng(0).uniform(1, 2, count).astype(dtype)
    weights = (~jacobian.is_dense).astype(dtype)
    penalty = Penalty(multipliers, weights, dtype.type(1), dtype.type(0))  # type: ignore[arg-type]
    lagrangian = dataclasses.replace(task, constraints=all_active)
    if (factoriser := _factoriser(lagrangian, x0, True, slot, penalty)) is None:
        return None
    if not (kkt and kkt.jacobian is jacobian and kkt.hessian is factoriser.pattern):
        slot["kkt"] = kkt = SparseKKT(jacobian, factoriser.pattern)
    return factoriser, kkt
