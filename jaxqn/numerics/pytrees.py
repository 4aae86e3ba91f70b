"""Frozen dataclasses that are also pytrees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def part(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that is also a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a field of a `part` as fixed at compile time."""
    return dataclasses.field(default=default, metadata={"static": True})
