"""The user's callback, in each of SciPy's conventions."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxqn.tracing.partition import Fixed, Skeleton


def wants_result(callback: Callable[..., Any]) -> bool:
    """Apply SciPy's convention: the parameter's name chooses what the callback gets."""
    try:
        return list(inspect.signature(callback).parameters) == ["intermediate_result"]
    except (TypeError, ValueError):
        return False


def _wants_two(callback: Callable[..., Any]) -> bool:
    """SciPy's `root` calls `callback(x, residuals)`, and its trust-constr `callback(x, state)`."""
    try:
        parameters = inspect.signature(callback).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 2


@dataclasses.dataclass(frozen=True)
class Callback:
    """The user's callback, as a function of arrays that tells whether to stop."""

    function: Fixed
    skeleton: Skeleton  # of x0
    has_residuals: bool
    # JAX wraps an exception that crosses compiled code, so the original is kept to raise again.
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
            elif _wants_two(function):
                answer = function(x, np.array(residuals) if self.has_residuals else as_result())
            else:
                answer = function(x)
        except StopIteration:
            return np.True_
        except BaseException as exception:
            self.raised[:] = [exception]
            raise
        # Only a boolean counts: a callback may well return what it happened to compute.
        is_boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.dtype(bool)
        return np.bool_(is_boolean and np.ndim(answer) == 0 and bool(answer))
