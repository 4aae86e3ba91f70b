"""Present optax's parameters and `value_fn` as a packed vector and a `Problem`."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.sharding import NamedSharding, PartitionSpec

from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import Box
from jaxqn.problems.problem import Point, Problem
from jaxqn.task.layout import Layout, blocks_kept_in, blocks_to_keep
from jaxqn.tracing import modes
from jaxqn.tracing.ordering import in_one_order

Transformation = optax.GradientTransformationExtraArgs

_RIGHT_CALL = "opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)"


def _missing_value_fn(params: Any) -> Any:
    raise TypeError(
        f"This optimiser evaluates the loss itself, so call {_RIGHT_CALL}. A quasi-Newton "
        "optimiser made with learning_rate= and linesearch=None needs only (grad, state, params)."
    )


def _as_array(leaf: Any) -> Any:
    """A first state depends only on shapes, dtypes and shardings."""
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return jnp.zeros(leaf.shape, leaf.dtype, device=leaf.sharding)
    return leaf


def transformation(init: Any, update: Any, has_a_grad: bool = False) -> Transformation:
    """Wrap two functions. Like optax's own, they leave a tree with no arrays alone."""

    def checked_init(params: Any) -> Any:
        with modes.usual_rules():
            # `optax.tree_map_params` passes this, to find the parts that are like the parameters.
            if type(params).__name__ == "_ParamsPlaceholder":
                state = init(jnp.zeros(1))
                return optax.tree.set(state, grad=params) if has_a_grad else state
            if not jax.tree.leaves(params):
                return optax.EmptyState()
            return init(jax.tree.map(_as_array, params))

    def checked_update(updates: Any, state: Any, params: Any = None, **extras: Any) -> Any:
        if not jax.tree.leaves(updates):
            return updates, state
        if (value_fn := extras.get("value_fn")) is not None:
            extras["value_fn"] = modes.rules(*modes.present_rules())(value_fn)
        arrays = {name: extras.pop(name) for name in ("value", "grad") if name in extras}
        with modes.usual_rules():
            ordered = in_one_order(lambda *inputs: update(*inputs[:3], **inputs[3], **extras))
            return ordered(updates, state, params, arrays)

    return Transformation(checked_init, checked_update)


def _with_extras(value_fn: Callable[..., Any], extras: dict[str, Any]) -> Callable[[Any], Any]:
    """Pass on the extra keywords that `value_fn` names; the rest are for other transformations."""
    parameters = inspect.signature(value_fn).parameters
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    own = ("value", "grad", "value_fn", "is_searched")
    taken = {k: v for k, v in extras.items() if k not in own and (takes_all or k in parameters)}
    return lambda params: value_fn(params, **taken)


class Adapter:
    """Built afresh on each call: Flax NNX gives `init` and `update` different tree structures."""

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
        return operator and (lambda v: self.pack(operator(self.unpack(v))))

    def problem(self, extras: dict[str, Any]) -> Problem:
        value_fn = extras.get("value_fn")
        loss = _missing_value_fn if value_fn is None else _with_extras(value_fn, extras)

        def function(x: Vector) -> jax.Array:
            return jnp.reshape(loss(self.unpack(x)), ()).astype(self.layout.dtype)

        return Problem(function, self.x, Box(), self.layout.eps)

    def point(self, problem: Problem, extras: dict[str, Any]) -> Point:
        """Return the current point, evaluating the loss only if the caller has not."""
        value, grad = extras.get("value"), extras.get("grad")
        if value is None or grad is None:
            return problem.evaluate(self.x)
        # jax.grad of a complex parameter is the conjugate of the direction of ascent.
        ascent = self.pack(jax.tree.map(jnp.conj, grad))
        return Point(self.x, jnp.asarray(value, self.layout.dtype).reshape(()), ascent)

    def placed(self, state: Any) -> Any:
        """Put a first state on the parameters' mesh, where every later one will be."""
        meshes = [
            leaf.sharding.mesh
            for leaf in self.leaves
            if not isinstance(leaf, jax.core.Tracer) and isinstance(leaf.sharding, NamedSharding)
        ]

        def place(leaf: jax.Array) -> jax.Array:
            if isinstance(leaf, jax.core.Tracer) or isinstance(leaf.sharding, NamedSharding):
                return leaf
            return jax.device_put(leaf, NamedSharding(meshes[0], PartitionSpec()))

        # Each leaf needs a buffer of its own, or the state could not be donated.
        return jax.tree.map(jnp.copy, jax.tree.map(place, state) if meshes else state)
