"""MCAP files, whole or cut anywhere.

The records are walked by their lengths, with no use of the summary at the file's end. rosbags and
the `mcap` library both need that summary or else read every byte, and lose a cut chunk's messages.
"""

import io
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from ..errors import InputError
from .storage import Storage, unpack

_MAGIC = b"\x89MCAP0\r\n"
_CHANNEL, _MESSAGE, _CHUNK, _MESSAGE_INDEX, _DATA_END = 4, 5, 6, 7, 15
_FOOTER = 2
_HEAD = struct.Struct("<BQ")
_MESSAGE_HEAD_BYTES, _CHUNK_HEAD_BYTES = 22, 28


class _Packed(NamedTuple):
    codec: str
    start: int
    size: int


def _fields(file: BinaryIO, form: str) -> tuple[Any, ...]:
    return struct.unpack(form, file.read(struct.calcsize(form)))


def _text(file: BinaryIO) -> str:
    return file.read(min(_fields(file, "<I")[0], 4096)).decode(errors="replace")


def _records(file: BinaryIO, start: int, end: int) -> Iterator[tuple[int, int, int]]:
    """Each record's kind, start and end. The last may reach beyond `end`."""
    while start + _HEAD.size <= end:
        file.seek(start)
        kind, size = _HEAD.unpack(file.read(_HEAD.size))
        if kind == 0:  # space that was never written
            return
        yield kind, start, start + _HEAD.size + size
        start += _HEAD.size + size


class McapStorage(Storage):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._topics: dict[int, str] = {}
        self._skipped: list[_Packed] = []
        self.cut = True
        with path.open("rb") as file:
            if not _MAGIC.startswith(file.read(len(_MAGIC))):
                raise InputError("it is no MCAP file")
            self._scan(file, len(_MAGIC), file.seek(0, io.SEEK_END), None)

    def read(self, places: Iterable[Any]) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            current, source = None, file
            for chunk, start in places:
                if chunk != current:
                    current, source = chunk, _unpacked(file, chunk) if chunk else file  # type: ignore[assignment]
                source.seek(start)
                size = _HEAD.unpack(source.read(_HEAD.size))[1]
                source.seek(_MESSAGE_HEAD_BYTES, io.SEEK_CUR)
                yield source.read(max(0, size - _MESSAGE_HEAD_BYTES))

    def _scan(self, file: BinaryIO, start: int, end: int, chunk: _Packed | None) -> None:
        for kind, begins, ends in _records(file, start, end):
            if kind in (_DATA_END, _FOOTER):
                self.cut = False
                return
            if kind == _CHUNK and start == len(_MAGIC):
                self._scan_chunk(file, ends, end)
            elif ends > end:
                return
            elif kind == _CHANNEL:
                self._declare(file)
            elif kind == _MESSAGE:
                self.entries.append((self._topic(_fields(file, "<H")[0]), (chunk, begins)))

    def _topic(self, channel: int) -> str:
        """A channel may have been declared ahead of its use, in a chunk that was not unpacked."""
        while channel not in self._topics and self._skipped:
            with self.path.open("rb") as file:
                records = _unpacked(file, self._skipped.pop())
            for kind, _, _ in _records(records, 0, records.seek(0, io.SEEK_END)):
                if kind == _CHANNEL:
                    self._declare(records)
        if channel not in self._topics:
            raise InputError(f"a message is on channel {channel}, which is never declared")
        return self._topics[channel]

    def _declare(self, file: BinaryIO) -> None:
        channel, _schema = _fields(file, "<HH")
        self._topics[channel] = _text(file)

    def _scan_chunk(self, file: BinaryIO, ends: int, file_end: int) -> None:
        try:
            file.seek(_CHUNK_HEAD_BYTES, io.SEEK_CUR)
            codec, (size,) = _text(file), _fields(file, "<Q")
        except struct.error:  # cut within its head
            return
        chunk = _Packed(codec, file.tell(), size)
        if not codec:
            self._scan(file, chunk.start, min(chunk.start + size, ends, file_end), None)
        elif ends <= file_end and not self._scan_indices(file, chunk, ends, file_end):
            records = _unpacked(file, chunk)
            self._scan(records, 0, records.seek(0, io.SEEK_END), chunk)

    def _scan_indices(self, file: BinaryIO, chunk: _Packed, start: int, end: int) -> bool:
        """Spares unpacking a chunk, if its indices are whole and name known channels only."""
        found: list[tuple[int, str]] = []
        for kind, _, ends in _records(file, start, end):
            if kind != _MESSAGE_INDEX:
                self.entries += [(topic, (chunk, at)) for at, topic in sorted(found)]
                self._skipped += [chunk] if found else []
                return bool(found)
            if ends > end:
                break
            channel, size = _fields(file, "<HI")
            if channel not in self._topics:
                break
            listed = struct.iter_unpack("<QQ", file.read(min(size, ends - file.tell())))
            found += [(offset, self._topics[channel]) for _, offset in listed]
        return False


def _unpacked(file: BinaryIO, chunk: _Packed) -> BinaryIO:
    file.seek(chunk.start)
    return io.BytesIO(unpack(file.read(chunk.size), chunk.codec))
