"""Run jaxqn from inside `scipy.optimize.minimize`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqn.inputs.bounds import Bounds
from jaxqn.inputs.method import find_method, option_names
from jaxqn.inputs.scipy_names import bounds_no_gradient
from jaxqn.loop.callback import wants_result
from jaxqn.methods import Method, default_method
from jaxqn.solvers.minimize import minimize
from jaxqn.task.task import Kind


def _as_scipy_calls(callback: Callable[..., Any]) -> Callable[..., None]:
    """SciPy ignores what a callback returns, and stops only for StopIteration."""

    def call(intermediate_result: Any) -> None:
        if wants_result(callback):
            callback(intermediate_result=intermediate_result)
        else:
            callback(intermediate_result.x)

    return call


def scipy_method(method: str | Method | None = None) -> Callable[..., Any]:
    """Return a `method=` for `scipy.optimize.minimize` that solves with jaxqn, in float64.

    The objective must be jittable. Derivatives come from autodiff, so `jac`,
    `hess` and `hessp` go unused.

    >>> import jax.numpy as jnp, jaxqn, scipy.optimize
    >>> f = lambda x: jnp.sum((x - 2) ** 2)
    >>> scipy.optimize.minimize(f, [0.0], method=jaxqn.scipy_method("bfgs")).x.round(9)
    array([2.])
    """
    find_method(method, Kind.MINIMIZE)  # to refuse a wrong name at once

    def solve(
        fun: Any,
        x0: np.ndarray,
        args: tuple = (),
        *,
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Any = None,
        tol: float | None = None,
        disp: bool = False,
        return_all: bool = False,
        **options: Any,
    ) -> Any:
        from scipy.optimize import OptimizeResult, OptimizeWarning

        solver = find_method(method, Kind.MINIMIZE, bool(constraints))
        own = option_names(solver or default_method(Kind.MINIMIZE, x0.size))
        known = {"maxiter", "gtol", "norm", *own}
        if unknown := sorted(set(options) - known):
            warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
        if bounds is not None and not hasattr(bounds, "lb") and not isinstance(bounds, Bounds):
            bounds = Bounds(*zip(*bounds, strict=True))
        # For jac=True, SciPy wraps a function that returns (value, gradient) in a NumPy cache.
        returns_gradient = getattr(jac, "__self__", None) is fun and hasattr(fun, "fun")
        try:
            with jax.enable_x64(True):
                result = minimize(
                    fun.fun if returns_gradient else fun,
                    np.asarray(x0, float),
                    args,
                    method=solver,
                    bounds=bounds,
                    constraints=constraints,
                    has_aux=returns_gradient,
                    tol=None if bounds_no_gradient(method, Kind.MINIMIZE) else tol,
                    history=return_all,
                    callback=callback and _as_scipy_calls(callback),
                    options={key: value for key, value in options.items() if key in known},
                )
                result = jax.tree.map(np.array, jax.device_get(result))
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "jaxqn could not trace the objective. Write it with jax.numpy, without Python "
                "branches on x, or use one of SciPy's own methods."
            ) from error
        if disp:
            print(result.message)
        found = OptimizeResult(
            x=result.x,
            jac=result.jac,
            message=result.message,
            **{
                name: getattr(result, name).item()
                for name in ("fun", "success", "status", "nit", "nfev", "njev", "nhev")
            },
        )
        if result.hess_inv is not None:
            found.hess_inv = result.hess_inv
        if constraints:
            found.update(multipliers=result.multipliers, violation=result.violation.item())
        if result.history is not None:
            found.allvecs = list(result.history.x[: result.history.length])
        return found

    return solve
