"""Recognise a function that has been compiled before, by its trace.

A function object says nothing of the globals, arrays and attributes that it
reads, so a call traces it afresh, unless a snapshot shows that nothing has
changed. If an earlier trace computed the same, that one takes its place, and
with it come all the programs compiled from it.
"""

import contextlib
import contextvars
import dataclasses
import functools
import itertools
import operator
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxqn.tracing.signature import signature_of
from jaxqn.tracing.traced import Traced, with_bodies, with_steps

# Of each cache in this package. A compiled solver holds a few megabytes.
CAPACITY = 32

# Traces are shared, and JAX's lazy tracing of the rules inside one is not safe from two threads.
_lock = threading.RLock()


def one_at_a_time(traced_by_jit: Callable[..., Any]) -> Callable[..., Any]:
    """Let one thread at a time trace a program. Compiling and running it are not held up."""

    @functools.wraps(traced_by_jit)
    def locked(*arguments: Any) -> Any:
        with _lock:
            return traced_by_jit(*arguments)

    return locked


untransformed = jax.core.eval_context  # a context in which operations run, even under `jit`
with untransformed():
    _UNTRANSFORMED = core.get_opaque_trace_state()


def is_staging() -> bool:
    """Tell whether operations are being recorded, as under `jit`, and not run."""
    transformed = core.get_opaque_trace_state() != _UNTRANSFORMED
    return transformed and isinstance(jax.device_put(False), jax.core.Tracer)


_is_inside_a_solve = contextvars.ContextVar("is_inside_a_solve", default=False)


@contextlib.contextmanager
def inside_a_solve(is_reused: bool) -> Iterator[None]:
    """Mark the tracing of a function that will be compared with its earlier traces."""
    token = _is_inside_a_solve.set(is_reused)
    try:
        yield
    finally:
        _is_inside_a_solve.reset(token)


def should_reuse() -> bool:
    """Under the user's `jit`, its own cache does the reusing.

    But a solve inside a solve must give the same trace each time, or the outer one never would.
    """
    return _is_inside_a_solve.get() or not is_staging()


def _literals(jaxpr: core.Jaxpr) -> list[Any]:
    atoms = (atom for step in jaxpr.eqns for atom in step.invars)
    return [atom for atom in (*atoms, *jaxpr.outvars) if not isinstance(atom, core.Var)]


def _with_literals_as_inputs(jaxpr: core.Jaxpr, chosen: list[int]) -> core.Jaxpr:
    inputs: list[core.Var] = []
    is_chosen = iter(np.isin(np.arange(len(_literals(jaxpr))), chosen))

    def replace(atom: Any) -> Any:
        if isinstance(atom, core.Var) or not next(is_chosen):
            return atom
        inputs.append(core.Var(atom.aval))
        return inputs[-1]

    steps = [step.replace(invars=list(map(replace, step.invars))) for step in jaxpr.eqns]
    outputs = list(map(replace, jaxpr.outvars))
    return jaxpr.replace(constvars=[*inputs, *jaxpr.constvars], eqns=steps, outvars=outputs)


def _copied(constants: Any) -> list[Any]:
    """Copy NumPy constants.

    While its float32 copy of a float64 array is alive, JAX gives that copy out
    again, even after the array has changed. So no cache may hold on to it.
    """
    return [c if isinstance(c, jax.Array | jax.Ref) else np.array(c) for c in constants]


def _with_own_constants(body: Any) -> Any:
    """Copy the constants inside a jaxpr. One that has none stays itself, and so in JAX's caches."""
    steps = [with_bodies(step, _with_own_constants) for step in body.eqns]
    constants = getattr(body, "consts", ())
    if not constants and all(map(operator.is_, steps, body.eqns)):
        return body
    return with_steps(body, steps, _copied(constants))


@dataclasses.dataclass
class _Known:
    """The trace that stands for all with one structure.

    Its numbers are compiled in, which lets XLA simplify around them. One that is
    seen to change becomes an input, so a loop over a setting compiles only twice.
    """

    jaxpr: core.Jaxpr | None = None
    numbers: tuple[bytes, ...] = ()
    changing: list[int] = dataclasses.field(default_factory=list)
    lock: Any = dataclasses.field(default_factory=threading.Lock)


@functools.lru_cache(maxsize=CAPACITY)
def _known(structure: Hashable) -> _Known:
    return _Known()


def recognised(traced: Traced, derivative: Traced | None = None) -> Traced:
    """Return an equivalent function, whose jaxpr is the one seen before if there is one."""
    found = signature_of(traced, derivative)
    known = _known(found.structure)
    with known.lock:
        pairs = zip(found.numbers, known.numbers, strict=False)
        changed = {index for index, (now, then) in enumerate(pairs) if now != then}
        if known.jaxpr is None or not changed.issubset(known.changing):
            known.changing = sorted(changed.union(known.changing))
            known.numbers = found.numbers
            own = _with_own_constants(traced.jaxpr)
            known.jaxpr = _with_literals_as_inputs(own, known.changing)
        jaxpr, changing = known.jaxpr, known.changing
    literals = _literals(traced.jaxpr) if changing else []
    inputs = [np.asarray(literals[i].val, literals[i].aval.dtype) for i in changing]
    return Traced([*inputs, *_copied(traced.constants)], jaxpr, traced.output)


def by_structure(build: Callable[..., Any]) -> Any:
    """Return `find(structure, *settings)`, which shares `build(*settings)` among equal structures.

    JAX's own cache would keep a program for each structure for ever.
    """
    return functools.lru_cache(maxsize=CAPACITY)(lambda structure, *settings: build(*settings))


def slots() -> Callable[[Hashable], dict[str, Any]]:
    """Return a new cache, which has a dict for each of the keys used last."""
    return functools.lru_cache(maxsize=CAPACITY)(lambda key: {})


_slot, _stamps = slots(), itertools.count()


@jax.jit
def _stamp() -> jax.Array:
    """Its shape changes whenever JAX would trace a function again, for whatever reason."""
    return jax.numpy.empty((0, next(_stamps)))


def remembered(
    snapshot: Hashable, inputs: Any, afresh: Callable[[], tuple[Traced, Any]]
) -> tuple[Traced, Any]:
    """Return `afresh()`, or what it gave for this snapshot and such inputs, if JAX itself would."""
    types = tuple(map(jax.typeof, jax.tree.leaves(inputs)))
    is_plain = core.get_opaque_trace_state() == _UNTRANSFORMED
    if not (slot := _slot((snapshot, types, is_plain, _stamp.eval_shape().shape))):
        slot["found"] = afresh()
    return slot["found"]
