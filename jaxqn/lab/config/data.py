"""Read the `[data]` table of a config, which gives lists of numbers or columns of a CSV file."""

from pathlib import Path
from typing import Any

import numpy as np
import webencodings

from jaxqn.lab.config.sheet import read_columns
from jaxqn.lab.config.toml_table import ConfigError, TomlTable, is_numbers, is_text, resolve_path


def read_data(top: TomlTable, config: Path) -> dict[str, Any]:
    """Return the data as keyword arguments of `curve_fit`."""
    table = TomlTable(top.need("data", lambda v: True, "a table with x and y"), "data")
    table.allow_only(
        ("file", "x", "y", "sigma", "absolute_sigma", "nan_policy", "decimal", "encoding")
    )
    file = table.get("file", is_text, "the name of a CSV file")
    decimal = table.get("decimal", lambda v: v in (".", ","), '"." or ","')
    encoding = table.choice("encoding", webencodings.LABELS, "utf-8")
    keys = ["x", "y", *["sigma"] * ("sigma" in table.entries)]
    if file is None:
        wanted = "a list of numbers, or a column of data.file"
        columns = [np.array(table.need(key, is_numbers, wanted), float) for key in keys]
    else:
        names = {table.path(key): table.need(key, is_text, "a column's name") for key in keys}
        columns = list(read_columns(resolve_path(config, file), names, decimal, encoding).values())
        # A spreadsheet may end with an unlabelled row of sums, which is not a data point.
        if len(columns[0]) > 3 and all(np.isclose(c[-1], np.nansum(c[:-1])) for c in columns[:2]):
            raise ConfigError(f"In data.file: the last row of {file} is a total. Remove it.")
    return {
        "xdata": columns[0],
        "ydata": columns[1],
        "sigma": columns[2] if "sigma" in keys else None,
        "absolute_sigma": table.get(
            "absolute_sigma", lambda v: isinstance(v, bool), "true or false", False
        ),
        "nan_policy": table.choice("nan_policy", ("raise", "omit"), "raise"),
    }
