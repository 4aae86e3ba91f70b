"""The public function `least_squares`, which minimises a sum of squared residuals.

It accepts two orders of positional arguments. The third is `args` in the other solvers, but is
`jac` in SciPy's `least_squares`.
"""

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

# This default is compared by identity, to tell whether the caller passed `args`.
_NO_ARGS = ()
# These are the arguments that follow x0 in SciPy's `least_squares`.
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

        cost(x) = ½ Σ rᵢ(x)²

    A robust loss ρ reduces the influence of residuals that are larger than c = `f_scale`:

        cost(x) = ½ c² Σ ρ(rᵢ(x)² / c²)

    Args:
        residuals: A jittable function that returns r, as a pytree of real or complex arrays.
        x0: The starting point, as a number, a list of numbers, an array or a pytree of arrays.
        *positional: Either `args` or, as in SciPy, `jac`, `bounds` and `method`.
        args: Further positional arguments of `residuals`.
        kwargs: Keyword arguments of `residuals`, and of `jac` if that is given.
        jac: The Jacobian as a function. It is needed only for residuals written in NumPy.
        loss: The name of ρ. It is "linear" for ordinary least squares, or one of the robust losses
            "huber", "soft_l1", "cauchy" and "arctan". As in SciPy, it may also be a function of z
            that returns the rows ρ(z), ρ′(z) and ρ″(z).
        f_scale: The size of residual at which a robust loss starts to take effect.
        method: "lm" (Levenberg-Marquardt, the default), "gauss-newton" or "newton". A method object
            may be given in place of its name.
        bounds: A `Bounds` or a pair `(lower, upper)`.
        jac_sparsity: The sparsity pattern of the Jacobian. Without it, the pattern of a large
            problem is detected automatically.
        fixed, has_aux, tol, rtol, maxiter, history, callback: As for `minimize`.
        progress, state, options, compiled, verdict: As for `minimize`.
        **scipy_keywords: SciPy's other keywords, such as `max_nfev` and `x_scale`. The migration
            page says what becomes of each.

    Returns:
        A `Result`. Its `x` has the structure of `x0`, its `fun` is the residuals, its `cost` is the
        quantity that was minimised, and its `jac` is the Jacobian.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> t = jnp.arange(5.0)
        >>> result = jaxqn.least_squares(lambda k: jnp.exp(-k * t) - 0.5**t, 1.0)
        >>> print(f"{result.x:.4f}")
        0.6931

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, chapter 10.
    """
    residuals = scipy_keywords.pop("fun", residuals)
    if positional and _is_jac(positional[0], residuals, args, kwargs or {}, len(positional)):
        if len(positional) > len(_SCIPY_ORDER):
            raise TypeError("Pass the arguments after method by their names.")
        in_order = [*positional, *[jac, bounds, method][len(positional) :]]
        jac, bounds, method = in_order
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
    """Tell whether the third positional argument is SciPy's `jac`, and not our `args`.

    It must be a function or the name of a finite-difference scheme. Even a function is read as
    `args` if it is the only candidate for that, and the residuals accept a second argument.
    """
    if not (callable(third) or (isinstance(third, str) and third in ESTIMATES)):
        return False
    return args is not _NO_ARGS or count > 1 or not scipy_names.takes(residuals, 2, kwargs)


def _read_args(args: Any, residuals: Any) -> Any:
    """Unpack a list as SciPy does, unless the residuals can take it as one argument."""
    if isinstance(args, list) and not scipy_names.takes(residuals, 2, {}):
        return tuple(args)
    return args
