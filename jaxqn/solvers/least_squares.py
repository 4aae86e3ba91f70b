"""Nonlinear least squares."""

from collections.abc import Callable, Mapping
from typing import Any

from jax.typing import ArrayLike

from jaxqn.loop.state import State
from jaxqn.runtime.result import Result
from jaxqn.runtime.task import Kind
from jaxqn.solvers import entry
from jaxqn.solvers.methods import Method


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    method: str | Method | None = None,
    bounds: Any = None,
    has_aux: bool = False,
    tol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    history: bool = False,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    state: State | None = None,
    options: Mapping[str, Any] | None = None,
    compiled: bool | None = None,
) -> Result:
    """Minimise half the sum of squares of `residuals(x, *args)`.

    The residuals may be a pytree of real or complex arrays. In the result, `fun`
    is the residuals, `cost` the quantity minimised and `jac` the Jacobian.

    Args:
        loss: "linear", or one that tempers outliers: "huber", "soft_l1",
            "cauchy" or "arctan". The cost is ½ f_scale² Σ loss(r²/f_scale²).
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
    return entry.run(
        Kind.LEAST_SQUARES,
        residuals,
        x0,
        args,
        method=method,
        bounds=bounds,
        has_aux=has_aux,
        tol=tol,
        maxiter=maxiter,
        history=history,
        callback=callback,
        progress=progress,
        state=state,
        options=options,
        compiled=compiled,
        loss=loss,
        f_scale=f_scale,
    )
