"""Refuse a solve whose arrays cannot fit in memory, before any of them is allocated."""

import os
from typing import Any

import jax

from jaxqn.numerics import devices
from jaxqn.numerics.checks import is_traced
from jaxqn.task.layout import Layout

# A dense method holds its matrix, the updated matrix, and the factors that the convergence check
# computes.
_DENSE_COPIES = 4
_COPIES_IN_A_BATCH = 5
# Where it has a choice, a default method forms no matrix with more entries than this. That is 200
# MB in float64.
MODEST_ENTRIES = 25_000_000


def _available_bytes(device_count: int) -> int:
    """Return the memory of so many devices, or 64 GiB if the platform does not say."""
    statistics = devices.default().memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"] * device_count
    try:  # CPU devices all share the host's memory.
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 64 * 2**30


def _most_shards(inputs: Any) -> int:
    """Return the most devices that any input is spread over. A traced one may be on them all."""
    if is_traced(inputs):
        return jax.device_count()
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    return max((len(array.sharding.device_set) for array in arrays), default=1)


def is_modest(layout: Layout, residuals: int) -> bool:
    """Tell whether a dense Hessian or Jacobian is small enough for a default method to form."""
    return layout.size * max(layout.size, residuals) <= MODEST_ENTRIES


def check(name: str, dense: bool, layout: Layout, residuals: int, inputs: Any = ()) -> None:
    """Raise unless the matrices of a dense method fit in memory.

    Each device holds the whole of an n × n matrix. The rows of a Jacobian may be spread over as
    many devices as the `inputs` are.
    """
    n, vector_bytes = layout.size, layout.size * layout.dtype.itemsize
    on_one, on_all = _available_bytes(1), _available_bytes(_most_shards(inputs))
    for rows, limit in ((n, on_one), (residuals, on_all)) if dense else ():
        if (needed := _DENSE_COPIES * rows * vector_bytes) > limit:
            remedy = (
                "For least squares, pass options={'matrix_free': True} with method 'lm'."
                if residuals
                else "Use method='lbfgs' or 'newton-cg', which form no matrix."
            )
            raise ValueError(
                f"Method {name!r} needs about {needed / 2**30:,.0f} GiB of dense matrices for "
                f"{n:,} variables, and there is room for {limit / 2**30:,.0f} GiB. {remedy}"
            )


def check_normal_matrix(layout: Layout, residuals: int) -> None:
    """Raise unless the smaller of JᵀJ and JJᵀ fits on one device."""
    side = min(layout.size, residuals)
    if (needed := _DENSE_COPIES * side**2 * layout.dtype.itemsize) > (limit := _available_bytes(1)):
        raise ValueError(
            f"lm needs about {needed / 2**30:,.0f} GiB for {residuals:,} residuals of "
            f"{layout.size:,} parameters, and there is room for {limit / 2**30:,.0f} GiB. Draw "
            "fewer points for each step."
        )


def check_batch(name: str, dense: bool, layout: Layout, residuals: int, members: int) -> None:
    """Raise unless the matrices of a batch in lockstep fit on all the devices together."""
    entries = dense * layout.size * max(layout.size, residuals)
    needed = _COPIES_IN_A_BATCH * members * entries * layout.dtype.itemsize
    if needed > (limit := _available_bytes(jax.device_count())):
        raise ValueError(
            f"A batch of {members:,} solves by {name!r} needs about {needed / 2**30:,.0f} GiB of "
            f"dense matrices, and there is room for {limit / 2**30:,.0f} GiB. Solve it in parts, "
            "with jax.lax.map(solve, batch, batch_size=...), or use a method that forms no matrix."
        )


def check_history(layout: Layout, history_rows: int, inputs: Any) -> None:
    """Raise unless a compiled solve has room for all the iterates that it may take."""
    n, on_all = layout.size, _available_bytes(_most_shards(inputs))
    if history_rows * n * layout.dtype.itemsize > on_all:
        raise ValueError(
            f"history=True would store {history_rows:,} iterates of {n:,} variables, more than "
            f"the {on_all / 2**30:,.0f} GiB of memory. Lower maxiter, or record with a callback."
        )
