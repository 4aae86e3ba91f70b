"""The history of a plain call, which takes memory only for the iterations that are made.

A compiled loop needs arrays of a fixed size, and `maxiter` rows could be far too many. So the loop
writes into a buffer of modest size, whose rows are moved into a list whenever it is full.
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

# The buffer takes 8 MB in float64, or more if that would not hold the minimum number of rows.
_ENTRIES_OF_THE_BUFFER, _FEWEST_ROWS = 2**20, 4


class LongHistory:
    """The rows that have left the buffer. Its `job` is the given one with the smaller buffer."""

    def __init__(self, job: Job):
        rows = max(_ENTRIES_OF_THE_BUFFER // job.task.layout.size, _FEWEST_ROWS)
        self.job = dataclasses.replace(job, history_rows=min(job.history_rows, rows))
        self._can_fill = job.history_rows > rows
        self._earlier: list[Any] = []

    def room(self, solver_state: SolverState) -> float:
        """Return the number of iterations that the buffer can still take."""
        if not self._can_fill:
            return np.inf
        return self.job.history_rows - max(int(solver_state.log.history.length), 1)

    def with_room(self, solver_state: SolverState) -> SolverState:
        """Empty the buffer if it is full. Its last row stays, to mark the start as recorded."""
        if self.room(solver_state) > 0:
            return solver_state
        columns = jax.tree.map(np.array, solver_state.log.history[:4])
        self._earlier.append(jax.tree.map(lambda column: column[:-1], columns))
        rolled = jax.tree.map(lambda column: np.roll(column, 1, axis=0), columns)
        log = solver_state.log._replace(history=History._make([*rolled, np.int32(1)]))
        if solver_state.first_stages is None:
            return solver_state._replace(log=log)
        counters = solver_state.first_stages.counters._replace(log=log)
        return solver_state._replace(
            log=log, first_stages=solver_state.first_stages._replace(counters=counters)
        )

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
