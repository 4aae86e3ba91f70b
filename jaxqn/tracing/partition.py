"""Split a pytree into the arrays that `jit` traces and a hashable remainder.

`jit` accepts only arrays, but a user's arguments may also hold strings, functions and other
objects. The remainder is a `Skeleton`, which can be part of a cache key and can rebuild the tree.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxqn.numerics.pytrees import leaf_names, pytree_dataclass, static


def is_array(leaf: Any) -> bool:
    """Tell whether a leaf is an array that JAX accepts: not one of objects, text or times."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array)


def is_number(leaf: Any) -> bool:
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


class Fixed:
    """A wrapper that lets any value be a cache key.

    A value with a hash is compared by its type and by equality, and any other by its identity.
    """

    def __init__(self, value: Any):
        self.value = value
        try:
            self._key = (type(value), hash(value), value)
        except TypeError:
            self._key = (type(value), id(value), None)

    def __hash__(self) -> int:
        return self._key[1]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self._key == other._key


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree with holes, marked None, where its arrays go."""

    structure: Any
    leaves: tuple[Fixed | None, ...]
    # JAX regards the structures of two dataclasses as equal if their fields are, whatever their
    # types. So the types are compared separately.
    node_types: tuple[type, ...]

    def fill(self, arrays: Sequence[Any]) -> Any:
        """Return the tree with the arrays in its holes."""
        remaining = iter(arrays)
        return self.structure.unflatten(
            next(remaining) if leaf is None else leaf.value for leaf in self.leaves
        )

    def fill_arrays_only(self, arrays: Sequence[Any]) -> Any:
        """Return the tree with the arrays in their holes, and None for every other leaf."""
        remaining = iter(arrays)
        return self.structure.unflatten(
            next(remaining) if leaf is None else None for leaf in self.leaves
        )

    @property
    def names(self) -> str:
        """The paths of the holes, such as "amp, layers.0.bias"."""
        return ", ".join(
            name
            for name, leaf in zip(leaf_names(self.structure), self.leaves, strict=True)
            if leaf is None
        )

    def outline(self) -> tuple[Any, list[bool]]:
        """Return the tree with None in its holes, and flags for which leaves those are."""
        holes = [leaf is None for leaf in self.leaves]
        return self.fill([None] * sum(holes)), holes

    def extract(self, tree: Any) -> list[Any]:
        """Return what a tree of the same structure has where this one has holes."""
        found = self.structure.flatten_up_to(tree)
        return [value for value, leaf in zip(found, self.leaves, strict=True) if leaf is None]


def _node_types(structure: Any) -> Iterator[type]:
    if (node := structure.node_data()) is not None:
        yield node[0]
        for child in structure.children():
            yield from _node_types(child)


def partition(tree: Any, traced: Callable[[Any], bool] = is_array) -> tuple[list[Any], Skeleton]:
    """Return the leaves for which `traced` is true, and the skeleton of the rest of the tree."""
    leaves, structure = jax.tree.flatten(tree)
    return split_leaves(leaves, structure, [traced(leaf) for leaf in leaves])


def split_leaves(
    leaves: list[Any], structure: Any, chosen: list[bool]
) -> tuple[list[Any], Skeleton]:
    """Return the chosen leaves of a flattened tree, and the skeleton of the rest."""
    pairs = list(zip(leaves, chosen, strict=True))
    others = tuple(None if taken else Fixed(leaf) for leaf, taken in pairs)
    skeleton = Skeleton(structure, others, tuple(_node_types(structure)))
    return [leaf for leaf, taken in pairs if taken], skeleton


@pytree_dataclass
class Packed:
    """Any pytree, in a form that can enter or leave `jit`."""

    arrays: list[Any]
    skeleton: Skeleton = static()

    @staticmethod
    def of(tree: Any, traced: Callable[[Any], bool] = is_array) -> "Packed":
        return Packed(*partition(tree, traced))

    def open(self) -> Any:
        """Return the original tree."""
        return self.skeleton.fill(self.arrays)
