"""What every entry point does: check the arguments, and hand them to the runtime."""

import contextlib
import dataclasses
import importlib.util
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
from jaxqn.solvers import given_derivatives, l1, scipy_names, table
from jaxqn.solvers.bounds import read_bounds
from jaxqn.solvers.constraints import Listed, read_constraints
from jaxqn.solvers.fixed import with_fixed
from jaxqn.solvers.methods import Method
from jaxqn.solvers.precision import read_args
from jaxqn.solvers.start import from_table, is_plain_number, read_extra_arguments, read_start

DEFAULT_MAXITER = 10_000
DEFAULT_MAXITER_WITH_HISTORY = 1_000
_LARGEST_COUNT = np.iinfo(np.int32).max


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
        maxiter = int(min(maxiter, _LARGEST_COUNT))
    elif history:
        raise ValueError(
            "With history=True, maxiter sets a shape; pass a plain int, not a traced one."
        )
    return float(tol) if is_number(tol) else tol, maxiter


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords that the entry points share; `minimize` describes them."""

    method: str | Method | None = None
    jac: Any = None
    hess: Any = None
    hessp: Any = None
    bounds: Any = None
    constraints: Listed | None = None
    jac_sparsity: Any = None
    fixed: Any = None
    l1: Any = None
    has_aux: bool = False
    tol: Any = None
    maxiter: Any = None
    max_nfev: Any = None
    history: bool = False
    callback: Callable[..., Any] | None = None
    progress: bool = False
    disp: Any = False
    state: State | None = None
    options: Mapping[str, Any] | None = None
    compiled: bool | None = None
    loss: str = "linear"
    f_scale: Any = 1.0
    summary: Any = None

    def check(self) -> None:
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function; got {type(self.callback).__name__}.")
        if self.state is not None and not isinstance(self.state, State):
            raise TypeError(
                f"state must be result.state or from load_state; got {type(self.state).__name__}."
            )
        if self.progress and importlib.util.find_spec("tqdm") is None:
            raise ImportError("progress=True needs tqdm: pip install tqdm")
        if not (self.compiled is None or isinstance(self.compiled, bool)):
            raise TypeError(f"compiled must be True, False or None; got {self.compiled!r}.")
        if not isinstance(self.loss, str) or self.loss not in LOSSES:
            raise ValueError(unknown_name("loss", self.loss, LOSSES))
        require(lambda c: 0 < c < float("inf"), "f_scale must be positive", self.f_scale)
        require(lambda k: k >= 0, "The limit on evaluations must be zero or more", self.max_nfev)


_KEYWORDS = [
    field.name
    for field in dataclasses.fields(Settings)
    if field.name not in ("summary", "constraints")
]


def run(
    kind: Kind, fun: Callable[..., Any], x0: Any, args: Any, summary: Any = None, **keywords: Any
) -> Result:
    constraints = (
        read_constraints(keywords.pop("constraints", None)) if kind is Kind.MINIMIZE else None
    )
    if not callable(fun):
        raise TypeError(f"The first argument must be the function; got {type(fun).__name__}.")
    for name in keywords:
        if name not in _KEYWORDS:
            raise TypeError(unknown_name("keyword", name, _KEYWORDS))
    # As in SciPy, an option overrides the keyword.
    overrides, options = scipy_names.read_options(keywords.get("options"))
    keywords |= overrides | {"options": options, "summary": summary, "constraints": constraints}
    settings = Settings(**keywords)
    settings.check()
    args = read_extra_arguments(args)
    if given_derivatives.is_given(settings.jac):
        result = _run_with_jac(kind, fun, x0, args, settings)
    else:
        result = _run(kind, fun, x0, read_args(args), settings)
    if settings.disp:
        print(result.message)
    return result


def _run_with_jac(
    kind: Kind, fun: Callable[..., Any], x0: Any, args: tuple, settings: Settings
) -> Result:
    joined = given_derivatives.in_jax(fun, settings.jac, settings.has_aux)
    variables, skeleton = read_start(x0)
    call = Call(joined, args, skeleton, kind, settings.has_aux)
    if not given_derivatives.needs_numpy(call, variables):
        return _run(kind, joined, x0, read_args(args), settings)

    # NumPy computes in float64, so the solver does too, whatever JAX's default.
    function = given_derivatives.NumpyFunction(
        fun, settings.jac, settings.hess, settings.hessp, args
    )
    start = np.asarray(from_table(x0), float)
    with jax.enable_x64(True), function.own_exceptions():
        traceable = function.traceable(start, kind is Kind.MINIMIZE)
        result = _run(kind, traceable, start, (), dataclasses.replace(settings, compiled=False))
        return jax.tree.map(lambda leaf: np.array(leaf)[()], result)


def _run(kind: Kind, fun: Callable[..., Any], x0: Any, args: tuple, settings: Settings) -> Result:
    variables, skeleton = read_start(x0)
    call = Call(fun, args, skeleton, kind, bool(settings.has_aux))
    with contextlib.ExitStack() as stack:
        listed = settings.constraints and settings.constraints.traceable(variables, skeleton, stack)
        request = _request(call, variables, listed, settings)
        if settings.l1 is None:
            return _in_users_structure(solve(request), skeleton, kind, listed)
        if kind is not Kind.MINIMIZE:
            raise TypeError("Only minimize takes l1=. Give it half the sum of squares.")
        weights = l1.read_weights(settings.l1, variables, skeleton)
        result = l1.join(solve(l1.split(request, weights)), weights)
        return _in_users_structure(result, skeleton, kind, listed)


def _request(
    call: Call, variables: list[Any], constraints: Listed | None, settings: Settings
) -> Request:
    kind, skeleton = call.kind, call.skeleton
    tol, maxiter = _read_limits(settings.tol, settings.maxiter, settings.history)
    size, options = Layout.of(variables).size, dict(settings.options or {})
    norm = options.pop("norm", np.inf)
    require(lambda p: p >= 1, "norm must be at least 1", norm)
    if tol is not None and norm != np.inf:
        tol = tol / size ** (1 / norm)  # this bound on the largest entry implies the one asked for
    named = table.find_method(settings.method, kind, constraints is not None)
    method = named or table.default_method(kind, size)
    sides = read_bounds(settings.bounds, variables, skeleton, allow_pairs=kind is Kind.MINIMIZE)
    callback, max_nfev = settings.callback, settings.max_nfev
    return Request(
        call=call,
        x0=variables,
        method=table.with_options(method, options, ("maxiter", "gtol")),
        bounds=with_fixed(sides, settings.fixed, variables, skeleton),
        loss=settings.loss,
        f_scale=settings.f_scale if kind is Kind.LEAST_SQUARES else None,
        tol=tol,
        maxiter=maxiter,
        # To MINPACK, a limit of 0 means the default.
        max_nfev=int(min(max_nfev, _LARGEST_COUNT)) or None
        if is_plain_number(max_nfev)
        else max_nfev,
        state=settings.state,
        history_rows=maxiter + 1 if settings.history else 0,
        callback=None if callback is None else Callback(Fixed(callback), skeleton),
        progress=bool(settings.progress),
        compiled=settings.compiled,
        summary=settings.summary,
        is_default=named is None,
        jac_sparsity=settings.jac_sparsity,
        true_inverse=named is None and kind is Kind.MINIMIZE and method.is_dense(kind),
        constraints=(constraints.call(skeleton), constraints.sides) if constraints else None,
    )


def _in_users_structure(
    result: Result, skeleton: Skeleton, kind: Kind, constraints: Listed | None
) -> Result:
    """Put back the leaves that cannot pass through `jit`."""
    grad, history, diagnosis = skeleton.fill(result.grad), result.history, result._diagnosis
    if constraints and diagnosis:
        diagnosis = diagnosis._replace(unmet=constraints.as_given(diagnosis.unmet))
    return dataclasses.replace(
        result,
        x=skeleton.fill(result.x),
        grad=grad,
        multipliers=constraints and constraints.as_given(result.multipliers),
        jac=grad if kind is Kind.MINIMIZE else result.jac,
        _diagnosis=diagnosis
        and diagnosis._replace(suspects=skeleton.fill_alone(diagnosis.suspects)),
        _pressed=result._pressed and skeleton.fill_alone(result._pressed),
        aux=result.aux and result.aux.open(),
        history=history and history._replace(x=skeleton.fill(history.x)),
    )
