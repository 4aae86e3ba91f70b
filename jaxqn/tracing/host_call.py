"""Call a NumPy function from a compiled program, on whichever thread XLA chooses.

JAX rounds float64 arrays to float32 as they pass through a callback, unless x64 is enabled. That
setting may differ between threads. So each float64 passes through as two 32-bit words instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxqn.numerics import arrays
from jaxqn.tracing.lowering.target import only_here


def _as_words(array: Array) -> Array:
    """Reinterpret each float64 as two 32-bit words, and leave any other dtype as it is."""
    return lax.bitcast_convert_type(array, np.uint32) if array.dtype == np.float64 else array


def _from_words(words: Any, dtype: Any) -> np.ndarray:
    """Undo `_as_words` on the host."""
    words = np.asarray(words)
    return np.ascontiguousarray(words).view(dtype)[..., 0] if dtype == np.float64 else words


def call_host(function: Callable[..., Any], output_type: Any, remedy: str, *inputs: Array) -> Array:
    """Return `function(*inputs)`, which must have the shape and dtype of `output_type`.

    A program that calls Python cannot be exported. An attempt raises an error that ends with
    `remedy`.
    """
    dtypes = [array.dtype for array in inputs]
    shape, is_float64 = output_type.shape, output_type.dtype == np.float64
    has_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def call(*words: Any) -> np.ndarray:
        # The function may start a solve of its own, and must find the same settings on any thread.
        with jax.enable_x64(has_x64), arrays.on_device():
            found = np.asarray(function(*map(_from_words, words, dtypes)))
        return np.array(found, np.float64)[..., None].view(np.uint32) if is_float64 else found

    returned_type = jax.ShapeDtypeStruct(
        *(((*shape, 2), np.uint32) if is_float64 else (shape, output_type.dtype))
    )
    # `only_here` has no derivative, so an attempt to differentiate this call raises an error. It
    # must come before the cast to words, whose derivative is silently zero.
    words = [_as_words(only_here(array, remedy)) for array in inputs]
    found = jax.pure_callback(call, returned_type, *words, vmap_method="sequential")
    return lax.bitcast_convert_type(found, np.float64) if is_float64 else found


def tell_host(function: Callable[[Any], None], flag: Array) -> None:
    """Call `function(flag)` if the flag is set. In a batch it may be called in any case."""
    if arrays.is_host():
        function(flag)
    else:
        lax.cond(flag, lambda: jax.debug.callback(function, flag), lambda: None)
