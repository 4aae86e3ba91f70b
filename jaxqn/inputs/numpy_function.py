"""Let the solvers use a function that is written in NumPy, along with its derivatives.

JAX cannot trace such a function, so the traced program calls back to Python for its values. The
user's `jac`, and `hess` or `hessp`, are attached to that callback as its derivative rules.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.sparse.linalg import LinearOperator

from jaxqn.inputs.given_derivatives import apply_derivative
from jaxqn.inputs.start import from_table
from jaxqn.numerics.checks import is_traced
from jaxqn.task.call import Call
from jaxqn.tracing import cache
from jaxqn.tracing.contents import inputs_read
from jaxqn.tracing.host_call import call_host


def needs_numpy(call: Call, x0: list[Any], data: Any = None) -> bool:
    """Tell whether a function must be called back, because JAX cannot trace it.

    A callback is possible only outside any JAX transformation, with one array as x0 and without
    `has_aux`. In any other case, the error from tracing is raised.
    """
    is_vector = jax.tree_util.treedef_is_leaf(call.skeleton.structure)
    is_plain = not (is_traced((x0, call.args, data)) or cache.is_staging())
    may_call_back = is_plain and is_vector and not call.has_aux
    try:
        traced, _ = call.trace(x0, reuse=not cache.is_staging())
    except Exception as error:
        if may_call_back:
            return True
        error.add_note("A function in NumPy needs a plain call, an array as x0, and no has_aux.")
        raise
    # A function may catch every error and return a large number. It then catches the error from
    # tracing too, and its trace is a constant that does not read x.
    return may_call_back and not inputs_read(traced, len(x0))


@dataclasses.dataclass
class NumpyFunction:
    """A function that JAX cannot trace, called back along with its derivatives."""

    fun: Callable[..., Any]
    jac: Any
    hess: Any
    hessp: Any
    args: tuple
    # The exceptions from the callbacks are kept here, since JAX wraps them in its own.
    raised: list[BaseException] = dataclasses.field(default_factory=list)

    @contextlib.contextmanager
    def unwrap_exceptions(self) -> Iterator[None]:
        """Raise the function's own exception in place of the one that JAX wraps it in."""
        try:
            yield
        except Exception:
            if self.raised:
                raise self.raised[0] from None
            raise

    def solve_in_float64(self, solve: Callable[..., Any], x0: Any, is_scalar: bool) -> Any:
        """Return `solve(function, start)`. NumPy computes in float64, so the solver does too."""
        start = np.asarray(from_table(x0), float)
        with jax.enable_x64(True), self.unwrap_exceptions():
            result = solve(self.traceable(start, is_scalar), start)
            return jax.tree.map(lambda leaf: np.array(leaf)[()], result)

    def _memoised(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a function so that it reuses its last result at the same x, and records errors."""
        last: list[Any] = [None, None]

        def call(*arrays: Any) -> Any:
            arrays = tuple(np.array(array) for array in arrays)
            if (key := [array.tobytes() for array in arrays]) != last[0]:
                try:
                    last[:] = key, function(*arrays, *self.args)
                except BaseException as exception:
                    self.raised.append(exception)
                    raise
            return last[1]

        return call

    def _called_back(
        self, function: Callable[..., Any], shape: tuple, dtype: Any, name: str
    ) -> Any:
        """Return a function that JAX can trace, which calls `function` for a dense array."""

        def as_array(*arrays: Any) -> np.ndarray:
            found = function(*arrays)
            if isinstance(found, LinearOperator):
                found = found @ np.eye(found.shape[1])
            found = np.asarray(found.toarray() if hasattr(found, "toarray") else found, dtype)
            if found.size != np.prod(shape):
                self.raised.append(
                    ValueError(f"{name} must return shape {shape}; got {found.shape}.")
                )
                raise self.raised[-1]
            return found.reshape(shape)

        output_type = jax.ShapeDtypeStruct(shape, dtype)
        return functools.partial(
            call_host, as_array, output_type, "Write the function with jax.numpy."
        )

    def traceable(self, x0: np.ndarray, is_scalar: bool) -> Callable[[Array], Array]:
        """Return the function in a form that JAX can trace and differentiate.

        The function is called once at x0, to find the shape of its output. `is_scalar` tells that
        it is an objective, for which `hess` or `hessp` gives the second derivative.
        """
        memoised_fun = self._memoised(self.fun)
        value = (lambda x: memoised_fun(x)[0]) if self.jac is True else memoised_fun
        jacobian = (lambda x: memoised_fun(x)[1]) if self.jac is True else self._memoised(self.jac)
        shape, dtype = np.shape(value(x0)), x0.dtype
        shape = () if is_scalar and np.prod(shape) == 1 else shape
        derivative = self._called_back(jacobian, shape + x0.shape, dtype, "jac")

        if is_scalar and (callable(self.hess) or callable(self.hessp)):
            hessian = self._memoised(self.hess)
            product = (
                (lambda x, v: hessian(x) @ np.asarray(v))
                if callable(self.hess)
                else self._memoised(self.hessp)
            )
            multiply, gradient = self._called_back(product, x0.shape, dtype, "hess"), derivative
            derivative = jax.custom_jvp(lambda x: gradient(x))
            derivative.defjvp(lambda x, dx: (gradient(*x), multiply(*x, *dx)))

        evaluate = self._called_back(value, shape, dtype, "The function")
        function = jax.custom_jvp(lambda x: evaluate(x))

        @function.defjvp
        def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            found = function(*primals)
            return found, apply_derivative(derivative(*primals), tangents[0], found)

        return function
