"""Run an experiment, by solving its problem with every method from every starting point."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqn.lab.config import Experiment
from jaxqn.lab.config.methods import MethodEntry
from jaxqn.lab.config.toml_table import ConfigError
from jaxqn.loop.monitor import History
from jaxqn.solvers.curve_fit import curve_fit
from jaxqn.solvers.least_squares import least_squares
from jaxqn.solvers.minimize import minimize
from jaxqn.solvers.root import root

_SOLVERS: dict[str, Any] = {"minimize": minimize, "least_squares": least_squares, "root": root}

# Above this many variables, a history keeps f and the gradient norm but not x.
_LARGEST_RECORDED_X = 10


class TimedSolve(NamedTuple):
    """The result of one method from one starting point, with the time that it took."""

    label: str
    start: int  # This is the number of the starting point, counted from 1.
    result: Any  # This is a `Result` or a `Fit`.
    compile_seconds: float
    run_seconds: float
    history: History | None


def _solve(experiment: Experiment, entry: MethodEntry, x0: Any, **extra: Any) -> Any:
    keywords = {**experiment.keywords, **entry.limits, "method": entry.method, **extra}
    if experiment.kind == "curve_fit":
        return curve_fit(experiment.function, p0=x0, **keywords)
    return _SOLVERS[experiment.kind](experiment.function, x0, **keywords)


class _HistoryRecorder:
    """A callback that records the history of a second solve, which is not timed.

    Unlike `history=True`, it can leave out x when that is large.
    """

    def __init__(self) -> None:
        self._rows: list[tuple] = []

    def __call__(self, intermediate_result: Any) -> None:
        self._add(intermediate_result.x, intermediate_result.cost, intermediate_result.grad_norm)

    def _add(self, x: Any, fun: float, grad_norm: float) -> None:
        self._rows.append((x if np.size(x) <= _LARGEST_RECORDED_X else None, fun, grad_norm))

    def record(self, experiment: Experiment, entry: MethodEntry, x0: np.ndarray) -> History:
        self._rows = []
        # A callback does not see the starting point, so a solve with no iterations supplies it.
        first = _solve(experiment, entry, x0, callback=self, maxiter=0)
        self._add(np.asarray(first.x), float(first.cost), float(first.optimality))
        jax.block_until_ready(_solve(experiment, entry, x0, callback=self))
        x, fun, grad_norm = zip(*self._rows, strict=True)
        columns: Any = (np.array(fun), np.array(grad_norm), np.full(len(fun), np.nan), len(fun))
        return History(None if x[0] is None else np.array(x), *columns)


def _timed(experiment: Experiment, entry: MethodEntry, x0: np.ndarray) -> tuple[Any, float, float]:
    """Return the result of a solve, the seconds spent tracing and compiling, and the rest."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    began = time.perf_counter()
    try:
        result = jax.block_until_ready(_solve(experiment, entry, x0))
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        raise ConfigError(
            f"Cannot run {entry.label!r} on this problem. {type(error).__name__}: {reason}"
        ) from None
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    seconds = time.perf_counter() - began
    # One trace can contain another, so the spans overlap. Each moment must count only once.
    compiling, counted_until = 0.0, 0.0
    for start, end in sorted(spans):
        compiling += max(end - max(start, counted_until), 0)
        counted_until = max(end, counted_until)
    return result, compiling, max(seconds - compiling, 0)


def run_experiment(experiment: Experiment, with_history: bool) -> Iterator[TimedSolve]:
    """Yield each solve as soon as it has finished."""
    recorder = _HistoryRecorder()
    for entry in experiment.methods:
        for number, x0 in enumerate(experiment.starts, 1):
            timed = _timed(experiment, entry, x0)
            history = recorder.record(experiment, entry, x0) if with_history else None
            yield TimedSolve(entry.label, number, *timed, history)
