"""What the types of arrays must say under explicit mesh axes and inside `shard_map`.

With one device, or automatic axes, every function here is the identity.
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
    """Under `jit` an automatically sharded array shows only its mesh, so that must do."""
    if isinstance(array, jax.core.Tracer):
        return jax.typeof(array).sharding.mesh.size > 1
    return isinstance(array, Array) and len(array.sharding.device_set) > 1


def replicated(tree: T) -> T:
    """Gather the leaves that are sharded along explicit axes."""

    def gather(leaf: Array) -> Array:
        return jax.sharding.reshard(leaf, jax.typeof(leaf).sharding.update(spec=PartitionSpec()))

    return jax.tree.map(lambda leaf: gather(leaf) if is_split(leaf) else leaf, tree)


def explicit_mesh_of(tree: Any) -> contextlib.AbstractContextManager:
    """Enter the mesh of sharded inputs if the user has not, so that new arrays share it."""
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
    return frozenset().union(*(kind.manual_axis_type.varying for kind in types))


def on_current_mesh(tree: T) -> T:
    """Replicate over the explicit mesh the leaves that belong to no mesh."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree

    def place(leaf: Array) -> Array:
        homeless = jax.typeof(leaf).sharding.mesh.empty
        return jax.sharding.reshard(leaf, PartitionSpec()) if homeless else leaf

    return jax.tree.map(place, tree)


def placed(tree: T, whole: bool = False) -> T:
    """Put inputs on the explicit mesh, if there is one; with `whole`, gather them too."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    return _place(tree, whole)


@functools.partial(jax.jit, static_argnums=1)
def _place(tree: T, whole: bool) -> T:
    return replicated(on_current_mesh(tree)) if whole else on_current_mesh(tree)


def averaged_to(like: Any, tree: T) -> T:
    """Average over the `shard_map` axes along which the tree varies and `x0` does not."""
    axes = tuple(sorted(varying_axes(tree) - varying_axes(like)))
    return lax.pmean(tree, axes) if axes else tree


def vary(tree: T, axes: frozenset[str]) -> T:
    """Put every leaf on the current mesh, as differing between devices along `axes`."""

    def widen(leaf: Array) -> Array:
        missing = tuple(axes - varying_axes(leaf))
        return lax.pcast(jnp.asarray(leaf), missing, to="varying") if missing else leaf

    tree = on_current_mesh(tree)
    return jax.tree.map(widen, tree) if axes else tree


def zeros_of(kind: Any, axes: frozenset[str]) -> Array:
    """Take an array's type, which `zeros_like` fails on if it varies on a partly manual mesh."""
    layout = kind.sharding if kind.sharding and any(kind.sharding.spec) else None
    like = jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=layout, weak_type=kind.weak_type)
    return vary(jnp.zeros_like(like), axes)
