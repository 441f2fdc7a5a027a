"""What the two kinds of file in a rosbag2 have in common."""

import io
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..extras import require

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
# Far above any chunk or message that a recorder makes.
MAX_UNPACKED_BYTES = 2**28
# From a message's place, and whether only its beginning is needed.
Reader = Callable[[Any, bool], bytes]


class Storage(ABC):
    """An index of one file's whole messages, in the order they were written. It is only read.

    It is `cut` where the file ends early or is damaged. If it `may_end_in_zeros`, a crash may have
    left the end of its last message unwritten.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.entries: list[tuple[str, Any]] = []  # the topic, and where the message is
        self.cut = self.may_end_in_zeros = False

    @abstractmethod
    def reader(self) -> AbstractContextManager[Reader]: ...

    def read(self, places: Iterable[Any]) -> Iterator[bytes]:
        with self.reader() as read:
            yield from (read(place, False) for place in places)


def unpack(data: bytes, codec: str) -> bytes:
    if codec == "zstd":
        stream = require("zstandard").ZstdDecompressor().stream_reader(data)
    elif codec == "lz4":
        stream = require("lz4.frame").open(io.BytesIO(data))
    else:
        raise InputError(f"unknown compression {codec[:20]!r}")
    unpacked = io.BytesIO()
    while unpacked.write(stream.read(2**22)):
        if unpacked.tell() > MAX_UNPACKED_BYTES:
            raise InputError(f"a record unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MiB")
    return unpacked.getvalue()
