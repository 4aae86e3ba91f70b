"""Read the cells of a data file as numbers, with a decimal point or a decimal comma."""

import re

# A spreadsheet shows an error as # followed by capitals, in any language, as in #DIV/0! and #NV.
SPREADSHEET_ERROR = re.compile(r"#(N/?[AVDB]|[^\W\d_][\w/]*[!?])", re.IGNORECASE)
_MISSING = frozenset(["", "-", "--", "—", "na", "n/a", "n.a.", "nan", "null", "none"])
# Accountants write a negative number in brackets.
_IN_BRACKETS = re.compile(r"^\(([\d.,][^()]*)\)$")
# Other minus signs become a hyphen, and other marks between groups of digits become a space.
_TO_ASCII = str.maketrans("−–\u00a0\u202f'’", "--    ")


def parse(cell: str, decimal: str) -> float | None:
    """Return the cell's number, NaN if it marks a missing value, or None if it is neither."""
    if cell.lower() in _MISSING or SPREADSHEET_ERROR.fullmatch(cell):
        return float("nan")
    separator = "[ ,]" if decimal == "." else "[ .]"
    whole, mark, fraction = _IN_BRACKETS.sub(r"-\1", cell).translate(_TO_ASCII).partition(decimal)
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({separator}\d{{3}})+", whole):
        whole = re.sub(separator, "", whole)
    try:
        return None if "." in whole else float(whole + "." * bool(mark) + fraction)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, and not a missing value, with either decimal mark."""
    return any((value := parse(cell, mark)) is not None and value == value for mark in ".,")


def decimal_mark(columns: list[list[str]], delimiter: str) -> str | None:
    """Return the decimal mark of these columns, or None if numbers such as 1,200 leave it in doubt.

    The first cell that can be read with only one of the two marks decides.
    """
    is_in_doubt = False
    for column in columns:
        cells = list(filter(is_number, column))
        for cell in cells:
            if len(marks := [mark for mark in ".," if parse(cell, mark) is not None]) == 1:
                return marks[0]
        # A point is taken to be the decimal mark unless the file looks European. It does if
        # semicolons separate its cells, or if commas do not and a column mixes numbers such as 600
        # and 1.200.
        with_a_point = sum("." in cell for cell in cells)
        looks_european = delimiter == ";" or (delimiter != "," and with_a_point < len(cells))
        is_in_doubt |= any("," in cell for cell in cells) or (with_a_point > 0 and looks_european)
    return None if is_in_doubt else "."
