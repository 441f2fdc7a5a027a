"""Long loops: progress, interrupts that fall between frames, and reading ahead."""

import signal
import threading
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


@contextmanager
def progress(items: Iterable[T], total: int, what: str) -> Iterator[Iterator[T]]:
    """The items, with a bar. Ctrl-C or SIGTERM lets the current one finish; a second does not."""
    interrupted = threading.Event()

    def interrupt(*_: object) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt
        interrupted.set()

    def counted() -> Iterator[T]:
        for item in items:
            yield item
            bar.update()
            if interrupted.is_set():
                raise KeyboardInterrupt

    numbers = (signal.SIGINT, signal.SIGTERM)
    before = [signal.signal(number, interrupt) for number in numbers]
    try:
        with tqdm(total=total, desc=what, unit="frame", delay=1, mininterval=0.5) as bar:
            yield counted()
        if interrupted.is_set():
            raise KeyboardInterrupt
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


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
