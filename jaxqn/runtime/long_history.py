"""The history of a plain call, which takes memory only for the iterations that are made.

The loop writes into a buffer of modest size, which is emptied whenever it is full.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxqn.loop.monitor import History
from jaxqn.loop.solver_state import SolverState
from jaxqn.numerics import arrays
from jaxqn.results.result import Result
from jaxqn.runtime.job import Job

# The buffer takes 8 MB in float64, or more if so few rows need that.
_ENTRIES_OF_THE_BUFFER, _FEWEST_ROWS = 2**20, 4


class LongHistory:
    def __init__(self, job: Job):
        rows = max(_ENTRIES_OF_THE_BUFFER // job.task.layout.size, _FEWEST_ROWS)
        self.job = dataclasses.replace(job, history_rows=min(job.history_rows, rows))
        self._can_fill = job.history_rows > rows
        self._earlier: list[Any] = []

    def room(self, run: SolverState) -> float:
        """Return the number of iterations that the buffer can still take."""
        if not self._can_fill:
            return np.inf
        return self.job.history_rows - max(int(run.log.history.length), 1)

    def with_room(self, run: SolverState) -> SolverState:
        """Empty a full buffer, except for its last row, which marks the start as recorded."""
        if self.room(run) > 0:
            return run
        columns = jax.tree.map(np.array, run.log.history[:4])
        self._earlier.append(jax.tree.map(lambda column: column[:-1], columns))
        rolled = jax.tree.map(lambda column: np.roll(column, 1, axis=0), columns)
        log = run.log._replace(history=History._make([*rolled, np.int32(1)]))
        if run.first_stages is None:
            return run._replace(log=log)
        counters = run.first_stages.counters._replace(log=log)
        return run._replace(log=log, first_stages=run.first_stages._replace(counters=counters))

    def completed(self, result: Result) -> Result:
        """Put the rows that were taken out in front of the result's own."""
        if not self._earlier or result.history is None:
            return result
        layout, last = self.job.task.layout, result.history
        with arrays.on_host():
            pieces = [(layout.unpack(x, fun.shape), fun, *rest) for x, fun, *rest in self._earlier]
        columns = jax.tree.map(lambda *parts: np.concatenate(parts), *pieces, last[:4])
        length = last.length + len(pieces) * (self.job.history_rows - 1)
        history = History._make([*jax.device_put(columns), length])
        return dataclasses.replace(result, history=history)
