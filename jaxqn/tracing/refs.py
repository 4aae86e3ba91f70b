"""Let a function read JAX's mutable arrays (refs), which a solve treats as constants."""

import jax
from jax.extend import core

from jaxqn.tracing.traced import Traced, as_closed


def with_refs_read(function: Traced) -> Traced:
    """Return the function with each of its refs replaced by the value that the ref holds now."""
    if not any(isinstance(constant, jax.Ref) for constant in function.constants):
        return function
    # This is imported only when it is needed, since a private module of JAX may move.
    from jax._src.state.discharge import discharge_state

    if any(
        type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in function.jaxpr.effects
    ):
        raise TypeError(
            "The function writes to a ref, but a solver evaluates it in any order and any number "
            "of times. Return the new value with has_aux=True, and store it after the solve."
        )
    pure: core.ClosedJaxpr = discharge_state(as_closed(function.jaxpr))
    count, inputs = len(function.constants), pure.jaxpr.invars
    jaxpr = pure.jaxpr.replace(
        constvars=[*pure.jaxpr.constvars, *inputs[:count]],
        invars=inputs[count:],
        outvars=pure.jaxpr.outvars[: function.output.num_leaves],
    )
    values = [c[...] if isinstance(c, jax.Ref) else c for c in function.constants]
    return Traced([*pure.consts, *values], jaxpr, function.output)
