"""The callback and the progress bar of a plain call."""

from typing import Any

import numpy as np

from jaxqn.loop.bar import Bar
from jaxqn.loop.callback import Callback
from jaxqn.loop.run import Run
from jaxqn.numerics import arrays
from jaxqn.runtime.kernels import to_numpy
from jaxqn.runtime.stages import Stages
from jaxqn.verdict.status import Status


class Watchers:
    """The callback and the progress bar, called from Python."""

    def __init__(self, stages: Stages, callback: Callback | None, progress: bool):
        self._stages, self._callback = stages, callback
        self._bar = Bar(stages.job.task.kind.error_name) if progress else None
        self._news: tuple | None = None

    def see(self, run: Run, previous_nit: int) -> Run:
        if self._bar is None and self._callback is None:
            return run
        point, nit, tuning = to_numpy((run.point, run.nit, run.tuning))
        with arrays.on_host():
            problem = self._stages.problem(tuning)
            error, (_, value, _, residuals) = problem.error(point), problem.shown(point)
            x = self._stages.job.task.layout.unpack(point.x)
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
