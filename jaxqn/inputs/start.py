"""Read `x0`: decide which of its leaves are variables, and convert them to arrays of floats.

The other leaves, such as strings or the buffers of a neural network, are kept in a `Skeleton`,
which rebuilds the user's pytree from the arrays.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.numerics.checks import require_known_size
from jaxqn.tracing.modes import usual_rules
from jaxqn.tracing.partition import Skeleton, is_array, is_number, split_leaves


def is_plain_number(value: Any) -> bool:
    return is_number(value) or isinstance(value, np.number)


def is_scalar(value: Any) -> bool:
    return is_plain_number(value) or (is_array(value) and value.ndim == 0)


def from_table(value: Any) -> Any:
    """Turn a pandas column or frame into its array, and return anything else unchanged."""
    return value.to_numpy() if hasattr(value, "to_numpy") else value


def read_extra_arguments(args: Any) -> tuple:
    """Return `args` as a tuple. Anything other than a tuple is a single argument."""
    return tuple(map(from_table, args if isinstance(args, tuple) else (args,)))


def _as_variable(leaf: Any) -> Any:
    """Convert a leaf to a real or complex floating-point array, in a dtype that JAX allows."""
    if not isinstance(leaf, jax.Array):
        leaf = np.asarray(leaf)
    dtype = leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.inexact) else float
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    # A weak type is dropped, or the solver would compile again when its result became a start.
    return (
        leaf
        if leaf.dtype == dtype and not getattr(leaf, "weak_type", False)
        else leaf.astype(dtype)
    )


def _flags_in_flax(node: Any, nnx: Any) -> list[bool]:
    """Flag the `nnx.Param` leaves. Running statistics and random keys are not variables."""
    parts = jax.tree.leaves(node, is_leaf=lambda part: isinstance(part, nnx.Variable))
    parameters = [id(part) for part in parts if isinstance(part, nnx.Param)]
    if len(set(parameters)) < len(parameters):
        raise ValueError(
            "The model shares an nnx.Param between layers, and as a pytree it would lose that. "
            "Pass the state from nnx.split as x0, and call nnx.merge inside the function."
        )
    return [isinstance(part, nnx.Param) for part in parts for _ in jax.tree.leaves(part)]


def _variable_flags(x0: Any) -> list[bool]:
    """Flag the leaves of x0 that are variables.

    Inside an Equinox module, as in Equinox itself, only the floating-point arrays are variables. If
    the module has none, its Python floats are.
    """
    module, nnx = getattr(sys.modules.get("equinox"), "Module", ()), sys.modules.get("flax.nnx")
    of_flax = (nnx.Module, nnx.State) if nnx else ()
    flags = []
    for node in jax.tree.leaves(x0, is_leaf=lambda node: isinstance(node, (module, of_flax))):
        if isinstance(node, of_flax):
            flags += _flags_in_flax(node, nnx)
        elif isinstance(node, module):
            leaves = jax.tree.leaves(node)
            arrays = [is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves]
            flags += arrays if any(arrays) else [isinstance(leaf, float) for leaf in leaves]
        else:
            flags.append(
                is_number(node) or (is_array(node) and jnp.issubdtype(node.dtype, jnp.number))
            )
    return flags


def read_start(x0: Any) -> tuple[list[Any], Skeleton]:
    """Return the arrays of variables in x0, and the skeleton that rebuilds x0 from them.

    A flat list or tuple of numbers is read as one vector.
    """
    x0 = from_table(x0)
    if type(x0) in (list, tuple) and x0:
        if all(map(is_plain_number, x0)):
            x0 = np.asarray(x0)
        elif all(map(is_scalar, x0)):
            with usual_rules():
                x0 = jnp.asarray(x0)
        elif any(isinstance(entry, str) for entry in x0) or (
            all(entry is None or is_plain_number(entry) for entry in x0)
        ):
            raise TypeError(f"x0 must hold numbers; got {x0!r}. Give a number for each variable.")
    leaves, structure = jax.tree.flatten(x0)
    arrays, skeleton = split_leaves(leaves, structure, _variable_flags(x0))
    if leaves and not arrays:
        raise TypeError(f"x0 must be a number, an array or a pytree of them; got {repr(x0)[:80]}.")
    arrays = [_as_variable(array) for array in arrays]
    require_known_size(arrays, "variables")
    if not sum(array.size for array in arrays):
        raise ValueError("x0 is empty. Give at least one variable.")
    return arrays, skeleton
