"""Read `p0`, and the settings of a fit that refer to its parameters by name.

A model `model(x, a, b)` has the names in its signature. Inside the fit its parameters are one
vector, so a dict of starts, bounds or fixed flags is put into that order here.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqn.inputs.bounds import Bounds, check_keys, read_bounds, sides_by_name
from jaxqn.inputs.fixed import fixed_flags
from jaxqn.inputs.scipy_names import takes
from jaxqn.inputs.start import from_table, read_start
from jaxqn.numerics import linalg
from jaxqn.numerics.checks import is_traced
from jaxqn.solvers.fitting.data import Data
from jaxqn.solvers.fitting.model import predict
from jaxqn.solvers.fitting.search import find_start
from jaxqn.task.constraints import Constraints
from jaxqn.task.layout import Layout
from jaxqn.tracing.modes import usual_rules
from jaxqn.tracing.partition import is_array


def _in_order(given: Any, names: tuple[str, ...], default: Any = None) -> Any:
    if not isinstance(given, Mapping):
        return given
    check_keys(given, names)
    return [given.get(name, default) for name in names]


def _is_entry(node: Any) -> bool:
    """A None inside a module, such as a layer's missing bias, is no entry of `p0`."""
    return type(node) not in (dict, list, tuple)


def read_p0(p0: Any, model: Callable[..., Any], names: tuple[str, ...]) -> tuple[Any, Any]:
    """Return the start as a vector or a pytree, and flags like it for the entries to be found.

    Those entries are 1 for now. The flags are None if there is no such entry.
    """
    if p0 is None and not names:
        raise ValueError("The model's signature does not show its parameters; pass p0.")
    p0 = [None] * len(names) if p0 is None else from_table(p0)
    # A dict names the parameters in the signature, unless the model is to take it whole.
    is_by_name = isinstance(p0, Mapping) and len(names) > 1
    if is_by_name and (set(p0) <= set(names) or not takes(model, 2, {})):
        p0 = _in_order(p0, names)
    is_unknown = jax.tree.map(lambda entry: entry is None, p0, is_leaf=_is_entry)
    has_unknowns = any(jax.tree.leaves(is_unknown))
    if has_unknowns:
        p0 = jax.tree.map(lambda entry: 1.0 if entry is None else entry, p0, is_leaf=_is_entry)
    if type(p0) in (list, tuple) or jax.tree_util.all_leaves([p0]):
        p0 = jnp.atleast_1d(jnp.asarray(p0)) if is_traced(p0) else np.atleast_1d(p0)
        is_unknown = np.asarray(is_unknown)
    return p0, is_unknown if has_unknowns else None


def by_position(keywords: dict[str, Any], p0: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """Return the keywords with `bounds` and `fixed` as vectors, if they name a vector's entries."""
    if not is_array(p0):
        return keywords
    bounds, names = keywords.get("bounds"), names[: len(p0)]
    if isinstance(bounds, Mapping):
        bounds = sides_by_name(bounds, dict.fromkeys(names, 0.0), allow_pairs=False)
    if isinstance(bounds, Bounds):
        bounds = Bounds(_in_order(bounds.lower, names), _in_order(bounds.upper, names))
    elif isinstance(bounds, list | tuple) and any(isinstance(side, Mapping) for side in bounds):
        bounds = Bounds(*(_in_order(side, names) for side in bounds))
    return keywords | {"bounds": bounds, "fixed": _in_order(keywords.get("fixed"), names, False)}


@usual_rules()
def _completed(p0: Any, flat: Any, places: tuple[int, ...], unknowns: Any) -> Any:
    """Return `p0` with these values at these places of its flattened form `flat`."""
    variables, skeleton = read_start(p0)
    flat = jnp.asarray(flat).at[np.array(places)].set(jnp.asarray(unknowns))
    return skeleton.fill(Layout.of(variables).unpack(flat))


def _of_unknowns(model: Any, p0: Any, flat: Any, places: tuple, x: Any, *unknowns: Array) -> Array:
    return predict(model, x, _completed(p0, flat, places, unknowns))


@usual_rules()
def _violations(constraints: Constraints, p0: Any, flat: Any, places: tuple, unknowns: Any) -> Any:
    """Return the values of the constraints, and their signed distances from their ranges."""
    values = constraints.values(read_start(_completed(p0, flat, places, unknowns))[0])
    return values, values - constraints.range().project(values)


@usual_rules()
def _weighted(violations: Any, weights: Array, unknowns: Any) -> Array:
    return weights * violations(unknowns)[1]


@usual_rules()
def _as_penalty(violations: Any, typical: Array, data: Data) -> Any:
    """Weigh each violation so that one the size of its terms costs as much as fitting nothing."""
    terms = jnp.abs(jax.jacrev(lambda p: violations(p)[0])(typical)) * jnp.abs(typical)
    weights = data.norms()[0] / linalg.positive_or(jnp.sum(terms, axis=1), 1)
    return Partial(_weighted, violations, jax.lax.stop_gradient(weights))


def with_start_found(
    model: Callable[..., Any], data: Data, p0: Any, is_unknown: Any, keywords: dict[str, Any]
) -> Any:
    """Search for the entries of `p0` that are flagged, while the others keep their values."""
    variables, skeleton = read_start(p0)
    layout = Layout.of(variables)

    def flattened(arrays: list[Any]) -> Any:
        library = jnp if is_traced(arrays) else np
        parts = []
        for entries, like in zip(arrays, variables, strict=True):
            entries = library.ravel(library.broadcast_to(entries, like.shape))
            both = [entries.real, entries.imag] if jnp.iscomplexobj(like) else [entries]
            parts.append(library.stack(both, axis=1).ravel().astype(layout.dtype))
        return library.concatenate(parts)

    places = np.flatnonzero(flattened(fixed_flags(is_unknown, variables, skeleton)))
    if (fixed := keywords.get("fixed")) is not None:
        flags = flattened(fixed_flags(fixed, variables, skeleton))[places]
        if len(places) == layout.size or (not is_traced(flags) and flags.any()):
            raise ValueError("fixed= keeps parameters at their start, so it needs a p0 for them.")
    sides: Any = read_bounds(keywords.get("bounds"), variables, skeleton, allow_pairs=False)
    sides = sides and tuple([flattened(side)[places]] for side in sides)
    ones: Any = np.ones(len(places), layout.dtype)
    is_whole = is_array(p0) and len(places) == layout.size
    known = (skeleton.fill(variables), flattened(variables), tuple(places.tolist()))
    model = model if is_whole else Partial(_of_unknowns, model, *known)
    found = find_start(model, data, ones, sides)
    # The best fit without the constraints may be far from the best with them, as when they tell two
    # peaks apart. So it only gives the scales for a second search, which penalises violations.
    if constraints := keywords.get("constraints"):
        violations = Partial(_violations, constraints.traced(variables, skeleton), *known)
        found = find_start(model, data, ones, sides, _as_penalty(violations, found, data))
    return found if is_whole else _completed(*known, found)
