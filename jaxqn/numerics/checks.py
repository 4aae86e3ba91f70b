"""Check the user's settings, which may be plain numbers or traced, and word errors and warnings."""

import contextlib
import difflib
import itertools
import numbers
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points to the line of the user's code that called this package."""
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe()))
    # The decorators of `contextlib` put frames between ours, so those are skipped as well.
    ours = (PACKAGE_FOLDER, contextlib.__file__)
    depth = len(list(itertools.takewhile(lambda name: name.startswith(ours), files)))
    warnings.warn(message, category, stacklevel=depth + 1)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require(holds: Callable[..., Any], rule: str, *values: Any) -> None:
    """Raise an error that quotes `rule` unless `holds(*values)` is true.

    Traced values and None cannot be checked, and so are accepted.
    """
    if any(isinstance(value, str | list | dict) for value in values):
        raise TypeError(f"{rule}, as a number; got {', '.join(map(repr, values))}.")
    known = all(isinstance(value, numbers.Real | np.number) for value in values)
    if known and not holds(*values):
        raise ValueError(f"{rule}; got {', '.join(map(str, values))}.")


def require_known_size(tree: Any, name: str) -> None:
    """Raise an error if the size of some leaf is symbolic, as it can be under `jax.export`."""
    if any(jax.export.is_symbolic_dim(leaf.size) for leaf in jax.tree.leaves(tree)):
        raise ValueError(
            f"The number of {name} is symbolic, but it chooses the solver's algorithms. Pad to a "
            "fixed length, or pass minimize a sum over the data. A batch may have any size."
        )


def unknown_name(kind: str, name: Any, valid: Iterable[str]) -> str:
    """Return the error message for a misspelt name, which suggests the nearest valid one."""
    valid = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), valid, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(valid)}."
