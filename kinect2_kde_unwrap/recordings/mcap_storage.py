"""MCAP files, whole or cut anywhere.

The records are walked by their lengths, with no use of the summary at the file's end. rosbags and
the `mcap` library both need that summary or else read every byte, and lose a cut chunk's messages.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, UnavailableError
from .storage import MAX_UNPACKED_BYTES, ZSTD_MAGIC, Reader, Storage, unpack
from .zstd_file import ZstdFile

_MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _MESSAGE_INDEX = range(2, 8)
_DATA_END, _PRIVATE = 15, 128
_HEAD = struct.Struct("<BQ")
_MESSAGE_HEAD_BYTES, _BEGINNING_BYTES = 22, 64
_MOST_IN_A_CHUNK = 200_000


class _Chunk(NamedTuple):
    codec: str
    start: int
    size: int
    crc: int  # 0 is none


class _Damaged(Exception):
    """Nothing from here on can be trusted."""


def _fields(file: Any, form: str) -> tuple[Any, ...]:
    data = file.read(struct.calcsize(form))
    if len(data) < struct.calcsize(form):
        raise _Damaged
    return struct.unpack(form, data)


def _text(file: Any) -> str:
    return str(file.read(min(_fields(file, "<I")[0], 4096)).decode(errors="replace"))


def _reaches(file: Any, end: int) -> bool:
    file.seek(end - 1)
    return bool(file.read(1))


def _records(file: Any, start: int, end: int | None = None) -> Iterator[tuple[int, int, int]]:
    """Each record's kind, start and end, with the file at its content."""
    while end is None or start < end:
        file.seek(start)
        kind, size = _fields(file, _HEAD.format)
        is_known = 0 < kind <= _DATA_END or kind >= _PRIVATE
        if not is_known or size > 2**40 or (end and start + _HEAD.size + size > end):
            raise _Damaged
        yield kind, start, start + _HEAD.size + size
        start += _HEAD.size + size


def _content(file: Any, chunk: _Chunk) -> io.BytesIO:
    file.seek(chunk.start)
    data = file.read(min(chunk.size, MAX_UNPACKED_BYTES))
    data = unpack(data, chunk.codec) if chunk.codec else data
    if chunk.crc and zlib.crc32(data) != chunk.crc:
        raise InputError("its chunk fails its checksum (CRC)")
    return io.BytesIO(data)


class McapStorage(Storage):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._topics: dict[int, str] = {}
        self._skipped: list[_Chunk] = []
        self._last_end = 0  # of the last message, if that lies in the file as it is
        self.cut = True
        with self._open() as file:
            if not _MAGIC.startswith(file.read(len(_MAGIC)).rstrip(b"\0")):
                raise InputError("it is no MCAP file")
            with suppress(_Damaged):
                self._scan(file)
            if self.cut and self._last_end:
                file.seek(self._last_end)
                self.may_end_in_zeros = not any(file.read(_HEAD.size))

    @contextmanager
    def reader(self) -> Iterator[Reader]:
        opened: dict[_Chunk, io.BytesIO] = {}

        def read(place: Any, beginning: bool) -> bytes:
            (chunk, start), source = place, file
            if chunk and (chunk.codec or (chunk.crc and not beginning)):
                if chunk not in opened:
                    opened.clear()
                    opened[chunk] = _content(file, chunk)
                source = opened[chunk]
            elif chunk:
                start += chunk.start
            source.seek(start)
            kind, size = _HEAD.unpack(source.read(_HEAD.size))
            if kind != _MESSAGE or not _MESSAGE_HEAD_BYTES <= size <= MAX_UNPACKED_BYTES:
                raise InputError("its record is damaged")
            source.seek(_MESSAGE_HEAD_BYTES, io.SEEK_CUR)
            size -= _MESSAGE_HEAD_BYTES
            data = source.read(min(size, _BEGINNING_BYTES) if beginning else size)
            if beginning and data.startswith(ZSTD_MAGIC):
                data += source.read(size - len(data))
            return bytes(data)

        with self._open() as file:
            yield read

    def _open(self) -> Any:
        return ZstdFile(self.path) if self.path.suffix == ".zstd" else self.path.open("rb")

    def _scan(self, file: Any) -> None:
        for kind, start, end in _records(file, len(_MAGIC)):
            if kind in (_DATA_END, _FOOTER):
                self.cut = end - start > 64
                return
            if kind == _CHUNK:
                self._scan_chunk(file, end)
            else:
                self._take(file, kind, end, (None, start), True)

    def _take(self, file: Any, kind: int, end: int, place: Any, is_plain: bool) -> None:
        if kind == _CHANNEL:
            self._declare(file)
        elif kind == _MESSAGE:
            topic = self._topic(_fields(file, "<H")[0])
            if not _reaches(file, end):
                raise _Damaged
            self.entries.append((topic, place))
            self._last_end = end if is_plain else 0

    def _topic(self, channel: int) -> str:
        """A channel may have been declared ahead of its use, in a chunk that was not unpacked."""
        while channel not in self._topics and self._skipped:
            with self._open() as file:  # the scan keeps its place in its own
                records = self._unpacked(file, self._skipped.pop(0))
            for kind, _, _ in _records(records, 0, len(records.getvalue())):
                if kind == _CHANNEL:
                    self._declare(records)
        if channel not in self._topics:
            raise _Damaged
        return self._topics[channel]

    def _declare(self, file: Any) -> None:
        channel, _schema = _fields(file, "<HH")
        self._topics[channel] = _text(file)

    def _unpacked(self, file: Any, chunk: _Chunk) -> io.BytesIO:
        """Its checksum is left to the reader, which can name the frame."""
        try:
            return _content(file, chunk._replace(crc=0))
        except (UnavailableError, OSError):
            raise
        except Exception as error:  # each codec has its own
            raise _Damaged from error

    def _scan_chunk(self, file: Any, end: int) -> None:
        crc, codec, (size,) = _fields(file, "<QQQI")[3], _text(file), _fields(file, "<Q")
        chunk = _Chunk(codec, file.tell(), size, crc)
        if chunk.start + size > end or (codec and not _reaches(file, end)):
            raise _Damaged
        if codec not in ("", "zstd", "lz4") and not self.entries:
            raise InputError(f"unknown compression {codec[:20]!r}")
        if not codec:
            # The checksum of a chunk that is cut, or ends in unwritten space, cannot hold.
            file.seek(end - 1)
            last, following = file.read(1), file.read(1)
            is_whole = following not in (b"", b"\0") or last not in (b"", b"\0")
            self._scan_records(
                file, chunk if is_whole else chunk._replace(crc=0), chunk.start, size
            )
        elif not self._scan_indices(file, chunk, end):
            records = self._unpacked(file, chunk)
            self._scan_records(records, chunk, 0, len(records.getvalue()))

    def _scan_records(self, file: Any, chunk: _Chunk, first: int, size: int) -> None:
        for count, (kind, start, end) in enumerate(_records(file, first, first + size)):
            if not (_SCHEMA <= kind <= _MESSAGE and count < _MOST_IN_A_CHUNK):
                raise _Damaged
            self._take(file, kind, end, (chunk, start - first), not chunk.codec)

    def _scan_indices(self, file: Any, chunk: _Chunk, start: int) -> bool:
        """Spares unpacking a chunk, if its indices are whole and name known channels only."""
        found: list[tuple[int, str]] = []
        with suppress(_Damaged):
            for kind, _, end in _records(file, start):
                if kind != _MESSAGE_INDEX:
                    self.entries += [(topic, (chunk, at)) for at, topic in sorted(found)]
                    self._skipped += [chunk] if found else []
                    self._last_end = 0
                    return bool(found)
                channel, size = _fields(file, "<HI")
                is_sound = size == end - file.tell() and size % 16 == 0
                if channel not in self._topics or not is_sound or size > 16 * _MOST_IN_A_CHUNK:
                    break
                offsets = _fields(file, f"<{size // 8}Q")[1::2]
                found += [(offset, self._topics[channel]) for offset in offsets]
        return False
