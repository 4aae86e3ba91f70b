"""Frozen dataclasses that are also pytrees."""

import dataclasses
import functools
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree_dataclass(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that is also a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a field of a `pytree_dataclass` as fixed at compile time."""
    return dataclasses.field(default=default, metadata={"static": True})


def keyword(default: Any) -> Any:
    """Mark a field of a `pytree_dataclass` as one that must be passed by its name."""
    return dataclasses.field(default=default, kw_only=True)


@functools.lru_cache(maxsize=64)
def leaf_names(structure: Any) -> list[str]:
    """Return the path of each leaf, with dots between its keys."""
    paths = jax.tree.leaves_with_path(structure.unflatten(range(structure.num_leaves)))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths]
