"""Check that `args` survive the conversion to 32 bits, which is JAX's default precision.

Integers that would overflow become floats. An array is refused if rounding to float32 would lose
much of its variation, as it does for timestamps.
"""

from typing import Any

import jax
import numpy as np

from jaxqn.numerics.rounding import loses_variation


def without_overflow(leaf: Any) -> Any:
    """Turn integers that would overflow JAX's dtype into floats, which keep their magnitude."""
    if (
        not isinstance(leaf, np.ndarray | np.integer)
        or leaf.dtype.kind not in "iu"
        or not leaf.size
    ):
        return leaf
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
    return leaf if limits.min <= leaf.min() and leaf.max() <= limits.max else leaf.astype(float)


def read_args(args: tuple) -> tuple:
    """Return `args` in a form that is safe in JAX's current precision, or raise an error."""
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return args
    leaves, structure = jax.tree.flatten(args)
    safe = list(map(without_overflow, leaves))
    for k, leaf in enumerate(safe):
        if loses_variation(leaf, np.float32):
            place = jax.tree_util.keystr(jax.tree.leaves_with_path(args)[k][0])
            raise ValueError(
                f"Rounding to float32 would lose over 1% of the variation in args{place}. "
                "Subtract its offset, or use float64 by setting jax_enable_x64. If that "
                "variation does not matter, convert the array to float32 yourself."
            )
    unchanged = all(new is old for new, old in zip(safe, leaves, strict=True))
    return args if unchanged else jax.tree.unflatten(structure, safe)
