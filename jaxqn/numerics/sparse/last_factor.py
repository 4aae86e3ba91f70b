"""Keep the latest sparse factor, so that further solves with the same matrix can reuse it.

SuperLU frees a factor only in the thread that made it, but XLA may call back to Python from any of
its threads. So one worker thread makes, uses and frees all the factors that are kept.
"""

import atexit
import queue
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np


class _WorkerThread:
    """Runs jobs on one thread. Unlike an executor, it works after the main thread has ended."""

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
            del job, future  # Otherwise these would keep a large matrix alive until the next job.

    def _stop(self, thread: threading.Thread) -> None:
        """End the thread, since SuperLU must free its memory before the interpreter shuts down."""
        self._jobs.put(None)
        thread.join()
        self._is_started.release()


_worker = _WorkerThread()


class LastFactor:
    """Holds the latest factor, and reuses it if it is asked for again with equal inputs."""

    def __init__(self) -> None:
        self._held: dict[str, Any] = {}
        weakref.finalize(self, _worker.submit, self._held.clear).atexit = False

    def use(self, make: Callable[..., Any], inputs: tuple, work: Callable[[Any], Any]) -> Any:
        """Return `work(make(*inputs))`, but call `make` only if the inputs have changed.

        `work` must not return the factor itself, because the factor has to stay on the worker
        thread.
        """
        held, inputs = self._held, tuple(map(np.asarray, inputs))

        def run() -> Any:
            with np.errstate(all="ignore"):
                if not (held and all(map(np.array_equal, inputs, held["inputs"]))):
                    held.clear()
                    held.update(factor=make(*inputs), inputs=tuple(map(np.copy, inputs)))
                return work(held["factor"])

        return _worker.run(run)
