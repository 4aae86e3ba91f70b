"""Residuals that are computed one point at a time, and the rows of their Jacobian.

The Jacobian of a plain function takes one pass over all the points for each of its n columns. If
each residual depends on one point only, its row is that point's gradient. All the rows together
then cost about as much as a few gradients of the loss, plus the size of the Jacobian itself.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.problems.jacobian_rows import JacobianRows
from jaxqn.task.call import Call, as_arrays
from jaxqn.task.layout import Layout
from jaxqn.tracing.partition import Skeleton, is_array, partition

# One chunk of rows has about this many entries at most, which is 128 MB in float64. That holds the
# whole Jacobian of 10,000 weights at 1,600 points.
ENTRIES_OF_A_CHUNK = 2**24


def _point_count(data: Any, term: int) -> int:
    leaves = jax.tree.leaves(data)
    lengths = {leaf.shape[0] if is_array(leaf) and leaf.ndim else None for leaf in leaves}
    if len(lengths) != 1 or (count := lengths.pop()) is None:
        raise ValueError(
            f"The data of term {term} of a Pointwise must be arrays whose first axes all run over "
            f"the points; got the shapes {str(jax.tree.map(np.shape, data))[:200]}."
        )
    return count


def _read_data(data: Any) -> Any:
    """Turn pandas columns, and lists of numbers, into arrays."""

    def is_one_array(node: Any) -> bool:
        is_numbers = isinstance(node, list) and not any(map(is_array, jax.tree.leaves(node)))
        return is_numbers or hasattr(node, "to_numpy")

    return jax.tree.map(
        lambda node: np.asarray(node) if is_one_array(node) else node, data, is_leaf=is_one_array
    )


@jax.tree_util.register_pytree_node_class
class Pointwise:
    """Residuals that are computed one point at a time, as in training a network.

    It serves wherever a residual function does. `least_squares` and `jaxqn.optax.lm` recognise it,
    and take each row of the Jacobian from one point's gradient. It is a pytree whose leaves are the
    data, so it can be an argument of a jitted function.

    Args:
        terms: One or more pairs `(fun, data)`. `fun(x, point, *args)` returns the residuals of one
            point. `data` is a pytree of arrays whose first axis runs over the points.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> t, y = jnp.array([0.0, 1.0, 2.0]), jnp.array([1.0, 3.0, 5.0])
        >>> line = jaxqn.Pointwise((lambda p, point: p[0] * point[0] + p[1] - point[1], (t, y)))
        >>> print(line(jnp.zeros(2))[0])
        [-1. -3. -5.]
        >>> print(jaxqn.least_squares(line, [0.0, 0.0]).x.round(4))
        [2. 1.]
    """

    def __init__(self, *terms: tuple[Callable[..., Any], Any]):
        are_pairs = (isinstance(t, tuple | list) and len(t) == 2 and callable(t[0]) for t in terms)
        if not terms or not all(are_pairs):
            raise TypeError("Pointwise takes one or more pairs: Pointwise((fun, data), ...).")
        self.functions = tuple(fun for fun, _ in terms)
        self.data = tuple(_read_data(data) for _, data in terms)
        self.point_counts()

    def point_counts(self) -> list[int]:
        """Return the number of points in each term."""
        return [_point_count(data, term) for term, data in enumerate(self.data)]

    def __call__(self, x: Any, *args: Any) -> tuple[Any, ...]:
        """Return the residuals of each term, with a leading axis that runs over its points."""
        return tuple(
            jax.vmap(lambda point, fun=fun: as_arrays(fun(x, point, *args)))(data)
            for fun, data in zip(self.functions, self.data, strict=True)
        )

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        # A function can itself be a pytree of arrays, as a `Partial` or an Equinox module is.
        arrays, skeleton = partition(self.functions)
        return (self.data, arrays), skeleton

    @classmethod
    def tree_unflatten(cls, skeleton: Skeleton, children: Any) -> "Pointwise":
        pointwise = object.__new__(cls)
        pointwise.data, arrays = children
        pointwise.functions = skeleton.fill(arrays)
        return pointwise


@pytree_dataclass
class _ChunkOfRows:
    """Maps the packed variables and the number of a chunk to that chunk's rows of the Jacobian."""

    pointwise: Pointwise
    skeleton: Skeleton = static()
    layout: Layout = static()
    chunk_count: int = static()

    def __call__(self, inputs: Sequence[Array], *args: Any) -> Array:
        (x, chunk), pointwise, rows = inputs, self.pointwise, []
        terms = zip(pointwise.functions, pointwise.data, pointwise.point_counts(), strict=True)
        for fun, data, count in terms:
            size = math.ceil(count / self.chunk_count)
            # A slice that would pass the last point is moved back, and so repeats some points.
            first = jnp.round(chunk).astype(jnp.int32) * size
            points = jax.tree.map(lambda v, s=size, i=first: _slice(v, i, s), data)

            def residuals(x: Array, point: Any, fun: Any = fun) -> list[Array]:
                output = fun(self.skeleton.fill(self.layout.unpack(x)), point, *args)
                return [leaf.astype(x.dtype) for leaf in jax.tree.leaves(as_arrays(output))]

            gradients = jax.vmap(jax.jacrev(residuals), (None, 0))(x, points)
            rows += [block.reshape(-1, len(x)) for block in gradients]
        return jnp.concatenate(rows)


def _slice(array: Array, first: Array, size: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, first, size, allow_negative_indices=False)


def _positions(shapes: tuple[Any, ...], chunk_count: int, residual_count: int) -> np.ndarray:
    """Return the residual that each row of each chunk belongs to, as `JacobianRows` needs it."""
    blocks, offset, chunks = [], 0, np.arange(chunk_count)[:, None]
    for leaf in jax.tree.leaves(shapes):
        count, width = leaf.shape[0], math.prod(leaf.shape[1:])
        size = math.ceil(count / chunk_count)
        points = np.minimum(chunks * size, count - size) + np.arange(size)
        positions = offset + points[..., None] * width + np.arange(width)
        positions[points < chunks * size] = residual_count
        blocks.append(positions.reshape(chunk_count, -1))
        offset += leaf.size
    return np.concatenate(blocks, axis=1).astype(np.int32)


def rows_of(call: Call, shapes: Any, layout: Layout, reuse: bool) -> JacobianRows | None:
    """Trace the rows of the Jacobian, or return None if it is better taken by columns.

    That is so for a plain function, for complex residuals, for a function without reverse mode, and
    if a point has more residuals than there are variables.
    """
    if not isinstance(call.fun, Pointwise) or call.has_aux:
        return None
    leaves = jax.tree.leaves(shapes)
    if any(jnp.iscomplexobj(v) or math.prod(v.shape[1:]) > layout.size for v in leaves):
        return None
    residual_count = sum(leaf.size for leaf in leaves)
    chunk_count = math.ceil(residual_count * layout.size / ENTRIES_OF_A_CHUNK)
    # The chunk's number is a float, since `Call` takes its inputs to be variables.
    inputs = [np.zeros(layout.size, layout.dtype), np.zeros((), layout.dtype)]
    of_chunk = _ChunkOfRows(call.fun, call.skeleton, layout, chunk_count)
    call = dataclasses.replace(call, fun=of_chunk, skeleton=partition(inputs)[1])
    try:
        function, _ = call.trace(inputs, reuse)  # type: ignore[arg-type]
    except ValueError as error:
        if "Reverse-mode differentiation" not in str(error):
            raise
        return None
    return JacobianRows(function, _positions(shapes, chunk_count, residual_count))
