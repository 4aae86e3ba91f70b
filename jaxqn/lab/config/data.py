"""The `[data]` table of a config: lists of numbers, or columns of a CSV file."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np

from jaxqn.lab.config.table import ConfigError, Table, beside, is_numbers, is_text, read_text
from jaxqn.numerics.checks import unknown_name


class _Sheet:
    """A CSV file whose first row names the columns."""

    def __init__(self, path: Path):
        text = read_text(path)
        delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
        reader = csv.reader(io.StringIO(text), delimiter=delimiter)
        stripped = ([cell.strip() for cell in row] for row in reader)
        rows = [(reader.line_num, row) for row in stripped if any(row)]
        if len(rows) < 2:
            raise ConfigError(f"In data.file: {path} needs a row of column names, then the data.")
        self.path, self.header, self.rows = path, rows[0][1], rows[1:]

    def column(self, name: str, place: str) -> np.ndarray:
        matches = [i for i, cell in enumerate(self.header) if cell == name]
        matches = matches or [i for i, c in enumerate(self.header) if c.lower() == name.lower()]
        if not matches:
            raise ConfigError(
                f"In {place}: {unknown_name('column', name, self.header)} "
                f"The first row of {self.path} must name the columns."
            )
        return np.array([self._number(*numbered, matches[0], place) for numbered in self.rows])

    def _number(self, line: int, row: list[str], index: int, place: str) -> float:
        where = f"In {place}: line {line} of {self.path}"
        if len(row) != len(self.header):
            raise ConfigError(f"{where} has {len(row)} cells under {len(self.header)} headings.")
        try:
            return float(row[index] or "nan")
        except ValueError:
            raise ConfigError(
                f"{where} holds {row[index]!r}. Write a number like -1234.5, or leave it empty."
            ) from None


def read_data(top: Table, config: Path) -> dict[str, Any]:
    """Return the data, as keywords of `curve_fit`."""
    table = Table(top.need("data", lambda v: True, "a table with x and y"), "data")
    table.allow_only(("file", "x", "y", "sigma", "absolute_sigma", "nan_policy"))
    file = table.get("file", is_text, "the name of a CSV file")
    sheet = None if file is None else _Sheet(beside(config, file))

    def column(key: str) -> np.ndarray:
        if sheet is not None:
            return sheet.column(table.need(key, is_text, "a column's name"), table.path(key))
        return np.array(
            table.need(key, is_numbers, "a list of numbers, or a column of data.file"), float
        )

    return {
        "xdata": column("x"),
        "ydata": column("y"),
        "sigma": column("sigma") if "sigma" in table.entries else None,
        "absolute_sigma": table.get(
            "absolute_sigma", lambda v: isinstance(v, bool), "true or false", False
        ),
        "nan_policy": table.choice("nan_policy", ("raise", "omit"), "raise"),
    }
