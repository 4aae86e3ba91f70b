"""The callback and the progress bar of a plain call."""

from typing import Any

import numpy as np

from jaxqn.loop.bar import Bar
from jaxqn.loop.callback import Callback
from jaxqn.loop.solver_state import SolverState
from jaxqn.numerics import arrays
from jaxqn.runtime.kernels import to_numpy
from jaxqn.runtime.solver import Solver
from jaxqn.verdict.status import Status


class Watchers:
    """The callback and the progress bar, called from Python."""

    def __init__(self, solver: Solver, callback: Callback | None, progress: bool):
        self._solver, self._callback = solver, callback
        self._bar = Bar(solver.job.task.kind.error_name) if progress else None
        self._news: tuple | None = None

    def see(self, run: SolverState, previous_nit: int) -> SolverState:
        if self._bar is None and self._callback is None:
            return run
        point, nit, formulation = to_numpy((run.point, run.nit, run.formulation))
        with arrays.on_host():
            problem = self._solver.problem(formulation)
            error, (_, value, _, residuals) = problem.error(point), problem.shown(point)
            x = self._solver.job.task.layout.unpack(point.x)
        if self._bar is not None:
            if self._news is None:
                self._bar.start(previous_nit)
            self._news = (nit, value, error)
            self._bar.show(*self._news)
        halt = (
            self._callback
            and nit > previous_nit
            and self._callback(x, value, error, (nit, run.nfev), residuals)
        )
        stopped: Any = np.int32(Status.CALLBACK)
        return run._replace(status=stopped) if halt and int(run.status) < 0 else run

    def close(self) -> None:
        if self._bar is not None and self._news is not None:
            self._bar.stop(*self._news)
