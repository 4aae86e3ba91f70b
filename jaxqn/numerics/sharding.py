"""Give arrays the types that JAX requires when a solve is spread over several devices.

On a mesh with explicit axes, the type of an array says how the array is sharded. Inside
`shard_map`, whose axes are called manual, the type says along which axes the value varies from one
device to the next. JAX requires these types to agree, for example between the start and the end of
a loop's body. With one device, or with automatic axes, nothing here changes an array.
"""

import contextlib
import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxqn.numerics import devices
from jaxqn.numerics.arrays import is_host

T = TypeVar("T")


def is_one_cpu() -> bool:
    """Tell whether the code being traced is for a single CPU device, as it is in `shard_map`."""
    is_manual = jax.sharding.get_abstract_mesh().are_all_axes_manual
    return devices.is_cpu() and (is_manual or jax.device_count("cpu") == 1)


def is_split(tree: Any) -> bool:
    """Tell whether some leaf is sharded along an explicit axis."""
    return not is_host() and any(
        any(jax.typeof(leaf).sharding.spec) for leaf in jax.tree.leaves(tree)
    )


def spans_devices(array: Any) -> bool:
    """Tell whether an array may lie on more than one device.

    Under `jit`, an automatically sharded array reveals only its mesh, so the mesh's size decides.
    """
    if isinstance(array, jax.core.Tracer):
        return jax.typeof(array).sharding.mesh.size > 1
    return isinstance(array, Array) and len(array.sharding.device_set) > 1


def replicated(tree: T) -> T:
    """Gather the leaves that are sharded along explicit axes."""

    def gather(leaf: Array) -> Array:
        return jax.sharding.reshard(leaf, jax.typeof(leaf).sharding.update(spec=PartitionSpec()))

    return jax.tree.map(lambda leaf: gather(leaf) if is_split(leaf) else leaf, tree)


def explicit_mesh_of(tree: Any) -> contextlib.AbstractContextManager:
    """Return a context in which new arrays are made on the explicit mesh of the inputs.

    The context does nothing if the user has already entered a mesh.
    """
    leaves = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in leaves]
    explicit = [mesh for mesh in meshes if mesh.explicit_axes]
    if explicit and jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.use_abstract_mesh(explicit[0])
    return contextlib.nullcontext()


def varying_axes(tree: Any) -> frozenset[str]:
    """Return the `shard_map` axes over which some leaf differs between devices."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    types = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(array_type.manual_axis_type.varying for array_type in types))


def on_current_mesh(tree: T) -> T:
    """Replicate over the explicit mesh the leaves that belong to no mesh."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree

    def place(leaf: Array) -> Array:
        has_no_mesh = jax.typeof(leaf).sharding.mesh.empty
        return jax.sharding.reshard(leaf, PartitionSpec()) if has_no_mesh else leaf

    return jax.tree.map(place, tree)


def placed(tree: T, whole: bool = False) -> T:
    """Put inputs on the explicit mesh, if there is one. With `whole`, also replicate them."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    return _place(tree, whole)


@functools.partial(jax.jit, static_argnums=1)
def _place(tree: T, whole: bool) -> T:
    return replicated(on_current_mesh(tree)) if whole else on_current_mesh(tree)


def averaged_to(like: Any, tree: T) -> T:
    """Average over the `shard_map` axes along which `tree` varies and `like` does not."""
    axes = tuple(sorted(varying_axes(tree) - varying_axes(like)))
    return lax.pmean(tree, axes) if axes else tree


def vary(tree: T, axes: frozenset[str]) -> T:
    """Put every leaf on the current mesh, and mark it as varying between devices along `axes`."""

    def widen(leaf: Array) -> Array:
        missing = tuple(axes - varying_axes(leaf))
        return lax.pcast(jnp.asarray(leaf), missing, to="varying") if missing else leaf

    tree = on_current_mesh(tree)
    return jax.tree.map(widen, tree) if axes else tree


def zeros_of(array_type: Any, axes: frozenset[str]) -> Array:
    """Return zeros of the given array type, marked as varying along `axes`.

    `jnp.zeros_like` alone fails on a type that varies on a mesh of which only some axes are manual.
    """
    layout = array_type.sharding if array_type.sharding and any(array_type.sharding.spec) else None
    like = jax.ShapeDtypeStruct(
        array_type.shape, array_type.dtype, sharding=layout, weak_type=array_type.weak_type
    )
    return vary(jnp.zeros_like(like), axes)
