"""A node's working thread."""

import math
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, TypeVar

from .mailbox import Mailbox

T = TypeVar("T")
_YIELD_STEP_S, _YIELD_STEPS = 0.005, 40
_urgent: list["Worker"] = []


def _urgent_jobs() -> int:
    return sum(worker.done for worker in _urgent.copy())


def _yield_to_urgent_work(until_jobs: float) -> None:
    """Niceness alone does not do: a thread that waits for a core may be holding the GIL."""
    for _ in range(_YIELD_STEPS):
        is_behind = any(worker.mailbox.is_waiting for worker in _urgent.copy())
        if not is_behind or _urgent_jobs() >= until_jobs:
            return
        time.sleep(_YIELD_STEP_S)


class Worker(Generic[T]):
    """Processes what is put in its mailbox, and outlives any failure.

    One with a `niceness` pauses after each job while another in its process is behind, but
    no longer than until that one has done `turn_every` jobs for its one.
    """

    def __init__(
        self,
        name: str,
        mailbox: Mailbox[T],
        process: Callable[[T], None],
        on_failure: Callable[[Exception], None],
        niceness: int = 0,
        turn_every: float = math.inf,
    ) -> None:
        self.mailbox, self.done, self._turn_every = mailbox, 0, turn_every
        if not niceness:
            _urgent.append(self)
        arguments = process, on_failure, niceness
        self._thread = threading.Thread(target=self._work, args=arguments, name=name, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self.mailbox.close()
        self._thread.join()
        with suppress(ValueError):
            _urgent.remove(self)

    def _work(
        self, process: Callable[[T], None], on_failure: Callable[[Exception], None], niceness: int
    ) -> None:
        with suppress(OSError):
            os.nice(niceness)  # on Linux, of this thread alone
        for job in self.mailbox:
            try:
                next_turn = _urgent_jobs() + self._turn_every
                process(job)
                self.done += 1
                if niceness:
                    _yield_to_urgent_work(next_turn)
            except Exception as error:  # a node outlives any message
                on_failure(error)
