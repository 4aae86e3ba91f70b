"""Call a NumPy function from a compiled program, on whichever thread XLA chooses."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxqn.numerics import arrays
from jaxqn.tracing.lowering.target import only_here


def _as_words(array: Array) -> Array:
    """JAX narrows what crosses a callback unless x64 is on, and that setting is each thread's."""
    return lax.bitcast_convert_type(array, np.uint32) if array.dtype == np.float64 else array


def _from_words(words: Any, dtype: Any) -> np.ndarray:
    words = np.asarray(words)
    return np.ascontiguousarray(words).view(dtype)[..., 0] if dtype == np.float64 else words


def call_host(function: Callable[..., Any], like: Any, remedy: str, *inputs: Array) -> Array:
    """Return `function(*inputs)`, which is like `x0`. A program that cannot says `remedy`."""
    dtypes, is_wide = [array.dtype for array in inputs], like.dtype == np.float64
    shape, has_x64 = like.shape, jax.dtypes.canonicalize_dtype(float) == np.float64

    def call(*words: Any) -> np.ndarray:
        # The function may start a solve of its own, and must find the same settings on any thread.
        with jax.enable_x64(has_x64), arrays.on_device():
            found = np.asarray(function(*map(_from_words, words, dtypes)))
        return np.array(found, np.float64)[..., None].view(np.uint32) if is_wide else found

    kind = jax.ShapeDtypeStruct(*(((*shape, 2), np.uint32) if is_wide else (shape, like.dtype)))
    # Before the cast, whose derivative is silently zero, so that this call has none.
    words = [_as_words(only_here(array, remedy)) for array in inputs]
    found = jax.pure_callback(call, kind, *words, vmap_method="sequential")
    return lax.bitcast_convert_type(found, np.float64) if is_wide else found


def tell_host(function: Callable[[Any], None], flag: Array) -> None:
    """Call `function(flag)` if the flag is set. In a batch it may be called in any case."""
    if arrays.is_host():
        function(flag)
    else:
        lax.cond(flag, lambda: jax.debug.callback(function, flag), lambda: None)
