"""What a solve shows of itself: its history, the callback and the progress bar."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback

from jaxqn.loop.progress import Bar
from jaxqn.numerics import loops, rows, vector
from jaxqn.numerics.problem import Point
from jaxqn.numerics.vector import Vector


class History(NamedTuple):
    """Row k describes iterate k of this call, from the start on.

    There are `maxiter + 1` rows; those from `length` on repeat the last iterate.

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


class Iterate(NamedTuple):
    """What `callback(intermediate_result)` receives."""

    x: Any
    fun: float
    grad_norm: float
    nit: int


def wants_result(callback: Callable[..., Any]) -> bool:
    """Apply SciPy's convention: the parameter's name chooses what the callback gets."""
    try:
        return list(inspect.signature(callback).parameters) == ["intermediate_result"]
    except (TypeError, ValueError):
        return False


def asks_to_stop(callback: Callable[..., Any], iterate: Iterate) -> bool:
    try:
        answer = (
            callback(intermediate_result=iterate) if wants_result(callback) else callback(iterate.x)
        )
    except StopIteration:
        return True
    # Only a boolean counts: a callback may well return what it happened to compute.
    is_boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.dtype(bool)
    return is_boolean and np.ndim(answer) == 0 and bool(answer)


class Log(NamedTuple):
    history: History | None
    next_report: Array | None  # the iteration at which the bar next wants news


@dataclasses.dataclass(frozen=True)
class Monitor:
    """With nothing switched on, this adds nothing to the compiled loop."""

    unpack: Callable[[Vector], Any]  # to the list of the user's arrays
    rebuild: Callable[[Any], Any]  # from that list to the user's structure
    history_rows: int = 0
    callback: Callable[..., Any] | None = None
    bar: Bar | None = None

    def begin(self, x: Vector, nit: Array, last_iteration: Array) -> Log:
        history = None
        if self.history_rows:
            column = jnp.zeros(self.history_rows, vector.dtype(x))
            history = History(
                rows.zeros(self.history_rows, x), column, column, column, jnp.int32(0)
            )
        return Log(history, None if self.bar is None else self.bar.open(nit))

    def record(
        self, log: Log, nit: Array, point: Point, error: Array, length: Array, moved: Array
    ) -> tuple[Log, Array]:
        """Note an iterate; return the log, and whether the callback asks to stop."""
        history, next_report = log
        if history is not None:
            is_new = moved | (history.length == 0)
            row = (point.x, point.value, error, length)
            index = history.length
            columns = loops.update_if(is_new, lambda old: rows.write(old, index, row), history[:4])
            history = History(*columns, history.length + is_new)
        if self.bar is not None:
            next_report = self.bar.report(next_report, nit, point.value, error)
        halt = jnp.array(False)
        if self.callback is not None:
            flag = jax.ShapeDtypeStruct((), bool)
            halt = loops.replace_if(
                moved,
                lambda: io_callback(
                    self._call_back, flag, self.unpack(point.x), point.value, error, nit
                ),
                halt,
            )
        return Log(history, next_report), halt

    def _call_back(self, arrays: list[Array], value: Array, error: Array, nit: Array) -> np.bool_:
        assert self.callback is not None
        x = self.rebuild([np.array(array) for array in arrays])
        return np.bool_(
            asks_to_stop(self.callback, Iterate(x, float(value), float(error), int(nit)))
        )

    def finish(self, log: Log, nit: Array, value: Array, error: Array) -> History | None:
        """Close the bar, and return the history in the shapes of the user's arrays."""
        if self.bar is not None:
            self.bar.close(log.next_report, nit, value, error)
        if log.history is None:
            return None
        length = log.history.length

        def pad(column: Array) -> Array:
            last = jax.lax.dynamic_index_in_dim(column, length - 1)
            return jnp.where(
                jax.lax.broadcasted_iota(jnp.int32, column.shape, 0) < length, column, last
            )

        padded = jax.tree.map(pad, log.history._replace(length=None))._replace(length=length)
        return padded._replace(x=jax.vmap(self.unpack)(padded.x))
