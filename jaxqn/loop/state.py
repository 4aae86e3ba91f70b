"""The state from which a solve resumes, and its file format."""

import dataclasses
import functools
import json
import os
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import static

FORMAT = 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class State:
    """Where a solve stopped: named arrays, and a description of the solve that they suit.

    Pass it back as `state=`, or store it with `save_state`. It is a pytree, so
    it also crosses `jit` and `vmap` and works with checkpoint libraries.
    """

    arrays: dict[str, Any]
    method: str = static()
    variables: str = static()

    def __repr__(self) -> str:
        return f"State({self.method} on {self.variables[:60]})"


@functools.lru_cache(maxsize=64)
def _names(structure: Any) -> list[str]:
    paths = jax.tree.leaves_with_path(structure.unflatten(range(structure.num_leaves)))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths]


def _named(tree: Any) -> dict[str, Any]:
    leaves, structure = jax.tree.flatten(tree)
    return dict(zip(_names(structure), leaves, strict=True))


def capture(checkpoint: Any, method: str, variables: str) -> State:
    return State(_named(checkpoint), method, variables)


def stored_x(state: State) -> Any:
    """Return the packed variables, whose blocks show how the solve laid them out."""
    blocks = {name[2:]: array for name, array in state.arrays.items() if name.startswith("x.")}
    return blocks or state.arrays.get("x")


def holds_a_matrix(state: State) -> bool:
    return "memory.hessian" in state.arrays or "memory.upper" in state.arrays


def holds_a_factor(state: State) -> bool:
    return "memory.root" in state.arrays


def holds(state: State, field: str) -> bool:
    return any(name.startswith(f"{field}.") for name in state.arrays)


def resumed_x(state: State, like: Any) -> Any:
    return restore(state, {"x": like})["x"]


def steps_taken(state: State) -> Any:
    """Return the count of iterations; one that does not fit is left for `restore` to refuse."""
    count = state.arrays.get("nit", 0)
    return count if np.ndim(count) == 0 else 0


def check_suits(state: State, method: str, variables: str) -> None:
    if state.method != method:
        raise ValueError(
            f"This state comes from {state.method}, but this solve is {method}. "
            "Use the same method, or start afresh from result.x without state=."
        )
    if state.variables != variables:
        raise ValueError(
            f"This state is for variables of dtype and shape {state.variables[:200]}, but x0 has "
            f"{variables[:200]}. Pass an x0 like the first one, with the same jax_enable_x64."
        )


def restore(state: State, template: Any) -> Any:
    """Return the state's arrays in the structure of `template`."""
    arrays = []
    for name, expected in _named(template).items():
        found = state.arrays.get(name)
        if found is None or found.shape != expected.shape:
            raise ValueError(
                f"This state does not fit the solve: {name!r} should have shape {expected.shape}, "
                f"but {'is missing' if found is None else f'has {found.shape}'}. Use the same "
                "method options and problem size, and resume a batch under the same vmap."
            )
        arrays.append(xp.array(found, expected.dtype))
    return jax.tree.unflatten(jax.tree.structure(template), arrays)


def save_state(path: str | os.PathLike[str], state: State) -> None:
    """Write `result.state` to a file. An interrupted write leaves any earlier file intact."""
    if not isinstance(state, State):
        raise TypeError(
            f"Call save_state(path, result.state); got {type(state).__name__} as the state."
        )
    path = Path(path)
    header = {"format": FORMAT, "method": state.method, "variables": state.variables}
    arrays: dict[str, Any] = jax.device_get(state.arrays)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as folder:
        draft = Path(folder, "state")
        with draft.open("wb") as file:
            np.savez(file, jaxqn=json.dumps(header), **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)


def load_state(path: str | os.PathLike[str]) -> State:
    """Read a file written by `save_state`. It holds no code, and none is run."""
    try:
        with open(path, "rb") as file:
            arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
        header = json.loads(str(arrays.pop("jaxqn")))
        if header["format"] <= FORMAT:
            return State(arrays, header["method"], header["variables"])
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged, or was not written by jaxqn.save_state.") from error
    raise ValueError(f"{path} has format {header['format']}, newer than {FORMAT}. Upgrade jaxqn.")
