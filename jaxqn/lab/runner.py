"""Run an experiment: every method from every start."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqn.lab.config import Experiment
from jaxqn.lab.config.methods import Entrant
from jaxqn.lab.config.toml_table import ConfigError
from jaxqn.loop.monitor import History
from jaxqn.solvers.curve_fit import curve_fit
from jaxqn.solvers.least_squares import least_squares
from jaxqn.solvers.minimize import minimize
from jaxqn.solvers.root import root

_SOLVERS: dict[str, Any] = {"minimize": minimize, "least_squares": least_squares, "root": root}

# Above this many variables, a trace keeps f and the gradient norm but not x.
LARGEST_TRACED_X = 10


class Trial(NamedTuple):
    label: str
    start: int  # counted from 1
    result: Any  # a Result or a Fit
    compile_seconds: float
    run_seconds: float
    trace: History | None


def _solve(experiment: Experiment, entrant: Entrant, x0: Any, **extra: Any) -> Any:
    keywords = {**experiment.keywords, **entrant.limits, "method": entrant.method, **extra}
    if experiment.kind == "curve_fit":
        return curve_fit(experiment.function, p0=x0, **keywords)
    return _SOLVERS[experiment.kind](experiment.function, x0, **keywords)


class _Recorder:
    """Records a second, untimed solve. Unlike `history=True`, it need not store a large x."""

    def __init__(self) -> None:
        self._rows: list[tuple] = []

    def __call__(self, intermediate_result: Any) -> None:
        self._add(intermediate_result.x, intermediate_result.cost, intermediate_result.grad_norm)

    def _add(self, x: Any, fun: float, grad_norm: float) -> None:
        self._rows.append((x if np.size(x) <= LARGEST_TRACED_X else None, fun, grad_norm))

    def trace(self, experiment: Experiment, entrant: Entrant, x0: np.ndarray) -> History:
        self._rows = []
        first = _solve(experiment, entrant, x0, callback=self, maxiter=0)
        self._add(np.asarray(first.x), float(first.cost), float(first.optimality))
        jax.block_until_ready(_solve(experiment, entrant, x0, callback=self))
        x, fun, grad_norm = zip(*self._rows, strict=True)
        columns: Any = (np.array(fun), np.array(grad_norm), np.full(len(fun), np.nan), len(fun))
        return History(None if x[0] is None else np.array(x), *columns)


def _timed(experiment: Experiment, entrant: Entrant, x0: np.ndarray) -> tuple[Any, float, float]:
    """Return a result, the seconds spent in tracing and compiling, and the rest."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    began = time.perf_counter()
    try:
        result = jax.block_until_ready(_solve(experiment, entrant, x0))
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        raise ConfigError(
            f"Cannot run {entrant.label!r} on this problem. {type(error).__name__}: {reason}"
        ) from None
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    seconds, compiling, reached = time.perf_counter() - began, 0.0, 0.0
    for start, end in sorted(spans):  # traces nest, and each moment counts once
        compiling, reached = compiling + max(end - max(start, reached), 0), max(end, reached)
    return result, compiling, max(seconds - compiling, 0)


def run_experiment(experiment: Experiment, traced: bool) -> Iterator[Trial]:
    recorder = _Recorder()
    for entrant in experiment.entrants:
        for number, x0 in enumerate(experiment.starts, 1):
            timed = _timed(experiment, entrant, x0)
            trace = recorder.trace(experiment, entrant, x0) if traced else None
            yield Trial(entrant.label, number, *timed, trace)
