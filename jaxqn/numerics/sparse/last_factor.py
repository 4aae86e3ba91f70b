"""Keep a factor from one call to the next, on one thread.

SuperLU frees a factor only in the thread that made it, and XLA calls back on any of its own.
"""

import atexit
import queue
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np


class _Owner:
    """Runs jobs on one thread. Unlike an executor, it goes on after the main thread has ended."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue = queue.SimpleQueue()
        self._is_started = threading.Lock()

    def submit(self, job: Callable[[], Any]) -> Future:
        self._jobs.put((job, future := Future[Any]()))
        return future

    def run(self, job: Callable[[], Any]) -> Any:
        if self._is_started.acquire(blocking=False):
            thread = threading.Thread(target=self._serve, name="jaxqn-factors", daemon=True)
            thread.start()
            atexit.register(self._stop, thread)
        return self.submit(job).result()

    def _serve(self) -> None:
        for job, future in iter(self._jobs.get, None):
            try:
                future.set_result(job())
            except BaseException as error:
                future.set_exception(error)
            del job, future  # They would keep a large matrix alive until the next job.

    def _stop(self, thread: threading.Thread) -> None:
        """SuperLU's memory for a thread must be freed before the interpreter shuts down."""
        self._jobs.put(None)
        thread.join()
        self._is_started.release()


_owner = _Owner()


class LastFactor:
    """Holds the factor that was used last, and knows it again by the arrays that gave it."""

    def __init__(self) -> None:
        self._held: dict[str, Any] = {}
        weakref.finalize(self, _owner.submit, self._held.clear).atexit = False

    def use(self, make: Callable[..., Any], inputs: tuple, work: Callable[[Any], Any]) -> Any:
        """Return `work(make(*inputs))`, which must not return the factor itself."""
        held, inputs = self._held, tuple(map(np.asarray, inputs))

        def run() -> Any:
            with np.errstate(all="ignore"):
                if not (held and all(map(np.array_equal, inputs, held["inputs"]))):
                    held.clear()
                    held.update(factor=make(*inputs), inputs=tuple(map(np.copy, inputs)))
                return work(held["factor"])

        return _owner.run(run)
