"""Find the parameters that enter a model linearly, by reading the traces of its derivatives.

In a·exp(−bx) + c these are a and c. Once the other parameters are chosen, a single linear
least-squares solve gives their best values, so the search for a start need not guess them.
"""

from typing import Any

import jax
from jax import Array

from jaxqn.tracing.contents import inputs_read
from jaxqn.tracing.traced import Traced, trace


def linear_parameters(function: Traced, parameters: list[Array]) -> list[bool]:
    """Flag a set of scalar parameters in which the function is jointly linear.

    The set is built greedily. A parameter joins it if the derivative with respect to that parameter
    depends neither on the parameter itself nor on any that is already in the set.
    """
    chosen: set[int] = set()
    for k in range(len(parameters)):

        def derivative(values: list[Array], k: int = k) -> Any:
            def along(value: Array) -> Any:
                return function([*values[:k], value, *values[k + 1 :]])[0]

            return jax.jvp(along, (values[k],), (jax.numpy.ones_like(values[k]),))[1]

        try:
            dependencies = inputs_read(trace(derivative, parameters)[0], len(parameters))
        except TypeError:  # The function has only a reverse-mode derivative rule.
            continue
        if not dependencies & (chosen | {k}):
            chosen.add(k)
    return [k in chosen for k in range(len(parameters))]
