"""Recognise a function that has been compiled before, by its trace.

A function object says nothing of the globals, arrays and attributes that it
reads, so every call traces it afresh. If an earlier trace computed the same,
that one takes its place, and with it come all the programs compiled from it.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxqn.numerics.tracing import Traced
from jaxqn.runtime.signature import Signature

# Of each cache in this package. A compiled solver holds a few megabytes.
CAPACITY = 32


def is_staging() -> bool:
    """Tell whether operations are being recorded, as under `jit`, and not run."""
    return isinstance(jax.device_put(False), jax.core.Tracer)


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


@dataclasses.dataclass
class _Known:
    """The trace that stands for all with one structure.

    Its numbers are compiled in, which lets XLA simplify around them. One that is
    seen to change becomes an input, so a loop over a setting compiles only twice.
    """

    jaxpr: core.Jaxpr | None = None
    numbers: tuple[bytes, ...] = ()
    changing: list[int] = dataclasses.field(default_factory=list)


@functools.lru_cache(maxsize=CAPACITY)
def _known(structure: Hashable) -> _Known:
    return _Known()


def recognised(traced: Traced, found: Signature, rules: Hashable = None) -> Traced:
    """Return an equivalent function, whose jaxpr is the one seen before if there is one."""
    known = _known((found.structure, rules))
    pairs = zip(found.numbers, known.numbers, strict=False)
    changed = {index for index, (now, then) in enumerate(pairs) if now != then}
    if known.jaxpr is None or not changed.issubset(known.changing):
        known.changing = sorted(changed.union(known.changing))
        known.numbers = found.numbers
        known.jaxpr = _with_literals_as_inputs(traced.jaxpr, known.changing)
    literals = _literals(traced.jaxpr) if known.changing else []
    inputs = [np.asarray(literals[i].val, literals[i].aval.dtype) for i in known.changing]
    return Traced([*inputs, *traced.constants], known.jaxpr, traced.output)
