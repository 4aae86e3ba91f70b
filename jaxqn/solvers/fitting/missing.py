"""Select among the points of a fit, to leave out those with a NaN or to take a sample."""

from typing import Any

import jax
from jax import Array

from jaxqn.numerics import sharding
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.solvers.fitting.data import Data
from jaxqn.tracing.partition import is_array


def _point_axes(leaf: Any, y: Array) -> tuple[int, ...] | None:
    """Return the axes of `leaf` that run over the points of y, or None if it has none.

    The last axes are tried first, as in SciPy, and then the first ones.
    """
    if is_array(leaf) and leaf.ndim >= y.ndim:
        for start in (leaf.ndim - y.ndim, 0):
            if leaf.shape[start : start + y.ndim] == y.shape:
                return tuple(range(start, start + y.ndim))
    return None


def take_points(tree: Any, y: Any, chosen: Any) -> Any:
    """Take the chosen points from each leaf that has them. `chosen` indexes the flattened y."""

    def take(leaf: Any) -> Any:
        if (axes := _point_axes(leaf, y)) is None:
            return leaf
        moved = leaf.reshape(*leaf.shape[: axes[0]], y.size, *leaf.shape[axes[-1] + 1 :])
        return moved[(slice(None),) * axes[0] + (chosen,)]

    return jax.tree.map(take, tree) if y.ndim else tree


def mask_missing(data: Data) -> Data:
    """Mask the points with a NaN, keeping every shape so that this works under `vmap`."""
    data = sharding.replicated(data)
    y = data.y
    missing = xp.isnan(y).ravel()
    for leaf in jax.tree.leaves((data.x, data.sigma)):
        if (axes := _point_axes(leaf, y)) is not None:
            by_point = xp.moveaxis(leaf, axes, range(y.ndim)).reshape(y.size, -1)
            missing |= xp.isnan(by_point).any(axis=1)
    covariance = data.covariance
    if covariance is not None:
        missing |= xp.isnan(xp.diagonal(covariance))
        identity = xp.eye(y.size, dtype=covariance.dtype)
        covariance = xp.where(missing | missing[:, None], identity, covariance)
    # The model may sum over x, so the values of x that are known stay as they are, even at an
    # omitted point. Each NaN in x is replaced by the value at the last complete point before it, or
    # at the first complete point if there is no earlier one.
    complete_index = xp.where(missing, xp.argmin(missing), xp.arange(y.size))
    stand_in = (
        xp.maximum.accumulate(complete_index) if is_host() else jax.lax.cummax(complete_index)
    )
    x, filled_y, sigma = take_points((data.x, y, data.sigma), y, stand_in.reshape(y.shape))
    x = jax.tree.map(
        lambda old, new: old if new is old else xp.where(xp.isnan(old), new, old), data.x, x
    )
    return Data(x, filled_y, sigma, covariance, ~missing.reshape(y.shape))
