"""rosbag2's SQLite files, whole or cut."""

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
from .storage import Reader, Storage
from .zstd_file import ZstdFile

_SPARED_SHARE = 0.05  # of the temporary folder's free space
_TABLES = "SELECT count(*) FROM sqlite_master WHERE name IN ('topics', 'messages') AND rootpage > 0"


class _Database(sqlite3.Connection):
    """Unlike its base, it can have a weak reference."""


def _connect(path: Path, mode: str) -> _Database:
    uri = f"{path.absolute().as_uri()}?{mode}"
    return sqlite3.connect(uri, uri=True, check_same_thread=False, factory=_Database)


def _unpacked(path: Path) -> _Database:
    """SQLite cannot be streamed. The copy has no name, so it goes however the process ends."""
    folder = tempfile.gettempdir()
    free, size = shutil.disk_usage(folder).free, 0
    try:
        with ZstdFile(path) as source, ExitStack() as stack:
            with tempfile.NamedTemporaryFile() as named:
                copy = stack.enter_context(Path(named.name).open("wb"))
                database = _connect(Path(named.name), "mode=ro&nolock=1")
            header = source.read(20)
            copy.write(header[:18] + b"\1\1")  # says that it has no write-ahead log
            while block := source.read(2**22):
                size += len(block)
                if size > (1 - _SPARED_SHARE) * free:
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
    """`kept` holds the one unpacked copy that the files of a bag keep between them."""

    def __init__(self, path: Path, kept: deque | None = None) -> None:
        super().__init__(path)
        self._kept = deque(maxlen=1) if kept is None else kept
        self._copy: Any = lambda: None
        if not path.stat().st_size:
            self.cut = True
            return
        with self._database() as database:
            if database.execute(_TABLES).fetchone() != (2,):
                raise InputError("it lacks the tables of a rosbag2")
            self._scan(database)
            while self.entries and not self._is_whole(database, self.entries[-1][1]):
                self.entries.pop()
                self.cut = True
            (page_bytes,) = database.execute("PRAGMA page_size").fetchone()
        # SQLite fills a page that is cut with zeros.
        self.may_end_in_zeros = self.cut or path.stat().st_size % page_bytes != 0

    @contextmanager
    def reader(self) -> Iterator[Reader]:
        with self._database() as database:
            yield lambda row, beginning: _message(database, row)

    def _scan(self, database: sqlite3.Connection) -> None:
        topics, last = dict(database.execute("SELECT id, name FROM topics LIMIT 65536")), -(2**63)
        # One at a time: a cursor reads ahead, and would lose the last row before a cut.
        query = "SELECT id, topic_id FROM messages WHERE id > ? ORDER BY id LIMIT 1"
        self.cut = True
        with suppress(sqlite3.DatabaseError):
            while row := database.execute(query, (last,)).fetchone():
                if not (isinstance(row[0], int) and row[0] > last and row[1] in topics):
                    return
                last = row[0]
                self.entries.append((str(topics[row[1]]), last))
            self.cut = False

    def _is_whole(self, database: sqlite3.Connection, row: int) -> bool:
        with suppress(sqlite3.DatabaseError, InputError):
            return bool(_message(database, row))
        return False

    @contextmanager
    def _database(self) -> Iterator[sqlite3.Connection]:
        if self.path.suffix == ".zstd":
            if (database := self._copy()) is None:
                self._kept.clear()
                database = _unpacked(self.path)
                self._copy = weakref.ref(database)
            self._kept.append(database)
            yield _tolerant(database)
            return
        # A killed recorder's last frames may be in its write-ahead log, which immutable ignores.
        log = Path(f"{self.path}-wal")
        mode = "mode=ro" if log.exists() and log.stat().st_size else "immutable=1"
        with closing(_connect(self.path, mode)) as database:
            yield _tolerant(database)


def _tolerant(database: sqlite3.Connection) -> sqlite3.Connection:
    database.execute("PRAGMA writable_schema = ON")  # accepts a file that is cut short
    return database


def _message(database: sqlite3.Connection, row: int) -> bytes:
    found = database.execute("SELECT data FROM messages WHERE id = ?", (row,)).fetchone()
    if not found or not isinstance(found[0], bytes):
        raise InputError("its row is damaged")
    return found[0]
