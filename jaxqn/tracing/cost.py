"""Estimate what traced functions cost, from their operations and sizes alone.

Work is counted in entries computed, each of which takes about a nanosecond on a CPU.
"""

import math
from typing import Any, NamedTuple

import jax
from jax.extend import core

from jaxqn.tracing.contents import entries_in, has_loop
from jaxqn.tracing.traced import Traced

_PRODUCTS_PER_ENTRY = 8  # a product of matrices makes this many multiplications in that time
_PASSES_OF_A_LOOP = 10  # a guess, where the count depends on the data
_GRADIENT_PER_VALUE = 4  # the usual bound for reverse mode
_VIEWS = ("broadcast_in_dim", "reshape", "squeeze")  # which compute nothing


class Cost(NamedTuple):
    work: float
    operations: int  # to compile

    @property
    def of_a_gradient(self) -> float:
        return _GRADIENT_PER_VALUE * self.work


def _total(costs: list[Cost]) -> Cost:
    return Cost(sum(cost.work for cost in costs), sum(cost.operations for cost in costs))


def _of_a_step(step: core.JaxprEqn) -> Cost:
    name, bodies = step.primitive.name, list(core.jaxprs_in_params(step.params))
    if bodies and not name.startswith("scatter"):  # whose body is for one entry
        inner = _total([_of_a_jaxpr(body) for body in bodies])
        passes = step.params.get("length", _PASSES_OF_A_LOOP) if name in ("scan", "while") else 1
        return inner._replace(
            work=math.inf if jax.export.is_symbolic_dim(passes) else passes * inner.work
        )
    sizes = [entries_in(atom) for atom in (*step.invars, *step.outvars)]
    if name == "dot_general":  # of a×b and b×c, whose three sizes multiply to (abc)²
        return Cost(max(*sizes, math.prod(sizes) ** 0.5 / _PRODUCTS_PER_ENTRY), 1)
    reads_all = name.startswith(("reduce", "arg"))
    return Cost(
        0 if name in _VIEWS else max(sizes[0 if reads_all else len(step.invars) :] or [0]), 1
    )


def _of_a_jaxpr(jaxpr: core.Jaxpr) -> Cost:
    return _total([_of_a_step(step) for step in jaxpr.eqns])


def functions_in(tree: Any) -> list[Traced]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [node for node in nodes if isinstance(node, Traced)]


def cost_of(tree: Any) -> Cost:
    """Add up one call of each traced function in a pytree."""
    return _total([_of_a_jaxpr(function.jaxpr) for function in functions_in(tree)])


def most_work(tree: Any) -> float:
    """Return the same work, or infinity where a loop leaves no telling."""
    return math.inf if any(map(has_loop, functions_in(tree))) else cost_of(tree).work
