"""Nonlinear least squares."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from jax.typing import ArrayLike

from jaxqn.inputs import scipy_names
from jaxqn.inputs.given_derivatives import ESTIMATES
from jaxqn.inputs.settings import Settings, known_keywords
from jaxqn.loop.state import State
from jaxqn.methods import Method
from jaxqn.results.result import Result
from jaxqn.solvers import entry
from jaxqn.task.task import Kind

_NO_ARGS = ()
_SCIPY_ORDER = ("jac", "bounds", "method")


def least_squares(
    residuals: Callable[..., Any] | None = None,
    x0: Any = None,
    *positional: Any,
    args: Any = _NO_ARGS,
    kwargs: Mapping[str, Any] | None = None,
    jac: Any = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: ArrayLike = 1.0,
    method: str | Method | None = None,
    bounds: Any = None,
    fixed: Any = None,
    jac_sparsity: Any = None,
    has_aux: bool = False,
    tol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    history: bool = False,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    state: State | None = None,
    options: Mapping[str, Any] | None = None,
    compiled: bool | None = None,
    verdict: str = "full",
    **scipy_keywords: Any,
) -> Result:
    """Minimise half the sum of squares of `residuals(x, *args)`.

    The residuals may be a pytree of real or complex arrays. In the result, `fun`
    is the residuals, `cost` the quantity minimised and `jac` the Jacobian.

    Args:
        jac_sparsity: The Jacobian's pattern, which a large problem otherwise finds for itself.
        positional: `args`; or, as in SciPy, `jac`, `bounds` and `method`.
        jac: The Jacobian as a function, needed only for residuals written in NumPy.
        scipy_keywords: `max_nfev`, `x_scale` and the others of SciPy's; see the migration page.
        loss: "linear", or one that tempers outliers: "huber", "soft_l1",
            "cauchy" or "arctan". The cost is ½ f_scale² Σ loss(r²/f_scale²).
            As in SciPy, a function of z may return the rows ρ(z), ρ′(z) and ρ″(z).
        f_scale: The size of residual at which a robust loss sets in.
        method: "lm" (the default), "gauss-newton" or "newton", or their objects.
        bounds: `Bounds` or `(lower, upper)`.

    The other arguments are those of `minimize`.

    >>> import jax.numpy as jnp, jaxqn
    >>> t = jnp.arange(5.0)
    >>> result = jaxqn.least_squares(lambda k: jnp.exp(-k * t) - 0.5**t, 1.0)
    >>> print(f"{result.x:.4f}")
    0.6931
    """
    residuals = scipy_keywords.pop("fun", residuals)
    if positional and _is_jac(positional[0], residuals, args, kwargs or {}, len(positional)):
        if len(positional) > len(_SCIPY_ORDER):
            raise TypeError("Pass the arguments after method by their names.")
        jac, bounds, method = [*positional, *[jac, bounds, method][len(positional) :]]
    elif len(positional) > 1 or (positional and args is not _NO_ARGS):
        raise TypeError("After x0, pass either args or SciPy's jac, and the rest by their names.")
    elif positional:
        args = positional[0]
    if kwargs and callable(residuals):
        residuals = functools.partial(residuals, **kwargs)
        if callable(jac):
            jac = functools.partial(jac, **kwargs)
    settings = Settings(
        method=method,
        jac=jac,
        loss=loss,
        f_scale=f_scale,
        bounds=bounds,
        fixed=fixed,
        jac_sparsity=jac_sparsity,
        rtol=rtol,
        tol=tol,
        maxiter=maxiter,
        has_aux=has_aux,
        history=history,
        callback=callback,
        progress=progress,
        state=state,
        options=options,
        compiled=compiled,
        verdict=verdict,
        **known_keywords(scipy_names.fit_keywords("least_squares", scipy_keywords)),
    )
    try:
        return entry.run(Kind.LEAST_SQUARES, residuals, x0, _read_args(args, residuals), settings)
    except (TypeError, ValueError, AttributeError) as error:
        if positional and callable(args):
            error.add_note(
                "The function after x0 was passed to the residuals as their argument, since they "
                "have room for one. If it is their Jacobian, pass it as jac=."
            )
        raise


def _is_jac(third: Any, residuals: Any, args: Any, kwargs: Mapping[str, Any], count: int) -> bool:
    """Tell SciPy's third argument from ours: a function that the residuals have no room for."""
    if not (callable(third) or (isinstance(third, str) and third in ESTIMATES)):
        return False
    return args is not _NO_ARGS or count > 1 or not scipy_names.takes(residuals, 2, kwargs)


def _read_args(args: Any, residuals: Any) -> Any:
    """SciPy unpacks a list, which for us is one argument if the function can take it so."""
    if isinstance(args, list) and not scipy_names.takes(residuals, 2, {}):
        return tuple(args)
    return args
