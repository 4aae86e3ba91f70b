"""Let `scipy.optimize.minimize` solve with jaxqn.

SciPy accepts a function as its `method`, and calls it with the whole problem. The function made
here passes that problem to our `minimize`, and converts the result to an `OptimizeResult`.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqn.inputs.bounds import Bounds
from jaxqn.inputs.default_method import default_by_size
from jaxqn.inputs.method import find_method, option_names
from jaxqn.inputs.scipy_names import tol_has_another_meaning
from jaxqn.loop.callback import wants_result
from jaxqn.methods import Method
from jaxqn.solvers.minimize import minimize
from jaxqn.task.task import Kind


def _as_scipy_calls(callback: Callable[..., Any]) -> Callable[..., None]:
    """Discard a callback's return value, since in SciPy only StopIteration stops a solve."""

    def call(intermediate_result: Any) -> None:
        if wants_result(callback):
            callback(intermediate_result=intermediate_result)
        else:
            callback(intermediate_result.x)

    return call


def scipy_method(method: str | Method | None = None) -> Callable[..., Any]:
    """Return a `method=` for `scipy.optimize.minimize` that solves with jaxqn, in float64.

    The objective must be jittable. Derivatives come from automatic differentiation, so SciPy's
    `jac`, `hess` and `hessp` go unused.

    Args:
        method: A name or a method object, as for `minimize`. Without it, the default is used.

    Returns:
        A function that SciPy calls as a custom minimiser. It takes bounds, constraints, `tol`,
        options and a callback, and returns an `OptimizeResult` that holds NumPy arrays.

    Examples:
        >>> import jax.numpy as jnp, jaxqn, scipy.optimize
        >>> f = lambda x: jnp.sum((x - 2) ** 2)
        >>> scipy.optimize.minimize(f, [0.0], method=jaxqn.scipy_method("bfgs")).x.round(9)
        array([2.])
    """
    find_method(method, Kind.MINIMIZE)  # This refuses a wrong name now, before any solve.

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
        method_options = option_names(solver or default_by_size(Kind.MINIMIZE, x0.size))
        known = {"maxiter", "gtol", "norm", *method_options}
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
                    tol=None if tol_has_another_meaning(method, Kind.MINIMIZE) else tol,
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
        scipy_result = OptimizeResult(
            x=result.x,
            jac=result.jac,
            message=result.message,
            **{
                name: getattr(result, name).item()
                for name in ("fun", "success", "status", "nit", "nfev", "njev", "nhev")
            },
        )
        if result.hess_inv is not None:
            scipy_result.hess_inv = result.hess_inv
        if constraints:
            scipy_result.update(multipliers=result.multipliers, violation=result.violation.item())
        if result.history is not None:
            scipy_result.allvecs = list(result.history.x[: result.history.length])
        return scipy_result

    return solve
