"""The public function `root`, which solves a system of nonlinear equations."""

from collections.abc import Callable, Mapping
from typing import Any

from jax.typing import ArrayLike

from jaxqn.inputs.settings import Settings
from jaxqn.loop.state import State
from jaxqn.methods import Method
from jaxqn.results.result import Result
from jaxqn.solvers import entry
from jaxqn.task.task import Kind


def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Method | None = None,
    jac: Any = None,
    tol: ArrayLike | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    bounds: Any = None,
    jac_sparsity: Any = None,
    has_aux: bool = False,
    maxiter: ArrayLike | None = None,
    history: bool = False,
    progress: bool = False,
    state: State | None = None,
    compiled: bool | None = None,
    verdict: str = "full",
) -> Result:
    """Find x for which `fun(x, *args)` is zero.

    The default is Newton's method, which solves for the zero of a linear model of F at each step:

        J(x) d = −F(x),   x⁺ = x + d

    It falls back on safeguarded steps if these make no progress. The solve succeeds only at a root.
    A local minimum of ‖F‖ that is not a root ends with `Status.NOT_A_ROOT`.

    Args:
        fun: The function F. It is jittable, and returns the residuals of the equations.
        x0: The starting point, as a number, a list of numbers, an array or a pytree of arrays.
        args: Further arguments of `fun`.
        method: "newton" (the default), "anderson", "broyden" or, for one unknown, "secant". A
            method object may be given in place of its name.
        jac: The Jacobian as a function, or True if `fun` returns `(residuals, jacobian)`. It is
            needed only for a function written in NumPy.
        tol: The solve succeeds once max |F| ≤ tol. Without it, the solve goes on until F is no
            larger than the rounding error in x would make it.
        bounds: A `Bounds` or a pair `(lower, upper)`, outside which F is never evaluated. With one
            unknown and a change of sign between the bounds, a root is always found.
        jac_sparsity: The sparsity pattern of the Jacobian. Without it, the pattern of a large
            problem is detected automatically.
        callback, options, has_aux, maxiter, history, progress, state, compiled, verdict: As for
            `minimize`.

    Returns:
        A `Result`. Its `x` has the structure of `x0`, and its `fun` is F(x).

    Examples:
        >>> import jaxqn
        >>> print(f"{jaxqn.root(lambda x: x**2 - 2, 1.0).x:.5f}")
        1.41421

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, chapter 11.
    """
    settings = Settings(
        method=method,
        jac=jac,
        bounds=bounds,
        jac_sparsity=jac_sparsity,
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
    return entry.run(Kind.ROOT, fun, x0, args, settings)
