"""A node's working thread."""

import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, TypeVar

from .mailbox import Mailbox

T = TypeVar("T")
_YIELD_STEP_S, _YIELD_STEPS = 0.005, 40
_urgent: list[Mailbox] = []


def _yield_to_urgent_work() -> None:
    """Niceness alone does not do: a thread that waits for a core may be holding the GIL."""
    for _ in range(_YIELD_STEPS):
        if not any(mailbox.is_waiting for mailbox in _urgent.copy()):
            return
        time.sleep(_YIELD_STEP_S)


class Worker(Generic[T]):
    """Processes what is put in its mailbox, and outlives any failure.

    One with a `niceness` pauses after each job while another in its process is behind.
    """

    def __init__(
        self,
        name: str,
        mailbox: Mailbox[T],
        process: Callable[[T], None],
        on_failure: Callable[[Exception], None],
        niceness: int = 0,
    ) -> None:
        self.mailbox = mailbox
        if not niceness:
            _urgent.append(mailbox)
        arguments = process, on_failure, niceness
        self._thread = threading.Thread(target=self._work, args=arguments, name=name, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self.mailbox.close()
        self._thread.join()
        with suppress(ValueError):
            _urgent.remove(self.mailbox)

    def _work(
        self, process: Callable[[T], None], on_failure: Callable[[Exception], None], niceness: int
    ) -> None:
        with suppress(OSError):
            os.nice(niceness)  # on Linux, of this thread alone
        for job in self.mailbox:
            try:
                process(job)
                if niceness:
                    _yield_to_urgent_work()
            except Exception as error:  # a node outlives any message
                on_failure(error)
