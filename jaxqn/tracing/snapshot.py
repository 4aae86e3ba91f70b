"""Record all that a simple Python function can read, to show that it need not be traced again.

Tracing takes a few milliseconds, which is several times as long as a small compiled solve. A
snapshot holds a function's code and the values of its defaults, closure and globals. If two
snapshots are equal, the two traces would be equal too.

This shortcut understands only plain functions, numbers, small arrays, containers, JAX and a few
libraries that are built on it. If the function can reach anything else, such as an object, a file
or another module, it gets no snapshot and is traced again.
"""

import dis
import functools
import sys
import types
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.numerics.checks import PACKAGE_FOLDER
from jaxqn.tracing.contents import JAX_FOLDER
from jaxqn.tracing.signature import content

# Beyond these two limits, reading the values would take as long as tracing.
_LARGEST_ARRAY = 50_000
_MOST_VALUES = 500

_SCALARS = (type(None), bool, int, float, complex, str, np.float64, np.float32, np.int64, np.int32)
# A jitted function need not be read, since JAX keeps its trace for as long as `cache.remembered`
# keeps the trace of the function that calls it.
_PURE_TYPES = (jnp.ufunc, type(jax.jit(abs)))
_PURE_BUILTINS = frozenset(
    "abs enumerate float int len list max min range reversed sum tuple zip".split()  # noqa: SIM905
)
# What the functions of these libraries return depends only on their arguments. Skipping the trace
# matters for them: a solver from diffrax takes a second to trace, and its trace holds new callbacks
# each time, so that no comparison would show two traces to be equal.
_PURE_LIBRARIES = ("jax", "jaxqn", "math", "diffrax", "equinox", "lineax", "optimistix", "optax")
_PURE_FOLDERS = (JAX_FOLDER, PACKAGE_FOLDER)


class _Opaque(Exception):
    """The function can reach something that could change without changing the snapshot."""


@functools.lru_cache(maxsize=256)
def _global_names(code: types.CodeType) -> tuple[str, ...] | None:
    """Return the names of the globals that some code reads, or None if it imports a module."""
    names = []
    for instruction in dis.get_instructions(code):
        if instruction.opname == "IMPORT_NAME":
            return None
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            names.append(instruction.argval)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            if (inner := _global_names(constant)) is None:
                return None
            names += inner
    return tuple(dict.fromkeys(names))


class _Reader:
    """Builds one snapshot, and counts the values that it reads so as to give up on too many."""

    def __init__(self) -> None:
        self._count = 0

    def value(self, value: Any) -> Any:
        """Return a hashable description of a value, or raise `_Opaque`."""
        self._count += 1
        kind = type(value)
        if self._count > _MOST_VALUES:
            raise _Opaque
        if kind in _SCALARS:
            return kind, repr(value)
        if kind in (tuple, list) or (isinstance(value, tuple) and _is_ours(kind)):
            return kind, *map(self.value, value)
        if kind is dict:
            return kind, *map(self.value, value.items())
        if kind is types.FunctionType and not _is_from_a_pure_library(value):
            return self._function(value)
        if kind in (functools.partial, jax.tree_util.Partial):
            return kind, self.value((value.func, value.args, value.keywords))
        if kind is np.ndarray or isinstance(value, jax.Array):
            traced = isinstance(value, jax.core.Tracer)
            if not traced and value.size <= _LARGEST_ARRAY and value.dtype != object:
                return content(value)
        elif kind in _PURE_TYPES or _is_from_a_pure_library(value):
            return value
        raise _Opaque

    def _function(self, function: types.FunctionType) -> Hashable:
        """Describe a function by its code, its defaults, its closure and the globals it reads."""
        code = function.__code__
        if code.co_filename.startswith(_PURE_FOLDERS) and not function.__closure__:
            return function
        if (names := _global_names(code)) is None or vars(function):
            raise _Opaque
        scope = function.__globals__
        if any(name not in scope and name not in _PURE_BUILTINS for name in names):
            raise _Opaque
        try:
            cells = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:  # A variable of the closure has not yet been assigned.
            raise _Opaque from None
        known = {name: scope[name] for name in names if name in scope}
        return code, self.value((function.__defaults__, function.__kwdefaults__, cells, known))


def _is_from_a_pure_library(value: Any) -> bool:
    """Tell whether a value is a module of a pure library, or a callable that one exports."""
    if isinstance(value, types.ModuleType):
        return value.__name__.partition(".")[0] in _PURE_LIBRARIES
    library = str(getattr(value, "__module__", "")).partition(".")[0]
    exported = vars(sys.modules[library]) if library in _PURE_LIBRARIES else {}
    return callable(value) and exported.get(getattr(value, "__name__", "")) is value


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("jaxqn.")


def snapshot(value: Any) -> Hashable | None:
    """Return a key that is equal only for values that behave alike, or None if unsure."""
    try:
        return _Reader().value(value)
    except (_Opaque, RecursionError):
        return None
