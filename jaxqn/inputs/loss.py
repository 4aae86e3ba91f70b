"""Read `loss=`, which is a name or, as in SciPy, a function of z that returns ρ, ρ′ and ρ″."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.tracing.host_call import call_host


def _checked(rows: Any, z: Any) -> Any:
    if rows.shape != (3, *z.shape):
        raise ValueError(
            f"A function as loss= must return the rows ρ(z), ρ′(z) and ρ″(z), of shape "
            f"{(3, *z.shape)} in all; got {rows.shape}."
        )
    return rows


def _called_back(loss: Callable[..., Any], z: Array) -> Array:
    """Evaluate a loss that is written in NumPy through a callback.

    JAX can differentiate the result, since the derivative of each row is the row after it. That of
    the last row, ρ″, is taken as zero.
    """

    @jax.custom_jvp
    def rows(z: Array) -> Array:
        output_type = jax.ShapeDtypeStruct((3, *z.shape), z.dtype)
        remedy = "Write the loss with jax.numpy."
        return call_host(lambda z: np.asarray(loss(np.array(z)), z.dtype), output_type, remedy, z)

    @rows.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        found = rows(*primals)
        return found, jnp.pad(found[1:], ((0, 1), (0, 0))) * tangents[0][None]

    _checked(np.asarray(loss(ones := np.ones(z.shape))), ones)
    return rows(z)


def _rows(loss: Callable[..., Any], z: Array) -> Array:
    """Return the rows ρ(z), ρ′(z) and ρ″(z), whether the loss is written in JAX or in NumPy."""
    try:
        found = jnp.asarray(loss(z), z.dtype)
    # JAX cannot trace the loss, so it is taken to be written in NumPy.
    except (TypeError, ValueError):
        return _called_back(loss, z)
    return _checked(found, z)


def read_loss(loss: Any) -> str | Callable[[Array], Array]:
    return loss if isinstance(loss, str) else functools.partial(_rows, loss)
