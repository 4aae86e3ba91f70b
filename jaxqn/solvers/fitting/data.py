"""Convert and check the data of a curve fit, and weight its residuals.

Lists, pandas objects, masked arrays and dates all become arrays of numbers, with NaN for a missing
value. The residuals are whitened: they are divided by σ or, if the data have the covariance matrix
LLᵀ, multiplied by L⁻¹.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.inputs.precision import without_overflow
from jaxqn.numerics import linalg
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.checks import is_traced
from jaxqn.numerics.rounding import loses_variation
from jaxqn.solvers.fitting import dates
from jaxqn.tracing.partition import is_array

_REMEDY_FOR_INFINITY = "Remove it, or make it NaN to omit it; if it is only too large, use float64."
# A covariance matrix that was printed to a few digits, or inverted in float32, is symmetric only to
# this accuracy. The asymmetry is measured in the correlations.
_LARGEST_ASYMMETRY = 1e-3


class Data(NamedTuple):
    """The observations of a fit. At most one of `sigma` and `covariance` is given."""

    x: Any
    y: Any
    sigma: Any  # These standard deviations broadcast to y, or are None.
    covariance: Any  # This is the covariance matrix of the points, or None.
    kept: Any = None  # If points may be missing, these flags like y mark those that count.
    rows: Any = None  # If the missing points were removed from x, these index the others in y.

    def whiten(self, misfit: Array) -> Array:
        """Turn model − y into independent residuals of unit variance."""
        if self.kept is not None:
            misfit = xp.where(self.kept, misfit, 0)
        if self.covariance is not None:
            factor = xp.linalg.cholesky(self.covariance).astype(misfit.dtype)
            return linalg.solve_triangular(factor.T, misfit.ravel(), True).reshape(misfit.shape)
        return misfit if self.sigma is None else misfit / self.sigma

    def with_floats_of_x(self) -> "Data":
        """Replace x by the list of its floating-point arrays, which can pass through `jit`."""
        return self._replace(
            x=[leaf for leaf in jax.tree.leaves(self.x) if _is_inexact(leaf) and leaf.size]
        )

    def norms(self) -> tuple[Array, Array]:
        """Return the norms of y and of y minus its mean, both in units of sigma."""
        mean = xp.mean(self.y)
        size, spread = (xp.abs(self.whiten(v)).ravel() for v in (self.y, self.y - mean))
        return linalg.norm(size), linalg.norm(spread)


def _as_numbers(name: str, values: Any, calendar: dates.Calendar) -> Any:
    """Convert to an array of numbers, with NaN for whatever marks a missing value."""
    if is_traced(values) or isinstance(values, jax.Array):
        return jnp.asarray(values)
    try:
        # Each column of a data frame has its own dtype, so they are converted one at a time.
        if hasattr(values, "columns") and hasattr(values, "iloc"):
            columns = [values.iloc[:, k] for k in range(values.shape[1])]
            return np.stack([_as_numbers(name, column, calendar) for column in columns], axis=1)
        if np.ma.isMaskedArray(values):
            return np.where(
                np.ma.getmaskarray(values), np.nan, _as_numbers(name, values.data, calendar)
            )
        array = np.asarray(values.to_numpy() if hasattr(values, "to_numpy") else values)
        if (times := dates.as_times(array)) is not None:
            return calendar.in_days(times)
        if array.dtype == object:
            array = np.where(np.vectorize(dates.is_missing, [bool])(array), np.nan, array)
        return array if array.dtype.kind in "fciub" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of numbers, dates or durations: {error}"
        ) from None


def as_floats(name: str, values: Any, calendar: dates.Calendar | None = None) -> Any:
    """Convert to an array of numbers, and turn NumPy's integers and booleans into floats."""
    array = _as_numbers(name, values, calendar or dates.Calendar())
    is_numpy_integer = isinstance(array, np.ndarray) and array.dtype.kind in "iub"
    return array.astype(float) if is_numpy_integer else array


def _read_x(xdata: Any, calendar: dates.Calendar) -> Any:
    """Convert `xdata` to an array of floats, or to a pytree of arrays.

    As in SciPy, a list or tuple becomes one array if its entries have the same shape. The leaves of
    any other pytree keep their integers.
    """
    if isinstance(xdata, list | tuple) and not hasattr(xdata, "_fields"):
        shapes = {np.shape(entry) for entry in xdata}
        if len(shapes) > 1:
            return type(xdata)(_read_x(entry, calendar) for entry in xdata)
        if shapes != {()} and shapes:  # Each row may have its own dtype.
            xdata = [_as_numbers("xdata", entry, calendar) for entry in xdata]
        return _as_inexact(as_floats("xdata", xdata, calendar))
    if jax.tree_util.all_leaves([xdata]):
        return _as_inexact(as_floats("xdata", xdata, calendar))

    def read_leaf(leaf: Any) -> Any:
        if isinstance(leaf, list | np.ndarray) or hasattr(leaf, "to_numpy"):
            is_text = not is_traced(leaf) and np.asarray(leaf).dtype.kind in "SU"
            try:
                return (
                    np.asarray(leaf)
                    if is_text
                    else without_overflow(_as_numbers("xdata", leaf, calendar))
                )
            except TypeError:  # These may be labels, which the model may know how to use.
                return np.asarray(leaf)
        return leaf

    return jax.tree.map(read_leaf, xdata, is_leaf=lambda node: isinstance(node, list))


def read_x_and_y(xdata: Any, ydata: Any) -> tuple[Any, Any]:
    """Convert x and y. All dates count from one origin, so that their differences are right."""
    calendar = dates.Calendar()

    def read() -> tuple[Any, Any]:
        return _read_x(xdata, calendar), _as_inexact(as_floats("ydata", ydata, calendar))

    first = read()
    # If a later array held an earlier date, the first arrays used the wrong origin.
    return read() if calendar.origin_has_moved else first


def _is_inexact(leaf: Any) -> bool:
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _as_inexact(array: Any) -> Any:
    return array if _is_inexact(array) else array.astype(float)


def _in_precision(tree: Any, dtype: Any) -> Any:
    """Convert floats to at least the parameters' precision `dtype`, as far as JAX allows."""

    def convert(leaf: Any) -> Any:
        if not _is_inexact(leaf):
            return leaf
        with jax.numpy_dtype_promotion("standard"), np.errstate(over="ignore"):
            return leaf.astype(jax.dtypes.canonicalize_dtype(jnp.promote_types(leaf.dtype, dtype)))

    return jax.tree.map(convert, tree)


def _refuse(name: str, values: Any, is_bad: Any, what: str, remedy: str) -> None:
    """Raise an error that names the first bad entry, if there is one and it is not traced."""
    if _is_inexact(values) and not is_traced(values):
        flags = np.atleast_1d(is_bad(np.asarray(values)))
        if flags.any():
            places = np.argwhere(flags)
            more = f" and {len(places) - 1} more" if len(places) > 1 else ""
            raise ValueError(f"{name} has {what} at index {places[0].tolist()}{more}. {remedy}")


def read_data(
    xdata: Any,
    ydata: Any,
    sigma: Any,
    dtype: Any,
    omit: bool,
    check_values: bool,
    shape_of: Callable[[Any], tuple],
) -> tuple[Data, bool]:
    """Return the checked data, and whether rounding them lost much of their variation.

    `dtype` is that of the parameters, and `shape_of(x)` gives the shape of the model's output.
    """
    given = read_x_and_y(xdata, ydata)
    x, y = rounded = _in_precision(given, dtype)
    pairs = zip(jax.tree.leaves(given), jax.tree.leaves(rounded), strict=True)
    lost_to_rounding = any(
        loses_variation(exact, leaf.dtype) for exact, leaf in pairs if _is_inexact(leaf)
    )
    if y.size == 0:
        raise ValueError("ydata is empty. Give at least one point.")
    if y.ndim == 0:  # A scalar applies to every point, as for an implicit curve g(x, p) = 0.
        y = (jnp if is_traced(y) else np).broadcast_to(y, shape_of(x))
    if sigma is not None:
        sigma = _in_precision(_as_inexact(as_floats("sigma", sigma)), dtype)
    return _checked_data(x, y, sigma, omit, check_values), lost_to_rounding


def _checked_data(x: Any, y: Any, sigma: Any, omit: bool, check_values: bool) -> Data:
    """Refuse invalid values, and decide whether `sigma` holds deviations or a covariance."""
    for name, tree in (("xdata", x), ("ydata", y), ("sigma", sigma)) if check_values else ():
        for path, leaf in jax.tree.leaves_with_path(tree):
            label = name + jax.tree_util.keystr(path)
            if name != "sigma":  # An infinite deviation is valid, and gives its point no weight.
                _refuse(label, leaf, np.isinf, "an infinity", _REMEDY_FOR_INFINITY)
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
    return Data(x, y, None, _read_covariance(sigma))


def _read_covariance(sigma: Any) -> Any:
    """Check a covariance matrix. As in SciPy, its lower triangle defines the whole matrix."""
    library: Any = jnp if isinstance(sigma, jax.Array) else np
    whole = library.where(np.tri(len(sigma), dtype=bool), sigma, sigma.T)
    _refuse("sigma", whole, np.isinf, "an infinity", "Leave that point out.")
    if is_traced(sigma) or not np.isfinite(whole).all():
        return whole
    try:
        np.linalg.cholesky(whole)
    except np.linalg.LinAlgError:
        raise ValueError("sigma, as a covariance matrix, must be positive definite.") from None
    deviations, upper = np.sqrt(np.diagonal(whole)), np.triu(sigma, 1)
    mismatch = np.abs(upper - np.triu(whole, 1)) / deviations / deviations[:, None]
    if upper.any() and mismatch.max() > _LARGEST_ASYMMETRY:
        raise ValueError(
            "sigma, as a covariance matrix, must be symmetric or have only its lower triangle."
        )
    return whole
