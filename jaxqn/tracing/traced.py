"""Trace a function once into a `Traced`, and walk through or edit the jaxpr that it holds."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import partial_eval

from jaxqn.numerics import lockstep
from jaxqn.numerics.pytrees import pytree_dataclass, static


@pytree_dataclass
class Traced:
    """A traced function, as a pytree whose leaves are all the values that it closed over.

    When it is passed as an argument through `custom_jvp` or `custom_vmap`, their rules can see
    those values. Calling it evaluates the jaxpr, and never runs the user's Python again.
    """

    constants: list[Any]
    jaxpr: core.Jaxpr = static()
    output: Any = static()  # This is the tree structure of the function's result.

    def __call__(self, *args: Any) -> Any:
        values, count = [*self.constants, *jax.tree.leaves(args)], len(self.jaxpr.constvars)
        outputs = jax.core.eval_jaxpr(self.jaxpr, values[:count], *values[count:])
        return self.output.unflatten(outputs)

    def pruned(self) -> "Traced":
        """Drop the operations that no output needs, such as most of an inner solve's result."""
        return Traced(self.constants, without_dead_code(self.jaxpr), self.output)

    def given(self, *first: Any) -> "Traced":
        """Fix the first arguments, and return the function of the remaining ones."""
        return Traced([*self.constants, *jax.tree.leaves(first)], self.jaxpr, self.output)


def trace(function: Callable[..., Any], *examples: Any) -> tuple[Traced, Any]:
    """Return the traced function and the shapes of its outputs."""
    # The trace may be used outside the present loop, so it must not read that loop's flag for the
    # active members of a batch.
    with lockstep.within(None):
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    # In the newest JAX a jaxpr holds its constants. They are removed here, since a cache key would
    # keep them alive.
    bare: Any = closed.jaxpr
    bare = bare.with_consts([]) if hasattr(bare, "with_consts") else bare
    return Traced(list(closed.consts), bare, jax.tree.structure(shapes)), shapes


def as_closed(jaxpr: core.Jaxpr) -> core.ClosedJaxpr:
    """Return a closed jaxpr that takes the constants of this one as its first inputs."""
    inputs, names = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    return core.ClosedJaxpr(jaxpr.replace(constvars=[], invars=inputs, debug_info=names), [])


def without_dead_code(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Drop the operations that no output needs, and keep every input."""
    pruned, _ = partial_eval.dce_jaxpr(as_closed(jaxpr).jaxpr, [True] * len(jaxpr.outvars), True)
    return jaxpr.replace(eqns=pruned.eqns, effects=pruned.effects)


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Yield every operation, those inside calls and loops included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def with_bodies(step: core.JaxprEqn, change: Callable[[Any], Any]) -> core.JaxprEqn:
    """Apply `change` to each jaxpr, closed or not, that an operation calls or loops over."""

    def changed(value: Any) -> Any:
        if type(value) is tuple:
            entries = tuple(map(changed, value))
            return value if all(map(operator.is_, entries, value)) else entries
        return change(value) if isinstance(value, core.ClosedJaxpr | core.Jaxpr) else value

    after = changed(before := tuple(step.params.values()))
    return (
        step if after is before else step.replace(params=dict(zip(step.params, after, strict=True)))
    )


def with_steps(body: Any, steps: list[core.JaxprEqn], constants: Any = None) -> Any:
    """Return a jaxpr, closed or not, with other operations and perhaps other constants."""
    jaxpr = getattr(body, "jaxpr", body).replace(eqns=steps)
    if not hasattr(body, "consts"):
        return jaxpr
    return core.ClosedJaxpr(jaxpr, body.consts if constants is None else constants)


def first_supported(candidates: list[Callable[..., Any]], *examples: Any) -> Traced:
    """Trace the first of several ways of differentiating that the function's operations allow."""
    errors = []
    for candidate in candidates:
        try:
            traced, _ = trace(candidate, *examples)
        except (TypeError, ValueError, NotImplementedError) as error:
            errors.append(error)
            continue
        # Forward mode through a `custom_vjp` can be traced, and fails only when it is lowered. It
        # leaves a `custom_lin` operation in the trace.
        if all(step.primitive.name != "custom_lin" for step in equations(traced.jaxpr)):
            return traced
    raise errors[0] if errors else TypeError("The function supports only reverse mode.")


def is_supported(candidate: Callable[..., Any], *examples: Any) -> bool:
    """Tell whether the function's operations allow this way of differentiating."""
    try:
        first_supported([candidate], *examples)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True
