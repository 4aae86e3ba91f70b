"""Read the `methods` of a config, each with its options and its line search."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jaxqn.inputs.default_method import default_by_size
from jaxqn.inputs.method import find_method, option_names
from jaxqn.lab.config.toml_table import (
    ConfigError,
    TomlTable,
    is_count,
    is_numbers,
    is_real,
    is_text,
)
from jaxqn.methods import METHODS, Method
from jaxqn.steps.searches import Backtracking, ExactSearch, FixedStep, LineSearch, Wolfe
from jaxqn.task.task import Kind

_SEARCHES: dict[str, Any] = {
    "wolfe": Wolfe,
    "backtracking": Backtracking,
    "exact": ExactSearch,
    "fixed": FixedStep,
}


class MethodEntry(NamedTuple):
    """One of the methods that an experiment compares."""

    label: str
    method: Method
    limits: dict[str, Any]  # This holds `tol` and `maxiter`.


def read_limits(table: TomlTable, inherited: dict[str, Any]) -> dict[str, Any]:
    """Return a table's `tol` and `maxiter`, or the inherited ones where it has none."""
    return {
        "tol": table.get(
            "tol", lambda v: is_real(v) and v >= 0, "a number, 0 or more", inherited.get("tol")
        ),
        "maxiter": table.get(
            "maxiter", is_count, "a whole number, 0 or more", inherited.get("maxiter")
        ),
    }


def _named_table(entry: Any, place: str) -> TomlTable:
    """Return an entry as a table. A bare name is short for a table with only the key `name`."""
    return TomlTable({"name": entry} if is_text(entry) else entry, place)


def _read_search(entry: Any, place: str) -> LineSearch:
    table = _named_table(entry, place)
    options = {field.name for search in _SEARCHES.values() for field in dataclasses.fields(search)}
    search = _SEARCHES[table.allow_only(["name", *sorted(options)]).choice("name", _SEARCHES)]
    keys = [field.name for field in dataclasses.fields(search)]
    table.allow_only(["name", *keys])
    given = {key: table.get(key, is_real, "a number") for key in keys if key in table.entries}
    return table.build_checked("/".join(given), lambda: search(**given))


def _is_matrix(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(row, list) and is_numbers(row) and len(row) == len(value) for row in value
    )


def _read_option(table: TomlTable, key: str, default: Any) -> Any:
    """Return the value of one option of a method, checked to be of the right type."""
    value = table.entries[key]
    if key == "line_search":
        return _read_search(value, table.path(key))
    if key in ("weight", "initial_hess_inv") and _is_matrix(value):
        return np.array(value, float)
    if key == "weight":
        return table.choice(key, ("identity", "previous", "next"))
    if isinstance(default, bool):
        return table.get(key, lambda v: isinstance(v, bool), "true or false")
    return table.get(key, is_real, "a number")


def _read_method(
    table: TomlTable, kind: Kind, variables: int, limits: dict[str, Any]
) -> MethodEntry:
    shared = ["name", "label", "tol", "maxiter"]
    # If the name seems to be missing, its key may be misspelt, so report unknown keys first.
    if "name" not in table.entries:
        table.allow_only([*shared, *sorted({key for m in METHODS for key in option_names(m)})])
    name = table.need("name", is_text, "the name of a method")
    method: Any = table.build_checked("name", lambda: find_method(name.strip(), kind))
    method = method or default_by_size(kind, variables)
    # Two options are left out, because TOML cannot express a function or a sparse matrix.
    options = [
        field.name
        for field in dataclasses.fields(method)
        if field.name not in ("preconditioner", "sparsity")
    ]
    table.allow_only([*shared, *options])
    for key in options:
        if key in table.entries:
            change = {key: _read_option(table, key, getattr(method, key))}
            method = table.build_checked(
                key, functools.partial(dataclasses.replace, method, **change)
            )
    return MethodEntry(
        table.get("label", is_text, "text", method.name), method, read_limits(table, limits)
    )


def read_methods(top: TomlTable, kind: Kind, variables: int) -> list[MethodEntry]:
    """Return the methods to compare. A label that is repeated gets a number to tell it apart."""
    items = top.entries.get("methods", default_by_size(kind, variables).name)
    items = items if isinstance(items, list) else [items]
    if not items:
        raise ConfigError("methods is empty. Name at least one, or leave it out for the default.")
    limits, methods = read_limits(top, {}), list[MethodEntry]()
    for number, item in enumerate(items, 1):
        entry = _read_method(_named_table(item, f"methods[{number}]"), kind, variables, limits)
        while entry.label in (earlier.label for earlier in methods):
            entry = entry._replace(label=f"{entry.label} ({number})")
        methods.append(entry)
    return methods
