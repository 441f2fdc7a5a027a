"""Support for long loops: progress bars, stopping between frames, and reading ahead."""

import signal
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from tqdm import __version__ as tqdm_version
from tqdm import tqdm

from ..extras import is_older

T = TypeVar("T")
# A bar appears only after a second, so short runs print none. Humble's tqdm has no such option.
_QUIET_START = {} if is_older(tqdm_version, "4.59") else {"delay": 1}


class Progress:
    """A progress bar that defers interrupts.

    Inside the `with` block, the first Ctrl-C or SIGTERM only sets `interrupted`. The second raises
    `KeyboardInterrupt`.
    """

    def __init__(self, total: int | None, what: str) -> None:
        self.interrupted = False
        self.bar = tqdm(total=total, desc=what, unit="frame", mininterval=0.5, **_QUIET_START)

    def __enter__(self) -> "Progress":
        numbers = (signal.SIGINT, signal.SIGTERM)
        self._previous_handlers = {
            number: signal.signal(number, self._interrupt) for number in numbers
        }
        return self

    def __exit__(self, *_: object) -> None:
        self.bar.close()
        for number, handler in self._previous_handlers.items():
            signal.signal(number, handler)

    def _interrupt(self, *_: object) -> None:
        if self.interrupted:
            raise KeyboardInterrupt
        self.interrupted = True


@contextmanager
def progress(items: Iterable[T], total: int, what: str) -> Iterator[Iterator[T]]:
    """Iterate over `items` with a progress bar. An interrupt lets the current item finish."""

    def counted() -> Iterator[T]:
        for item in items:
            yield item
            shown.bar.update()
            if shown.interrupted:
                raise KeyboardInterrupt

    with Progress(total, what) as shown:
        yield counted()
    if shown.interrupted:
        raise KeyboardInterrupt


def read_ahead(items: Iterator[T]) -> Generator[T, None, None]:
    """Yield the items, and fetch the next one on another thread in the meantime."""
    with ThreadPoolExecutor(1) as reader:
        try:
            pending = reader.submit(next, items, None)
            while (item := pending.result()) is not None:
                pending = reader.submit(next, items, None)
                yield item
        finally:
            reader.submit(getattr(items, "close", lambda: None))
