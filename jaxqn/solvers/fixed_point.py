"""The public function `fixed_point`, which solves x = g(x).

It does so by finding a root of the residual F(x) = g(x) − x, whose Jacobian is g′(x) − I.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxqn.inputs import given_derivatives
from jaxqn.inputs.method import find_method
from jaxqn.inputs.settings import Settings
from jaxqn.loop.state import State
from jaxqn.methods import Anderson, Method
from jaxqn.results.result import Result
from jaxqn.solvers import entry
from jaxqn.task.task import Kind
from jaxqn.tracing.partition import is_array

# These are the two methods of SciPy's `fixed_point`. Anderson's method includes both.
_SCIPY_METHODS = ("del2", "iteration")


def _structure_and_shapes(tree: Any) -> tuple[Any, list[tuple[int, ...]]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [np.shape(leaf) for leaf in leaves]


def _describe(tree: Any) -> str:
    return repr(jax.tree.map(np.shape, tree))[:200]


def _difference(image: Any, x: Any) -> Any:
    """Return g(x) − x from the image g(x). A leaf that is not a variable gives no equation."""
    if is_array(x) and type(image) in (list, tuple) and len(set(map(np.shape, image))) == 1:
        image = (jnp if isinstance(x, Array) else np).asarray(image)
    if _structure_and_shapes(image) != _structure_and_shapes(x):
        raise ValueError(
            f"The map must return the structure and shapes of x, {_describe(x)}; got "
            f"{_describe(image)}. If it returns (x, aux), pass has_aux=True."
        )

    def subtract(after: Any, before: Any) -> Any:
        if not (is_array(before) and jnp.issubdtype(before.dtype, jnp.inexact)):
            return None
        if jnp.iscomplexobj(after) and not jnp.iscomplexobj(before):
            raise TypeError("The map returns complex values for a real x. Pass a complex x0.")
        return after - before

    return jax.tree.map(subtract, image, x)


def _residual(fun: Callable[..., Any], x: Any, *args: Any) -> Any:
    return _difference(fun(x, *args), x)


def _residual_and_aux(fun: Callable[..., Any], x: Any, *args: Any) -> Any:
    output = fun(x, *args)
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True the map must return a pair (x, aux).")
    return _difference(output[0], x), output[1]


def _minus_identity(matrix: Any, x: Any) -> Any:
    """Turn the Jacobian of g into that of the residual g(x) − x."""
    n = np.size(x)
    library: Any = jnp if isinstance(x, Array) else np
    return library.asarray(matrix).reshape(n, n) - np.eye(n, dtype=x.dtype)


def _as_root_problem(fun: Callable[..., Any], jac: Any, has_aux: bool) -> tuple[Any, Any]:
    """Return the residual g(x) − x, and the `jac` argument that `root` would take for it."""
    residual = _residual_and_aux if has_aux else _residual
    if not given_derivatives.is_given(jac):
        return Partial(residual, fun), None
    if jac is not True:
        return Partial(residual, fun), lambda x, *args: _minus_identity(jac(x, *args), x)

    def residual_and_jacobian(x: Any, *args: Any) -> tuple[Any, Any]:
        output, matrix = fun(x, *args)
        return residual(lambda _: output, x), _minus_identity(matrix, x)

    return residual_and_jacobian, True


def fixed_point(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Method | None = None,
    *,
    jac: Any = None,
    tol: ArrayLike | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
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
    """Find x for which `fun(x, *args)` equals x.

    The solver looks for a root of the residual

        F(x) = g(x) − x.

    The default is Anderson's acceleration of the plain iteration x⁺ = g(x). It combines the last
    few steps so as to cancel as much of F as they can, and these steps need no derivative.

    Args:
        fun: The map g. It is jittable, and returns the structure and shapes of x.
        x0: The starting point, as a number, a list of numbers, an array or a pytree of arrays.
        args: Further arguments of `fun`.
        method: "anderson" (the default), whose memory grows only in proportion to the size of x, or
            another method of `root`.
        jac: The Jacobian of g as a function, or True if `fun` returns `(g(x), jacobian)`. It is
            needed only for a map written in NumPy.
        tol: The solve succeeds once max |g(x) − x| ≤ tol. Without it, the solve goes on to working
            precision.
        callback, options, bounds, jac_sparsity, has_aux, maxiter: As for `root`.
        history, progress, state, compiled, verdict: As for `root`.

    Returns:
        A `Result`. Its `x` has the structure of `x0`, and its `fun` is the residual g(x) − x.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> print(f"{jaxqn.fixed_point(jnp.cos, 1.0).x:.5f}")
        0.73909

    References:
        Walker and Ni, Anderson acceleration for fixed-point iterations, SIAM Journal on Numerical
        Analysis 49, 2011.
    """
    if not callable(fun):
        raise TypeError(f"The first argument must be the map; got {type(fun).__name__}.")
    is_default = isinstance(method, str) and method.lower() in _SCIPY_METHODS
    method = (None if is_default else find_method(method, Kind.ROOT)) or Anderson()
    if isinstance(method, Anderson) and method.mixing is None:
        method = dataclasses.replace(method, mixing=1.0)
    residual, jac = _as_root_problem(fun, jac, has_aux)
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
    return entry.run(Kind.ROOT, residual, x0, args, settings)
