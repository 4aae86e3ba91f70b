"""Read columns of numbers from a text file, as instruments and spreadsheets save it.

Such a file may have titles, comments and a row of units, and any of several delimiters. The header
is found by searching for the wanted column names, and it decides the delimiter.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import webencodings

from jaxqn.lab.config import numbers
from jaxqn.lab.config.toml_table import ConfigError
from jaxqn.numerics.checks import unknown_name

_DELIMITERS = ";\t,| "
_MOST_LINES_OF_TITLES = 1000
_MOST_LINES_OF_A_HEADER = 10
_SUMMARY = re.compile(
    r"(grand |sub-?)?total[es]?|sum(me)?|gesamt|mean|average|median|std?\.? ?dev\.?", re.IGNORECASE
)


def _read_record(lines: Iterable[str], delimiter: str) -> tuple[list[str], int]:
    """Return the cells of the first record, and the number of lines that it takes."""
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader, [])], reader.line_num


def _matching_columns(cells: list[str], name: str) -> list[int]:
    """Return the indices of the cells with this name. Case is ignored if none matches exactly."""
    name = name.strip()
    exact = [k for k, cell in enumerate(cells) if cell == name]
    return exact or [k for k, cell in enumerate(cells) if cell.casefold() == name.casefold()]


class _Header(NamedTuple):
    """The row that names the columns."""

    cells: list[str]
    delimiter: str
    end: int  # This is the number of lines up to and including the header.
    places: list[list[int]]  # For each wanted name, these are the indices of its columns.

    def wanted(self, cells: list[str]) -> list[str] | None:
        """Return a row's wanted cells, or None if it does not have the table's shape."""
        shorter, longer = sorted((self.cells, cells), key=len)
        indices = [places[0] for places in self.places if places]
        fits = not any(longer[len(shorter) :]) and max(indices, default=0) < len(cells)
        return [cells[k] for k in indices] if fits else None

    def holds_data(self, line: str) -> bool:
        """Tell whether a line has a number in a wanted column, or begins with an error value."""
        cells = _read_record([line], self.delimiter)[0]
        is_an_error = bool(cells and numbers.SPREADSHEET_ERROR.fullmatch(cells[0]))
        return is_an_error or any(map(numbers.is_number, self.wanted(cells) or []))


def _headers(lines: list[str], start: int, names: list[str]) -> Iterator[_Header]:
    """Yield each way to read a line as the header.

    Every delimiter is tried, with and without a leading #, which NumPy writes before a header.
    """
    first, *rest = lines[start : start + _MOST_LINES_OF_A_HEADER]
    for line, delimiter in itertools.product((first, first.lstrip("# ")), _DELIMITERS):
        cells, count = _read_record([line, *rest], delimiter)
        if not (delimiter == " " and cells[:1] == ["#"]):
            yield _Header(
                cells, delimiter, start + count, [_matching_columns(cells, n) for n in names]
            )


def _find_header(lines: list[str], names: list[str]) -> _Header:
    """Return the line above the data that names the most wanted columns, or the last of equals."""
    best = _Header([], ",", 0, [[] for _ in names])

    def score(header: _Header) -> int:
        return sum(map(bool, header.places))

    for start, line in enumerate(lines[:_MOST_LINES_OF_TITLES]):
        if all(best.places) and best.holds_data(line):
            break
        found = max(_headers(lines, start, names), key=score)
        if score(found) >= score(best) and (score(found) or not best.cells):
            best = found
    return best


def _rows(lines: list[str], header: _Header, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the cells of each row of data, leaving out comments."""
    remaining, end = iter(lines[header.end :]), header.end
    for line in remaining:
        number = end = end + 1
        if line.lstrip().startswith("#") and not header.holds_data(line):
            continue
        cells, count = _read_record(itertools.chain([line], remaining), header.delimiter)
        end += count - 1
        spanned = [text.replace('"', "") for text in lines[number - 1 : end]]
        if count > 1 and sum(map(header.holds_data, spanned)) > 1:
            raise ConfigError(
                f'In data.file: a " on line {number} of {path} opens a cell that runs over the '
                "rows below. Remove it, or close it."
            )
        if any(cells) and header.wanted(cells) is None:
            raise ConfigError(
                f"In data.file: line {number} of {path} has {len(cells)} cells under "
                f"{len(header.cells)} headings. Start a remark with #, mark a missing value n/a, "
                "and set cells apart by semicolons if numbers have commas."
            )
        if any(cells):
            yield number, cells


def _holds_units(cells: list[str]) -> bool:
    """Tell whether a row gives the units of the columns.

    A cell that begins like a number is taken for a mistyped number, unless it is a unit like 1/s.
    """
    has_text = any(cell == "-" or numbers.parse(cell, ".") is None for cell in cells)
    return has_text and not any(
        numbers.is_number(c) or re.match(r"#?[+-]?\d(?!/)", c) for c in cells
    )


def _read_table(lines: list[str], wanted: dict[str, str], path: Path) -> tuple[_Header, dict]:
    """Return the header, and a dict from each row's line number to its wanted cells."""
    header = _find_header(lines, list(wanted.values()))
    for (key, name), places in zip(wanted.items(), header.places, strict=True):
        if len(places) > 1:
            raise ConfigError(f"In {key}: {path} has two columns named {name!r}. Rename one.")
        if not places:
            raise ConfigError(
                f"In {key}: {unknown_name('column', name, header.cells)} A row above the data in "
                f"{path} must name the columns. If the file is not UTF-8, set data.encoding."
            )
    rows = list(_rows(lines, header, path))
    rows = rows[1:] if rows and _holds_units(rows[0][1]) else rows
    if not rows:
        raise ConfigError(f"In data.file: {path} needs a row of column names, then the data.")
    labelled = [n for n, cells in rows if any(_SUMMARY.fullmatch(c.strip(":")) for c in cells)]
    if 0 < len(labelled) < len(rows):
        raise ConfigError(
            f"In data.file: line {labelled[0]} of {path} is labelled as a total or a mean, and "
            "so is no point. Remove that line, or label it otherwise."
        )
    return header, {number: header.wanted(cells) for number, cells in rows}


def read_columns(
    path: Path, wanted: dict[str, str], decimal: str | None, encoding: str
) -> dict[str, np.ndarray]:
    """Return a column for each key of `wanted`, which maps config keys to column names."""
    text, _ = webencodings.decode(path.read_bytes(), encoding)
    try:
        header, rows = _read_table(io.StringIO(text, newline=None).readlines(), wanted, path)
    except csv.Error as error:
        raise ConfigError(f'In data.file: {path} has a {error}. Look for a stray ".') from None
    columns = [list(column) for column in zip(*rows.values(), strict=True)]
    decimal = decimal or numbers.decimal_mark(columns, header.delimiter)

    def number(key: str, line: int, cell: str) -> float:
        value = numbers.parse(cell, decimal or ".")
        if decimal is None and numbers.is_number(cell) and value != numbers.parse(cell, ","):
            remedy = 'Its mark may be for decimals or thousands. Set data.decimal to "," or ".".'
        elif value is None:
            remedy = f"Write a number like -1234{decimal or '.'}5, or leave it empty."
        else:
            return value
        raise ConfigError(f"In {key}: line {line} of {path} holds {cell[:40]!r}. {remedy}")

    return {
        key: np.array([number(key, *pair) for pair in zip(rows, column, strict=True)])
        for key, column in zip(wanted, columns, strict=True)
    }
