"""Secant updates, as pure functions of a matrix, a step s and a gradient change y.

`*_inverse` updates H, the estimate of the inverse Hessian, so that H⁺y = s.
`*_hessian` updates B = H⁻¹, so that B⁺s = y. Each of these takes O(n²) operations and keeps the
matrix exactly symmetric. Their only safeguard is SR1's rule for skipping an update. It is the
solver, and not the formula, that discards an update with sᵀy ≤ 0.

>>> import jax.numpy as jnp
>>> from jaxqn import updates
>>> s, y = jnp.array([1.0, 0.0]), jnp.array([2.0, 1.0])
>>> print(updates.bfgs_inverse(jnp.eye(2), s, y) @ y)
[1. 0.]
"""

from jaxqn.methods.bfgs import bfgs_hessian, bfgs_inverse
from jaxqn.methods.broyden import broyden_hessian, broyden_inverse, broyden_jacobian
from jaxqn.methods.dfp import dfp_hessian, dfp_inverse
from jaxqn.methods.greenstadt import greenstadt_inverse
from jaxqn.methods.lbfgs import two_loop_recursion
from jaxqn.methods.self_scaled import ssbfgs_inverse, ssbroyden_inverse
from jaxqn.methods.sr1 import sr1_hessian, sr1_inverse

__all__ = [
    "bfgs_hessian",
    "bfgs_inverse",
    "broyden_hessian",
    "broyden_inverse",
    "broyden_jacobian",
    "dfp_hessian",
    "dfp_inverse",
    "greenstadt_inverse",
    "sr1_hessian",
    "sr1_inverse",
    "ssbfgs_inverse",
    "ssbroyden_inverse",
    "two_loop_recursion",
]
