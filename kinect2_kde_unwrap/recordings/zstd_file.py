"""A file that was compressed as a whole, read as if it were not."""

import io
from collections import deque
from pathlib import Path
from typing import Any

from ..extras import require

_BLOCK, _KEPT_BLOCKS = 2**20, 24


class ZstdFile(io.RawIOBase):
    """Seeking far back starts again from the beginning. It ends where it is cut or damaged."""

    def __init__(self, path: Path) -> None:
        self._zstandard, self._at = require("zstandard"), 0
        self._file = path.open("rb")
        self._rewind()

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (self._at if whence == io.SEEK_CUR else 0)
        return self._at

    def read(self, size: int = -1) -> bytes:
        pieces = []
        while size and (piece := self._piece()[: size if size > 0 else None]):
            pieces.append(piece)
            self._at, size = self._at + len(piece), size - len(piece)
        return b"".join(pieces)

    def _rewind(self) -> None:
        self._file.seek(0)
        self._stream: Any = self._zstandard.ZstdDecompressor().stream_reader(
            self._file, read_across_frames=True, closefd=False
        )
        self._blocks: deque[bytes] = deque(maxlen=_KEPT_BLOCKS)
        self._end = 0  # of the newest block

    def _piece(self) -> memoryview:
        """From the position to the end of its block."""
        if self._at < self._end - sum(map(len, self._blocks)):
            self._rewind()
        while self._at >= self._end and self._stream:
            try:
                self._blocks.append(self._stream.read(_BLOCK))
            except self._zstandard.ZstdError:
                self._blocks.append(b"")
            self._end += len(self._blocks[-1])
            self._stream = self._stream if self._blocks[-1] else None
        start = self._end
        for block in reversed(self._blocks):
            start -= len(block)
            if self._at >= start:
                return memoryview(block)[min(self._at - start, len(block)) :]
        return memoryview(b"")
