"""Estimate the cost of traced functions from their operations and sizes alone.

The unit of work is one computed entry of an array, which takes about a nanosecond on a CPU.
"""

import math
from typing import Any, NamedTuple

import jax
from jax.extend import core

from jaxqn.tracing.contents import entries_in, has_loop
from jaxqn.tracing.traced import Traced

# A product of matrices makes this many multiplications in one unit of work.
_PRODUCTS_PER_ENTRY = 8
# This is a guess at the number of passes of a loop whose length depends on the data.
_PASSES_OF_A_LOOP = 10
# This is the usual bound on the cost of a reverse-mode gradient, relative to that of a value.
_GRADIENT_PER_VALUE = 4
_VIEWS = ("broadcast_in_dim", "reshape", "squeeze")  # These operations compute nothing.


class Cost(NamedTuple):
    """What it takes to run a function once, and to compile it."""

    work: float  # This is the number of entries that one call computes.
    operations: int  # The time to compile grows with this count.

    @property
    def of_a_gradient(self) -> float:
        return _GRADIENT_PER_VALUE * self.work


def _total(costs: list[Cost]) -> Cost:
    return Cost(sum(cost.work for cost in costs), sum(cost.operations for cost in costs))


def _cost_of_operation(step: core.JaxprEqn) -> Cost:
    """Return the cost of one operation.

    The work of most operations is the size of their largest output. A reduction reads all of its
    input, so that counts too. The work of a loop is that of its bodies times the number of passes.
    """
    name, bodies = step.primitive.name, list(core.jaxprs_in_params(step.params))
    # A scatter also has a body, but that handles only one entry, so it is not counted.
    if bodies and not name.startswith("scatter"):
        inner = _total([_cost_of_jaxpr(body) for body in bodies])
        passes = step.params.get("length", _PASSES_OF_A_LOOP) if name in ("scan", "while") else 1
        return inner._replace(
            work=math.inf if jax.export.is_symbolic_dim(passes) else passes * inner.work
        )
    sizes = [entries_in(atom) for atom in (*step.invars, *step.outvars)]
    # Multiplying an a×b matrix by a b×c one takes abc multiplications. The sizes of the two factors
    # and the result multiply to (abc)².
    if name == "dot_general":
        return Cost(max(*sizes, math.prod(sizes) ** 0.5 / _PRODUCTS_PER_ENTRY), 1)
    reads_all = name.startswith(("reduce", "arg"))
    counted = sizes if reads_all else sizes[len(step.invars) :]
    return Cost(0 if name in _VIEWS else max(counted or [0]), 1)


def _cost_of_jaxpr(jaxpr: core.Jaxpr) -> Cost:
    return _total([_cost_of_operation(step) for step in jaxpr.eqns])


def functions_in(tree: Any) -> list[Traced]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [node for node in nodes if isinstance(node, Traced)]


def cost_of(tree: Any) -> Cost:
    """Add up one call of each traced function in a pytree."""
    return _total([_cost_of_jaxpr(function.jaxpr) for function in functions_in(tree)])


def most_work(tree: Any) -> float:
    """Return the work of `cost_of`, or infinity if a loop makes that estimate unreliable."""
    return math.inf if any(map(has_loop, functions_in(tree))) else cost_of(tree).work
