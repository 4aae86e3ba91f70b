"""Call the user's callback in whichever of SciPy's conventions its signature asks for."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxqn.tracing.partition import Fixed, Skeleton


def wants_result(callback: Callable[..., Any]) -> bool:
    """Tell whether the callback asks for an `OptimizeResult`, by SciPy's naming convention."""
    try:
        return list(inspect.signature(callback).parameters) == ["intermediate_result"]
    except (TypeError, ValueError):
        return False


def _wants_two_arguments(callback: Callable[..., Any]) -> bool:
    """Tell whether the callback has two required positional parameters.

    SciPy's `root` calls `callback(x, residuals)`, and its trust-constr calls `callback(x, state)`.
    """
    try:
        parameters = inspect.signature(callback).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 2


@dataclasses.dataclass(frozen=True)
class Callback:
    """The user's callback, as a function of arrays that tells whether to stop."""

    function: Fixed
    skeleton: Skeleton  # This is the structure of x0, into which the arrays are put.
    has_residuals: bool
    # JAX wraps an exception that passes through compiled code, so the original is kept here in
    # order to be raised again.
    raised: list[BaseException] = dataclasses.field(default_factory=list, compare=False)

    def __call__(
        self, arrays: list[Array], value: Array, error: Array, counts: tuple, residuals: Any
    ) -> np.bool_:
        function, x = self.function.value, self.skeleton.fill([np.array(a) for a in arrays])

        def as_result() -> Any:
            from scipy.optimize import OptimizeResult

            fun = np.array(residuals) if self.has_residuals else float(value)
            nit, nfev = map(int, counts)
            return OptimizeResult(
                x=x, fun=fun, cost=float(value), grad_norm=float(error), nit=nit, nfev=nfev
            )

        try:
            if wants_result(function):
                answer = function(intermediate_result=as_result())
            elif _wants_two_arguments(function):
                answer = function(x, np.array(residuals) if self.has_residuals else as_result())
            else:
                answer = function(x)
        except StopIteration:
            return np.True_
        except BaseException as exception:
            self.raised[:] = [exception]
            raise
        # Only a boolean can ask to stop, since a callback may return whatever it last computed.
        is_boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.dtype(bool)
        return np.bool_(is_boolean and np.ndim(answer) == 0 and bool(answer))
