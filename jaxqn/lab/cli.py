"""The `jaxqn` command, which runs the experiment in a config file and reports the results."""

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

# An error message with more characters than this quotes a long input, so its middle is cut out.
_LONGEST_MESSAGE = 700


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxqn", description="Newton and quasi-Newton solvers.")
    parser.add_argument("--version", action="version", version=f"jaxqn {__version__}")
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "run",
        help="compare methods on the problem in a config",
        description="Run a config. If it names a Python file, that file is run.",
    )
    command.add_argument("config", type=Path, metavar="CONFIG.toml")
    command.add_argument(
        "--out", type=Path, metavar="DIR", help="write results.json and plots here"
    )
    command.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
    return parser


def _run(config: Path, out: Path | None, overwrite: bool) -> None:
    """Print a row as each solve finishes, and then write the results to `out` if it is given."""
    if out is not None and not overwrite and (earlier := report.earlier_results(out)):
        raise ConfigError(f"{earlier[0]} exists. Choose another --out, or pass --overwrite.")
    experiment = read_config(config)
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        # Report a folder that cannot be written now, before any time is spent on the solves.
        tempfile.TemporaryFile(dir=out).close()
    print(report.heading(experiment), flush=True)
    solves = []
    for solve in run_experiment(experiment, with_history=out is not None):
        solves.append(solve)
        print(report.row(experiment, solve), flush=True)
    print(report.footer(experiment, solves))
    if out is None:
        return
    report.write_json(out, experiment, solves)
    try:
        report.write_plots(out, experiment, solves)
    except ImportError as error:
        print(f"jaxqn: no plots were written. {error}", file=sys.stderr)
    print(f"Results are in {out}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status, which is 2 after an error in a config or file."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # An experiment's title may hold characters that a Windows console cannot encode.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _run(options.config, options.out, options.overwrite)
    except (ConfigError, OSError) as error:
        text, half = report.printable(str(error)), _LONGEST_MESSAGE // 2
        text = text if len(text) <= _LONGEST_MESSAGE else f"{text[:half]} ... {text[-half:]}"
        print(f"jaxqn: {text}", file=sys.stderr)
        return 2
    return 0
