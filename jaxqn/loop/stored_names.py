"""The names under which a solve is stored, where they differ from the names in the code.

A `State` and an optax state are saved by the names of their fields, and a checkpoint library has no
way to rename them on loading. So the stored names never change, and this module translates.
"""

import functools
from typing import NamedTuple

from jax import Array

_STORED_FIELDS = {
    "progress": "watch",
    "checked_value": "probed_value",
    "checked_decrease": "probed_gain",
    "since_check": "unprobed",
    "check_interval": "patience",
    "first_stages": "opening",
    "needs_reset": "blank",
    "enlargements_left": "sizings",
    "scaled_grad": "heading",
    "bound_multipliers": "forces",
    "wide_rounding": "blur",
}


@functools.cache
def stored_name(path: str) -> str:
    """Translate the dotted path of an array in a `Checkpoint`."""
    return ".".join(_STORED_FIELDS.get(field, field) for field in path.split("."))


class StoredQuasiNewtonState(NamedTuple):
    """A `QuasiNewtonState` as an optax state holds it: the same arrays, under the stored names."""

    inverse: Array
    blank: Array
    gamma: Array
    sizings: Array
