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


class CallbackAndBar:
    """Reports the iterations to the user from Python, between stretches of iterations."""

    def __init__(self, solver: Solver, callback: Callback | None, progress: bool):
        self._solver, self._callback = solver, callback
        self._bar = Bar(solver.job.task.kind.error_name) if progress else None
        self._last_shown: tuple | None = None

    def report(self, solver_state: SolverState, previous_nit: int) -> SolverState:
        """Show the present point, and end the solve if the callback asks for that."""
        if self._bar is None and self._callback is None:
            return solver_state
        point, nit, formulation = to_numpy(
            (solver_state.point, solver_state.nit, solver_state.formulation)
        )
        with arrays.on_host():
            problem = self._solver.problem(formulation)
            error, (_, value, _, residuals) = problem.error(point), problem.shown(point)
            x = self._solver.job.task.layout.unpack(point.x)
        if self._bar is not None:
            if self._last_shown is None:
                self._bar.start(previous_nit)
            self._last_shown = (nit, value, error)
            self._bar.show(*self._last_shown)
        halt = (
            self._callback
            and nit > previous_nit
            and self._callback(x, value, error, (nit, solver_state.nfev), residuals)
        )
        stopped: Any = np.int32(Status.CALLBACK)
        return (
            solver_state._replace(status=stopped)
            if halt and int(solver_state.status) < 0
            else solver_state
        )

    def close(self) -> None:
        if self._bar is not None and self._last_shown is not None:
            self._bar.stop(*self._last_shown)
