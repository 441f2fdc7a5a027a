"""Long loops: progress, interrupts that fall between frames, and reading ahead."""

import signal
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from tqdm import __version__ as tqdm_version
from tqdm import tqdm

from ..extras import is_older

T = TypeVar("T")
# Humble's tqdm cannot wait before it shows a bar.
_QUIET_START = {} if is_older(tqdm_version, "4.59") else {"delay": 1}


class Progress:
    """A bar. Meanwhile Ctrl-C or SIGTERM only sets `interrupted`; a second one does interrupt."""

    def __init__(self, total: int | None, what: str) -> None:
        self.interrupted = False
        self.bar = tqdm(total=total, desc=what, unit="frame", mininterval=0.5, **_QUIET_START)

    def __enter__(self) -> "Progress":
        numbers = (signal.SIGINT, signal.SIGTERM)
        self._before = {number: signal.signal(number, self._interrupt) for number in numbers}
        return self

    def __exit__(self, *_: object) -> None:
        self.bar.close()
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def _interrupt(self, *_: object) -> None:
        if self.interrupted:
            raise KeyboardInterrupt
        self.interrupted = True


@contextmanager
def progress(items: Iterable[T], total: int, what: str) -> Iterator[Iterator[T]]:
    """The items, with a bar. An interrupt lets the current one finish."""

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
    """Fetches the next item on another thread while this one is in use."""
    with ThreadPoolExecutor(1) as reader:
        try:
            coming = reader.submit(next, items, None)
            while (item := coming.result()) is not None:
                coming = reader.submit(next, items, None)
                yield item
        finally:
            reader.submit(getattr(items, "close", lambda: None))
