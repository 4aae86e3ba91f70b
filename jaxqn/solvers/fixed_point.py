"""Find a fixed point of a map."""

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

# SciPy's two ways of iterating, both of which Anderson's method includes.
_SCIPY_METHODS = ("del2", "iteration")


def _outline(tree: Any) -> tuple[Any, list[tuple[int, ...]]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [np.shape(leaf) for leaf in leaves]


def _describe(tree: Any) -> str:
    return repr(jax.tree.map(np.shape, tree))[:200]


def _difference(image: Any, x: Any) -> Any:
    """Subtract each array of x from its image. What is no variable has no equation."""
    if is_array(x) and type(image) in (list, tuple) and len(set(map(np.shape, image))) == 1:
        image = (jnp if isinstance(x, Array) else np).asarray(image)
    if _outline(image) != _outline(x):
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


def _gap(fun: Callable[..., Any], x: Any, *args: Any) -> Any:
    return _difference(fun(x, *args), x)


def _gap_and_aux(fun: Callable[..., Any], x: Any, *args: Any) -> Any:
    output = fun(x, *args)
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True the map must return a pair (x, aux).")
    return _difference(output[0], x), output[1]


def _less_identity(matrix: Any, x: Any) -> Any:
    n = np.size(x)
    return (jnp if isinstance(x, Array) else np).asarray(matrix).reshape(n, n) - np.eye(
        n, dtype=x.dtype
    )


def _with_jacobian(fun: Callable[..., Any], jac: Any, has_aux: bool) -> tuple[Any, Any]:
    """Return the gap, and `jac` as `root` takes it for that."""
    gap = _gap_and_aux if has_aux else _gap
    if not given_derivatives.is_given(jac):
        return Partial(gap, fun), None
    if jac is not True:
        return Partial(gap, fun), lambda x, *args: _less_identity(jac(x, *args), x)

    def both(x: Any, *args: Any) -> tuple[Any, Any]:
        output, matrix = fun(x, *args)
        return gap(lambda _: output, x), _less_identity(matrix, x)

    return both, True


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
    """Find x for which `fun(x, *args)` is x. The result's `fun` is fun(x) − x.

    Args:
        fun: A jittable map that returns the structure and shapes of x.
        method: "anderson" (the default), whose memory grows only in proportion to the size
            of x, or another method of `root`.
        tol: Succeed once max |fun(x) − x| ≤ tol. Without it, go on to working precision.

    The other arguments are those of `root`.

    >>> import jax.numpy as jnp, jaxqn
    >>> print(f"{jaxqn.fixed_point(jnp.cos, 1.0).x:.5f}")
    0.73909
    """
    if not callable(fun):
        raise TypeError(f"The first argument must be the map; got {type(fun).__name__}.")
    is_default = isinstance(method, str) and method.lower() in _SCIPY_METHODS
    method = (None if is_default else find_method(method, Kind.ROOT)) or Anderson()
    if isinstance(method, Anderson) and method.mixing is None:
        method = dataclasses.replace(method, mixing=1.0)
    gap, jac = _with_jacobian(fun, jac, has_aux)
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
    return entry.run(Kind.ROOT, gap, x0, args, settings)
