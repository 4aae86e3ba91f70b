"""The `State` from which a solve resumes, and its conversion to and from a `Checkpoint`.

A `State` holds the checkpoint's arrays in a flat dictionary. Each key is the dotted path of an
array, written with the stored names of `stored_names.py`.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxqn.loop.stored_names import stored_name
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import leaf_names, static

# Earlier releases did not store these arrays. A state that lacks one goes on with the value that a
# new solve starts from.
_ADDED_LATER = ("opening.reach",)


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
    # These are the names of the variables, which the first releases did not store.
    names: str | None = static(None)

    def __repr__(self) -> str:
        return f"State({self.method} on {self.variables[:60]})"


def _named(tree: Any) -> dict[str, Any]:
    """Return the leaves of a pytree by their stored names."""
    leaves, structure = jax.tree.flatten(tree)
    return dict(zip(map(stored_name, leaf_names(structure)), leaves, strict=True))


def capture(checkpoint: Any, method: str, variables: str) -> State:
    return State(_named(checkpoint), method, variables)


def stored_x(state: State) -> Any:
    """Return the packed variables, whose blocks show how the solve laid them out."""
    blocks = {name[2:]: array for name, array in state.arrays.items() if name.startswith("x.")}
    return blocks or state.arrays.get("x")


def holds_a_matrix(state: State) -> bool:
    """Tell whether the state holds a dense Hessian, or the triangular factor of a Jacobian."""
    return "memory.hessian" in state.arrays or "memory.upper" in state.arrays


def holds_a_factor(state: State) -> bool:
    """Tell whether the state holds a quasi-Newton matrix in factored form."""
    return "memory.root" in state.arrays


def holds_all(state: State, template: Any) -> bool:
    """Tell whether the state has every array that `restore` needs in order to fill `template`."""
    return set(_named(template)) <= {*state.arrays, *_ADDED_LATER}


def resumed_x(state: State, x0: Any) -> Any:
    """Return the state's x, in the structure and dtype of `x0`."""
    return restore(state, {"x": x0})["x"]


def steps_taken(state: State) -> Any:
    """Return the number of iterations, or 0 if it is not a scalar, which `restore` will refuse."""
    count = state.arrays.get("nit", 0)
    return count if np.ndim(count) == 0 else 0


def check_compatible(state: State, method: str, variables: str) -> None:
    """Raise an error if the state is from another method, or from other shapes or dtypes."""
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


def check_names(state: State, names: str) -> None:
    """Raise an error if the state is for variables with other names."""
    if state.names not in (None, names):
        raise ValueError(
            f"This state is for the variables ({str(state.names)[:200]}), but x0 has "
            f"({names[:200]}). Use the same keys, or start afresh without state=."
        )


def restore(state: State, template: Any) -> Any:
    """Return the state's arrays in the structure of `template`."""
    arrays = []
    for name, expected in _named(template).items():
        found = state.arrays.get(name, expected if name in _ADDED_LATER else None)
        if found is None or found.shape != expected.shape:
            raise ValueError(
                f"This state does not fit the solve: {name!r} should have shape {expected.shape}, "
                f"but {'is missing' if found is None else f'has {found.shape}'}. Use the same "
                "method options and problem size, and resume a batch under the same vmap."
            )
        arrays.append(xp.array(found, expected.dtype))
    return jax.tree.unflatten(jax.tree.structure(template), arrays)
