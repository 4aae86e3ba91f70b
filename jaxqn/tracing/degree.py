"""Read from a trace whether a function is a polynomial, and of what degree."""

import math

from jax.extend import core

from jaxqn.tracing.contents import carry_forward, drops_digits
from jaxqn.tracing.traced import Traced

# An index or a flag that depends on the variables has an infinite degree. So these operations never
# give a higher degree than their inputs have.
_LINEAR = frozenset(
    """
    add add_any broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice
    dynamic_update_slice gather neg pad reduce_sum reshape rev scatter scatter-add select_n slice
    split squeeze stack sub transpose unstack
    """.split()  # noqa: SIM905
)


def _degree_of_operation(step: core.JaxprEqn, degrees: list[float]) -> float:
    name = step.primitive.name
    if not any(degrees):
        return 0
    if name in ("mul", "dot_general") or (name == "div" and degrees[1] == 0):
        return sum(degrees)
    if name in ("square", "integer_pow") and (power := step.params.get("y", 2)) > 0:
        return power * degrees[0]
    return max(degrees) if name in _LINEAR and not drops_digits(step) else math.inf


def degree(function: Traced, count: int) -> float:
    """Return a bound on the degree in the last `count` inputs, or infinity if none is evident."""
    degrees = carry_forward(function.jaxpr, [1.0] * count, 0.0, _degree_of_operation, ("jit",))
    return max(degrees, default=0)
