"""Reads rosbag2's SQLite files, including truncated ones."""

import shutil
import sqlite3
import tempfile
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from ..errors import InputError, UnavailableError
from .storage import BLOCK_BYTES, Reader, Storage
from .zstd_file import ZstdFile

# A decompressed copy leaves this share of the temporary folder's free space unused.
_RESERVED_SPACE_SHARE = 0.05
# Two bytes of SQLite's file header select the journal mode. 1 and 1 mean no write-ahead log.
_JOURNAL_MODE_OFFSET = 18
_NO_WRITE_AHEAD_LOG = b"\1\1"
_MIN_ROW_ID = -(2**63)
_COUNT_TABLES = (
    "SELECT count(*) FROM sqlite_master WHERE name IN ('topics', 'messages') AND rootpage > 0"
)


class _Database(sqlite3.Connection):
    """A connection that supports weak references, which the base class does not."""


def _connect(path: Path, mode: str) -> _Database:
    uri = f"{path.absolute().as_uri()}?{mode}"
    return sqlite3.connect(uri, uri=True, check_same_thread=False, factory=_Database)


def _decompressed_copy(path: Path) -> _Database:
    """Decompress a database into a temporary file, because SQLite cannot read a stream.

    The file is unlinked once it is open, so it disappears however the process ends.
    """
    folder = tempfile.gettempdir()
    free = shutil.disk_usage(folder).free
    size = 0
    try:
        with ZstdFile(path) as source, ExitStack() as stack:
            with tempfile.NamedTemporaryFile() as named:
                copy = stack.enter_context(Path(named.name).open("wb"))
                database = _connect(Path(named.name), "mode=ro&nolock=1")
            header = source.read(_JOURNAL_MODE_OFFSET + len(_NO_WRITE_AHEAD_LOG))
            copy.write(header[:_JOURNAL_MODE_OFFSET] + _NO_WRITE_AHEAD_LOG)
            while block := source.read(BLOCK_BYTES):
                size += len(block)
                if size > (1 - _RESERVED_SPACE_SHARE) * free:
                    raise OSError(0, "No space left on device")
                copy.write(block)
    except OSError as error:
        if error.filename == str(path):
            raise
        raise UnavailableError(
            f"{path} needs over {size / 1e6:.0f} MB of space to be unpacked in {folder}, which has "
            f"{free / 1e6:.0f} MB ({error.strerror}); set TMPDIR to a larger folder"
        ) from error
    return database


class SqliteStorage(Storage):
    """One `.db3` or `.db3.zstd` file.

    The files of a bag share one `copy_cache`, which keeps only the latest decompressed copy alive.
    """

    def __init__(self, path: Path, copy_cache: deque | None = None) -> None:
        super().__init__(path)
        self._copy_cache = deque(maxlen=1) if copy_cache is None else copy_cache
        self._copy: Any = lambda: None  # a weak reference to this file's decompressed copy
        if not path.stat().st_size:
            self.truncated = True
            return
        with self._database() as database:
            if database.execute(_COUNT_TABLES).fetchone() != (2,):
                raise InputError("it lacks the tables of a rosbag2")
            self._scan(database)
            while self.entries and not self._is_complete(database, self.entries[-1][1]):
                self.entries.pop()
                self.truncated = True
            (page_bytes,) = database.execute("PRAGMA page_size").fetchone()
        # SQLite pads a truncated page with zeros.
        self.may_end_in_zeros = self.truncated or path.stat().st_size % page_bytes != 0

    @contextmanager
    def reader(self) -> Iterator[Reader]:
        with self._database() as database:
            yield lambda row, beginning: _message(database, row)

    def _scan(self, database: sqlite3.Connection) -> None:
        topics = dict(database.execute("SELECT id, name FROM topics LIMIT 65536"))
        last = _MIN_ROW_ID
        # Query one row at a time. A cursor reads ahead, and would lose the last row before damage.
        query = "SELECT id, topic_id FROM messages WHERE id > ? ORDER BY id LIMIT 1"
        self.truncated = True
        with suppress(sqlite3.DatabaseError):
            while row := database.execute(query, (last,)).fetchone():
                row_id, topic_id = row
                if not (isinstance(row_id, int) and row_id > last and topic_id in topics):
                    return
                last = row_id
                self.entries.append((str(topics[topic_id]), row_id))
            self.truncated = False

    def _is_complete(self, database: sqlite3.Connection, row: int) -> bool:
        with suppress(sqlite3.DatabaseError, InputError):
            return bool(_message(database, row))
        return False

    @contextmanager
    def _database(self) -> Iterator[sqlite3.Connection]:
        if self.path.suffix == ".zstd":
            if (database := self._copy()) is None:
                self._copy_cache.clear()
                database = _decompressed_copy(self.path)
                self._copy = weakref.ref(database)
            self._copy_cache.append(database)
            yield _allow_truncation(database)
            return
        # A killed recorder's last frames may be in its write-ahead log, which `immutable` skips.
        log = Path(f"{self.path}-wal")
        mode = "mode=ro" if log.exists() and log.stat().st_size else "immutable=1"
        with closing(_connect(self.path, mode)) as database:
            yield _allow_truncation(database)


def _allow_truncation(database: sqlite3.Connection) -> sqlite3.Connection:
    database.execute("PRAGMA writable_schema = ON")  # SQLite then opens a truncated file
    return database


def _message(database: sqlite3.Connection, row: int) -> bytes:
    found = database.execute("SELECT data FROM messages WHERE id = ?", (row,)).fetchone()
    if not found or not isinstance(found[0], bytes):
        raise InputError("its row is damaged")
    return found[0]
