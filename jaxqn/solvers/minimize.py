"""The public function `minimize`, which finds a local minimum of a scalar function."""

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

        minimise f(x)   subject to   lower ≤ x ≤ upper,   c_eq(x) = 0,   c_ineq(x) ≥ 0

    The bounds and the constraints are optional. Derivatives come from automatic differentiation,
    and the solve works under `jit`, `vmap` and `grad`.

    Args:
        fun: The objective f, a jittable function that returns a real scalar.
        x0: The starting point, as a number, a list of numbers, an array or a pytree of arrays.
        args: Further arguments of `fun`.
        method: A name such as "lbfgs", or an object such as `LBFGS(memory=20)`. The default is a
            dense quasi-Newton method up to 300 variables, or up to 5,000 if `fun` is expensive.
            Above that it is L-BFGS.
        jac: The gradient as a function, or True if `fun` returns `(value, gradient)`. It is needed
            only for a function written in NumPy.
        hess: The Hessian of a function written in NumPy.
        hessp: The product of that Hessian with a vector, which may be given in place of `hess`.
        bounds: A `Bounds`, a pair `(lower, upper)`, or SciPy's list of `(low, high)` pairs.
        constraints: As in SciPy, a dict with `type` ("eq", or "ineq" for ≥ 0), `fun` and `args`, a
            `LinearConstraint`, a `NonlinearConstraint`, or a list of them.
        tol: The solve succeeds once no entry of the projected gradient exceeds this in size.
            Without it, the solve is as accurate as the dtype allows, whatever the units.
        callback: A function that is called with x after each iteration. If its parameter is named
            `intermediate_result`, it gets an `OptimizeResult` with `x`, `fun`, `cost`, `grad_norm`,
            `nit` and `nfev` instead. It stops the solve by returning True or by raising
            StopIteration.
        options: A dict of `maxiter`, `gtol` (the same as `tol`), and the method's own options.
        rtol: The solve succeeds once f seems to be within `rtol * abs(f)` of its minimum. A
            quasi-Newton method then takes no second derivative, and `hess_inv` is the method's own
            estimate.
        fixed: Booleans in the structure of `x0`, or of a prefix of it. A variable that is marked
            True keeps its starting value.
        l1: A weight w, either a scalar or in the structure of `x0`. The solve then minimises f(x) +
            Σ wᵢ|xᵢ|, and the zeros in its solution are exact.
        has_aux: Whether `fun` returns `(value, aux)`.
        maxiter: The most iterations to take. The default is 10,000, or 1,000 with `history`.
        history: Whether to record every iterate.
        progress: Whether to show a progress bar.
        state: The `result.state` of an earlier solve, from which this one continues. Then `x0`
            gives only the structure of the variables.
        compiled: True compiles the whole solver at once, and False never does. By default, a call
            outside any JAX transformation starts on the host, and compiles the solver once it has
            done enough work there.
        verdict: Either "full" or "quick". The quick verdict compiles far less, but succeeds only at
            a regular minimum. Where "full" would go on to its other tests, it ends with
            `Status.UNCONFIRMED`.

    Returns:
        A `Result`. Its `x` has the structure of `x0`, its `fun` is f(x), and its `success`,
        `status` and `message` tell how the solve ended.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> result = jaxqn.minimize(lambda x: jnp.sum((x - 3) ** 2), [0.0, 1.0])
        >>> print(result.x.round(4), result.success)
        [3. 3.] True

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, chapters 6 and 7 for quasi-Newton
        methods, and chapters 17 and 19 for constraints.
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
