"""Report on a solve as it runs, through its history, the callback and the progress bar."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.experimental import io_callback

from jaxqn.loop.bar import Bar
from jaxqn.loop.callback import Callback
from jaxqn.numerics import loops, rows, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import Point


class History(NamedTuple):
    """Row k describes iterate k of this call, from the start on.

    The rows from `length` on repeat the last iterate. There are `maxiter + 1` rows in all, except
    that a plain call adds at most a few megabytes of such padding.

    Attributes:
        x: The iterates, each leaf with a leading axis.
        fun: The value of f; for least squares and roots, the cost.
        grad_norm: max |projected gradient|; for roots, max |F|.
        step_size: The multiple of the method's direction that led here; 0 at the start.
        length: The number of iterates recorded.
    """

    x: Any
    fun: Array
    grad_norm: Array
    step_size: Array
    length: Any


class Log(NamedTuple):
    """What the monitor carries from one iteration to the next."""

    history: History | None
    next_report: Array | None  # The progress bar is next updated at this iteration.


@dataclasses.dataclass(frozen=True)
class Monitor:
    """The reports that the user asked for. If there are none, it adds nothing to the loop."""

    unpack: Callable[..., Any]  # It turns the packed x into the list of the user's arrays.
    history_rows: int = 0
    callback: Callback | None = None
    bar: Bar | None = None
    # On the host, this function is called with the `Iteration` and its state before each step.
    observer: Callable[..., None] | None = None
    counts_restarts: bool = False

    def begin(self, x: Vector, nit: Array) -> Log:
        history = None
        if self.history_rows:
            columns = (xp.zeros(self.history_rows, vector.dtype(x)) for _ in range(3))
            history = History._make([rows.zeros(self.history_rows, x), *columns, xp.int32(0)])
        return Log(history, None if self.bar is None else self.bar.open(nit))

    def record(
        self,
        log: Log,
        counts: tuple[Array, Array],
        point: Point,
        error: Array,
        length: Array,
        moved: Array,
    ) -> tuple[Log, Array]:
        """Record an iterate. Return the log, and whether the callback asks to stop.

        `counts` holds the number of iterations and the number of evaluations.
        """
        (history, next_report), nit = log, counts[0]
        if history is not None:
            is_new = moved | (history.length == 0)
            row = (point.x, point.value, error, length)
            index = history.length
            columns = loops.update_if(
                is_new, lambda old: rows.write(old, index, row), history[:4], cheap=True
            )
            history = History(*columns, history.length + is_new)
        if self.bar is not None:
            next_report = self.bar.report(next_report, nit, point.value, error)
        halt = xp.array(False)
        if (callback := self.callback) is not None:
            flag = jax.ShapeDtypeStruct((), bool)
            halt = loops.replace_if(
                moved,
                lambda: io_callback(
                    callback,
                    flag,
                    self.unpack(point.x),
                    point.value,
                    error,
                    counts,
                    point.residuals,
                ),
                halt,
            )
        return Log(history, next_report), halt

    def finish(self, log: Log, nit: Array, value: Array, error: Array) -> History | None:
        """Close the bar, and return the history in the shapes of the user's arrays."""
        if self.bar is not None:
            self.bar.close(log.next_report, nit, value, error)
        if log.history is None:
            return None
        length = log.history.length

        def pad(column: Array) -> Array:
            recorded = xp.arange(len(column)) < length
            along_rows = recorded.reshape(-1, *[1] * (column.ndim - 1))
            return xp.where(along_rows, column, vector.at(column, length - 1))

        padded = jax.tree.map(pad, log.history._replace(length=None))._replace(length=length)
        return padded._replace(x=self.unpack(padded.x, (self.history_rows,)))
