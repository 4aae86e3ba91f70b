"""Checks on settings, which may be plain numbers or traced."""

import difflib
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require(holds: Callable[..., Any], rule: str, *values: Any) -> None:
    """Raise unless the values obey the rule. Traced values and None cannot be checked, and pass."""
    if any(isinstance(value, str | list | dict) for value in values):
        raise TypeError(f"{rule}, as a number; got {', '.join(map(repr, values))}.")
    known = all(isinstance(value, numbers.Real | np.number) for value in values)
    if known and not holds(*values):
        raise ValueError(f"{rule}; got {', '.join(map(str, values))}.")


def unknown_name(kind: str, name: Any, valid: Iterable[str]) -> str:
    """Word the error for a misspelt name, with the nearest valid one."""
    valid = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), valid, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(valid)}."
