"""Pack a list of real or complex arrays into the real vector that the methods work on.

A complex array gains a last axis of length 2, for its real and imaginary parts. Some arrays may be
kept as separate blocks of the vector, and the rest are flattened and joined into one block.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.sharding import spans_devices
from jaxqn.numerics.vector import Vector

# Each separate block adds to the compile time, and each joined array adds to the copying. So an
# array is kept separate if it is large, or if there are only a few arrays.
_LARGE_LEAF = 2**15
_FEW_LEAVES = 4
_JOINED = "joined"


def _converted(array: Any, dtype: Any) -> Array:
    """Return an array of exactly this dtype, and not weakly typed."""
    return xp.array(array, dtype) if is_host() else jax.lax.convert_element_type(array, dtype)


def blocks_to_keep(arrays: Sequence[Array]) -> frozenset[int]:
    """Return the indices of the arrays that stay separate, as joining would copy or gather them."""
    nonempty = {index: array for index, array in enumerate(arrays) if array.size}
    kept = {
        index
        for index, array in nonempty.items()
        if len(arrays) <= _FEW_LEAVES or array.size >= _LARGE_LEAF or spans_devices(array)
    }
    # No block may be empty. So if only empty arrays are left to be joined, the smallest of the
    # others is joined with them.
    if 0 < len(kept) == len(nonempty) < len(arrays):
        kept.remove(min(kept, key=lambda index: arrays[index].size))
    return frozenset(kept)


def blocks_kept_in(packed: Vector, count: int) -> frozenset[int]:
    """Return the indices that `blocks_to_keep` chose, given a vector of `count` packed arrays."""
    if isinstance(packed, dict):
        return frozenset(int(key) for key in packed if key != _JOINED)
    return frozenset(range(1) if count == 1 else ())


@dataclasses.dataclass(frozen=True)
class Layout:
    """The shapes and dtypes of the arrays, and the indices of those that are kept separate.

    A packed vector is a dict with one block for each kept array, and one for all the rest. If that
    makes only one block, the vector is the block itself.
    """

    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    kept: frozenset[int] = frozenset()

    @staticmethod
    def of(arrays: Sequence[Any], kept: frozenset[int] = frozenset()) -> "Layout":
        return Layout(tuple(a.shape for a in arrays), tuple(a.dtype for a in arrays), kept)

    @functools.cached_property
    def dtype(self) -> Any:
        """Return the most precise real dtype among the arrays, and at least float32."""
        finest = max(jnp.finfo(dtype).bits for dtype in self.dtypes)
        return jnp.dtype("float64" if finest == 64 else "float32")

    @functools.cached_property
    def eps(self) -> float:
        """Return the machine epsilon of the least precise array."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    @functools.cached_property
    def size(self) -> int:
        return sum(math.prod(self._real_shape(i)) for i in range(len(self.shapes)))

    def _is_complex(self, index: int) -> bool:
        return jnp.issubdtype(self.dtypes[index], jnp.complexfloating)

    def _real_shape(self, index: int) -> tuple[int, ...]:
        return self.shapes[index] + ((2,) if self._is_complex(index) else ())

    def _joined(self) -> list[int]:
        return [index for index in range(len(self.shapes)) if index not in self.kept]

    def pack(self, arrays: Sequence[Array]) -> Vector:
        def real(index: int) -> Array:
            array = arrays[index]
            if self._is_complex(index):
                array = xp.stack([xp.real(array), xp.imag(array)], axis=-1)
            return _converted(array, self.dtype)

        blocks = {str(index): real(index) for index in self.kept}
        if joined := self._joined():
            blocks[_JOINED] = xp.concatenate([xp.ravel(real(index)) for index in joined])
        return blocks if len(blocks) > 1 else blocks.popitem()[1]

    def unpack(self, packed: Vector, leading: tuple[int, ...] = ()) -> list[Array]:
        """Return the arrays of a vector, or of a stack of vectors with these `leading` axes."""
        joined = self._joined()
        if not isinstance(packed, dict):
            packed = {_JOINED if joined else "0": packed}
        reals = {index: packed[str(index)] for index in self.kept}
        sizes = [math.prod(self._real_shape(index)) for index in joined]
        cuts = list(itertools.accumulate(sizes))[:-1]
        pieces = xp.split(packed[_JOINED], cuts, -1) if cuts else [packed.get(_JOINED)]
        for index, piece in zip(joined, pieces, strict=False):
            reals[index] = piece.reshape(leading + self._real_shape(index))

        def restore(index: int) -> Array:
            array = reals[index]
            if self._is_complex(index):
                re, im = array[..., 0], array[..., 1]
                array = re + 1j * im if is_host() else jax.lax.complex(re, im)
            return _converted(array, self.dtypes[index])

        return [restore(index) for index in range(len(self.shapes))]
