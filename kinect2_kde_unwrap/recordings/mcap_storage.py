"""Reads MCAP files, including truncated ones.

The records are found by following their lengths, without the summary at the end of the file.
rosbags and the `mcap` library need that summary or else read every byte, and they lose the messages
of a truncated chunk.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, UnavailableError
from .storage import MAX_UNPACKED_BYTES, ZSTD_MAGIC, Reader, Storage, decompress
from .zstd_file import ZstdFile

_MAGIC = b"\x89MCAP0\r\n"
# Record opcodes, from the MCAP specification.
_FOOTER = 0x02
_SCHEMA = 0x03
_CHANNEL = 0x04
_MESSAGE = 0x05
_CHUNK = 0x06
_MESSAGE_INDEX = 0x07
_DATA_END = 0x0F
_FIRST_PRIVATE = 0x80
# Every record starts with its opcode and the length of its content.
_RECORD_HEADER = struct.Struct("<BQ")
# A message's channel, sequence number, log time and publish time.
_MESSAGE_HEADER_BYTES = 22
# An entry of a message index: the log time, and the offset in the chunk.
_INDEX_ENTRY_BYTES = 16
# Enough of a message to read its stamp.
_BEGINNING_BYTES = 64
# Limits far above real values. A file that exceeds one is damaged.
_MAX_RECORD_BYTES = 2**40
_MAX_END_RECORD_BYTES = 64
_MAX_STRING_BYTES = 4096
_MAX_RECORDS_PER_CHUNK = 200_000


class _Chunk(NamedTuple):
    codec: str
    start: int
    size: int
    crc: int  # 0 means that there is no checksum


class _Damaged(Exception):
    """The file is truncated or damaged here. The scan keeps the messages found before."""


def _read_fields(file: Any, form: str) -> tuple[Any, ...]:
    data = file.read(struct.calcsize(form))
    if len(data) < struct.calcsize(form):
        raise _Damaged
    return struct.unpack(form, data)


def _read_string(file: Any) -> str:
    return str(
        file.read(min(_read_fields(file, "<I")[0], _MAX_STRING_BYTES)).decode(errors="replace")
    )


def _extends_to(file: Any, end: int) -> bool:
    file.seek(end - 1)
    return bool(file.read(1))


def _records(file: Any, start: int, end: int | None = None) -> Iterator[tuple[int, int, int]]:
    """Yield each record's opcode, start and end, with the file positioned at its content."""
    while end is None or start < end:
        file.seek(start)
        opcode, size = _read_fields(file, _RECORD_HEADER.format)
        is_known = 0 < opcode <= _DATA_END or opcode >= _FIRST_PRIVATE
        if (
            not is_known
            or size > _MAX_RECORD_BYTES
            or (end and start + _RECORD_HEADER.size + size > end)
        ):
            raise _Damaged
        yield opcode, start, start + _RECORD_HEADER.size + size
        start += _RECORD_HEADER.size + size


def _read_chunk(file: Any, chunk: _Chunk) -> io.BytesIO:
    file.seek(chunk.start)
    data = file.read(min(chunk.size, MAX_UNPACKED_BYTES))
    data = decompress(data, chunk.codec) if chunk.codec else data
    if chunk.crc and zlib.crc32(data) != chunk.crc:
        raise InputError("its chunk fails its checksum (CRC)")
    return io.BytesIO(data)


class McapStorage(Storage):
    """One `.mcap` or `.mcap.zstd` file.

    A message's location is its chunk and its offset in that chunk, or None and its offset in the
    file.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._topics: dict[int, str] = {}
        self._unread_chunks: list[_Chunk] = []
        self._last_end = 0  # where the last message ends; 0 if it is compressed
        self.truncated = True
        with self._open() as file:
            if not _MAGIC.startswith(file.read(len(_MAGIC)).rstrip(b"\0")):
                raise InputError("it is not an MCAP file")
            with suppress(_Damaged):
                self._scan(file)
            if self.truncated and self._last_end:
                file.seek(self._last_end)
                self.may_end_in_zeros = not any(file.read(_RECORD_HEADER.size))

    @contextmanager
    def reader(self) -> Iterator[Reader]:
        cached: dict[_Chunk, io.BytesIO] = {}

        def read(location: Any, beginning: bool) -> bytes:
            chunk, start = location
            source = file
            # Load the whole chunk only to decompress it or to verify its checksum.
            if chunk and (chunk.codec or (chunk.crc and not beginning)):
                if chunk not in cached:
                    cached.clear()
                    cached[chunk] = _read_chunk(file, chunk)
                source = cached[chunk]
            elif chunk:
                start += chunk.start
            source.seek(start)
            opcode, size = _RECORD_HEADER.unpack(source.read(_RECORD_HEADER.size))
            if opcode != _MESSAGE or not _MESSAGE_HEADER_BYTES <= size <= MAX_UNPACKED_BYTES:
                raise InputError("its record is damaged")
            source.seek(_MESSAGE_HEADER_BYTES, io.SEEK_CUR)
            size -= _MESSAGE_HEADER_BYTES
            data = source.read(min(size, _BEGINNING_BYTES) if beginning else size)
            if beginning and data.startswith(ZSTD_MAGIC):
                data += source.read(size - len(data))
            return bytes(data)

        with self._open() as file:
            yield read

    def _open(self) -> Any:
        return ZstdFile(self.path) if self.path.suffix == ".zstd" else self.path.open("rb")

    def _scan(self, file: Any) -> None:
        for opcode, start, end in _records(file, len(_MAGIC)):
            if opcode in (_DATA_END, _FOOTER):
                self.truncated = end - start > _MAX_END_RECORD_BYTES
                return
            if opcode == _CHUNK:
                self._scan_chunk(file, end)
            else:
                self._index_record(file, opcode, end, (None, start), True)

    def _index_record(
        self, file: Any, opcode: int, end: int, location: Any, is_uncompressed: bool
    ) -> None:
        if opcode == _CHANNEL:
            self._read_channel(file)
        elif opcode == _MESSAGE:
            topic = self._topic(_read_fields(file, "<H")[0])
            if not _extends_to(file, end):
                raise _Damaged
            self.entries.append((topic, location))
            self._last_end = end if is_uncompressed else 0

    def _topic(self, channel: int) -> str:
        """Return a channel's topic. It may be defined in a chunk that was not decompressed."""
        while channel not in self._topics and self._unread_chunks:
            with self._open() as file:  # a second handle keeps the scan's position
                records = self._read_chunk_unchecked(file, self._unread_chunks.pop(0))
            for opcode, _, _ in _records(records, 0, len(records.getvalue())):
                if opcode == _CHANNEL:
                    self._read_channel(records)
        if channel not in self._topics:
            raise _Damaged
        return self._topics[channel]

    def _read_channel(self, file: Any) -> None:
        channel, _schema = _read_fields(file, "<HH")
        self._topics[channel] = _read_string(file)

    def _read_chunk_unchecked(self, file: Any, chunk: _Chunk) -> io.BytesIO:
        """Skip the checksum. The reader verifies it later, and can then name the frame."""
        try:
            return _read_chunk(file, chunk._replace(crc=0))
        except (UnavailableError, OSError):
            raise
        except Exception as error:  # each codec has its own error types
            raise _Damaged from error

    def _scan_chunk(self, file: Any, end: int) -> None:
        _first_time, _last_time, _uncompressed_size, crc = _read_fields(file, "<QQQI")
        codec = _read_string(file)
        (size,) = _read_fields(file, "<Q")
        chunk = _Chunk(codec, file.tell(), size, crc)
        if chunk.start + size > end or (codec and not _extends_to(file, end)):
            raise _Damaged
        if codec not in ("", "zstd", "lz4") and not self.entries:
            raise InputError(f"unknown compression {codec[:20]!r}")
        if not codec:
            # Ignore the checksum of a chunk that is truncated or ends in unwritten zeros, so that
            # its first messages can still be read.
            file.seek(end - 1)
            last = file.read(1)
            following = file.read(1)
            is_complete = following not in (b"", b"\0") or last not in (b"", b"\0")
            self._scan_records(
                file, chunk if is_complete else chunk._replace(crc=0), chunk.start, size
            )
        elif not self._scan_indices(file, chunk, end):
            records = self._read_chunk_unchecked(file, chunk)
            self._scan_records(records, chunk, 0, len(records.getvalue()))

    def _scan_records(self, file: Any, chunk: _Chunk, first: int, size: int) -> None:
        for count, (opcode, start, end) in enumerate(_records(file, first, first + size)):
            if not (_SCHEMA <= opcode <= _MESSAGE and count < _MAX_RECORDS_PER_CHUNK):
                raise _Damaged
            self._index_record(file, opcode, end, (chunk, start - first), not chunk.codec)

    def _scan_indices(self, file: Any, chunk: _Chunk, start: int) -> bool:
        """Index a compressed chunk from the index records after it, without decompressing it.

        Returns False if those records are missing or incomplete, or refer to an unknown channel.
        """
        found: list[tuple[int, str]] = []
        with suppress(_Damaged):
            for opcode, _, end in _records(file, start):
                if opcode != _MESSAGE_INDEX:
                    self.entries += [(topic, (chunk, at)) for at, topic in sorted(found)]
                    if found:
                        self._unread_chunks.append(chunk)
                    self._last_end = 0
                    return bool(found)
                channel, size = _read_fields(file, "<HI")
                is_valid = size == end - file.tell() and size % _INDEX_ENTRY_BYTES == 0
                if (
                    channel not in self._topics
                    or not is_valid
                    or size > _INDEX_ENTRY_BYTES * _MAX_RECORDS_PER_CHUNK
                ):
                    break
                offsets = _read_fields(file, f"<{size // 8}Q")[1::2]
                found += [(offset, self._topics[channel]) for offset in offsets]
        return False
