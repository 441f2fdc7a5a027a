"""rosbag2's SQLite files, whole or cut."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from .storage import Storage


class SqliteStorage(Storage):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        if not path.stat().st_size:
            self.cut = True
            return
        with closing(self._connect()) as database:
            topics = dict(database.execute("SELECT id, name FROM topics"))
            row = (-(2**63), 0)
            try:
                # One at a time: a cursor reads ahead, and would lose the last row before a cut.
                query = "SELECT id, topic_id FROM messages WHERE id > ? ORDER BY id LIMIT 1"
                while row := database.execute(query, row[:1]).fetchone():
                    self.entries.append((topics[row[1]], row[0]))
            except sqlite3.DatabaseError:
                self.cut = True
            while self.entries and not self._is_whole(database, self.entries[-1][1]):
                self.entries.pop()
                self.cut = True

    def read(self, places: Iterable[Any]) -> Iterator[bytes]:
        with closing(self._connect()) as database:
            for row in places:
                yield _message(database, row)

    def _is_whole(self, database: sqlite3.Connection, row: int) -> bool:
        with suppress(sqlite3.DatabaseError):
            return bool(_message(database, row))
        return False

    def _connect(self) -> sqlite3.Connection:
        # A killed recorder's last frames may be in its write-ahead log, which immutable ignores.
        log = Path(f"{self.path}-wal")
        mode = "mode=ro" if log.exists() and log.stat().st_size else "immutable=1"
        uri = f"{self.path.absolute().as_uri()}?{mode}"
        database = sqlite3.connect(uri, uri=True, check_same_thread=False)
        database.execute("PRAGMA writable_schema = ON")  # accepts a file that is cut short
        return database


def _message(database: sqlite3.Connection, row: int) -> bytes:
    return bytes(database.execute("SELECT data FROM messages WHERE id = ?", (row,)).fetchone()[0])
