"""Turn a config file into an `Experiment`."""

import dataclasses
import importlib.machinery
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxqn.inputs.bounds import Bounds, read_bounds
from jaxqn.inputs.start import read_start
from jaxqn.lab import problems
from jaxqn.lab.config.data import read_data
from jaxqn.lab.config.methods import MethodEntry, read_methods
from jaxqn.lab.config.toml_table import (
    ConfigError,
    TomlTable,
    is_count,
    is_numbers,
    is_real,
    is_text,
    read_toml,
    resolve_path,
)
from jaxqn.numerics.checks import unknown_name
from jaxqn.problems.residuals import LOSSES
from jaxqn.task.task import Kind

FORMAT = 1
_LARGEST_SIZE = 10_000_000  # With this many variables, L-BFGS takes about 4 GB of memory.
_TOP_KEYS = ("format", "title", "precision", "tol", "maxiter", "problem", "data", "methods")
_KEYS_OF_KIND = {
    "minimize": ("name", "args", "lower", "upper"),
    "least_squares": ("args", "lower", "upper", "loss", "f_scale"),
    "curve_fit": ("lower", "upper", "loss", "f_scale"),
    "root": ("args",),
}
_SHARED_KEYS = ("kind", "function", "start", "starts", "size")


@dataclasses.dataclass(frozen=True)
class Experiment:
    """A problem, its starting points, and the methods to compare on it."""

    title: str
    precision: str
    kind: str
    function: Callable[..., Any]
    starts: list[np.ndarray]
    keywords: dict[str, Any]  # These go to the solver, along with each method and its limits.
    methods: list[MethodEntry]


def _load_function(table: TomlTable, config: Path) -> Callable[..., Any]:
    """Run the Python file that `problem.function` names, and return the function from it."""
    wanted = "'file.py:function', unless problem.name gives a built-in problem"
    file, _, name = table.need(
        "function", lambda v: is_text(v) and ".py:" in v.lower(), wanted
    ).rpartition(":")
    path, place = resolve_path(config, file), table.path("function")
    if not path.is_file():
        raise ConfigError(f"In {place}: there is no file {path}. Paths are relative to the config.")
    loader = importlib.machinery.SourceFileLoader("jaxqn_config_problem", str(path))
    module = types.ModuleType(loader.name)
    module.__file__, sys.modules[loader.name] = str(path), module
    # The file can import modules from its own folder, as it could if it were run as a script.
    sys.path.insert(0, str(path.parent))
    try:
        loader.exec_module(module)
    except Exception as error:
        raise ConfigError(
            f"In {place}: running {path} raised {type(error).__name__}: {error}"
        ) from None
    functions = [key for key, value in vars(module).items() if callable(value)]
    if name not in functions:
        raise ConfigError(f"In {place}: {unknown_name('function', name, functions)}")
    return getattr(module, name)


def _read_starts(
    table: TomlTable, default: np.ndarray | None, size: int | None
) -> list[np.ndarray]:
    """Return the starting points. If `size` is given, a single number fills a whole vector."""
    if "start" in table.entries and "starts" in table.entries:
        raise ConfigError("Give problem.start or problem.starts, not both.")
    if "starts" in table.entries:
        key, wanted = "starts", "a list of starts, each a number or a list of numbers"
        given = table.get(
            key, lambda v: isinstance(v, list) and bool(v) and all(map(is_numbers, v)), wanted
        )
    elif default is not None and "start" not in table.entries:
        return [default]
    else:
        key, given = "start", [table.need("start", is_numbers, "a number or a list of numbers")]
    starts = [np.array(start, float) for start in given]
    if size is not None:
        starts = [np.full(size, start) if start.ndim == 0 else start for start in starts]
    shape = starts[0].shape if size is None else (size,)
    for start in starts:
        if start.shape != shape or not np.isfinite(start).all():
            raise ConfigError(
                f"{table.path(key)} needs {int(np.prod(shape))} finite numbers in each "
                f"start; got {start}."
            )
    return starts


def _read_keywords(table: TomlTable, start: np.ndarray) -> dict[str, Any]:
    """Return the solver's keyword arguments that the `[problem]` table gives."""
    keywords: dict[str, Any] = {}
    if "args" in table.entries:
        given = table.get("args", lambda v: isinstance(v, list), "a list")
        keywords["args"] = table.build_checked(
            "args", lambda: tuple(np.array(v, float) if isinstance(v, list) else v for v in given)
        )
    sides = [
        table.get(key, is_numbers, "a number or a list of numbers") for key in ("lower", "upper")
    ]
    if sides != [None, None]:
        keywords["bounds"] = Bounds(*sides)
        table.build_checked(
            "lower/upper", lambda: read_bounds(keywords["bounds"], *read_start(start), False)
        )
    if "loss" in table.entries:
        keywords["loss"] = table.choice("loss", LOSSES)
    if "f_scale" in table.entries:
        keywords["f_scale"] = table.get(
            "f_scale", lambda v: is_real(v) and 0 < v < np.inf, "above 0"
        )
    return keywords


def read_config(path: Path) -> Experiment:
    """Read and check a config. This sets JAX's precision, and runs any Python file it names."""
    top = TomlTable(read_toml(path)).allow_only(_TOP_KEYS)
    top.get("format", lambda v: is_count(v) and v == FORMAT, f"{FORMAT} for this version of jaxqn")
    precision = top.choice("precision", ("float32", "float64"), "float64")
    jax.config.update("jax_enable_x64", precision == "float64")

    table = TomlTable(
        top.need("problem", lambda v: True, "a table with a name or a function"), "problem"
    )
    table.allow_only(
        dict.fromkeys([*_SHARED_KEYS, *(k for keys in _KEYS_OF_KIND.values() for k in keys)])
    )
    kind = table.choice("kind", _KEYS_OF_KIND, "minimize")
    for key in table.entries:
        if key not in (*_SHARED_KEYS, *_KEYS_OF_KIND[kind]):
            raise ConfigError(f"problem.{key} does not apply when problem.kind is {kind!r}.")
    if "data" in top.entries and kind != "curve_fit":
        raise ConfigError("data applies only when problem.kind is 'curve_fit'.")

    size = table.get(
        "size",
        lambda v: is_count(v) and 0 < v <= _LARGEST_SIZE,
        f"a whole number from 1 to {_LARGEST_SIZE:,}",
    )
    size = None if size is None else int(size)
    if "name" in table.entries:
        if "function" in table.entries:
            raise ConfigError("Give problem.name or problem.function, not both.")
        name = table.choice("name", problems.problem_names())
        standard = table.build_checked("size", lambda: problems.problem(name, size))
        function, starts = standard.fun, _read_starts(table, standard.x0, len(standard.x0))
    else:
        function, starts = _load_function(table, path), _read_starts(table, None, size)
    keywords = _read_keywords(table, starts[0]) | (
        read_data(top, path) if kind == "curve_fit" else {}
    )
    solver_kind = Kind.LEAST_SQUARES if kind == "curve_fit" else Kind(kind)
    methods = read_methods(top, solver_kind, starts[0].size)
    title = top.get("title", is_text, "text", path.stem)
    return Experiment(title, precision, kind, function, starts, keywords, methods)
