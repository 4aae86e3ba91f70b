"""Find out what the custom derivative rules in a function compute.

A trace names each `custom_jvp` or `custom_vjp` rule, but does not show its operations. A rule may
also read variables that change. So two functions with equal traces can have different derivatives.
A rule that is known never to change is identified by its name, and any other rule has to be traced.
"""

import functools
import inspect
from typing import Any

import jax
import jax.scipy.special
from jax import Array
from jax.extend import core

from jaxqn.tracing.traced import Traced, equations, first_supported

_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
# This holds the file and name of each function whose rule reads nothing but its arguments.
_known_rules: set[tuple[str, str]] = set()


class RuleHoldsArgument(Exception):
    """A custom rule has closed over a traced value from `args`, and ran after that trace ended."""


def with_known_rule(function: jax.custom_jvp) -> jax.custom_jvp:
    """Declare that a function's rule is always the same, so that its name identifies it."""
    code = inspect.unwrap(function).__code__
    _known_rules.add((code.co_filename, code.co_name))
    return function


for _function in (*vars(jax.nn).values(), *vars(jax.scipy.special).values()):
    if isinstance(_function, jax.custom_jvp):
        with_known_rule(_function)


def _source(step: core.JaxprEqn) -> Any:
    """Return the debug information, with file and name, of a function that has a custom rule."""
    body = step.params["call_jaxpr"]
    return getattr(body, "jaxpr", body).debug_info


def known_rule(step: core.JaxprEqn) -> tuple[str, str] | None:
    """Return the file and name that identify an operation's rule, or None if it is not known."""
    if step.primitive.name != "custom_jvp_call":
        return None
    body, source = step.params["call_jaxpr"], _source(step)
    name = (source.func_filename, source.func_name)
    # A user who wraps such a function again gives it the same name, but another rule.
    wraps_again = any(map(has_a_rule, body.eqns))
    return name if name in _known_rules and not wraps_again else None


def has_a_rule(step: core.JaxprEqn) -> bool:
    return step.primitive.name in _CUSTOM_CALLS


def unknown_rules(function: Traced) -> set[str]:
    """Return the name and source location of each inner function whose rule is not known."""
    steps = (s for s in equations(function.jaxpr) if has_a_rule(s) and not known_rule(s))
    return {_source(step).func_src_info for step in steps}


def trace_rules(traced: Traced, x0: list[Array]) -> Traced:
    """Return the trace of the function's derivative, which shows what its custom rules compute.

    The rules are run now, while the variables that they read still have the values that the
    function saw.
    """

    def values(function: Traced, arrays: list[Array]) -> list[Array]:
        return jax.tree.leaves(function(arrays)[0])

    def reverse(function: Traced, arrays: list[Array]) -> Any:
        output, pull_back = jax.vjp(functools.partial(values, function), arrays)
        return pull_back(output)

    def forward(function: Traced, arrays: list[Array]) -> Any:
        return jax.jvp(functools.partial(values, function), (arrays,), (arrays,))

    try:
        derivative = first_supported([reverse, forward], traced, x0)
    except jax.errors.UnexpectedTracerError as error:
        raise RuleHoldsArgument from error
    if any(isinstance(constant, jax.core.Tracer) for constant in derivative.constants):
        raise RuleHoldsArgument
    return derivative
