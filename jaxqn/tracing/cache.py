"""Recognise by its trace a function that has been compiled before.

A function object says nothing about the globals, arrays and attributes that it reads, so it is not
a safe cache key. Each call therefore traces the function again, unless `snapshot.py` shows that
nothing has changed. If an earlier trace computes the same as the new one, the earlier one is used
in its place, and so all the programs that were compiled from it are used again too.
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

# Each cache in this package keeps this many entries. A compiled solver takes a few megabytes.
CAPACITY = 32

# Threads share traces. JAX traces the custom derivative rules in a trace only when it first needs
# them, and that is not safe from two threads at once.
_lock = threading.RLock()


def one_at_a_time(traced_by_jit: Callable[..., Any]) -> Callable[..., Any]:
    """Let one thread at a time trace a program. Compiling and running it are not held up."""

    @functools.wraps(traced_by_jit)
    def locked(*arguments: Any) -> Any:
        with _lock:
            return traced_by_jit(*arguments)

    return locked


# In this context operations run at once, even under `jit`.
untransformed = jax.core.eval_context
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
    """Tell whether to compare a new trace with the earlier ones.

    Under the user's `jit` there is no need, since that has a cache of its own. The exception is a
    solve inside the function of another solve. It must give the same trace each time, or else the
    outer function would never be recognised.
    """
    return _is_inside_a_solve.get() or not is_staging()


def _literals(jaxpr: core.Jaxpr) -> list[Any]:
    """Return the numbers that are written into the outermost operations and outputs, in order."""
    atoms = (atom for step in jaxpr.eqns for atom in step.invars)
    return [atom for atom in (*atoms, *jaxpr.outvars) if not isinstance(atom, core.Var)]


def _with_literals_as_inputs(jaxpr: core.Jaxpr, chosen: list[int]) -> core.Jaxpr:
    """Turn the literals at the chosen positions into the first constants of the jaxpr."""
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
    """Copy the constants that are NumPy arrays.

    While JAX's float32 copy of a float64 array is alive, JAX returns that same copy each time, even
    after the array has changed. So no cache may keep JAX's copy alive.
    """
    return [c if isinstance(c, jax.Array | jax.Ref) else np.array(c) for c in constants]


def _with_own_constants(body: Any) -> Any:
    """Copy the constants inside a jaxpr and its bodies.

    A jaxpr with no constants is returned as the same object, so that JAX's caches still find it.
    """
    steps = [with_bodies(step, _with_own_constants) for step in body.eqns]
    constants = getattr(body, "consts", ())
    if not constants and all(map(operator.is_, steps, body.eqns)):
        return body
    return with_steps(body, steps, _copied(constants))


@dataclasses.dataclass
class _SharedTrace:
    """The one trace that is used for all traces with the same structure.

    Its literal numbers are compiled in, which lets XLA simplify the operations around them. A
    number that is seen to change becomes an input. So a loop over the values of a setting compiles
    only twice.
    """

    jaxpr: core.Jaxpr | None = None
    numbers: tuple[bytes, ...] = ()  # These are the values of its literals.
    # These are the positions of the literals that have become inputs.
    changing: list[int] = dataclasses.field(default_factory=list)
    lock: Any = dataclasses.field(default_factory=threading.Lock)


@functools.lru_cache(maxsize=CAPACITY)
def _shared_trace(structure: Hashable) -> _SharedTrace:
    """Return the cache entry for a structure. It is empty at first, and the caller fills it."""
    return _SharedTrace()


def recognised(traced: Traced, derivative: Traced | None = None) -> Traced:
    """Return an equivalent function, whose jaxpr is the one seen before if there is one.

    If the trace of the `derivative` is given, custom derivative rules are compared by means of it.
    """
    signature = signature_of(traced, derivative)
    shared = _shared_trace(signature.structure)
    with shared.lock:
        pairs = zip(signature.numbers, shared.numbers, strict=False)
        changed = {index for index, (now, then) in enumerate(pairs) if now != then}
        if shared.jaxpr is None or not changed.issubset(shared.changing):
            shared.changing = sorted(changed.union(shared.changing))
            shared.numbers = signature.numbers
            own = _with_own_constants(traced.jaxpr)
            shared.jaxpr = _with_literals_as_inputs(own, shared.changing)
        jaxpr, changing = shared.jaxpr, shared.changing
    literals = _literals(traced.jaxpr) if changing else []
    inputs = [np.asarray(literals[i].val, literals[i].aval.dtype) for i in changing]
    return Traced([*inputs, *_copied(traced.constants)], jaxpr, traced.output)


def by_structure(build: Callable[..., Any]) -> Any:
    """Return `find(structure, *settings)`, which shares `build(*settings)` among equal structures.

    Only the structures that were used last are kept, whereas JAX's own cache would keep a program
    for each structure for ever.
    """
    return functools.lru_cache(maxsize=CAPACITY)(lambda structure, *settings: build(*settings))


def slots() -> Callable[[Hashable], dict[str, Any]]:
    """Return a new cache that maps each recently used key to a dict, which is empty at first."""
    return functools.lru_cache(maxsize=CAPACITY)(lambda key: {})


_slot, _retrace_count = slots(), itertools.count()


@jax.jit
def _retrace_marker() -> jax.Array:
    """Return an array whose shape changes whenever JAX, for any reason, traces it again."""
    return jax.numpy.empty((0, next(_retrace_count)))


def remembered(
    snapshot: Hashable, inputs: Any, trace_again: Callable[[], tuple[Traced, Any]]
) -> tuple[Traced, Any]:
    """Return `trace_again()`, or its earlier result for this snapshot and these types of input.

    The earlier result is used only if JAX itself would not trace a jitted function again. So a
    change of JAX's settings, or a call to `jax.clear_caches`, leads to a new trace.
    """
    types = tuple(map(jax.typeof, jax.tree.leaves(inputs)))
    is_untransformed = core.get_opaque_trace_state() == _UNTRANSFORMED
    if not (slot := _slot((snapshot, types, is_untransformed, _retrace_marker.eval_shape().shape))):
        slot["found"] = trace_again()
    return slot["found"]
