"""Hands recent items to a thread."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

T = TypeVar("T")


class Mailbox(Generic[T]):
    """A slow reader skips old items, so that delay never builds up.

    With a `capacity` above one it rides out a burst or a hiccup: an item gives way to a newer one
    only once it has waited for `patience_s`.
    """

    def __init__(self, capacity: int = 1, patience_s: float = 0.0) -> None:
        self._changed = threading.Condition()
        self._items: deque[tuple[float, T]] = deque()
        self._capacity, self._patience_s = capacity, patience_s
        self._closed = False
        self.skipped = 0

    @property
    def is_waiting(self) -> bool:
        """Whether an item waits for the reader."""
        return bool(self._items) and not self._closed

    def put(self, item: T) -> bool:
        """Returns whether an unread item was replaced."""
        with self._changed:
            if replaced := len(self._items) == self._capacity:
                self._skip()
            self._items.append((time.monotonic(), item))
            self._changed.notify()
        return replaced

    def offer(self, item: T, is_dearer: Callable[[T], bool]) -> bool:
        """Puts it unless a dearer item waits, which it might displace; returns whether it did."""
        with self._changed:
            if is_free := not any(is_dearer(other) for _, other in self._items):
                self.put(item)
        return is_free

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()

    def __iter__(self) -> Iterator[T]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._closed or self._items)
                if self._closed:
                    return
                while (
                    len(self._items) > 1 and time.monotonic() - self._items[0][0] > self._patience_s
                ):
                    self._skip()
                item = self._items.popleft()[1]
            yield item

    def _skip(self) -> None:
        self._items.popleft()
        self.skipped += 1
