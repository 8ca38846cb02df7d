"""Where each small shard lies in the log. This is a cache: a scan of the log rebuilds it."""

import contextlib
import errno
import logging
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import apsw

from nodes.disk.checked_sqlite import connect_checked, require_whole_pages
from raidpoly.shards.log_file import INDEX, LOG, PREAMBLE, Entry

log = logging.getLogger(__name__)

# Changes wait in memory, and are saved together. After a crash the log's end is scanned again.
SAVE_AT_CHANGES = 4096

_SCHEMA = """
CREATE TABLE IF NOT EXISTS shards (
    name BLOB PRIMARY KEY, file INTEGER, offset INTEGER, length INTEGER, crc INTEGER
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS files (
    id INTEGER PRIMARY KEY, scanned INTEGER, size INTEGER, live INTEGER, has_gaps INTEGER
);
CREATE TABLE IF NOT EXISTS marks (writer BLOB PRIMARY KEY, sequence INTEGER) WITHOUT ROWID;
"""
_SETTINGS = (
    "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = TRUNCATE; PRAGMA cache_size = -1024;"
)
_REFUSALS = apsw.FullError, apsw.ReadOnlyError, apsw.CantOpenError, apsw.IOError, OSError


class IndexDamagedError(OSError):
    def __init__(self, cause: object) -> None:
        super().__init__(errno.EIO, f"the log's index is unreadable ({cause})")


@dataclass
class FileState:
    scanned: int = len(PREAMBLE)
    """The index knows the entries before this offset."""
    size: int = -1
    """The file's size at that time."""
    live: int = 0
    """Bytes in the entries that the index points to."""
    has_gaps: bool = False


class LogIndex:
    """Not thread-safe. Where the disk takes no writes, the index moves to a temporary file."""

    def __init__(self, root: Path, *, afresh: bool = False) -> None:
        self._shards: dict[bytes, Entry | None] = {}
        self._files: dict[int, FileState | None] = {}
        self._path = root / LOG / INDEX
        self.marks: dict[bytes, int] = {}
        self.is_new = True
        self._connection: apsw.Connection | None = self._open(afresh)

    def close(self) -> None:
        db, self._connection = self._connection, None
        with contextlib.suppress(apsw.Error):
            if db:
                db.close()

    def let_go(self) -> None:
        """Close the file, if it is the one on the disk, until the next query."""
        if self._connection and self._connection.filename:
            self.close()

    @property
    def _db(self) -> apsw.Connection:
        if self._connection is None:
            self._connection = self._connect()
        return self._connection

    def find(self, names: Sequence[bytes]) -> dict[bytes, Entry]:
        found, others = {}, []
        for name in names:
            if name not in self._shards:
                others.append(name)
            elif entry := self._shards[name]:
                found[name] = entry
        if others:
            places = ",".join("?" * len(others))
            query = f"SELECT file, offset, length, crc, name FROM shards WHERE name IN ({places})"
            for row in self._query(query, others):
                found[row[4]] = Entry(*row)
        return found

    def names_after(self, after: bytes, limit: int) -> list[bytes]:
        """In order. Rows that point into a file that is gone, or past its end, do not count."""
        rows = self._query(
            "SELECT name, file, offset FROM shards WHERE name > ? ORDER BY name LIMIT ?",
            [after, limit + len(self._shards)],
        )
        last = rows[-1][0] if len(rows) == limit + len(self._shards) else None
        places = {name: (file, offset) for name, file, offset in rows if name not in self._shards}
        for name, entry in self._shards.items():
            if entry and name > after and (last is None or name <= last):
                places[name] = entry.file, entry.offset
        states = {file: self.state_of(file) for file in {file for file, _ in places.values()}}
        names = sorted(
            name
            for name, (file, offset) in places.items()
            if (state := states[file]) and offset < state.size
        )
        if last and len(names) < limit:
            names += self.names_after(last, limit - len(names))
        return names[:limit]

    def add(self, entry: Entry) -> None:
        self._shards[entry.name] = entry
        (self._files.get(entry.file) or self.edit(entry.file)).live += entry.size

    def remove(self, entry: Entry) -> None:
        self._shards[entry.name] = None
        if self.state_of(entry.file):
            self.edit(entry.file).live -= entry.size

    def state_of(self, file: int) -> FileState | None:
        if file in self._files:
            return self._files[file]
        rows = self._query("SELECT scanned, size, live, has_gaps FROM files WHERE id = ?", [file])
        return FileState(*rows[0]) if rows else None

    def edit(self, file: int) -> FileState:
        """The file's state, for the caller to change."""
        state = self._files[file] = self.state_of(file) or FileState()
        return state

    def forget_file(self, file: int) -> None:
        self._files[file] = None

    def has_gaps(self) -> bool:
        saved = (file for (file,) in self._query("SELECT id FROM files WHERE has_gaps"))
        return any((s := self.state_of(file)) and s.has_gaps for file in [*saved, *self._files])

    def saved_files_after(self, after: int, limit: int) -> list[int]:
        query = "SELECT id FROM files WHERE id > ? ORDER BY id LIMIT ?"
        return [file for (file,) in self._query(query, [after, limit])]

    def wasteful_files(self, least_bytes: int, least_share: float, limit: int) -> list[int]:
        """The files with that much room to give back, those with the least to move first."""
        rows = self._query(
            "SELECT live, id FROM files WHERE size - live >= max(?, size * ?) "
            "ORDER BY live LIMIT ?",
            [least_bytes, least_share, limit + len(self._files)],
        )
        rows = [row for row in rows if row[1] not in self._files]
        for file, state in self._files.items():
            if state and state.size - state.live >= max(least_bytes, state.size * least_share):
                rows.append((state.live, file))
        return [file for _, file in sorted(rows)[:limit]]

    def save_if_due(self) -> None:
        if len(self._shards) >= SAVE_AT_CHANGES:
            self.save()

    def save(self) -> None:
        """A disk that refuses this loses nothing: the changes stay in memory while they are few."""
        try:
            self._write_changes()
        except _REFUSALS as error:
            if len(self._shards) >= SAVE_AT_CHANGES:
                log.warning("cannot write %s, and keeps a temporary one: %s", self._path, error)
                self._move_to_temporary_file()
        except apsw.Error as error:
            raise IndexDamagedError(error) from None

    def _write_changes(self) -> None:
        if not self._shards and not self._files:
            return
        require_whole_pages(self._db)
        with self._db as db:
            shards, files = sorted(self._shards.items()), self._files.items()
            db.executemany("DELETE FROM shards WHERE name = ?", [(n,) for n, e in shards if not e])
            db.executemany(
                "INSERT OR REPLACE INTO shards VALUES (?, ?, ?, ?, ?)",
                [(name, *entry[:4]) for name, entry in shards if entry],
            )
            db.executemany(
                "DELETE FROM files WHERE id = ?", [(f,) for f, state in files if not state]
            )
            db.executemany(
                "INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?)",
                [(file, *astuple(state)) for file, state in files if state],
            )
            db.executemany("INSERT OR REPLACE INTO marks VALUES (?, ?)", list(self.marks.items()))
        self._shards.clear()
        self._files.clear()

    def _move_to_temporary_file(self) -> None:
        try:
            temporary = _temporary()
            for table in "shards", "files", "marks":
                width = len(self._db.execute(f"PRAGMA table_info({table})").fetchall())
                with temporary:
                    insert = f"INSERT INTO {table} VALUES ({','.join('?' * width)})"
                    temporary.executemany(insert, self._db.execute(f"SELECT * FROM {table}"))
            self.close()
            self._connection = temporary
            self._write_changes()
        except apsw.Error as error:
            raise IndexDamagedError(error) from None

    def _open(self, afresh: bool) -> apsw.Connection:
        if not afresh:
            try:
                with contextlib.closing(self._connect()) as db:
                    self.marks = dict(db.execute("SELECT writer, sequence FROM marks"))
                    self.is_new = not db.execute("SELECT 1 FROM files LIMIT 1").fetchall()
                return self._connect()
            except (apsw.Error, OSError, UnicodeError) as error:
                self.marks, self.is_new = {}, True
                if self._path.exists():
                    log.warning("%s is unusable, and is made anew: %s", self._path, error)
        try:
            for suffix in "-journal", "":
                Path(f"{self._path}{suffix}").unlink(missing_ok=True)
            return self._connect()
        except (apsw.Error, OSError):
            return _temporary()

    def _connect(self) -> apsw.Connection:
        db = connect_checked(self._path)
        try:
            db.execute(_SETTINGS + _SCHEMA).fetchall()
        except BaseException:
            db.close()
            raise
        return db

    def _query(self, query: str, values: Sequence[Any] = ()) -> list[Any]:
        try:
            return self._db.execute(query, values).fetchall()
        except (apsw.Error, UnicodeError) as error:
            raise IndexDamagedError(error) from None


def _temporary() -> apsw.Connection:
    db = apsw.Connection("")
    db.execute(_SCHEMA)
    return db
