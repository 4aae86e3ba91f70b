"""Show a live progress bar, which is updated from Python or from inside a compiled loop."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback

from jaxqn.numerics import loops

_SECONDS_BETWEEN_REPORTS = 0.1
_COUNT = jax.ShapeDtypeStruct((), jnp.int32)


class Bar:
    """A tqdm bar that counts iterations, or finished solves if `total` is given.

    Compiled code calls `open`, `report` and `close`, which call `start`, `show` and `stop` on the
    host. Each report returns the count at which the next one is due, so that a fast loop rarely
    calls the host. Every call depends on the reply to the one before, which keeps the calls in
    order.
    """

    def __init__(self, error_name: str, total: int | None = None):
        self._error_name, self._total = error_name, total
        self._display: Any = None
        self._time, self._count = 0.0, 0

    def open(self, count: Array) -> Array:
        return io_callback(self.start, _COUNT, count)

    def report(self, due: Any, count: Array, value: Array, error: Array) -> Array:
        return loops.replace_if(
            count >= due, lambda: io_callback(self.show, _COUNT, count, value, error), due
        )

    def close(self, due: Any, count: Array, value: Array, error: Array) -> None:
        io_callback(lambda due, *figures: self.stop(*figures), None, due, count, value, error)

    def start(self, count: Any) -> np.int32:
        # The text bar, unlike the widget, needs no extension to show in a notebook.
        from tqdm import tqdm

        unit = "it" if self._total is None else "solve"
        self._display = tqdm(desc="jaxqn", initial=int(count), total=self._total, unit=unit)
        self._time, self._count = time.monotonic(), int(count)
        return np.int32(count)

    def show(self, count: Array, value: Array, error: Array) -> np.int32:
        """Update the bar, and return the count at which the next report is due."""
        now, advance = time.monotonic(), int(count) - self._count
        summary = f"f={float(value):.6g}, {self._error_name}={float(error):.2e}"
        self._display.set_postfix_str(summary, refresh=False)
        self._display.update(advance)
        stride = advance * min(4, _SECONDS_BETWEEN_REPORTS / max(now - self._time, 1e-9))
        self._time, self._count = now, int(count)
        return np.int32(self._count + max(1, int(stride)))

    def stop(self, count: Array, value: Array, error: Array) -> None:
        self.show(count, value, error)
        self._display.close()
