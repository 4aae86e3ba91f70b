"""Read the cells of a data file as numbers, with a decimal point or a decimal comma."""

import re

# Spreadsheets show an error as # and capitals in any language, as in #DIV/0! and #NV.
SPREADSHEET_ERROR = re.compile(r"#(N/?[AVDB]|[^\W\d_][\w/]*[!?])", re.IGNORECASE)
_MISSING = frozenset(["", "-", "--", "—", "na", "n/a", "n.a.", "nan", "null", "none"])
_IN_BRACKETS = re.compile(r"^\(([\d.,][^()]*)\)$")  # as accountants write a negative number
_SPELLINGS = str.maketrans("−–\u00a0\u202f'’", "--    ")


def parse(cell: str, decimal: str) -> float | None:
    """Return the number, NaN for a missing one, or None if the cell is neither."""
    if cell.lower() in _MISSING or SPREADSHEET_ERROR.fullmatch(cell):
        return float("nan")
    group = "[ ,]" if decimal == "." else "[ .]"
    whole, mark, fraction = _IN_BRACKETS.sub(r"-\1", cell).translate(_SPELLINGS).partition(decimal)
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({group}\d{{3}})+", whole):
        whole = re.sub(group, "", whole)
    try:
        return None if "." in whole else float(whole + "." * bool(mark) + fraction)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return any((value := parse(cell, mark)) is not None and value == value for mark in ".,")


def decimal_mark(columns: list[list[str]], delimiter: str) -> str | None:
    """Return the mark that some cell shows, or None if numbers such as 1,200 leave it in doubt."""
    is_in_doubt = False
    for column in columns:
        cells = list(filter(is_number, column))
        for cell in cells:
            if len(marks := [mark for mark in ".," if parse(cell, mark) is not None]) == 1:
                return marks[0]
        # A point is taken to mark decimals, except in a file that looks European: one with
        # semicolons, or with 600 beside 1.200 where a comma would have been possible.
        with_a_point = sum("." in cell for cell in cells)
        looks_european = delimiter == ";" or (delimiter != "," and with_a_point < len(cells))
        is_in_doubt |= any("," in cell for cell in cells) or (with_a_point > 0 and looks_european)
    return None if is_in_doubt else "."
