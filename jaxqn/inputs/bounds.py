"""Read `bounds=` in each of its spellings."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.inputs import two_by_two
from jaxqn.inputs.start import from_table, is_plain_number
from jaxqn.numerics.checks import is_traced
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.tracing.partition import Skeleton, is_array

Sides = tuple[list[Any], list[Any]]


@pytree_dataclass
class Bounds:
    """A box. Each side is a scalar, an array, or a pytree like `x0`; None means no bound."""

    lower: Any = None
    upper: Any = None


def _is_limit(value: Any) -> bool:
    return value is None or is_plain_number(value) or (is_array(value) and value.ndim == 0)


def _is_limits(value: Any) -> bool:
    if is_array(value):
        return value.ndim == 1
    return isinstance(value, list | tuple) and all(map(_is_limit, value))


def _as_array(side: Any, missing: float) -> Any:
    if isinstance(side, list | tuple):
        side = [_as_array(entry, missing) for entry in side]
        return jnp.asarray(side) if is_traced(side) else np.asarray(side)
    side = missing if side is None else from_table(side)
    if not (is_plain_number(side) or is_array(side)):
        raise TypeError(
            f"A bound must be a number, an array, None or a pytree like x0; got {repr(side)[:80]}."
        )
    return side


def spread_over(
    side: Any,
    missing: float,
    x0: list[Any],
    skeleton: Skeleton,
    name: str = "Each side of the bounds",
) -> list[Any]:
    """Spread a setting over the variables. As in `jax.vmap`, a leaf may stand for a subtree."""
    if jax.tree_util.treedef_is_leaf(skeleton.structure):
        limits = [side]
    else:
        spread: list[Any] = []
        holes = skeleton.structure.unflatten(range(len(skeleton.leaves)))

        def cover(limit: Any, subtree: Any) -> None:
            spread.extend([limit] * len(jax.tree.leaves(subtree)))

        def is_leaf(node: Any) -> bool:
            return node is None or (node is not side and type(node) is list and _is_limits(node))

        try:
            jax.tree.map(cover, side, holes, is_leaf=is_leaf)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{name} must be a scalar or have the structure of x0: {error}"
            ) from None
        limits = [
            limit for limit, leaf in zip(spread, skeleton.leaves, strict=True) if leaf is None
        ]

    def fit(limit: Any, variable: Any) -> Any:
        limit = _as_array(limit, missing)
        library = jnp if isinstance(limit, jax.Array) and is_traced(limit) else np
        limit = library.asarray(limit)
        try:
            fits = np.broadcast_shapes(limit.shape, variable.shape or (1,)) == (
                variable.shape or (1,)
            )
        except ValueError:
            fits = False
        if not fits:
            raise ValueError(
                f"{name} has shape {limit.shape}, which does not fit variables of shape "
                f"{variable.shape}. Give a scalar, or one entry for each variable."
            )
        with np.errstate(over="ignore"):
            return (limit if variable.shape else limit.reshape(())).astype(variable.dtype)

    return [fit(limit, variable) for limit, variable in zip(limits, x0, strict=True)]


def _as_bounds(bounds: Any, x0: list[Any], skeleton: Skeleton, allow_pairs: bool) -> Bounds:
    if isinstance(bounds, Bounds):
        return bounds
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
        if allow_pairs and paired and len(bounds) == 1:  # SciPy spreads one pair over all
            return Bounds(*bounds[0])
    if one_array:
        hint = f", or {x0[0].size} (low, high) pairs" if allow_pairs else ""
    else:
        hint = " with sides like x0, as in ({'a': 0, 'b': None}, {'a': 1, 'b': 5})"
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
    lower, upper = (
        spread_over(bounds.lower, -np.inf, x0, skeleton),
        spread_over(bounds.upper, np.inf, x0, skeleton),
    )
    check_order(lower, upper)
    return lower, upper


def check_order(lower: list[Any], upper: list[Any], owner: str = "") -> None:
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
