"""Notice NumPy data that would not survive the conversion to a coarser float."""

from typing import Any

import numpy as np

# Rounding may spoil this share of the variation. A slope then errs by a few parts in 1,000.
SPOILT_SHARE = 0.01


def is_spoilt(array: Any, dtype: Any) -> bool:
    """Tell whether rounding to `dtype` loses a visible share of the variation in some row."""
    if type(array) is not np.ndarray or array.dtype.kind != "f" or array.size < 2:
        return False
    if array.dtype.itemsize <= np.dtype(dtype).itemsize:
        return False
    # In a table, the variables run along the shorter axis, and each has its own offset.
    axis = int(np.argmax(array.shape)) if array.ndim == 2 else None
    with np.errstate(all="ignore"):
        error = np.fmax.reduce(np.abs(array.astype(dtype) - array), axis)
        spread = np.fmax.reduce(array, axis) - np.fmin.reduce(array, axis)
        size = np.fmax.reduce(np.abs(array), axis)
    # A spread within float64's own rounding is that of a constant.
    varies = spread > np.finfo(array.dtype).eps ** 0.75 * size
    # Evenly spaced values have a standard deviation of about a third of their range.
    return bool(np.any(varies & (3 * error > SPOILT_SHARE * spread)))
