"""The common interface of rosbag2's two storage formats, MCAP and SQLite."""

import io
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..extras import require

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
# Limits the memory that a damaged file can take. A recorder's chunks and messages are far smaller.
MAX_UNPACKED_BYTES = 2**28
BLOCK_BYTES = 2**22
# Takes a message's location and whether only its first bytes are needed, and returns its bytes.
Reader = Callable[[Any, bool], bytes]


class Storage(ABC):
    """A read-only index of one file's complete messages, in the order they were written."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.entries: list[tuple[str, Any]] = []  # each message's topic and location
        # Whether the file ends early or is damaged.
        self.truncated = False
        # Whether a crash may have left zeros in location of the end of the last message.
        self.may_end_in_zeros = False

    @abstractmethod
    def reader(self) -> AbstractContextManager[Reader]: ...

    def read(self, locations: Iterable[Any]) -> Iterator[bytes]:
        with self.reader() as read:
            yield from (read(location, False) for location in locations)


def decompress(data: bytes, codec: str) -> bytes:
    """Decompress zstd or lz4 data, up to `MAX_UNPACKED_BYTES`."""
    if codec == "zstd":
        stream = require("zstandard").ZstdDecompressor().stream_reader(data)
    elif codec == "lz4":
        stream = require("lz4.frame").open(io.BytesIO(data))
    else:
        raise InputError(f"unknown compression {codec[:20]!r}")
    output = io.BytesIO()
    while output.write(stream.read(BLOCK_BYTES)):
        if output.tell() > MAX_UNPACKED_BYTES:
            raise InputError(f"a record unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MiB")
    return output.getvalue()
