"""Make JAX use the derivative that the user gave as `jac=`.

The derivative is attached to the function as a custom JVP rule. The solvers then differentiate that
function as they do any other, and need no separate path for a given Jacobian.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.tracing.rules import with_known_rule

# These are SciPy's finite-difference schemes. Automatic differentiation replaces all of them.
ESTIMATES = ("2-point", "3-point", "cs")


def is_given(jac: Any) -> bool:
    """Tell whether `jac` supplies a derivative, and raise an error if it is not a valid value."""
    if jac is None or jac is False or (isinstance(jac, str) and jac in ESTIMATES):
        return False
    if jac is not True and not callable(jac):
        raise TypeError(f"jac must be a function, True, or one of {ESTIMATES}; got {jac!r}.")
    return True


def apply_derivative(derivative: Any, dx: Any, value_like: Array) -> Array:
    """Return J·dx, in the shape and dtype of `value_like`.

    The derivative J is either a gradient in the structure of x, or a Jacobian matrix.
    """
    parts, changes = jax.tree.leaves(derivative), jax.tree.leaves(dx)
    if len(changes) == 1:
        parts = [jnp.asarray(derivative) if isinstance(derivative, list | tuple) else parts[0]]
    sizes = [jnp.size(part) for part in parts]
    if sizes != [value_like.size * change.size for change in changes]:
        raise ValueError(
            f"jac must give {value_like.size} row(s) of derivatives for variables of shape "
            f"{[change.shape for change in changes]}; got shape {[jnp.shape(p) for p in parts]}."
        )
    rows = (jnp.reshape(part, (value_like.size, -1)) for part in parts)
    products = [
        jnp.matmul(r, c.ravel(), precision="highest") for r, c in zip(rows, changes, strict=True)
    ]
    total = functools.reduce(jnp.add, products).reshape(value_like.shape)
    return (total if jnp.iscomplexobj(value_like) else total.real).astype(value_like.dtype)


@with_known_rule
@jax.custom_jvp
def _with_derivative(value: Array, x: Any, derivative: Any) -> Array:
    """Return `value` unchanged, but with `derivative` as its derivative with respect to x."""
    return value


@_with_derivative.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, _, derivative = primals
    return _with_derivative(*primals), tangents[0] + apply_derivative(
        derivative, tangents[1], value
    )


def attach_jac(fun: Callable[..., Any], jac: Any, has_aux: bool) -> Callable[..., Any]:
    """Return a function whose derivative with respect to x is `jac`.

    Its derivative with respect to `args` still comes from automatic differentiation.
    """

    def with_jac(x: Any, *args: Any) -> Any:
        output = fun(lax.stop_gradient(x), *args)
        output = output[0] if jac is True else output
        derivative = fun(x, *args)[1] if jac is True else jac(x, *args)
        value, aux = output if has_aux else (output, None)
        value = _with_derivative(jnp.asarray(value), x, derivative)
        return (value, aux) if has_aux else value

    return with_jac
