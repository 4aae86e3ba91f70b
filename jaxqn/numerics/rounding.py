"""Detect NumPy data that would lose too much when converted to a float of lower precision."""

from typing import Any

import numpy as np

# Rounding error may be up to this fraction of the data's standard deviation. The error of a fitted
# slope is then a few parts in 1,000.
MAX_ROUNDING_SHARE = 0.01


def loses_variation(array: Any, dtype: Any) -> bool:
    """Tell whether rounding to `dtype` loses a noticeable part of the variation in the data."""
    if type(array) is not np.ndarray or array.dtype.kind != "f" or array.size < 2:
        return False
    if array.dtype.itemsize <= np.dtype(dtype).itemsize:
        return False
    # In a table, the shorter axis is taken to number the variables. Each variable has its own
    # offset, and so is judged separately.
    axis = int(np.argmax(array.shape)) if array.ndim == 2 else None
    with np.errstate(all="ignore"):
        error = np.fmax.reduce(np.abs(array.astype(dtype) - array), axis)
        spread = np.fmax.reduce(array, axis) - np.fmin.reduce(array, axis)
        size = np.fmax.reduce(np.abs(array), axis)
    # A spread that is no more than the rounding error of float64 means that the data are constant.
    varies = spread > np.finfo(array.dtype).eps ** 0.75 * size
    # Evenly spaced values have a standard deviation of about a third of their range.
    return bool(np.any(varies & (3 * error > MAX_ROUNDING_SHARE * spread)))
