"""A node's worker thread, and the priorities among the workers of a process."""

import math
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, TypeVar

from .job_queue import JobQueue

T = TypeVar("T")
# A low-priority worker pauses in steps of this length, for at most 0.2 s after each job.
_YIELD_STEP_S = 0.005
_YIELD_STEPS = 40
# This process's workers that have no niceness.
_high_priority: list["Worker"] = []


def _high_priority_jobs_done() -> int:
    return sum(worker.jobs_done for worker in _high_priority.copy())


def _yield_to_high_priority(until_jobs: float) -> None:
    """Sleep while a high-priority worker has a backlog, until `until_jobs` jobs are done.

    Niceness alone is not enough, because a thread that waits for a core may hold the GIL.
    """
    for _ in range(_YIELD_STEPS):
        is_behind = any(worker.queue.has_backlog for worker in _high_priority.copy())
        if not is_behind or _high_priority_jobs_done() >= until_jobs:
            return
        time.sleep(_YIELD_STEP_S)


class Worker(Generic[T]):
    """A thread that processes the jobs in its queue, and reports errors to `on_failure`.

    A worker with a `niceness` has low priority. After each job it pauses while a high-priority
    worker has a backlog. The pause ends once `max_yielded_jobs` high-priority jobs have finished
    since its own job began.
    """

    def __init__(
        self,
        name: str,
        queue: JobQueue[T],
        process: Callable[[T], None],
        on_failure: Callable[[Exception], None],
        niceness: int = 0,
        max_yielded_jobs: float = math.inf,
    ) -> None:
        self.queue = queue
        self.jobs_done = 0
        self._max_yielded_jobs = max_yielded_jobs
        if not niceness:
            _high_priority.append(self)
        arguments = process, on_failure, niceness
        self._thread = threading.Thread(target=self._work, args=arguments, name=name, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self.queue.close()
        self._thread.join()
        with suppress(ValueError):
            _high_priority.remove(self)

    def _work(
        self, process: Callable[[T], None], on_failure: Callable[[Exception], None], niceness: int
    ) -> None:
        with suppress(OSError):
            os.nice(niceness)  # on Linux this affects only the calling thread
        for job in self.queue:
            try:
                resume_at_jobs = _high_priority_jobs_done() + self._max_yielded_jobs
                process(job)
                self.jobs_done += 1
                if niceness:
                    _yield_to_high_priority(resume_at_jobs)
            except Exception as error:  # a bad job must not stop the node
                on_failure(error)
