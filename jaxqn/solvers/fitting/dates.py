"""Convert the dates and durations of Python, NumPy and pandas to numbers of days."""

import datetime
import sys
from typing import Any

import numpy as np

_DAY = np.timedelta64(1, "D")


def _as_numpy_time(value: Any) -> Any:
    if hasattr(value, "to_timestamp"):  # This is a pandas period.
        value = value.to_timestamp()
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if hasattr(value, "to_numpy"):
        return value.to_numpy()
    return np.timedelta64(value) if isinstance(value, datetime.timedelta) else np.datetime64(value)


def _is_time(value: Any) -> bool:
    known = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    return isinstance(value, known) or hasattr(value, "to_timestamp")


def is_missing(value: Any) -> bool:
    """Tell whether a value is None, NaN, NaT or pandas' NA, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return value is None or bool(pandas.isna(value) is True if pandas else value != value)


def as_times(array: np.ndarray) -> np.ndarray | None:
    """Return an array of dates or durations in NumPy's dtypes, or None if it holds neither."""
    if array.dtype.kind in "Mm":
        return array
    if array.dtype != object:
        return None
    present = np.array([not is_missing(value) for value in array.flat], bool).reshape(array.shape)
    if not present.any() or not all(map(_is_time, array[present])):
        return None
    known = np.array([_as_numpy_time(value) for value in array[present]])
    times = np.full(array.shape, "NaT", known.dtype)
    times[present] = known
    return times


class Calendar:
    """A converter of times to days. Dates count from the earliest that it has seen so far."""

    def __init__(self) -> None:
        self._origins: list[np.datetime64] = []

    @property
    def origin_has_moved(self) -> bool:
        """Whether the first dates that it converted had a later origin than the present one."""
        return bool(self._origins and min(self._origins) < self._origins[0])

    def in_days(self, times: np.ndarray) -> np.ndarray:
        """Return the times as numbers of days, with NaN for a missing time (NaT)."""
        # NumPy cannot divide years or months by a day, since their length varies.
        if np.datetime_data(times.dtype)[0] in ("Y", "M"):
            times = times.astype(f"{times.dtype.kind}8[s]")
        if times.dtype.kind == "M":
            if (known := times[~np.isnat(times)]).size:
                self._origins.append(known.min())
            times = times - (min(self._origins) if known.size else times)
        return times / _DAY
