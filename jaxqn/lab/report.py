"""Show the solves of an experiment as a table, and write them as JSON and as plots."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxqn import __version__
from jaxqn.lab import plots
from jaxqn.lab.config import Experiment
from jaxqn.lab.runner import TimedSolve
from jaxqn.numerics.files import replacing
from jaxqn.results.result import brief
from jaxqn.verdict.status import Status

FORMAT = 1
_HEADINGS = ("start", "status", "f", "grad norm", "iters", "evals", "compile s", "run ms")
_WIDTHS = (5, 14, 15, 9, 6, 6, 9, 10)


def printable(text: str) -> str:
    """Replace control characters by escapes, so that a label cannot send commands to a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _line(experiment: Experiment, label: str, cells: tuple) -> str:
    width = max(len("method"), *(len(printable(e.label)) for e in experiment.methods))
    aligned = (f"{cell:>{size}}" for cell, size in zip(cells, _WIDTHS, strict=True))
    return "  ".join([f"{printable(label):<{width}}", *aligned])


def heading(experiment: Experiment) -> str:
    y = experiment.keywords.get("ydata")
    sizes = f"{experiment.starts[0].size} variables" + ("" if y is None else f", {y.size} points")
    title = f"{printable(experiment.title)} ({sizes}, {experiment.precision})"
    return f"{title}\n{_line(experiment, 'method', _HEADINGS)}"


def row(experiment: Experiment, solve: TimedSolve) -> str:
    result = solve.result
    cells = (
        solve.start,
        Status(int(result.status)).name.lower(),
        f"{float(result.cost):.9g}",
        f"{float(result.optimality):.1e}",
        int(result.nit),
        int(result.nfev),
        f"{solve.compile_seconds:.2f}",
        f"{1e3 * solve.run_seconds:.2f}",
    )
    return _line(experiment, solve.label, cells)


def _best(solves: list[TimedSolve]) -> TimedSolve:
    """Return the solve with the least cost, preferring any success to any failure."""
    return min(
        solves,
        key=lambda s: (not s.result.success, np.nan_to_num(float(s.result.cost), nan=np.inf)),
    )


def footer(experiment: Experiment, solves: list[TimedSolve]) -> str:
    best = _best(solves)
    errors = (
        f"\nstandard errors = {brief(best.result.stderr)}" if experiment.kind == "curve_fit" else ""
    )
    return f"best x = {brief(best.result.x)}{errors}"


def _numbers(array: Any) -> Any:
    """Convert an array to lists, with None for NaN and infinity, which JSON cannot hold."""
    array = np.asarray(array)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


def _record(experiment: Experiment, solve: TimedSolve) -> dict[str, Any]:
    """Return the entry of `results.json` for one solve."""
    result, history = solve.result, solve.history
    assert history is not None
    fit = (
        {"stderr": _numbers(result.stderr), "pcov": _numbers(result.pcov)}
        if experiment.kind == "curve_fit"
        else {}
    )
    return {
        "label": solve.label,
        "method": result.method,
        "start": solve.start,
        "status": Status(int(result.status)).name,
        "success": bool(result.success),
        "message": result.message,
        "f": _numbers(result.cost),
        "grad_norm": _numbers(result.optimality),
        "nit": int(result.nit),
        "nfev": int(result.nfev),
        "compile_seconds": solve.compile_seconds,
        "run_seconds": solve.run_seconds,
        "x": _numbers(result.x),
        **fit,
        "history": {"f": _numbers(history.fun), "grad_norm": _numbers(history.grad_norm)},
    }


def earlier_results(folder: Path) -> list[Path]:
    """List the files in a folder that have the names of this command's output."""
    output_names = r"results\.json|(convergence-\d+|paths-\d+|fit)\.png"
    return sorted(path for path in folder.glob("*") if re.fullmatch(output_names, path.name))


def write_json(folder: Path, experiment: Experiment, solves: list[TimedSolve]) -> None:
    """Write `results.json`, and delete the plots of any earlier experiment."""
    document = {
        "format": FORMAT,
        "jaxqn": __version__,
        "title": experiment.title,
        "kind": experiment.kind,
        "precision": experiment.precision,
        "runs": [_record(experiment, solve) for solve in solves],
    }
    with replacing(folder / "results.json") as draft:
        draft.write_text(json.dumps(document, indent=1, allow_nan=False), encoding="utf-8")
    for path in earlier_results(folder):
        if path.suffix == ".png":  # This plot shows the results that have just been replaced.
            path.unlink()


def write_plots(folder: Path, experiment: Experiment, solves: list[TimedSolve]) -> None:
    """Plot the convergence from each start, and the paths or the fit where they apply."""
    pyplot, keywords = plots.pyplot(), experiment.keywords
    pyplot.switch_backend("agg")

    def save(ax: Any, name: str) -> None:
        ax.set_title(printable(experiment.title), parse_math=False)
        ax.figure.savefig(folder / name, dpi=120)
        pyplot.close(ax.figure)

    for number, start in enumerate(experiment.starts, 1):
        histories = {
            printable(s.label): s.history for s in solves if s.start == number and s.history
        }
        save(plots.plot_convergence(histories), f"convergence-{number}.png")
        finite = all(np.isfinite(history.fun[0]) for history in histories.values())
        if experiment.kind == "minimize" and start.shape == (2,) and finite:
            save(
                plots.plot_paths(experiment.function, histories, keywords.get("args", ())),
                f"paths-{number}.png",
            )
    if experiment.kind == "curve_fit":
        data = (keywords["xdata"], keywords["ydata"])
        save(
            plots.plot_fit(
                experiment.function, *data, _best(solves).result, sigma=keywords["sigma"]
            )[0],
            "fit.png",
        )
