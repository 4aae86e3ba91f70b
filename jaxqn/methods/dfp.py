"""The method of Davidon, Fletcher and Powell, which is the dual of BFGS.

BFGS takes the inverse Hessian estimate H⁺ that is nearest to H and satisfies H⁺y = s. DFP takes
the Hessian estimate B⁺ that is nearest to B and satisfies B⁺s = y. So each formula becomes the
other's if H is exchanged with B, and s with y.

The state and the iteration are those of `bfgs.py`.
"""

from collections.abc import Callable

from jax import Array

from jaxqn.methods.bfgs import DenseQuasiNewton, bfgs_hessian, bfgs_inverse, without_sbs
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.runtime.method import ProblemFacts
from jaxqn.steps.searches import Wolfe


def dfp_inverse(inverse: Array, s: Array, y: Array) -> Array:
    """Update the inverse Hessian estimate H by the DFP formula.

        H⁺ = H − Hy yᵀH / yᵀHy + s sᵀ / sᵀy

    This is the BFGS formula for B, with s and y exchanged.

    Args:
        inverse: The symmetric matrix H.
        s: The step.
        y: The change in the gradient over that step.

    Returns:
        The matrix H⁺, for which H⁺y = s.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> s, y = jnp.array([1.0, 2.0]), jnp.array([4.0, 1.0])
        >>> print((jaxqn.updates.dfp_inverse(jnp.eye(2), s, y) @ y).round(4))
        [1. 2.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 6.1.
    """
    return bfgs_hessian(inverse, y, s)


def dfp_hessian(hessian: Array, s: Array, y: Array) -> Array:
    """Update the Hessian estimate B by the DFP formula.

        B⁺ = (I − ρ y sᵀ) B (I − ρ s yᵀ) + ρ y yᵀ,   ρ = 1 / sᵀy

    This is the BFGS formula for H, with s and y exchanged.

    Args:
        hessian: The symmetric matrix B.
        s: The step.
        y: The change in the gradient over that step.

    Returns:
        The matrix B⁺, for which B⁺s = y.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> s, y = jnp.array([1.0, 2.0]), jnp.array([4.0, 1.0])
        >>> print((jaxqn.updates.dfp_hessian(jnp.eye(2), s, y) @ s).round(4))
        [4. 1.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 6.1.
    """
    return bfgs_inverse(hessian, y, s)


@pytree_dataclass
class DFP(DenseQuasiNewton):
    """The method of Davidon, Fletcher and Powell.

        x⁺ = x − αHg,   H⁺ = H − Hy yᵀH / yᵀHy + s sᵀ / sᵀy

    Args:
        line_search: It chooses α. The default is `Wolfe(c2=0.1)`, because with a looser search
            DFP is slow to correct a poor matrix.
        initial_hess_inv: The first H, as for `BFGS`.

    Examples:
        >>> import jaxqn
        >>> result = jaxqn.minimize(lambda x: (x - 3) ** 2, 0.0, method=jaxqn.DFP())
        >>> print(f"{result.x:.3f}")
        3.000

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 6.1.
    """

    name = "dfp"
    default_search = Wolfe(c2=0.1)

    def formula(self, facts: ProblemFacts) -> Callable[..., Array]:
        return without_sbs(dfp_inverse)
