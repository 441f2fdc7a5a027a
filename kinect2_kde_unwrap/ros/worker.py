"""A node's working thread."""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, TypeVar

from .mailbox import Mailbox

T = TypeVar("T")


class Worker(Generic[T]):
    """Processes what is put in its mailbox, and outlives any failure."""

    def __init__(
        self,
        name: str,
        mailbox: Mailbox[T],
        process: Callable[[T], None],
        on_failure: Callable[[Exception], None],
        niceness: int = 0,
    ) -> None:
        self.mailbox = mailbox
        arguments = process, on_failure, niceness
        self._thread = threading.Thread(target=self._work, args=arguments, name=name, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self.mailbox.close()
        self._thread.join()

    def _work(
        self, process: Callable[[T], None], on_failure: Callable[[Exception], None], niceness: int
    ) -> None:
        with suppress(OSError):
            os.nice(niceness)  # on Linux, of this thread alone
        for job in self.mailbox:
            try:
                process(job)
            except Exception as error:  # a node outlives any message
                on_failure(error)
