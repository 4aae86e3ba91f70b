"""A table of estimates, with their errors and correlations."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxqn.results.text_tables import Tabular
from jaxqn.tracing.partition import is_array, is_number

# With more parameters than this, each row shows only its strongest correlation.
_MOST_CORRELATED = 8
_DIGITS_OF_AN_ERROR = 3


def _leaves(tree: Any) -> list[tuple[Any, Any]]:
    named = jax.tree.leaves_with_path(tree)
    return [(path, leaf) for path, leaf in named if is_array(leaf) or is_number(leaf)]


def names_of(x: Any) -> tuple[str, ...]:
    """Name each entry of a pytree, in the order of a covariance matrix."""
    names = []
    for path, leaf in _leaves(x):
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
        parts = (".real", ".imag") if np.iscomplexobj(leaf) else ("",)
        for index in np.ndindex(np.shape(leaf)):
            names += [stem + (str(list(index)) if index else "") + part for part in parts]
    return tuple(names)


def flattened(tree: Any) -> np.ndarray:
    """Join a pytree's entries in the order of `names_of`. A complex entry gives two numbers."""
    arrays = [np.ravel(leaf) for _, leaf in _leaves(tree)]
    return np.concatenate(
        [a.astype(complex).view(float) if np.iscomplexobj(a) else a for a in arrays]
    )


def _format_to_error(value: float, error: float) -> str:
    """Format a value to the same decimal place as its standard error."""
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.6g}"
    digits = (
        math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + _DIGITS_OF_AN_ERROR
    )
    return f"{value:#.{min(max(digits, 1), 16)}g}".replace(".e", "e").rstrip(".")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ParameterTable(Tabular):
    """A table of estimates with their errors and correlations. It prints as text and as HTML.

        stderrᵢ = √Cᵢᵢ,   corrᵢⱼ = Cᵢⱼ / √(Cᵢᵢ Cⱼⱼ)

    Attributes:
        x: The estimates, as an array or a pytree.
        cov: The covariance matrix C of the flattened estimates.
        names: A name for each estimate. Without them, the names are the paths within `x`.
        intervals: Confidence intervals, as four pytrees like `x`: the lower ends, the upper ends,
            and flags for the lower and for the upper ends that are open.
        at_bound: Flags like `x`, which mark the estimates that a bound holds.
        note: A line to print below the table.
        stderr: The errors, like `x`. They are needed only where their squares in C may overflow.

    Examples:
        >>> import jaxqn
        >>> jaxqn.ParameterTable({"a": 1.5, "b": 20.0}, [[0.04, 0.05], [0.05, 0.25]])
        parameter   value  stderr  corr a
        a           1.500     0.2
        b          20.000     0.5   0.500
    """

    x: Any
    cov: Any
    names: Sequence[str] = ()
    intervals: tuple | None = None
    at_bound: Any = None
    note: str = ""
    stderr: Any = None

    def rows(self) -> list[list[str]]:
        """Return the cells as text, the headings first."""
        values, cov = flattened(self.x), np.asarray(self.cov, float)
        names = [str(name) for name in self.names or names_of(self.x)]
        if cov.shape != (len(values),) * 2 or len(names) != len(values):
            raise ValueError(
                f"A table needs one name and one row of cov for each of the {len(values)} values; "
                f"got {len(names)} names and shape {cov.shape}. For a batch, pick one member."
            )
        with np.errstate(all="ignore"):
            errors = np.sqrt(np.diagonal(cov))
            correlations = cov / errors / errors[:, None]
            correlations[np.isinf(errors)] = correlations[:, np.isinf(errors)] = np.nan
        errors = errors if self.stderr is None else flattened(self.stderr)
        columns = [
            ["parameter", *names],
            ["value", *map(_format_to_error, values, errors)],
            ["stderr", *("held" if e == 0 else f"{e:.{_DIGITS_OF_AN_ERROR}g}" for e in errors)],
        ]
        if self.at_bound is not None:
            marks = np.where((flattened(self.at_bound) != 0) & (errors != 0), "at bound", "")
            columns += [["note", *marks]] if any(marks) else []
        if self.intervals is not None:
            lower, upper, *flags = map(flattened, self.intervals)
            for title, ends, is_open in zip(("lower", "upper"), (lower, upper), flags, strict=True):
                cells = map(_format_to_error, ends, errors)
                columns.append(
                    [title, *(c + " (open)" * bool(o) for c, o in zip(cells, is_open, strict=True))]
                )
        shown = np.where(np.isfinite(correlations), np.char.mod("%.3f", correlations), "")
        if len(names) <= _MOST_CORRELATED:
            columns += [
                [f"corr {name}", *[""] * (k + 1), *shown[k + 1 :, k]]
                for k, name in enumerate(names[:-1])
            ]
        else:
            strongest = np.argmax(np.nan_to_num(np.abs(correlations)) - np.eye(len(names)), axis=1)
            pairs = (
                shown[k, j] and f"{shown[k, j]} with {names[j]}" for k, j in enumerate(strongest)
            )
            columns.append(["strongest correlation", *pairs])
        return [list(map(str, row)) for row in zip(*columns, strict=True)]
