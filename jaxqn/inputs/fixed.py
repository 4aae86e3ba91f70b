"""Read `fixed=`. A variable is fixed by setting both of its bounds to its starting value."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.inputs.bounds import Sides, spread_over
from jaxqn.numerics.checks import is_traced
from jaxqn.tracing.modes import usual_rules
from jaxqn.tracing.partition import Skeleton


def _as_number(flag: Any) -> Any:
    if not (isinstance(flag, bool) or getattr(flag, "dtype", None) == np.dtype(bool)):
        raise TypeError(f"fixed must hold True or False for each variable, like x0; got {flag!r}.")
    return float(flag) if isinstance(flag, bool) else flag.astype(np.float32)


def fixed_flags(fixed: Any, x0: list[Any], skeleton: Skeleton) -> list[Any]:
    """Return 1 for each fixed entry and 0 for the others, in arrays that broadcast to x0's."""
    return spread_over(jax.tree.map(_as_number, fixed), 0.0, x0, skeleton, "fixed")


@usual_rules()
def with_fixed(sides: Sides | None, fixed: Any, x0: list[Any], skeleton: Skeleton) -> Sides | None:
    """Return the bounds, with those of each fixed variable replaced by its value in x0."""
    if fixed is None:
        return sides
    flags = fixed_flags(fixed, x0, skeleton)
    library = jnp if is_traced((sides, flags, x0)) else np
    infinities = [complex(np.inf, np.inf) if jnp.iscomplexobj(v) else np.inf for v in x0]
    lower, upper = (
        [
            library.where(flag != 0, v, bound).astype(v.dtype)
            for flag, v, bound in zip(flags, x0, side, strict=True)
        ]
        for side in sides or ([-limit for limit in infinities], infinities)
    )
    return lower, upper
