"""The functions of `xp` that differ from NumPy's own when a solve runs on the host.

They differ in two ways. First, a factorisation that fails returns NaN, as it does in JAX, and
raises no exception. Second, a scalar stays a NumPy scalar and does not become a 0-d array, which is
ten times slower. That matters because most of a solver's operations are on scalars. Indexing with
`[()]` turns a 0-d array into a scalar, and leaves any other array as it is.
"""

import builtins
import types
from collections.abc import Callable
from typing import Any

import numpy as np

_PYTHON_NUMBERS = (int, float)
_NUMPY_FLOATS = (np.float64, np.float32)

abs = builtins.abs


def where(condition: Any, a: Any, b: Any) -> Any:
    """Do what `np.where` does, but use a plain `if` when all the arguments are scalars."""
    if type(condition) is not np.ndarray:
        type_a, type_b = type(a), type(b)
        # Two Python numbers give a Python number. Like a weakly typed value in JAX, it does not
        # widen the dtype of an array that it is later combined with.
        if type_a is type_b is not np.ndarray or (
            type_a in _PYTHON_NUMBERS and type_b in _PYTHON_NUMBERS
        ):
            return a if condition else b
        if type_a in _NUMPY_FLOATS and type_b in _PYTHON_NUMBERS:
            return a if condition else type_a(b)
        if type_a in _PYTHON_NUMBERS and type_b in _NUMPY_FLOATS:
            return type_b(a) if condition else b
    return np.where(condition, a, b)[()]


def array(value: Any, dtype: Any = None) -> Any:
    return np.array(value, dtype)[()]


def asarray(value: Any, dtype: Any = None) -> Any:
    return np.asarray(value, dtype)[()]


def full(shape: Any, value: Any, dtype: Any) -> Any:
    return np.full(shape, value, dtype)[()]


def zeros(shape: Any, dtype: Any) -> Any:
    return np.zeros(shape, dtype)[()]


def ones(shape: Any, dtype: Any) -> Any:
    return full(shape, 1, dtype)


def full_like(like: Any, value: Any, dtype: Any = None) -> Any:
    dtype = like.dtype if dtype is None else np.dtype(dtype)
    return np.full(like.shape, value, dtype) if like.ndim else dtype.type(value)


def zeros_like(like: Any) -> Any:
    return full_like(like, 0)


def ones_like(like: Any) -> Any:
    return full_like(like, 1)


def sum(values: Any, axis: Any = None, dtype: Any = None) -> Any:
    return np.add.reduce(values, axis, dtype)


def max(values: Any, axis: Any = None) -> Any:
    return np.maximum.reduce(values, axis)


def all(flags: Any, axis: Any = None) -> Any:
    return np.logical_and.reduce(flags, axis)


def any(flags: Any, axis: Any = None) -> Any:
    return np.logical_or.reduce(flags, axis)


def clip(values: Any, lower: Any, upper: Any) -> Any:
    return np.minimum(np.maximum(values, lower), upper)


def matmul(a: Any, b: Any, precision: Any = None) -> Any:
    return a @ b


def _nan_on_failure(
    factorise: Callable[..., Any], failed: Callable[..., Any]
) -> Callable[..., Any]:
    """Wrap a function of `np.linalg` so that it returns NaN where it would raise an error.

    `failed` builds that return value from an array of NaN with the shape of the last argument.
    """

    def attempt(matrix: Any, *others: Any, **options: Any) -> Any:
        # LAPACK's iterations may never end if the matrix has an entry that is not finite.
        if np.isfinite(matrix).all():
            try:
                return factorise(matrix, *others, **options)
            except np.linalg.LinAlgError:
                pass
        return failed(np.full_like((matrix, *others)[-1], np.nan))

    return attempt


linalg = types.SimpleNamespace(
    cholesky=_nan_on_failure(np.linalg.cholesky, lambda nan: nan),
    eigh=_nan_on_failure(np.linalg.eigh, lambda nan: (nan[0], nan)),
    pinv=_nan_on_failure(np.linalg.pinv, lambda nan: nan.T),
    qr=np.linalg.qr,
    solve=_nan_on_failure(np.linalg.solve, lambda nan: nan),
    svd=_nan_on_failure(np.linalg.svd, lambda nan: (nan, nan[0], nan)),
)
