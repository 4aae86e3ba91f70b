"""Describe a trace by what it computes, so that two traces of one function compare equal.

Some parameters of an operation cannot be compared, such as a Python function, and are equal only to
themselves. A custom derivative rule is such a parameter, and each trace makes a new object for it.
So custom rules are compared by the trace of the derivative that they give.
"""

import hashlib
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxqn.tracing.partition import Fixed
from jaxqn.tracing.rules import has_a_rule, known_rule
from jaxqn.tracing.traced import Traced


class Signature(NamedTuple):
    """A description of a trace, with its literal numbers kept apart since they often change."""

    # This describes everything but the numbers that are written into the outermost operations.
    structure: Hashable
    numbers: tuple[bytes, ...]  # These are the numbers in the outermost operations, in order.


def content(value: Any) -> Hashable:
    """Return a key for a constant. A NumPy array can change in place, so its bytes are hashed."""
    if isinstance(value, jax.Array | jax.Ref):
        return Fixed(value)
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes(), digest_size=16).digest()


def signature_of(function: Traced, derivative: Traced | None = None) -> Signature:
    """Return a function's signature. Its `derivative`, if given, represents its custom rules."""
    if derivative is None:
        return _signature(function.jaxpr, False)
    structure, numbers = _signature(function.jaxpr, True)
    rules = _signature(derivative.jaxpr, True), tuple(map(content, derivative.constants))
    return Signature((structure, rules), numbers)


def _signature(jaxpr: core.Jaxpr, omits_rules: bool) -> Signature:
    """Describe each operation of a jaxpr, with the variables numbered in order of appearance."""
    position = {v: index for index, v in enumerate((*jaxpr.constvars, *jaxpr.invars))}
    structure: list[Hashable] = [tuple(v.aval for v in position)]
    numbers: list[bytes] = []

    def operand(atom: Any) -> Hashable:
        if isinstance(atom, core.Var):
            return position[atom]
        numbers.append(np.asarray(atom.val, atom.aval.dtype).tobytes())
        return atom.aval

    def parameter(value: Any) -> Hashable:
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            return _inner_signature(value, omits_rules)
        if isinstance(value, tuple | list):
            return type(value), *map(parameter, value)
        return content(value) if isinstance(value, np.ndarray) else Fixed(value)

    for step in jaxpr.eqns:
        settings = step.params
        if has_a_rule(step) and ((rule := known_rule(step)) or omits_rules):
            settings = {"call_jaxpr": settings["call_jaxpr"], "rule": rule}
        parameters = tuple((name, parameter(value)) for name, value in settings.items())
        structure.append((step.primitive, tuple(map(operand, step.invars)), parameters, step.ctx))
        for made in step.outvars:
            position[made] = len(position)
    structure.append(tuple(map(operand, jaxpr.outvars)))
    return Signature(tuple(structure), tuple(numbers))


# JAX reuses the traces of its own functions, so most inner jaxprs need to be read only once.
_inner_signatures: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def _inner_signature(inner: Any, omits_rules: bool) -> tuple[Signature, Hashable]:
    known = _inner_signatures.setdefault(inner, {})
    if omits_rules not in known:
        constants = tuple(map(content, getattr(inner, "consts", ())))
        known[omits_rules] = _signature(getattr(inner, "jaxpr", inner), omits_rules), constants
    return known[omits_rules]
