"""A function's custom derivative rules, which its trace names but does not show."""

import functools
import inspect
from typing import Any

import jax
import jax.scipy.special
from jax import Array
from jax.extend import core

from jaxqn.tracing.traced import Traced, equations, first_supported

_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
# The file and name of each function whose rule reads nothing but its arguments.
_known: set[tuple[str, str]] = set()


class RuleHoldsArgument(Exception):
    """A custom derivative rule has closed over one of `args`, and is traced after it is gone."""


def with_known_rule(function: jax.custom_jvp) -> jax.custom_jvp:
    """Vouch that a function's rule is always the same, so that its name stands for it."""
    code = inspect.unwrap(function).__code__
    _known.add((code.co_filename, code.co_name))
    return function


for _function in (*vars(jax.nn).values(), *vars(jax.scipy.special).values()):
    if isinstance(_function, jax.custom_jvp):
        with_known_rule(_function)


def _source(step: core.JaxprEqn) -> Any:
    body = step.params["call_jaxpr"]
    return getattr(body, "jaxpr", body).debug_info


def known_rule(step: core.JaxprEqn) -> tuple[str, str] | None:
    if step.primitive.name != "custom_jvp_call":
        return None
    body, source = step.params["call_jaxpr"], _source(step)
    name = (source.func_filename, source.func_name)
    # A user who wraps such a function again gives it the same name, but another rule.
    wraps_again = any(map(has_a_rule, body.eqns))
    return name if name in _known and not wraps_again else None


def has_a_rule(step: core.JaxprEqn) -> bool:
    return step.primitive.name in _CUSTOM_CALLS


def unknown_rules(function: Traced) -> set[str]:
    """Return the name and place of each function in it whose rule may read anything."""
    steps = (s for s in equations(function.jaxpr) if has_a_rule(s) and not known_rule(s))
    return {_source(step).func_src_info for step in steps}


def trace_rules(traced: Traced, x0: list[Array]) -> Traced:
    """Run the rules now, while what they read is as the function saw it. Return the derivative."""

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
