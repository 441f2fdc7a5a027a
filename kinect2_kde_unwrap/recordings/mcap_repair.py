"""Reads an MCAP file that was never closed, without changing it."""

import io
import struct
from pathlib import Path
from typing import Any

MAGIC = b"\x89MCAP0\r\n"
_RECORD_HEAD = struct.Struct("<BQ")
_FOOTER_OPCODE, _DATA_END_OPCODE = 0x02, 0x0F
# A footer that points to no summary, which makes a reader scan the records.
_ENDING = _RECORD_HEAD.pack(_FOOTER_OPCODE, 20) + bytes(20) + MAGIC


def is_closed(path: Path) -> bool:
    with path.open("rb") as file:
        size = file.seek(0, io.SEEK_END)
        file.seek(max(0, size - len(MAGIC)))
        return size > len(MAGIC) and file.read() == MAGIC


def _end_of_whole_records(path: Path) -> int:
    size, end = path.stat().st_size, len(MAGIC)
    with path.open("rb") as file:
        while end + _RECORD_HEAD.size <= size:
            file.seek(end)
            opcode, length = _RECORD_HEAD.unpack(file.read(_RECORD_HEAD.size))
            if opcode in (0, _DATA_END_OPCODE) or end + _RECORD_HEAD.size + length > size:
                break
            end += _RECORD_HEAD.size + length
    return end


class _ClosedFile(io.RawIOBase):
    def __init__(self, path: Path, end: int) -> None:
        self._file, self._end, self._at = path.open("rb"), end, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._end + len(_ENDING))[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        if self._at < self._end:
            self._file.seek(self._at)
            data = self._file.read(min(len(buffer), self._end - self._at))
        else:
            data = _ENDING[self._at - self._end :][: len(buffer)]
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()


class RepairedPath:
    """Stands for a path in rosbags; opens as the file's whole records, properly ended."""

    def __init__(self, path: Path) -> None:
        self._path, self._end = path, _end_of_whole_records(path)
        self.is_empty = self._end == len(MAGIC)

    def open(self, mode: str) -> io.BufferedReader:
        return io.BufferedReader(_ClosedFile(self._path, self._end))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._path, name)

    def __str__(self) -> str:
        return str(self._path)
