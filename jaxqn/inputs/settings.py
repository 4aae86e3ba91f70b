"""Check the keywords that the solvers share, and turn them into a `Request` for the runtime."""

import dataclasses
import importlib.util
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxqn.inputs import scipy_names
from jaxqn.inputs.bounds import read_bounds
from jaxqn.inputs.constraints import ConstraintList
from jaxqn.inputs.default_method import default_by_cost, default_by_size
from jaxqn.inputs.fixed import with_fixed
from jaxqn.inputs.loss import read_loss
from jaxqn.inputs.method import find_method, with_options
from jaxqn.inputs.start import is_plain_number
from jaxqn.loop.callback import Callback
from jaxqn.loop.state import State, check_names, holds_a_factor
from jaxqn.methods import Method, SSBroyden
from jaxqn.numerics.checks import require, unknown_name
from jaxqn.problems.residuals import LOSSES
from jaxqn.runtime.job import Request
from jaxqn.task.call import Call
from jaxqn.task.layout import Layout
from jaxqn.task.task import Kind
from jaxqn.tracing.partition import Fixed, is_array, is_number

DEFAULT_MAXITER = 10_000
DEFAULT_MAXITER_WITH_HISTORY = 1_000
_VERDICTS = ("full", "quick")
_LARGEST_COUNT = np.iinfo(np.int32).max


def _scalar(name: str, value: Any) -> Any:
    """Return a concrete setting as a Python number, so that all its forms share one program."""
    if is_array(value):
        if value.ndim:
            raise ValueError(f"{name} must be a scalar; got shape {value.shape}.")
        return value if isinstance(value, jax.core.Tracer) else value.item()
    return value


def _read_limits(tol: Any, maxiter: Any, history: bool) -> tuple[Any, Any]:
    """Check `tol` and `maxiter`, and give `maxiter` its default."""
    tol, maxiter = _scalar("tol", tol), _scalar("maxiter", maxiter)
    if maxiter is None:
        maxiter = DEFAULT_MAXITER_WITH_HISTORY if history else DEFAULT_MAXITER
    require(lambda t: t >= 0, "tol must be zero or more, or None for working precision", tol)
    require(lambda k: k >= 0, "maxiter must be zero or more", maxiter)
    if is_number(maxiter):
        maxiter = math.ceil(min(maxiter, _LARGEST_COUNT))
    elif history:
        raise ValueError(
            "With history=True, maxiter sets a shape; pass a plain int, not a traced one."
        )
    return float(tol) if is_number(tol) else tol, maxiter


def _read_rtol(rtol: Any, tol: Any, kind: Kind) -> Any:
    if (rtol := _scalar("rtol", rtol)) is None:
        return None
    if kind is Kind.ROOT:
        raise TypeError("rtol is relative to a minimum's value, and at a root F is 0. Pass tol.")
    if tol is not None:
        raise ValueError("Pass either tol, which bounds the gradient, or rtol, but not both.")
    require(lambda t: 0 <= t < 1, "rtol must be at least 0 and below 1", rtol)
    return float(rtol) if is_number(rtol) else rtol


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords that the solvers share. `minimize` and `least_squares` describe them."""

    method: str | Method | None = None
    jac: Any = None
    hess: Any = None
    hessp: Any = None
    bounds: Any = None
    constraints: ConstraintList | None = None
    jac_sparsity: Any = None
    fixed: Any = None
    l1: Any = None
    has_aux: bool = False
    tol: Any = None
    rtol: Any = None
    maxiter: Any = None
    max_nfev: Any = None
    history: bool = False
    callback: Callable[..., Any] | None = None
    progress: bool = False
    disp: Any = False
    state: State | None = None
    options: Mapping[str, Any] | None = None
    compiled: bool | None = None
    verdict: str = "full"
    loss: Any = "linear"
    f_scale: Any = 1.0
    summary: Any = None  # `curve_fit` passes its `FitErrors` here, to be called at the solution.
    jac_is_attached: bool = False  # The user's Jacobian is already attached to the function.
    observer: Callable[..., None] | None = None  # See `Monitor`.

    def with_scipy_options(self, kind: Kind) -> "Settings":
        """Apply the options that stand for keywords. As in SciPy, an option overrides a keyword."""
        tol, options = self.tol, self.options
        if scipy_names.tol_has_another_meaning(self.method, kind):
            tol, options = None, {**(options or {}), "tol": None}
        overrides, rest = scipy_names.read_options(options)
        return dataclasses.replace(self, **{"tol": tol, **overrides, "options": rest})

    def check(self) -> None:
        """Raise an error for a setting that is invalid whatever the problem."""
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
        if not isinstance(self.verdict, str) or self.verdict not in _VERDICTS:
            raise ValueError(unknown_name("verdict", self.verdict, _VERDICTS))
        if not (callable(self.loss) or (isinstance(self.loss, str) and self.loss in LOSSES)):
            raise ValueError(unknown_name("loss", self.loss, LOSSES))
        require(lambda c: 0 < c < float("inf"), "f_scale must be positive", self.f_scale)
        require(lambda k: k >= 0, "The limit on evaluations must be zero or more", self.max_nfev)


# These are the settings that a user may pass through `**keywords`.
KEYWORDS = [
    field.name
    for field in dataclasses.fields(Settings)
    if field.name not in ("summary", "jac_is_attached", "observer", "constraints")
]


def known_keywords(keywords: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords, or raise an error that names the first unknown one."""
    for name in keywords:
        if name not in KEYWORDS:
            raise TypeError(unknown_name("keyword", name, KEYWORDS))
    return keywords


def make_request(
    call: Call, variables: list[Any], constraints: ConstraintList | None, settings: Settings
) -> Request:
    """Choose the method, read the bounds and the limits, and collect all that a solve needs."""
    kind, skeleton = call.kind, call.skeleton
    if settings.state is not None:
        check_names(settings.state, skeleton.names)
    tol, maxiter = _read_limits(settings.tol, settings.maxiter, settings.history)
    size, options = Layout.of(variables).size, dict(settings.options or {})
    norm = options.pop("norm", np.inf)
    if not ((sparse := options.pop("sparse", None)) is None or isinstance(sparse, bool)):
        raise TypeError(f"The option sparse must be True, False or None; got {sparse!r}.")
    require(lambda p: p >= 1, "norm must be at least 1", norm)
    if tol is not None and norm != np.inf:
        # The solver tests the largest entry. Since ‖g‖ₚ ≤ n^(1/p)·max |gᵢ|, this smaller tolerance
        # implies the one that was asked for.
        tol = tol / size ** (1 / norm)
    named = find_method(settings.method, kind, constraints is not None)
    if isinstance(named, SSBroyden) and settings.state and holds_a_factor(settings.state):
        # `result.method` does not tell that the state holds a factor of the matrix. This lets
        # `method=result.method` resume such a solve.
        named = dataclasses.replace(named, factored=True)
    method = named or default_by_size(kind, size)
    sides = read_bounds(settings.bounds, variables, skeleton, allow_pairs=kind is Kind.MINIMIZE)
    callback, max_nfev = settings.callback, settings.max_nfev
    gives_true_inverse = named is None and kind is Kind.MINIMIZE and method.is_dense(kind)
    # For a large problem the default is L-BFGS, which a dense method replaces if f is expensive. An
    # option such as `memory` keeps L-BFGS. So does an `rtol`, since a dense matrix repays its cost
    # only over the many iterations that high accuracy takes.
    keeps_method = (
        named
        or options
        or (kind is Kind.MINIMIZE and settings.rtol is not None and settings.state is None)
    )
    return Request(
        call=call,
        x0=variables,
        method=with_options(method, options, ("maxiter", "gtol", "sparse")),
        choose_method=None if keeps_method else default_by_cost,
        bounds=with_fixed(sides, settings.fixed, variables, skeleton),
        loss=read_loss(settings.loss),
        f_scale=settings.f_scale if kind is Kind.LEAST_SQUARES else None,
        tol=tol,
        rtol=_read_rtol(settings.rtol, tol, kind),
        maxiter=maxiter,
        # In MINPACK, a limit of 0 means the default.
        max_nfev=int(min(max_nfev, _LARGEST_COUNT)) or None
        if is_plain_number(max_nfev)
        else max_nfev,
        state=settings.state,
        history_rows=maxiter + 1 if settings.history else 0,
        callback=None
        if callback is None
        else Callback(Fixed(callback), skeleton, kind is not Kind.MINIMIZE),
        observer=settings.observer,
        progress=bool(settings.progress),
        compiled=settings.compiled,
        is_quick=settings.verdict == "quick",
        summary=settings.summary,
        is_default=named is None,
        jac_sparsity=settings.jac_sparsity,
        sparse=sparse,
        true_inverse=gives_true_inverse and settings.rtol is None,
        constraints=(constraints.call(skeleton), constraints.sides) if constraints else None,
    )
