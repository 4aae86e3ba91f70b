"""Translate between optax's arguments and those of the curvature models and step rules.

An optax transformation receives a pytree of parameters, and perhaps the loss as `value_fn`. The
models and rules work on one packed vector and a `Problem`.
"""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.sharding import NamedSharding, PartitionSpec

from jaxqn.inputs.bounds import read_bounds
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import Box
from jaxqn.problems.problem import Point, Problem
from jaxqn.task.layout import Layout, blocks_kept_in, blocks_to_keep
from jaxqn.tracing import modes
from jaxqn.tracing.ordering import in_one_order
from jaxqn.tracing.partition import partition

Transformation = optax.GradientTransformationExtraArgs

# An optimiser passes its bounds to its direction and its search under this keyword.
BOUNDS = "jaxqn_bounds"
_EXPECTED_CALL = "opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)"


def _missing_value_fn(params: Any) -> Any:
    """Stand in for a `value_fn` that was not given, and raise only if the loss is needed."""
    raise TypeError(
        f"This optimiser evaluates the loss itself, so call {_EXPECTED_CALL}. A quasi-Newton "
        "optimiser made with learning_rate= and linesearch=None needs only (grad, state, params)."
    )


def _as_array(leaf: Any) -> Any:
    """Replace an abstract array by zeros.

    The values do not matter, since an initial state depends only on shapes, dtypes and shardings.
    """
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return jnp.zeros(leaf.shape, leaf.dtype, device=leaf.sharding)
    return leaf


def transformation(init: Any, update: Any, stores_grad: bool = False) -> Transformation:
    """Make an optax transformation of the functions `init` and `update`.

    Like optax's own transformations, the result does nothing to a tree that has no arrays.
    `stores_grad` says that the state has a field `grad` with the structure of the parameters.
    """

    def checked_init(params: Any) -> Any:
        with modes.usual_rules():
            # `optax.tree_map_params` passes a placeholder for the parameters, and then searches the
            # state for it to learn which parts have the structure of the parameters.
            if type(params).__name__ == "_ParamsPlaceholder":
                state = init(jnp.zeros(1))
                return optax.tree.set(state, grad=params) if stores_grad else state
            if not jax.tree.leaves(params):
                return optax.EmptyState()
            return init(jax.tree.map(_as_array, params))

    def checked_update(updates: Any, state: Any, params: Any = None, **extras: Any) -> Any:
        if not jax.tree.leaves(updates):
            return updates, state
        # The user's loss keeps the user's rules of type promotion, while our code below runs under
        # JAX's default rules.
        if (value_fn := extras.get("value_fn")) is not None:
            extras["value_fn"] = modes.rules(*modes.present_rules())(value_fn)
        arrays = {name: extras.pop(name) for name in ("value", "grad") if name in extras}
        with modes.usual_rules():
            ordered = in_one_order(lambda *inputs: update(*inputs[:3], **inputs[3], **extras))
            return ordered(updates, state, params, arrays)

    return Transformation(checked_init, checked_update)


def _with_extras(value_fn: Callable[..., Any], extras: dict[str, Any]) -> Callable[[Any], Any]:
    """Return the loss as a function of the parameters alone.

    `value_fn` gets the extra keywords that its signature names. The others are meant for other
    transformations in the chain.
    """
    parameters = inspect.signature(value_fn).parameters
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    reserved = ("value", "grad", "value_fn", "is_searched", BOUNDS)
    taken = {
        k: v for k, v in extras.items() if k not in reserved and (takes_all or k in parameters)
    }
    return lambda params: value_fn(params, **taken)


class Adapter:
    """Converts between pytrees with the structure of the parameters and packed vectors.

    Every call makes a new adapter, because Flax NNX gives `init` and `update` trees of different
    structures.

    Args:
        params: The parameters.
        dense: Whether the method holds a matrix, and so needs all the leaves joined in one array.
        packed_before: A packed vector from the state, whose layout the adapter must then repeat.
    """

    def __init__(self, params: Any, dense: bool, packed_before: Vector = None):
        if params is None:
            raise TypeError("This optimiser needs the parameters: opt.update(grad, state, params).")
        leaves, self.structure = jax.tree.flatten(params)
        self.leaves = [jnp.asarray(leaf) for leaf in leaves]
        if not leaves or not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in self.leaves):
            raise TypeError("The parameters must be one or more float or complex arrays.")
        if dense:
            kept: frozenset[int] = frozenset()
        elif packed_before is None:
            kept = blocks_to_keep(self.leaves)
        else:
            kept = blocks_kept_in(packed_before, len(leaves))
        self.layout = Layout.of(self.leaves, kept)
        self.x = self.layout.pack(self.leaves)

    def pack(self, tree: Any) -> Vector:
        leaves = jax.tree.leaves(tree)
        if len(leaves) != len(self.leaves):
            raise ValueError(
                "grad and params have different structures. optax.masked and optax.partition do "
                "not adapt grad or value_fn: mask a scale_by_* and chain the line search after it."
            )
        return self.layout.pack([jnp.asarray(leaf) for leaf in leaves])

    def unpack(self, packed: Vector) -> Any:
        return jax.tree.unflatten(self.structure, self.layout.unpack(packed))

    def on_vectors(self, operator: Callable[[Any], Any] | None) -> Any:
        """Turn a function of pytrees into a function of packed vectors. None stays None."""
        return operator and (lambda v: self.pack(operator(self.unpack(v))))

    def problem(self, extras: dict[str, Any]) -> Problem:
        """Return the problem of minimising `extras["value_fn"]` within any bounds."""
        value_fn = extras.get("value_fn")
        loss = _missing_value_fn if value_fn is None else _with_extras(value_fn, extras)

        def function(x: Vector) -> jax.Array:
            return jnp.reshape(loss(self.unpack(x)), ()).astype(self.layout.dtype)

        return Problem(function, self.x, self._box(extras.get(BOUNDS)), self.layout.eps)

    def _box(self, bounds: Any) -> Box:
        if bounds is None:
            return Box()
        skeleton = partition(jax.tree.unflatten(self.structure, self.leaves))[1]
        sides = read_bounds(bounds, self.leaves, skeleton, allow_pairs=True) or ()
        spread = ([*map(jnp.add, map(jnp.zeros_like, self.leaves), side)] for side in sides)
        return Box(*map(self.layout.pack, spread))

    def point(self, problem: Problem, extras: dict[str, Any]) -> Point:
        """Return the current point, evaluating the loss only if the caller has not."""
        value, grad = extras.get("value"), extras.get("grad")
        if value is None or grad is None:
            return problem.evaluate(self.x)
        # For a complex parameter, `jax.grad` returns the conjugate of the direction of ascent.
        ascent = self.pack(jax.tree.map(jnp.conj, grad))
        return Point(self.x, jnp.asarray(value, self.layout.dtype).reshape(()), ascent)

    def place_on_mesh(self, state: Any) -> Any:
        """Put an initial state on the parameters' device mesh, where all later states will be."""
        meshes = [
            leaf.sharding.mesh
            for leaf in self.leaves
            if not isinstance(leaf, jax.core.Tracer) and isinstance(leaf.sharding, NamedSharding)
        ]

        def place(leaf: jax.Array) -> jax.Array:
            if isinstance(leaf, jax.core.Tracer) or isinstance(leaf.sharding, NamedSharding):
                return leaf
            return jax.device_put(leaf, NamedSharding(meshes[0], PartitionSpec()))

        # Each leaf is copied, because `jax.jit` cannot donate a state whose leaves share a buffer.
        return jax.tree.map(jnp.copy, jax.tree.map(place, state) if meshes else state)
