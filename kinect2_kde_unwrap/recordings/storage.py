"""What the two kinds of file in a rosbag2 have in common."""

import io
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..extras import require

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
# Far above any chunk or message that a recorder makes.
MAX_UNPACKED_BYTES = 2**29


class Storage(ABC):
    """An index of one file's whole messages, in the order they were written. It is only read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.entries: list[tuple[str, Any]] = []  # the topic, and where the message is
        self.cut = False

    @abstractmethod
    def read(self, places: Iterable[Any]) -> Iterator[bytes]: ...


def unpack(data: bytes, codec: str) -> bytes:
    if codec == "zstd":
        stream = require("zstandard").ZstdDecompressor().stream_reader(data)
    elif codec == "lz4":
        stream = require("lz4.frame").open(io.BytesIO(data))
    else:
        raise InputError(f"unknown compression {codec[:20]!r}")
    pieces: list[bytes] = []
    while piece := stream.read(2**22):
        pieces.append(piece)
        if len(pieces) * 2**22 > MAX_UNPACKED_BYTES:
            raise InputError(f"a record unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MiB")
    return b"".join(pieces)
