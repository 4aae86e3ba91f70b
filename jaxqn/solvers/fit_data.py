"""Read the data of a curve fit: check it, drop missing points, and whiten residuals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxqn.numerics import sharding
from jaxqn.numerics.checks import is_traced
from jaxqn.numerics.partition import is_array


class Data(NamedTuple):
    x: Any
    y: Any
    sigma: Any  # None, deviations that broadcast to y, or
    covariance: Any  # None, or a matrix over the points
    kept: Any = None  # flags like y, if points may be missing

    def whiten(self, misfit: Array) -> Array:
        """Turn model − y into independent residuals of unit variance."""
        if self.kept is not None:
            misfit = jnp.where(self.kept, misfit, 0)
        if self.covariance is not None:
            factor = jnp.linalg.cholesky(self.covariance).astype(misfit.dtype)
            return solve_triangular(factor, misfit.ravel(), lower=True).reshape(misfit.shape)
        return misfit if self.sigma is None else misfit / self.sigma


def _as_floats(name: str, values: Any, dtype: Any) -> Any:
    """Convert to an array at least as fine as the parameters."""
    if is_traced(values) or isinstance(values, jax.Array):
        array: Any = jnp.asarray(values)
    else:
        try:
            if hasattr(values, "to_numpy"):
                values = values.to_numpy()
                if values.dtype == object:
                    import pandas

                    values = np.where(pandas.isna(values), np.nan, values)
            if np.ma.isMaskedArray(values):
                values = np.ma.filled(values * 1.0, np.nan)
            array = np.asarray(values)
            array = array if array.dtype.kind in "fc" else array.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be an array of numbers: {error}") from None
    wanted = jax.dtypes.canonicalize_dtype(jnp.promote_types(array.dtype, dtype))
    return array.astype(wanted)


def _read_x(xdata: Any, dtype: Any) -> Any:
    """A list or tuple is one array if it can be, as in SciPy; a pytree keeps its integers."""
    if isinstance(xdata, list | tuple) and not hasattr(xdata, "_fields"):
        if len({np.shape(entry) for entry in xdata}) <= 1:
            return _as_floats("xdata", xdata, dtype)
        return type(xdata)(_read_x(entry, dtype) for entry in xdata)
    if jax.tree_util.all_leaves([xdata]):
        return _as_floats("xdata", xdata, dtype)

    def read_leaf(leaf: Any) -> Any:
        if isinstance(leaf, list) or hasattr(leaf, "to_numpy"):
            leaf = jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
        is_float = is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)
        return _as_floats("xdata", leaf, dtype) if is_float else leaf

    return jax.tree.map(read_leaf, xdata, is_leaf=lambda node: isinstance(node, list))


def _refuse(name: str, values: Any, is_bad: Any, what: str, remedy: str) -> None:
    if is_array(values) and not is_traced(values) and jnp.issubdtype(values.dtype, jnp.inexact):
        places = np.argwhere(np.atleast_1d(is_bad(np.asarray(values))))
        if len(places):
            more = f" and {len(places) - 1} more" if len(places) > 1 else ""
            raise ValueError(f"{name} has {what} at index {places[0].tolist()}{more}. {remedy}")


def read_data(xdata: Any, ydata: Any, sigma: Any, dtype: Any, omit: bool) -> Data:
    x, y = _read_x(xdata, dtype), _as_floats("ydata", ydata, dtype)
    if y.size == 0:
        raise ValueError("ydata is empty. Give at least one point.")
    sigma = None if sigma is None else _as_floats("sigma", sigma, dtype)
    for name, tree in (("xdata", x), ("ydata", y), ("sigma", sigma)):
        for path, leaf in jax.tree.leaves_with_path(tree):
            label = name + jax.tree_util.keystr(path)
            _refuse(label, leaf, np.isinf, "an infinity", "Remove it, or make it NaN to omit it.")
            if not omit:
                _refuse(label, leaf, np.isnan, "NaN", "Pass nan_policy='omit' to drop such points.")
    if omit and not is_traced(y) and np.isnan(y).all():
        raise ValueError("Every point of ydata is NaN, so there is nothing to fit.")
    if sigma is None or sigma.size == 1 or sigma.shape == y.shape:
        _refuse(
            "sigma",
            sigma,
            lambda s: s <= 0,
            "a value that is not positive",
            "Give deviations above 0.",
        )
        return Data(x, y, sigma, None)
    if sigma.shape != (y.size, y.size):
        raise ValueError(
            f"sigma must be a scalar, have the shape of ydata {y.shape}, or be a covariance "
            f"matrix of shape {(y.size, y.size)}; got {sigma.shape}."
        )
    if not is_traced(sigma) and np.isfinite(sigma).all():
        try:
            np.linalg.cholesky(sigma)
        except np.linalg.LinAlgError:
            raise ValueError("sigma, as a covariance matrix, must be positive definite.") from None
    return Data(x, y, None, sigma)


def omit_missing(data: Data) -> Data:
    """Mask the points with a NaN, keeping every shape so that this works under `vmap`."""
    data = sharding.replicated(data)
    y = data.y

    def point_axes(leaf: Any) -> tuple[int, ...] | None:
        """Find the axes that run over the points: the last ones, as in SciPy, or else the first."""
        if is_array(leaf) and leaf.ndim >= y.ndim:
            for start in (leaf.ndim - y.ndim, 0):
                if leaf.shape[start : start + y.ndim] == y.shape:
                    return tuple(range(start, start + y.ndim))
        return None

    def by_point(leaf: Any, axes: tuple[int, ...]) -> Array:
        return jnp.moveaxis(leaf, axes, range(y.ndim))

    missing = jnp.isnan(y).ravel()
    for leaf in jax.tree.leaves((data.x, data.sigma)):
        if (axes := point_axes(leaf)) is not None:
            missing |= jnp.isnan(by_point(leaf, axes)).reshape(y.size, -1).any(axis=1)
    covariance = data.covariance
    if covariance is not None:
        missing |= jnp.isnan(jnp.diagonal(covariance))
        covariance = jnp.where(
            missing | missing[:, None], jnp.eye(y.size, dtype=covariance.dtype), covariance
        )
    # A dropped point repeats the one before, so the model sees finite inputs in their order.
    stand_in = jax.lax.cummax(jnp.where(missing, jnp.argmin(missing), jnp.arange(y.size)))

    def patch(leaf: Any) -> Any:
        if (axes := point_axes(leaf)) is None:
            return leaf
        moved = by_point(leaf, axes)
        return jnp.moveaxis(
            moved.reshape(y.size, -1)[stand_in].reshape(moved.shape), range(y.ndim), axes
        )

    x, y_patched, sigma = jax.tree.map(patch, (data.x, y, data.sigma))
    return Data(x, y_patched, sigma, covariance, ~missing.reshape(y.shape))
