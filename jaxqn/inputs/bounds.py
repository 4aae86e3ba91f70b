"""Read `bounds=` in each of the forms that it may take.

These are our `Bounds`, SciPy's `Bounds`, a pair `(lower, upper)`, a list of `(low, high)`
pairs, and a dict that gives any of those for some of the keys of x. Each becomes two lists, the
sides, with one array of limits for each array of variables.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.inputs import two_by_two
from jaxqn.inputs.start import from_table, is_plain_number, read_start
from jaxqn.numerics.checks import is_traced, unknown_name
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.tracing.partition import Skeleton, is_array

# These are the lower and the upper bounds, each with one entry for each array of variables.
Sides = tuple[list[Any], list[Any]]


@pytree_dataclass
class Bounds:
    """Lower and upper bounds on the variables.

        lower ≤ x ≤ upper

    A start outside the bounds is moved onto them, and the function is never evaluated outside them.
    A variable whose two bounds are equal is fixed.

    Attributes:
        lower: The lower bounds, as a scalar, an array, or a pytree like `x0`. None means that there
            is no bound, either on the whole side or on one leaf of it. A dict may leave keys out.
        upper: The upper bounds, in any of the same forms.

    Examples:
        >>> import jaxqn
        >>> result = jaxqn.minimize(lambda x: (x - 3) ** 2, 0.0, bounds=jaxqn.Bounds(upper=1))
        >>> print(f"{result.x:.3f}")
        1.000
    """

    lower: Any = None
    upper: Any = None


def _is_limit(value: Any) -> bool:
    """Tell whether a value is a single bound, which is a scalar or None."""
    return value is None or is_plain_number(value) or (is_array(value) and value.ndim == 0)


def _is_limits(value: Any) -> bool:
    """Tell whether a value is a flat sequence of single bounds."""
    if is_array(value):
        return value.ndim == 1
    return isinstance(value, list | tuple) and all(map(_is_limit, value))


def _as_array(side: Any, missing: float) -> Any:
    """Convert one side to a number or an array, with `missing` in place of each None."""
    if isinstance(side, list | tuple):
        side = [_as_array(entry, missing) for entry in side]
        return jnp.asarray(side) if is_traced(side) else np.asarray(side)
    side = missing if side is None else from_table(side)
    if not (is_plain_number(side) or is_array(side)):
        raise TypeError(
            f"A bound must be a number, an array, None or a pytree like x0; got {repr(side)[:80]}."
        )
    return side


def check_keys(given: Mapping[Any, Any], known: Any) -> None:
    for key in given:
        if key not in known:
            raise ValueError(unknown_name("parameter", key, list(map(str, known))))


def spread_over(
    side: Any,
    missing: float,
    x0: list[Any],
    skeleton: Skeleton,
    name: str = "Each side of the bounds",
) -> list[Any]:
    """Return the value of a setting for each array of variables, broadcastable to that array.

    As with the `in_axes` of `jax.vmap`, a leaf of the setting may stand for a whole subtree of x0.
    None, or a key that a dict leaves out, becomes `missing`. `name` describes the setting in
    an error message.
    """
    if jax.tree_util.treedef_is_leaf(skeleton.structure):
        if isinstance(side, Mapping):
            raise ValueError(f"{name} is a dict, but the variables are an array without names.")
        limits = [side]
    else:
        spread: list[Any] = []
        placeholders = skeleton.structure.unflatten(range(len(skeleton.leaves)))

        def repeat_for_leaves(limit: Any, subtree: Any) -> None:
            if type(limit) is not dict:
                spread.extend([limit] * len(jax.tree.leaves(subtree)))
                return
            check_keys(limit, subtree if isinstance(subtree, Mapping) else ())
            keys = jax.tree.leaves_with_path(subtree, is_leaf=lambda node: node is not subtree)
            for path, child in keys:
                walk(limit.get(getattr(path[0], "key", None)), child)

        def is_leaf(node: Any) -> bool:
            is_vector = node is not side and type(node) is list and _is_limits(node)
            return node is None or is_vector or type(node) is dict

        def walk(setting: Any, subtree: Any) -> None:
            jax.tree.map(repeat_for_leaves, setting, subtree, is_leaf=is_leaf)

        try:
            walk(side, placeholders)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{name} must be a scalar or have the structure of x0: {error}"
            ) from None
        limits = [
            limit for limit, leaf in zip(spread, skeleton.leaves, strict=True) if leaf is None
        ]

    def conform(limit: Any, variable: Any) -> Any:
        limit = _as_array(limit, missing)
        library = jnp if isinstance(limit, jax.Array) and is_traced(limit) else np
        limit = library.asarray(limit)
        shape = variable.shape or (1,)
        try:
            fits = np.broadcast_shapes(limit.shape, shape) == shape
        except ValueError:
            fits = False
        if not fits:
            raise ValueError(
                f"{name} has shape {limit.shape}, which does not fit variables of shape "
                f"{variable.shape}. Give a scalar, or one entry for each variable."
            )
        with np.errstate(over="ignore"):
            return (limit if variable.shape else limit.reshape(())).astype(variable.dtype)

    return [conform(limit, variable) for limit, variable in zip(limits, x0, strict=True)]


def sides_by_name(bounds: Mapping[Any, Any], x: Any, allow_pairs: bool) -> Bounds:
    """Turn a dict of bounds into two sides that are dicts with the same keys."""
    if not isinstance(x, Mapping):
        raise ValueError(f"These variables have no names, so give (lower, upper); got {bounds}.")
    check_keys(bounds, x)
    named = {}
    for key, entry in bounds.items():
        try:
            variables, skeleton = read_start(x[key])
            given = Bounds() if entry is None else entry
            named[key] = _as_bounds(given, variables, skeleton, allow_pairs)
        except ValueError as error:
            raise ValueError(f"In the bounds of {key!r}: {error}") from None
    return Bounds({k: v.lower for k, v in named.items()}, {k: v.upper for k, v in named.items()})


def _as_bounds(bounds: Any, x0: list[Any], skeleton: Skeleton, allow_pairs: bool) -> Bounds:
    """Recognise the form of `bounds`. `allow_pairs` admits SciPy's `(low, high)` pairs."""
    if isinstance(bounds, Bounds):
        return bounds
    if isinstance(bounds, Mapping):
        return sides_by_name(bounds, skeleton.fill(x0), allow_pairs)
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Bounds(bounds.lb, bounds.ub)
    if isinstance(bounds, Iterator):
        bounds = list(bounds)
    one_array = jax.tree_util.treedef_is_leaf(skeleton.structure)
    if isinstance(bounds, list | tuple) or (is_array(bounds) and bounds.ndim):
        paired = all(_is_limits(entry) and len(entry) == 2 for entry in bounds)
        if one_array and paired and len(bounds) == 2 and x0[0].shape in ((2,), (1, 2)):
            return Bounds(*two_by_two.read(bounds, allow_pairs))
        if allow_pairs and one_array and paired and len(bounds) == x0[0].size:
            sides = zip(zip(*bounds, strict=True), (-np.inf, np.inf), strict=True)
            return Bounds(
                *(_as_array(side, missing).reshape(x0[0].shape) for side, missing in sides)
            )
        if len(bounds) == 2:
            return Bounds(*bounds)
        # SciPy applies a single pair to every variable.
        if allow_pairs and paired and len(bounds) == 1:
            return Bounds(*bounds[0])
    if one_array:
        hint = f", or {x0[0].size} (low, high) pairs" if allow_pairs else ""
    else:
        hint = " with sides like x0, or a dict of such pairs, as in {'a': (0, 1)}"
    raise ValueError(
        f"bounds must be jaxqn.Bounds or (lower, upper){hint}; got {repr(bounds)[:80]}."
    )


def read_bounds(bounds: Any, x0: list[Any], skeleton: Skeleton, allow_pairs: bool) -> Sides | None:
    """Return the lower and upper bound of each variable array, broadcastable to it."""
    if bounds is None:
        return None
    if any(jnp.iscomplexobj(variable) for variable in x0):
        raise ValueError(
            "Complex variables have no order; bound their real and imaginary parts as real ones."
        )
    bounds = _as_bounds(bounds, x0, skeleton, allow_pairs)
    lower = spread_over(bounds.lower, -np.inf, x0, skeleton)
    upper = spread_over(bounds.upper, np.inf, x0, skeleton)
    check_order(lower, upper)
    return lower, upper


def check_order(lower: list[Any], upper: list[Any], owner: str = "") -> None:
    """Raise an error if some bounds admit no finite value. Traced bounds are not checked."""
    for low, high in zip(lower, upper, strict=True):
        if is_traced((low, high)):
            continue
        low, high = np.broadcast_arrays(low, high)
        wrong = np.flatnonzero(~((low <= high) & (low < np.inf) & (high > -np.inf)))
        if wrong.size:
            raise ValueError(
                f"Each lower bound{owner} must be at most its upper bound, with room for a finite "
                f"value; entry {wrong[0]} has lower {low.flat[wrong[0]]} and upper "
                f"{high.flat[wrong[0]]}."
            )
