"""Random access to a file that was compressed as a whole with zstd."""

import io
from collections import deque
from pathlib import Path
from typing import Any

from ..extras import require

_BLOCK_BYTES = 2**20
# The newest blocks are cached, so that seeking back by a few 3 MB packets is fast.
_CACHED_BLOCKS = 24


class ZstdFile(io.RawIOBase):
    """Reads the decompressed bytes. A truncated or damaged file ends at the damage.

    Seeking back beyond the cached blocks decompresses again from the start.
    """

    def __init__(self, path: Path) -> None:
        self._zstandard = require("zstandard")
        self._position = 0
        self._file = path.open("rb")
        self._rewind()

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (self._position if whence == io.SEEK_CUR else 0)
        return self._position

    def read(self, size: int = -1) -> bytes:
        pieces = []
        while size:
            piece = self._rest_of_block()
            if size > 0:
                piece = piece[:size]
            if not piece:
                break
            pieces.append(piece)
            self._position += len(piece)
            size -= len(piece)
        return b"".join(pieces)

    def _rewind(self) -> None:
        self._file.seek(0)
        self._stream: Any = self._zstandard.ZstdDecompressor().stream_reader(
            self._file, read_across_frames=True, closefd=False
        )
        self._blocks: deque[bytes] = deque(maxlen=_CACHED_BLOCKS)
        self._end = 0  # the position at which the newest block ends

    def _rest_of_block(self) -> memoryview:
        """Return the bytes from the current position to the end of its block."""
        if self._position < self._end - sum(map(len, self._blocks)):
            self._rewind()
        while self._position >= self._end and self._stream:
            try:
                self._blocks.append(self._stream.read(_BLOCK_BYTES))
            except self._zstandard.ZstdError:
                self._blocks.append(b"")
            self._end += len(self._blocks[-1])
            if not self._blocks[-1]:
                self._stream = None
        start = self._end
        for block in reversed(self._blocks):
            start -= len(block)
            if self._position >= start:
                return memoryview(block)[min(self._position - start, len(block)) :]
        return memoryview(b"")
