"""Call the model of a fit, and turn it into the residual function (model − y)/σ."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.numerics.checks import is_traced
from jaxqn.solvers.fitting.data import Data
from jaxqn.tracing.modes import usual_rules
from jaxqn.tracing.partition import Packed, is_array


def parameter_names(model: Callable[..., Any]) -> tuple[str, ...]:
    """Return the names after the first in the model's signature, or none if it has `*args`."""
    try:
        parameters = inspect.signature(model).parameters.values()
    except (TypeError, ValueError):
        return ()
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return ()
    return tuple(p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD)[1:]


def predict(model: Callable[..., Any], xdata: Any, params: Any) -> Array:
    """Call the model. A vector or a list is unpacked, and any other pytree is passed whole."""
    if isinstance(params, jax.Array | np.ndarray):
        params = jnp.unstack(params)
    return jnp.asarray(
        model(xdata, *params) if type(params) in (list, tuple) else model(xdata, params)
    )


def predicted_shape(model: Callable[..., Any], params: Any, xdata: Any) -> tuple[int, ...]:
    return jax.eval_shape(lambda x: predict(model, x.open(), params), Packed.of(xdata)).shape


def residuals(model: Callable[..., Any], params: Any, data: Data) -> Array:
    return _misfit(predict(model, data.x, params), data)


@usual_rules()
def _misfit(predicted: Array, data: Data) -> Array:
    """Return the whitened residuals. A scalar prediction applies to every point."""
    if data.rows is not None and predicted.size != 1:
        predicted = jnp.zeros(data.y.shape, predicted.dtype).at[data.rows].set(predicted)
    if predicted.shape != data.y.shape and predicted.size != 1:
        raise ValueError(
            f"The model returned shape {predicted.shape}, but ydata has shape {data.y.shape}. "
            "Check that xdata and ydata have the same points."
        )
    return data.whiten(predicted - data.y)


def restore_nans_that_spread(
    model: Callable[..., Any], params: Any, original_x: Any, masked: Data
) -> Data:
    """Put back the NaNs of x if the model spreads them to other points, as a running sum does.

    No substitute for such a NaN is harmless, and so the fit must fail. Concrete data raise an error
    here. Traced data get their NaNs back, so that the solve ends with a status.
    """
    arrays = list(filter(is_array, jax.tree.leaves(original_x)))
    if not (is_traced(arrays) or any(np.isnan(array).any() for array in arrays)):
        return masked
    nan_as_given, nan_if_filled = (
        jnp.isnan(predict(model, x, params)) for x in (original_x, masked.x)
    )
    with usual_rules():
        spreads = jnp.any(nan_as_given & ~nan_if_filled & masked.kept)
    if not is_traced(spreads) and spreads:
        raise ValueError(
            "xdata has a NaN on which the model's other points depend, so its point cannot just "
            "be omitted. Fill it in, or remove the point from the data and the model."
        )
    x = jax.tree.map(
        lambda old, new: jnp.where(spreads, old, new) if is_array(old) else old,
        original_x,
        masked.x,
    )
    return masked._replace(x=x) if is_traced(spreads) else masked


def accepts_subset(model: Callable[..., Any], params: Any, xdata: Any, points: int) -> bool:
    """Tell whether the model works on a subset of the points.

    It may not, if it closes over an array that has an entry for every point.
    """
    try:
        return predicted_shape(model, params, xdata) in ((), (points,))
    except (TypeError, ValueError, IndexError):
        return False
