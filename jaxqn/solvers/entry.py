"""What every entry point does: check the arguments, and hand them to the runtime."""

import dataclasses
import importlib.util
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxqn.loop.monitor import Callback
from jaxqn.loop.state import State
from jaxqn.numerics.checks import require, unknown_name
from jaxqn.numerics.partition import Fixed, Skeleton, is_array, is_number
from jaxqn.numerics.residuals import LOSSES
from jaxqn.runtime.function import Call
from jaxqn.runtime.job import Request
from jaxqn.runtime.layout import Layout
from jaxqn.runtime.result import Result
from jaxqn.runtime.solve import solve
from jaxqn.runtime.task import Kind
from jaxqn.solvers import table
from jaxqn.solvers.bounds import read_bounds
from jaxqn.solvers.methods import Method
from jaxqn.solvers.precision import read_args
from jaxqn.solvers.start import from_table, read_start

DEFAULT_MAXITER = 10_000
DEFAULT_MAXITER_WITH_HISTORY = 1_000

# Options of jax.scipy.optimize.minimize, accepted so that its callers run.
_WITHOUT_COUNTERPART = ("line_search_maxiter", "maxls", "ftol", "maxfun", "maxgrad")


def _scalar(name: str, value: Any) -> Any:
    """Return a concrete setting as a Python number, so that all its spellings compile alike."""
    if is_array(value):
        if value.ndim:
            raise ValueError(f"{name} must be a scalar; got shape {value.shape}.")
        return value if isinstance(value, jax.core.Tracer) else value.item()
    return value


def _read_limits(tol: Any, maxiter: Any, history: bool) -> tuple[Any, Any]:
    tol, maxiter = _scalar("tol", tol), _scalar("maxiter", maxiter)
    if maxiter is None:
        maxiter = DEFAULT_MAXITER_WITH_HISTORY if history else DEFAULT_MAXITER
    require(lambda t: t >= 0, "tol must be zero or more, or None for working precision", tol)
    require(
        lambda k: k >= 0 and (k == np.inf or k == int(k)),
        "maxiter must be a whole number, zero or more",
        maxiter,
    )
    if is_number(maxiter):
        maxiter = int(min(maxiter, np.iinfo(np.int32).max))
    elif history:
        raise ValueError(
            "With history=True, maxiter sets a shape; pass a plain int, not a traced one."
        )
    return float(tol) if is_number(tol) else tol, maxiter


def run(
    kind: Kind,
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    *,
    method: str | Method | None = None,
    bounds: Any = None,
    has_aux: bool = False,
    tol: Any = None,
    maxiter: Any = None,
    history: bool = False,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    state: State | None = None,
    options: Mapping[str, Any] | None = None,
    compiled: bool | None = None,
    loss: str = "linear",
    f_scale: Any = 1.0,
    summary: Any = None,
) -> Result:
    if not callable(fun):
        raise TypeError(f"The first argument must be the function; got {type(fun).__name__}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function; got {type(callback).__name__}.")
    if state is not None and not isinstance(state, State):
        raise TypeError(
            f"state must be result.state, or come from load_state; got {type(state).__name__}."
        )
    if progress and importlib.util.find_spec("tqdm") is None:
        raise ImportError("progress=True needs tqdm: pip install tqdm")
    if not (compiled is None or isinstance(compiled, bool)):
        raise TypeError(f"compiled must be True, False or None; got {compiled!r}.")
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(unknown_name("loss", loss, LOSSES))
    require(lambda c: 0 < c < float("inf"), "f_scale must be positive", f_scale)
    variables, skeleton = read_start(x0)
    settings = dict(options or {})
    # As in SciPy, an option overrides the keyword.
    tol, maxiter = (
        keyword if (option := settings.pop(name, None)) is None else option
        for name, keyword in (("gtol", tol), ("maxiter", maxiter))
    )
    tol, maxiter = _read_limits(tol, maxiter, history)
    size = Layout.of(variables).size
    norm = settings.pop("norm", np.inf)
    require(lambda p: p >= 1, "norm must be at least 1", norm)
    if tol is not None and norm != np.inf:
        tol = tol / size ** (1 / norm)  # this bound on the largest entry implies the one asked for
    if ignored := [name for name in _WITHOUT_COUNTERPART if settings.pop(name, None) is not None]:
        warnings.warn(f"jaxqn ignores the options {ignored}; use tol and maxiter.", stacklevel=3)
    if method is None:
        method = table.default_method(kind, size)
    chosen = table.with_options(table.find_method(method, kind), settings, ("maxiter", "gtol"))
    args = read_args(tuple(map(from_table, args if isinstance(args, tuple) else (args,))))
    request = Request(
        call=Call(fun, args, skeleton, kind, bool(has_aux)),
        x0=variables,
        method=chosen,
        bounds=read_bounds(bounds, variables, skeleton, allow_pairs=kind is Kind.MINIMIZE),
        loss=loss,
        f_scale=f_scale if kind is Kind.LEAST_SQUARES else None,
        tol=tol,
        maxiter=maxiter,
        state=state,
        history_rows=maxiter + 1 if history else 0,
        callback=None if callback is None else Callback(Fixed(callback), skeleton),
        progress=bool(progress),
        compiled=compiled,
        summary=summary,
    )
    return _in_users_structure(solve(request), skeleton, kind)


def _in_users_structure(result: Result, skeleton: Skeleton, kind: Kind) -> Result:
    """Put back the leaves that cannot pass through `jit`."""
    grad, history, diagnosis = skeleton.fill(result.grad), result.history, result._diagnosis
    return dataclasses.replace(
        result,
        x=skeleton.fill(result.x),
        grad=grad,
        jac=grad if kind is Kind.MINIMIZE else result.jac,
        _diagnosis=diagnosis
        and diagnosis._replace(suspects=skeleton.fill_alone(diagnosis.suspects)),
        aux=result.aux and result.aux.open(),
        history=history and history._replace(x=skeleton.fill(history.x)),
    )
