"""Pack a list of real or complex arrays into the real vector that methods work on."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.numerics.vector import Vector

# Each separate block adds to the compile time, and each joined one to the copying.
_LARGE_LEAF = 2**15
_FEW_LEAVES = 4
_JOINED = "joined"


def _may_be_sharded(array: Array) -> bool:
    """Under `jit` an automatically sharded array shows only its mesh, so that must do."""
    if isinstance(array, jax.core.Tracer):
        return jax.typeof(array).sharding.mesh.size > 1
    return isinstance(array, jax.Array) and len(array.sharding.device_set) > 1


def blocks_to_keep(arrays: Sequence[Array]) -> frozenset[int]:
    """Choose the arrays that keep their own shape, since joining would copy or gather them."""
    return frozenset(
        index
        for index, array in enumerate(arrays)
        if len(arrays) <= _FEW_LEAVES or array.size >= _LARGE_LEAF or _may_be_sharded(array)
    )


def blocks_kept_in(packed: Vector, count: int) -> frozenset[int]:
    """Recover that choice from a vector packed earlier."""
    if isinstance(packed, dict):
        return frozenset(int(key) for key in packed if key != _JOINED)
    return frozenset(range(1) if count == 1 else ())


@dataclasses.dataclass(frozen=True)
class Layout:
    """A packed vector is a dict of the kept arrays and the rest joined, or its only entry."""

    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    kept: frozenset[int] = frozenset()

    @staticmethod
    def of(arrays: Sequence[Any], kept: frozenset[int] = frozenset()) -> "Layout":
        return Layout(tuple(a.shape for a in arrays), tuple(a.dtype for a in arrays), kept)

    @property
    def dtype(self) -> Any:
        """The finest real dtype among the arrays, and at least float32."""
        finest = max(jnp.finfo(dtype).bits for dtype in self.dtypes)
        return jnp.dtype("float64" if finest == 64 else "float32")

    @property
    def eps(self) -> float:
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    @property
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
                array = jnp.stack([jnp.real(array), jnp.imag(array)], axis=-1)
            return jax.lax.convert_element_type(array, self.dtype)

        blocks = {str(index): real(index) for index in self.kept}
        if joined := self._joined():
            blocks[_JOINED] = jnp.concatenate([jnp.ravel(real(index)) for index in joined])
        return blocks if len(blocks) > 1 else blocks.popitem()[1]

    def unpack(self, packed: Vector) -> list[Array]:
        joined = self._joined()
        if not isinstance(packed, dict):
            packed = {_JOINED if joined else "0": packed}
        reals = {index: packed[str(index)] for index in self.kept}
        sizes = [math.prod(self._real_shape(index)) for index in joined]
        pieces = jax.lax.split(packed[_JOINED], sizes) if len(joined) > 1 else [packed.get(_JOINED)]
        for index, piece in zip(joined, pieces, strict=False):
            reals[index] = jax.lax.reshape(piece, self._real_shape(index))

        def restore(index: int) -> Array:
            array = reals[index]
            if self._is_complex(index):
                array = jax.lax.complex(array[..., 0], array[..., 1])
            return jax.lax.convert_element_type(array, self.dtypes[index])

        return [restore(index) for index in range(len(self.shapes))]
