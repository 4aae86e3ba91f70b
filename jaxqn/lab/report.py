"""Show an experiment's trials as a table, and write them as JSON and plots."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxqn import __version__
from jaxqn.lab import plots
from jaxqn.lab.config import Experiment
from jaxqn.lab.runner import Trial
from jaxqn.numerics.files import replacing
from jaxqn.results.result import brief
from jaxqn.verdict.status import Status

FORMAT = 1
_HEADINGS = ("start", "status", "f", "grad norm", "iters", "evals", "compile s", "run ms")
_WIDTHS = (5, 14, 15, 9, 6, 6, 9, 10)


def printable(text: str) -> str:
    """Show control characters as escapes, so a label cannot steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _line(experiment: Experiment, label: str, cells: tuple) -> str:
    width = max(len("method"), *(len(printable(e.label)) for e in experiment.entrants))
    aligned = (f"{cell:>{size}}" for cell, size in zip(cells, _WIDTHS, strict=True))
    return "  ".join([f"{printable(label):<{width}}", *aligned])


def heading(experiment: Experiment) -> str:
    y = experiment.keywords.get("ydata")
    sizes = f"{experiment.starts[0].size} variables" + ("" if y is None else f", {y.size} points")
    title = f"{printable(experiment.title)} ({sizes}, {experiment.precision})"
    return f"{title}\n{_line(experiment, 'method', _HEADINGS)}"


def row(experiment: Experiment, trial: Trial) -> str:
    result = trial.result
    cells = (
        trial.start,
        Status(int(result.status)).name.lower(),
        f"{float(result.cost):.9g}",
        f"{float(result.optimality):.1e}",
        int(result.nit),
        int(result.nfev),
        f"{trial.compile_seconds:.2f}",
        f"{1e3 * trial.run_seconds:.2f}",
    )
    return _line(experiment, trial.label, cells)


def _best(trials: list[Trial]) -> Trial:
    return min(
        trials,
        key=lambda t: (not t.result.success, np.nan_to_num(float(t.result.cost), nan=np.inf)),
    )


def footing(experiment: Experiment, trials: list[Trial]) -> str:
    best = _best(trials)
    errors = (
        f"\nstandard errors = {brief(best.result.stderr)}" if experiment.kind == "curve_fit" else ""
    )
    return f"best x = {brief(best.result.x)}{errors}"


def _numbers(array: Any) -> Any:
    """Convert to plain lists, with null for NaN and infinity, which JSON lacks."""
    array = np.asarray(array)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


def _record(experiment: Experiment, trial: Trial) -> dict[str, Any]:
    result, trace = trial.result, trial.trace
    assert trace is not None
    fit = (
        {"stderr": _numbers(result.stderr), "pcov": _numbers(result.pcov)}
        if experiment.kind == "curve_fit"
        else {}
    )
    return {
        "label": trial.label,
        "method": result.method,
        "start": trial.start,
        "status": Status(int(result.status)).name,
        "success": bool(result.success),
        "message": result.message,
        "f": _numbers(result.cost),
        "grad_norm": _numbers(result.optimality),
        "nit": int(result.nit),
        "nfev": int(result.nfev),
        "compile_seconds": trial.compile_seconds,
        "run_seconds": trial.run_seconds,
        "x": _numbers(result.x),
        **fit,
        "history": {"f": _numbers(trace.fun), "grad_norm": _numbers(trace.grad_norm)},
    }


def earlier_results(folder: Path) -> list[Path]:
    ours = r"results\.json|(convergence-\d+|paths-\d+|fit)\.png"
    return sorted(path for path in folder.glob("*") if re.fullmatch(ours, path.name))


def write_json(folder: Path, experiment: Experiment, trials: list[Trial]) -> None:
    document = {
        "format": FORMAT,
        "jaxqn": __version__,
        "title": experiment.title,
        "kind": experiment.kind,
        "precision": experiment.precision,
        "runs": [_record(experiment, trial) for trial in trials],
    }
    with replacing(folder / "results.json") as draft:
        draft.write_text(json.dumps(document, indent=1, allow_nan=False), encoding="utf-8")
    for path in earlier_results(folder):
        if path.suffix == ".png":  # It shows the run that has just been replaced.
            path.unlink()


def write_plots(folder: Path, experiment: Experiment, trials: list[Trial]) -> None:
    pyplot, keywords = plots.pyplot(), experiment.keywords
    pyplot.switch_backend("agg")

    def save(ax: Any, name: str) -> None:
        ax.set_title(printable(experiment.title), parse_math=False)
        ax.figure.savefig(folder / name, dpi=120)
        pyplot.close(ax.figure)

    for number, start in enumerate(experiment.starts, 1):
        traces = {printable(t.label): t.trace for t in trials if t.start == number and t.trace}
        save(plots.plot_convergence(traces), f"convergence-{number}.png")
        finite = all(np.isfinite(trace.fun[0]) for trace in traces.values())
        if experiment.kind == "minimize" and start.shape == (2,) and finite:
            save(
                plots.plot_paths(experiment.function, traces, keywords.get("args", ())),
                f"paths-{number}.png",
            )
    if experiment.kind == "curve_fit":
        data = (keywords["xdata"], keywords["ydata"])
        save(
            plots.plot_fit(
                experiment.function, *data, _best(trials).result, sigma=keywords["sigma"]
            )[0],
            "fit.png",
        )
