"""A bounded queue that passes jobs to one thread, and drops old jobs if that thread is slow."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

T = TypeVar("T")


class JobQueue(Generic[T]):
    """Drops the oldest jobs, so that latency cannot build up. `skipped` counts them.

    A `capacity` above one absorbs a burst or a short stall. A job is dropped when the queue
    overflows, or when it has waited longer than `max_wait_s` and a newer one is there.
    """

    def __init__(self, capacity: int = 1, max_wait_s: float = 0.0) -> None:
        self._changed = threading.Condition()
        self._items: deque[tuple[float, T]] = deque()  # each job, after the time it was put
        self._capacity = capacity
        self._max_wait_s = max_wait_s
        self._closed = False
        self.skipped = 0

    @property
    def has_backlog(self) -> bool:
        """Whether a job is waiting to be taken."""
        return bool(self._items) and not self._closed

    def put(self, item: T) -> bool:
        """Add a job. Return whether an older one was dropped to make room."""
        with self._changed:
            is_full = len(self._items) == self._capacity
            if is_full:
                self._drop_oldest()
            self._items.append((time.monotonic(), item))
            self._changed.notify()
        return is_full

    def offer(self, item: T, has_priority: Callable[[T], bool]) -> bool:
        """Add a job, unless it could displace a waiting one with priority. Return whether added."""
        with self._changed:
            if any(has_priority(other) for _, other in self._items):
                return False
            self.put(item)
            return True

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
                while len(self._items) > 1 and self._oldest_wait_s() > self._max_wait_s:
                    self._drop_oldest()
                _, item = self._items.popleft()
            yield item

    def _oldest_wait_s(self) -> float:
        put_at, _ = self._items[0]
        return time.monotonic() - put_at

    def _drop_oldest(self) -> None:
        self._items.popleft()
        self.skipped += 1
