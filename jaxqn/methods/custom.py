"""A dense quasi-Newton method with an update that the user writes."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.tree_util import Partial

from jaxqn.curvature.model import has_positive_curvature
from jaxqn.methods.bfgs import DenseQuasiNewton
from jaxqn.numerics import vector
from jaxqn.numerics.checks import warn
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.numerics.vector import dot
from jaxqn.runtime.method import ProblemFacts
from jaxqn.tracing.host_call import tell_host


def _warn_of_an_update(has_failed: Any) -> None:
    if has_failed:
        warn(
            "Your quasi-Newton update returned a matrix that is not finite. The solve goes on "
            "from a new matrix, so its steps no longer show how the update performs."
        )


def _checked_update(
    update: Callable[..., Array], inverse: Array, s: Array, y: Array, sbs: Array
) -> Array:
    is_due = vector.all_finite(inverse) & has_positive_curvature(dot(s, y))
    updated = update(inverse, s, y)
    tell_host(_warn_of_an_update, is_due & ~vector.all_finite(updated))
    return updated


@pytree_dataclass
class QuasiNewton(DenseQuasiNewton):
    """A dense quasi-Newton method with your own update.

    Args:
        update: A jittable function that maps (H, s, y) to the next inverse Hessian estimate. It is
            applied only when sᵀy > 0, and a result that is not finite gives a warning.
        line_search: The default is `Wolfe()`.
        initial_hess_inv: The first H, as for `BFGS`.

    Examples:
        >>> import jaxqn
        >>> def blend(H, s, y):
        ...     bfgs, dfp = jaxqn.updates.bfgs_inverse, jaxqn.updates.dfp_inverse
        ...     return (bfgs(H, s, y) + dfp(H, s, y)) / 2
        >>> result = jaxqn.minimize(lambda x: (x - 3) ** 2, 0.0, method=jaxqn.QuasiNewton(blend))
        >>> print(f"{result.x:.3f}")
        3.000
    """

    update: Callable[[Array, Array, Array], Array]
    name = "quasi-newton"

    def formula(self, facts: ProblemFacts) -> Callable[..., Array]:
        return Partial(_checked_update, facts.update(self.update))
