"""Greenstadt's updates: the least change to H that satisfies the secant equation.

The size of a change E is measured by the trace of M⁻¹EM⁻¹E, and each weight matrix M gives another
method. The state and the iteration are those of `bfgs.py`.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.curvature.secant import least_change_update
from jaxqn.methods.bfgs import DenseQuasiNewton, without_sbs
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.linalg import matmul
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.runtime.method import ProblemFacts


def greenstadt_inverse(
    inverse: Array, s: Array, y: Array, weight: str | Array = "identity"
) -> Array:
    """Update the inverse Hessian estimate H by the least change in a weighted norm.

        H⁺ = H + (e cᵀ + c eᵀ) / cᵀy − (eᵀy) c cᵀ / (cᵀy)²,   e = s − Hy,   c = My

    Args:
        inverse: The symmetric matrix H.
        s: The step.
        y: The change in the gradient over that step.
        weight: The matrix M, or "identity", "previous" (M = H) or "next" (M = H⁺, which gives
            BFGS). Only the last is sure to keep H positive definite.

    Returns:
        The matrix H⁺, for which H⁺y = s.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> s, y = jnp.array([1.0, 2.0]), jnp.array([4.0, 1.0])
        >>> print((jaxqn.updates.greenstadt_inverse(jnp.eye(2), s, y) @ y).round(4))
        [1. 2.]

    References:
        Greenstadt, Variations on variable-metric methods, Mathematics of Computation 24, 1970.
    """
    hy = matmul(inverse, y)
    if isinstance(weight, str):
        named = {"identity": y, "previous": hy, "next": s}
        if weight not in named:
            raise ValueError(f"weight must be a matrix or one of {list(named)}; got {weight!r}.")
        c = named[weight]
    else:
        c = matmul(xp.asarray(weight, y.dtype), y)
    return least_change_update(inverse, s - hy, c, y)


@pytree_dataclass
class Greenstadt(DenseQuasiNewton):
    """Greenstadt's method. H may become indefinite, so a direction that points uphill is reversed.

        H⁺ = H + (e cᵀ + c eᵀ) / cᵀy − (eᵀy) c cᵀ / (cᵀy)²,   e = s − Hy,   c = My

    Args:
        weight: The matrix M, or "identity", "previous" (M = H) or "next" (M = H⁺).
        line_search: The default is `Wolfe()`.
        initial_hess_inv: The first H, as for `BFGS`.

    Examples:
        >>> import jaxqn
        >>> result = jaxqn.minimize(lambda x: (x - 3) ** 2, 0.0, method=jaxqn.Greenstadt())
        >>> print(f"{result.x:.3f}")
        3.000

    References:
        Greenstadt, Variations on variable-metric methods, Mathematics of Computation 24, 1970.
    """

    weight: Any = "previous"
    name = "greenstadt"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.weight, list):
            object.__setattr__(self, "weight", np.asarray(self.weight))

    def formula(self, facts: ProblemFacts) -> Callable[..., Array]:
        n = facts.variables
        if not isinstance(self.weight, str) and jnp.shape(self.weight) != (n, n):
            raise ValueError(f"weight must have shape {(n, n)}; got {jnp.shape(self.weight)}.")
        return without_sbs(greenstadt_inverse, weight=self.weight)
