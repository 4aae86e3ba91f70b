"""Minimise a scalar function."""

from collections.abc import Callable, Mapping
from typing import Any

from jax.typing import ArrayLike

from jaxqn.inputs.constraints import read_constraints
from jaxqn.inputs.settings import Settings
from jaxqn.loop.state import State
from jaxqn.methods import Method
from jaxqn.results.result import Result
from jaxqn.solvers import entry
from jaxqn.task.task import Kind


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Method | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: ArrayLike | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    rtol: ArrayLike | None = None,
    fixed: Any = None,
    l1: Any = None,
    has_aux: bool = False,
    maxiter: ArrayLike | None = None,
    history: bool = False,
    progress: bool = False,
    state: State | None = None,
    compiled: bool | None = None,
    verdict: str = "full",
) -> Result:
    """Find a local minimum of `fun(x, *args)`.

    Args:
        fun: A jittable function that returns a real scalar.
        x0: The start: a number, a list of numbers, an array or a pytree of arrays.
        args: Further arguments of `fun`.
        method: A name such as "lbfgs", or an object such as `LBFGS(memory=20)`.
            The default is dense up to 300 variables, or 5,000 if `fun` is dear; else L-BFGS.
        jac: The gradient as a function, or True if `fun` returns `(value, gradient)`. Autodiff
            makes it needless, except for functions written in NumPy.
        hess, hessp: The Hessian, or its product with a vector, of a function written in NumPy.
        bounds: `Bounds`, `(lower, upper)`, or SciPy's list of `(low, high)` pairs.
        constraints: As in SciPy: a dict with `type` ("eq", or "ineq" for ≥ 0), `fun` and `args`,
            a `LinearConstraint`, a `NonlinearConstraint`, or a list of them.
        fixed: Booleans like `x0`, or a prefix of it, for the variables that keep their start.
        l1: A weight, scalar or like `x0`. The solve minimises f + Σ l1·|x|, with exact zeros.
        has_aux: Whether `fun` returns `(value, aux)`.
        tol: Succeed once max |projected gradient| ≤ tol. Without it, solve as
            accurately as the dtype allows, whatever the units.
        rtol: Succeed once f seems to be within `rtol * abs(f)` of its minimum. A quasi-Newton
            method then takes no second derivative, and `hess_inv` is its own estimate.
        maxiter: The most iterations to take: by default 10,000, or 1,000 with `history`.
        history: Whether to record every iterate.
        callback: Called after each iteration with x, or with an `OptimizeResult` that has
            `x`, `fun`, `cost`, `grad_norm`, `nit` and `nfev` if its parameter is named
            `intermediate_result`. It stops the solve by returning True or
            raising StopIteration.
        progress: Whether to show a progress bar.
        state: An earlier `result.state` to go on from; `x0` then gives only the structure.
        options: `maxiter`, `gtol` (the same as `tol`), and the method's own options.
        compiled: True compiles the whole solver at once, and False never does. By default
            a plain call starts on the host, and compiles once it has done enough work there.
        verdict: "quick" compiles far less. It succeeds only at a regular minimum, and is
            `Status.UNCONFIRMED` where "full" would go on to its other tests.

    >>> import jax.numpy as jnp, jaxqn
    >>> result = jaxqn.minimize(lambda x: jnp.sum((x - 3) ** 2), [0.0, 1.0])
    >>> print(result.x.round(4), result.success)
    [3. 3.] True
    """
    settings = Settings(
        method=method,
        jac=jac,
        hess=hess,
        hessp=hessp,
        bounds=bounds,
        constraints=read_constraints(constraints),
        fixed=fixed,
        l1=l1,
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
    )
    return entry.run(Kind.MINIMIZE, fun, x0, args, settings)
