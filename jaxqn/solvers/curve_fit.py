"""Fit a model to data, with the covariance of its parameters."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxqn.numerics.checks import is_traced, unknown_name
from jaxqn.runtime.layout import Layout
from jaxqn.runtime.result import Printable, Result, brief
from jaxqn.runtime.task import Kind
from jaxqn.solvers import entry
from jaxqn.solvers.fit_data import Data, omit_missing, read_data
from jaxqn.solvers.fit_errors import FitErrors
from jaxqn.solvers.start import from_table, read_start


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Printable):
    """A fitted model. It unpacks as `popt, pcov`.

    Attributes:
        popt: The parameters, like `p0`.
        pcov: Their covariance matrix, over the flattened parameters.
        stderr: The root of its diagonal, like `p0`; infinite where the data do not decide.
        result: The `Result` of the solve. Its fields, such as `success`, `status`
            and `message`, can also be read from the fit.
    """

    popt: Any
    pcov: Array
    stderr: Any
    result: Result

    def __iter__(self) -> Iterator[Any]:
        return iter((self.popt, self.pcov))

    def __getitem__(self, index: int) -> Any:
        return (self.popt, self.pcov)[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "result":
            raise AttributeError(name)
        return getattr(self.result, name)

    def _rows(self) -> dict[str, str]:
        shown = ("success", "popt", "stderr", "cost", "nit")
        return {"message": self.message} | {name: brief(getattr(self, name)) for name in shown}


def predict(model: Callable[..., Any], xdata: Any, params: Any) -> Array:
    is_vector = isinstance(params, jax.Array | np.ndarray)
    return jnp.asarray(model(xdata, *jnp.unstack(params)) if is_vector else model(xdata, params))


def _residuals(model: Callable[..., Any], params: Any, data: Data) -> Array:
    predicted = predict(model, data.x, params)
    if predicted.shape != data.y.shape and predicted.size != 1:
        raise ValueError(
            f"The model returned shape {predicted.shape}, but ydata has shape {data.y.shape}. "
            "Check that xdata and ydata have the same points."
        )
    return data.whiten(predicted - data.y)


_omit_missing = jax.jit(omit_missing)


def _read_p0(model: Callable[..., Any], p0: Any) -> Any:
    if p0 is None:
        kinds = [p.kind for p in inspect.signature(model).parameters.values()]
        count = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1
        if count < 1 or inspect.Parameter.VAR_POSITIONAL in kinds:
            raise ValueError("The model's signature does not show its parameters; pass p0.")
        return np.ones(count)
    p0 = from_table(p0)
    if type(p0) in (list, tuple) or jax.tree_util.all_leaves([p0]):
        return jnp.atleast_1d(jnp.asarray(p0)) if is_traced(p0) else np.atleast_1d(p0)
    return p0


def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    nan_policy: str = "raise",
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    **keywords: Any,
) -> Fit:
    """Fit `model(xdata, *params)`, or `model(xdata, params)` for a dict `p0`, to `ydata`.

    Args:
        model: A jittable function that returns an array like `ydata`.
        xdata: A list, an array, a pandas object or a pytree of them.
        ydata: The observations, real or complex.
        p0: The starting parameters; by default, a 1 for each in the model's signature.
        sigma: The standard deviations of `ydata`, or its covariance matrix.
        absolute_sigma: Whether `sigma` is in true units. If not, the covariance
            is scaled by the residual variance.
        nan_policy: "raise", or "omit" to drop points with a NaN. Traced data
            cannot raise, and give `Status.NONFINITE` instead.
        loss, f_scale, keywords: As for `least_squares`: `bounds`, `method`, `maxiter` and so on.

    >>> import jaxqn
    >>> fit = jaxqn.curve_fit(lambda x, a, b: a * x + b, [0, 1, 2, 3], [1, 3, 4, 7])
    >>> print(fit.popt.round(3), fit.stderr.round(3))
    [1.9 0.9] [0.265 0.495]
    """
    if nan_policy not in ("raise", "omit"):
        raise ValueError(unknown_name("nan_policy", nan_policy, ["raise", "omit"]))
    if not callable(model):
        raise TypeError(
            f"The first argument must be the model function; got {type(model).__name__}."
        )
    if "maxfev" in keywords or "max_nfev" in keywords:
        raise TypeError("jaxqn limits iterations, not evaluations: pass maxiter=.")
    p0 = _read_p0(model, p0)
    variables, skeleton = read_start(p0)
    layout = Layout.of(variables)
    data = read_data(xdata, ydata, sigma, layout.dtype, omit=nan_policy == "omit")
    if nan_policy == "omit":
        data = _omit_missing(data)
    result = entry.run(
        Kind.LEAST_SQUARES,
        Partial(_residuals, model),
        p0,
        (data,),
        loss=loss,
        f_scale=f_scale,
        summary=FitErrors(data.kept, layout, bool(absolute_sigma)),
        **keywords,
    )
    pcov, stderr = result._summary
    result = dataclasses.replace(result, _summary=None)
    return Fit(result.x, pcov, skeleton.fill(stderr), result)
