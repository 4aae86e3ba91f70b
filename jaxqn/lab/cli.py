"""The `jaxqn` command."""

import argparse
import io
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from jaxqn import __version__
from jaxqn.lab import report
from jaxqn.lab.config import read_config
from jaxqn.lab.config.toml_table import ConfigError
from jaxqn.lab.runner import run_experiment

_LONGEST_MESSAGE = 700  # characters; a longer one quotes a long input in its middle


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxqn", description="Newton and quasi-Newton solvers.")
    parser.add_argument("--version", action="version", version=f"jaxqn {__version__}")
    run = parser.add_subparsers(dest="command", required=True).add_parser(
        "run",
        help="compare methods on the problem in a config",
        description="Run a config. If it names a Python file, that file is run.",
    )
    run.add_argument("config", type=Path, metavar="CONFIG.toml")
    run.add_argument("--out", type=Path, metavar="DIR", help="write results.json and plots here")
    run.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
    return parser


def _run(config: Path, out: Path | None, overwrite: bool) -> None:
    if out is not None and not overwrite and (earlier := report.earlier_results(out)):
        raise ConfigError(f"{earlier[0]} exists. Choose another --out, or pass --overwrite.")
    experiment = read_config(config)
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()  # This fails now if the results would later.
    print(report.heading(experiment), flush=True)
    trials = []
    for trial in run_experiment(experiment, traced=out is not None):
        trials.append(trial)
        print(report.row(experiment, trial), flush=True)
    print(report.footing(experiment, trials))
    if out is None:
        return
    report.write_json(out, experiment, trials)
    try:
        report.write_plots(out, experiment, trials)
    except ImportError as error:
        print(f"jaxqn: no plots were written. {error}", file=sys.stderr)
    print(f"Results are in {out}")


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A title may hold characters that a Windows code page lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _run(options.config, options.out, options.overwrite)
    except (ConfigError, OSError) as error:
        text, half = report.printable(str(error)), _LONGEST_MESSAGE // 2
        text = text if len(text) <= _LONGEST_MESSAGE else f"{text[:half]} ... {text[-half:]}"
        print(f"jaxqn: {text}", file=sys.stderr)
        return 2
    return 0
