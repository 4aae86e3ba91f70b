"""Read columns of numbers from a text file, as instruments and spreadsheets save it."""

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
_MOST_LINES_OF_TITLES, _MOST_LINES_OF_A_HEADER = 1000, 10
_SUMMARY = re.compile(
    r"(grand |sub-?)?total[es]?|sum(me)?|gesamt|mean|average|median|std?\.? ?dev\.?", re.IGNORECASE
)


def _record(lines: Iterable[str], delimiter: str) -> tuple[list[str], int]:
    """Return the cells of the first record, and the number of lines that it takes."""
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader, [])], reader.line_num


def _places(cells: list[str], name: str) -> list[int]:
    name = name.strip()
    exact = [k for k, cell in enumerate(cells) if cell == name]
    return exact or [k for k, cell in enumerate(cells) if cell.casefold() == name.casefold()]


class _Header(NamedTuple):
    cells: list[str]
    delimiter: str
    end: int  # the number of lines up to and including it
    places: list[list[int]]  # of the cells that have each wanted name

    def wanted(self, cells: list[str]) -> list[str] | None:
        """Return a row's wanted cells, or None if it does not have the table's shape."""
        shorter, longer = sorted((self.cells, cells), key=len)
        indices = [places[0] for places in self.places if places]
        fits = not any(longer[len(shorter) :]) and max(indices, default=0) < len(cells)
        return [cells[k] for k in indices] if fits else None

    def holds_data(self, line: str) -> bool:
        cells = _record([line], self.delimiter)[0]
        is_an_error = bool(cells and numbers.SPREADSHEET_ERROR.fullmatch(cells[0]))
        return is_an_error or any(map(numbers.is_number, self.wanted(cells) or []))


def _headers(lines: list[str], start: int, names: list[str]) -> Iterator[_Header]:
    """Yield each reading of a line as the header. NumPy writes a # before that."""
    first, *rest = lines[start : start + _MOST_LINES_OF_A_HEADER]
    for line, delimiter in itertools.product((first, first.lstrip("# ")), _DELIMITERS):
        cells, count = _record([line, *rest], delimiter)
        if not (delimiter == " " and cells[:1] == ["#"]):
            yield _Header(cells, delimiter, start + count, [_places(cells, n) for n in names])


def _find_header(lines: list[str], names: list[str]) -> _Header:
    """Return the last line above the data that names the most columns."""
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
    """Yield the number and the cells of each line of the table. Remarks are left out."""
    remaining, end = iter(lines[header.end :]), header.end
    for line in remaining:
        number = end = end + 1
        if line.lstrip().startswith("#") and not header.holds_data(line):
            continue
        cells, count = _record(itertools.chain([line], remaining), header.delimiter)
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
    """A cell that begins like a number, apart from 1/s, is a mistyped one and no unit."""
    has_text = any(cell == "-" or numbers.parse(cell, ".") is None for cell in cells)
    return has_text and not any(
        numbers.is_number(c) or re.match(r"#?[+-]?\d(?!/)", c) for c in cells
    )


def _table(lines: list[str], wanted: dict[str, str], path: Path) -> tuple[_Header, dict]:
    """Return the header, and the wanted cells of each row by the number of its line."""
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
    """Return the columns that `wanted` names, by the config keys that ask for them."""
    text, _ = webencodings.decode(path.read_bytes(), encoding)
    try:
        header, rows = _table(io.StringIO(text, newline=None).readlines(), wanted, path)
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
