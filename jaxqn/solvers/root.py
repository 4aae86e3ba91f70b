"""Solve equations."""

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

    It succeeds only at a root; a local minimum of ‖F‖ is `Status.NOT_A_ROOT`.

    Args:
        jac_sparsity: The Jacobian's pattern, which a large problem otherwise finds for itself.
        method: "newton" (the default), "anderson", "broyden" or, for a scalar, "secant".
        bounds: `Bounds` or `(lower, upper)`, outside which F is never evaluated. With one
            unknown and a change of sign between them, a root is always found.
        tol: Succeed once max |F| ≤ tol. Without it, go on until F is no larger
            than rounding x would make it.

    The other arguments are those of `minimize`.

    >>> import jaxqn
    >>> print(f"{jaxqn.root(lambda x: x**2 - 2, 1.0).x:.5f}")
    1.41421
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
