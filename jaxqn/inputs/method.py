"""Read `method=` and `options=` into a method object."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxqn.inputs import scipy_names
from jaxqn.methods import METHODS, Method, names
from jaxqn.methods.multipliers import MethodOfMultipliers
from jaxqn.numerics.checks import unknown_name
from jaxqn.steps.searches import Wolfe
from jaxqn.task.task import Kind


def _constrained_method(method: str | Method | None) -> Method:
    """Return the method that takes constraints, and raise an error if another was named."""
    names_this_method = method in (MethodOfMultipliers.name, MethodOfMultipliers())
    if not names_this_method and (named := find_method(method, Kind.MINIMIZE)):
        raise ValueError(
            f"Method {named.name!r} takes bounds but no other constraints. Leave method= out."
        )
    return MethodOfMultipliers()


def find_method(
    method: str | Method | None, kind: Kind, is_constrained: bool = False
) -> Method | None:
    """Return the method, or None for the default, which depends on the problem."""
    if is_constrained:
        return _constrained_method(method)
    if method is None:
        return None
    if isinstance(method, str):
        name = method.lower().replace("_", "-")
        name = scipy_names.METHODS[kind].get(name, name)
        if name == scipy_names.DEFAULT:
            return None
        if name not in names(kind):
            raise ValueError(unknown_name(f"{kind.value} method", method, names(kind)))
        return next(known for known in METHODS if known.name == name)()
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"Pass an instance as the method: jaxqn.{method.__name__}().")
    if not isinstance(method, Method):
        raise TypeError(f"method must be a name or an object such as jaxqn.BFGS(); got {method!r}.")
    if kind not in method.kinds:
        raise ValueError(
            f"{type(method).__name__} does not apply to {kind.value}. "
            f"Choose from: {', '.join(names(kind))}."
        )
    return method


def option_names(method: Any) -> list[str]:
    """Return the options that a method takes, which are its fields and SciPy's names for them."""
    fields = [field.name for field in dataclasses.fields(method)]
    return fields + [alias for alias, field in scipy_names.FIELDS.items() if field in fields]


def with_options(
    method: Any, options: Mapping[str, Any], also_valid: tuple[str, ...] = ()
) -> Method:
    """Return the method with its fields replaced by the options.

    `also_valid` lists options that the caller has handled, which an error message should offer.
    """
    valid = option_names(method)
    # SciPy gives the constants of the Wolfe conditions as the options c1 and c2.
    if "line_search" in valid and (wolfe := {k: options[k] for k in ("c1", "c2") if k in options}):
        options = {k: v for k, v in options.items() if k not in wolfe} | {
            "line_search": Wolfe(**wolfe)
        }
    options = {k: v for k, v in options.items() if k in valid or not scipy_names.has_no_effect(k)}
    for key in options:
        if key not in valid:
            raise ValueError(unknown_name(f"{method.name} option", key, [*also_valid, *valid]))
    changes = {scipy_names.FIELDS.get(key, key): value for key, value in options.items()}
    return dataclasses.replace(method, **changes) if changes else method
