"""The public function `curve_fit`, which fits a model to data and estimates the errors.

A fit is a least-squares solve whose residuals are (model − y)/σ. This file reads the data, searches
for a start if none is given, runs that solve and builds the `Fit`. The parts are in `fitting/`.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxqn.inputs import given_derivatives, scipy_names
from jaxqn.inputs.constraints import read_constraints
from jaxqn.inputs.numpy_function import NumpyFunction, needs_numpy
from jaxqn.inputs.settings import Settings, known_keywords
from jaxqn.inputs.start import read_start
from jaxqn.numerics import arrays
from jaxqn.numerics.checks import is_traced, unknown_name
from jaxqn.numerics.devices import entry_point
from jaxqn.runtime.kernels import to_numpy
from jaxqn.solvers import entry, jacobian_check
from jaxqn.solvers.fitting.constrained import fit_with_constraints
from jaxqn.solvers.fitting.data import Data, read_data, read_x_and_y
from jaxqn.solvers.fitting.errors import FitErrors
from jaxqn.solvers.fitting.fit import Fit, warn_if_undetermined
from jaxqn.solvers.fitting.missing import mask_missing, take_points
from jaxqn.solvers.fitting.model import (
    accepts_subset,
    parameter_names,
    predicted_shape,
    residuals,
    restore_nans_that_spread,
)
from jaxqn.solvers.fitting.parameters import by_position, read_p0, with_start_found
from jaxqn.task.call import Call
from jaxqn.task.layout import Layout
from jaxqn.task.task import Kind
from jaxqn.tracing.modes import usual_rules
from jaxqn.tracing.partition import is_array

_mask_missing = usual_rules()(jax.jit(mask_missing))


def _omit_missing(model: Callable[..., Any], p0: Any, data: Data) -> Data:
    """Remove the points that have a NaN from the model's input, or else mask their residuals.

    They are only masked if the data are traced, since it is then not known which they are. They are
    also only masked if y is not a vector, or if the model does not work on fewer points.
    """
    if is_traced(data):
        return restore_nans_that_spread(model, p0, data.x, _mask_missing(data))
    with arrays.on_host():
        masked = mask_missing(to_numpy(data))
    rows = np.flatnonzero(masked.kept)
    if not rows.size:
        raise ValueError(
            "Every point has a NaN in xdata, ydata or sigma, so there is nothing to fit."
        )
    if masked.y.ndim == 1 and not masked.kept.all():
        x = take_points(masked.x, masked.y, rows)
        if accepts_subset(model, p0, x, len(rows)):
            return masked._replace(x=x, rows=rows)
    return restore_nans_that_spread(model, p0, data.x, masked)


@entry_point
def curve_fit(
    model: Any = None,
    xdata: Any = None,
    ydata: Any = None,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = None,
    method: Any = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = "raise",
    loss: str | Callable[..., Any] = "linear",
    f_scale: ArrayLike = 1.0,
    constraints: Any = None,
    **keywords: Any,
) -> Any:
    """Fit `model(xdata, *params)`, or `model(xdata, params)` for a dict `p0`, to `ydata`.

    The fit minimises the weighted sum of squares

        χ²(p) = Σ rᵢ²,   rᵢ = (model(xᵢ, p) − yᵢ) / σᵢ.

    With J the Jacobian of r at the solution, and for m points and n free parameters, the covariance
    of the parameters is

        pcov = s² (JᵀJ)⁻¹,   s² = χ² / (m − n).

    Args:
        model: A jittable function that returns an array like `ydata`.
        xdata: The independent variables, as a list, an array, a pandas object or a pytree of them.
            Durations become days, and dates become days since the earliest date.
        ydata: The observations, real or complex.
        p0: The starting parameters. A random search that uses the model and the data finds any
            entry that is None, or all of them if there is no `p0`. A dict may name only some of
            the parameters in the model's signature.
        sigma: The standard deviations of `ydata`, or its covariance matrix.
        absolute_sigma: Whether `sigma` gives the true size of the noise, so that s² = 1. If not, it
            gives only relative weights, and s² is the residual variance as above.
        check_finite: False skips the check for NaN and infinity in the data.
        bounds: A `Bounds`, a pair `(lower, upper)`, or a dict of such pairs by parameter name.
        method: As for `least_squares`.
        jac: The model's Jacobian `jac(xdata, *params)`. It is needed only for a model written in
            NumPy.
        full_output: Whether to return SciPy's five values in place of a `Fit`.
        nan_policy: "raise", or "omit" to drop the points that have a NaN. Traced data cannot raise
            an error, and give `Status.NONFINITE` instead.
        loss, f_scale: As for `least_squares`.
        constraints: As for `minimize`. Their functions receive the parameters in the form
            of `popt`. Each independent equality adds a degree of freedom.
        **keywords: Other keywords of `least_squares`, such as `fixed` and `maxiter`.

    Returns:
        A `Fit`, which unpacks as `popt, pcov`. With `full_output`, it is instead the tuple `popt,
        pcov, infodict, mesg, ier`.

    Examples:
        >>> import jaxqn
        >>> fit = jaxqn.curve_fit(lambda x, a, b: a * x + b, [0, 1, 2, 3], [1, 3, 4, 7])
        >>> print(f"{fit.popt[0]:.3f} ± {fit.stderr[0]:.3f}")
        1.900 ± 0.265

    References:
        Bates and Watts, Nonlinear Regression Analysis and Its Applications, 1988, chapter 2.
    """
    model = keywords.pop("f", model)
    if nan_policy not in ("raise", "omit", None):
        raise ValueError(unknown_name("nan_policy", nan_policy, ["raise", "omit"]))
    if not callable(model):
        raise TypeError(
            f"The first argument must be the model function; got {type(model).__name__}."
        )
    if "args" in keywords:
        raise TypeError("curve_fit takes no args=. Close over them, as with functools.partial.")
    keywords = known_keywords(scipy_names.fit_keywords("curve_fit", keywords))
    keywords |= {"bounds": bounds, "method": method, "loss": loss, "f_scale": f_scale}
    keywords["constraints"] = read_constraints(constraints)
    omit = nan_policy == "omit"
    given = _DataArguments(
        xdata, ydata, sigma, bool(absolute_sigma), omit, check_finite is not False or omit
    )
    if given_derivatives.is_given(jac):
        fit = _fit_with_jac(model, jac, given, p0, keywords | {"jac_is_attached": True})
        jacobian_check.raise_if_wrong(fit.result)
    else:
        fit = _fit(model, parameter_names(model), given, p0, keywords)
    warn_if_undetermined(fit)
    if not full_output:
        return fit
    details = {"nfev": fit.nfev, "fvec": fit.fun}
    # SciPy reports MINPACK's codes, of which 1 is a success and 5 is a failure.
    return *fit, details, fit.message, np.where(fit.success, 1, 5)[()]


class _DataArguments(NamedTuple):
    """The arguments of `curve_fit` that describe the data, before they are converted."""

    xdata: Any
    ydata: Any
    sigma: Any
    absolute_sigma: bool
    omit: bool  # Points with a NaN are left out.
    check_values: bool  # The data are checked for NaN and infinity.


def _fit_with_jac(
    model: Any, jac: Any, given: _DataArguments, p0: Any, keywords: dict[str, Any]
) -> Fit:
    """Fit with the user's Jacobian, calling back to Python if JAX cannot trace the model."""
    names = parameter_names(model)
    start, _ = read_p0(p0, model, names)

    def of_vector(function: Any) -> Any:
        return (lambda p, x: function(x, *p)) if callable(function) else function

    with_jac = given_derivatives.attach_jac(of_vector(model), of_vector(jac), False)

    def fit(curve: Any, p0: Any, **changes: Any) -> Fit:
        def of_scalars(x: Any, *p: Array) -> Array:
            return curve(jnp.stack(p), x)

        in_order = [p0.get(name) for name in names] if isinstance(p0, Mapping) else p0
        return _fit(of_scalars, names, given, in_order, keywords | changes)

    x, y = read_x_and_y(given.xdata, given.ydata)
    variables, skeleton = read_start(start)
    call = Call(with_jac, (x,), skeleton, Kind.LEAST_SQUARES, False)
    if not needs_numpy(call, variables, given.ydata):
        return fit(with_jac, p0)
    x, y = jax.tree.map(np.asarray, (x, y))
    kept = None
    if given.omit:  # As in SciPy, the model sees only the points that have no NaN.
        data, _ = read_data(x, y, given.sigma, float, True, True, lambda _: y.shape)
        with arrays.on_host():
            kept = mask_missing(data).kept
        x = x if kept.all() else take_points(x, y, np.flatnonzero(kept))

    def at_all_points(predicted: Array) -> Array:
        if kept is None or kept.all():
            return predicted
        return jnp.zeros(y.shape, predicted.dtype).at[kept].set(predicted)

    # A model in NumPy gets no search for a start, so it begins at `p0` or else at ones.
    function = NumpyFunction(of_vector(model), of_vector(jac), None, None, (x,))
    return function.solve_in_float64(
        lambda f, p: fit(lambda p, _: at_all_points(f(p)), p, compiled=False), start, False
    )


def _fit(model: Any, names: tuple[str, ...], given: _DataArguments, p0: Any, keywords: dict) -> Fit:
    """Fit a model that JAX can trace. `names` are those of its parameters, if it shows them."""
    xdata, ydata, sigma, absolute_sigma, omit, check_values = given
    p0, is_unknown = read_p0(p0, model, names)
    keywords = by_position(keywords, p0, names)
    variables, skeleton = read_start(p0)
    layout = Layout.of(variables)
    shape_of = functools.partial(predicted_shape, model, skeleton.fill(variables))
    data, lost_to_rounding = read_data(
        xdata, ydata, sigma, layout.dtype, omit, check_values, shape_of
    )
    if omit:
        data = _omit_missing(model, skeleton.fill(variables), data)
    start = skeleton.fill(variables)
    if is_unknown is not None and keywords.get("state") is None:
        start = with_start_found(model, data, start, is_unknown, keywords)
    summary = FitErrors(data.with_floats_of_x(), np.bool_(lost_to_rounding), layout, absolute_sigma)
    settings = Settings(summary=summary, **keywords)
    if settings.constraints is None:
        result = entry.run(Kind.LEAST_SQUARES, Partial(residuals, model), start, (data,), settings)
    else:
        result = fit_with_constraints(Partial(residuals, model), start, data, settings)
    pcov, stderr, dof, points = result._summary
    labels = (
        names[: layout.size] if is_array(p0) and p0.ndim == 1 and len(names) >= layout.size else ()
    )
    result = dataclasses.replace(result, _summary=None, _labels=labels)
    return Fit(result.x, pcov, skeleton.fill(stderr), result, start, dof, points)
