"""Format 1's pack of small shards, served until all its rows have moved into the log."""

import contextlib
import errno
import logging
import os
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from nodes.disk.log import CATCH_UP_SECONDS, UNREADABLE_SECONDS
from raidpoly.batching import batched
from raidpoly.errors import RaidpolyError
from raidpoly.filesystem.durability import sync_directory
from raidpoly.shards.footer import Footer, matches_its_footer
from raidpoly.shards.names import WRITER_BYTES, ShardName, is_record
from raidpoly.shards.pack_pages import PACK, PackPages, PackRows
from raidpoly.shards.records import decode_record

log = logging.getLogger(__name__)

STEP_BYTES = 1 << 20
STEP_ROWS = 1024
# SQLite's log needs room for every page that one transaction changes.
DELETE_ROWS, VACUUM_PAGES = 32, 64
_HEADER = b"SQLite format 3\0\x10\0"
_SUFFIXES = "-shm", "-wal", ""


class OldPack:
    """Thread-safe.

    A sound pack shrinks as its rows leave, so converting it takes next to no free space. A damaged
    one is read page by page, and kept under another name in the end, less only the deleted rows.
    """

    def __init__(self, root: Path) -> None:
        self._root = root
        self._path = root / PACK
        self._lock = threading.RLock()
        self._examining = threading.Lock()
        self._examined = threading.Event()
        self._is_retired = self._is_closed = False
        self._db: sqlite3.Connection | None = None
        self._rows: PackRows | None = None
        self._moved_up_to = b""
        self._failing_since: float | None = None
        self._is_damaged = self._is_vetted = False
        self._connect()

    def close(self) -> None:
        with self._lock:
            for source in self._db, self._rows:
                if source:
                    source.close()
            self._db = self._rows = None
            self._is_closed = True

    def let_go(self) -> None:
        """Close the pack until the next read, so that the drive can be unmounted."""
        with self._lock:
            if self._rows:
                self._rows.pages.close()
            elif self._db:
                self._db.close()
                self._db = None

    def examine(self) -> None:
        """Read the whole file. Until then, what is not found may still be there."""
        with self._examining:
            self._examine()

    def _examine(self) -> None:
        if self._is_retired:
            return
        if self._examined.is_set() and not self._is_worth_another_try():
            return
        if not self._is_damaged and self._connect() and self._is_sound():
            self._failing_since = None
            self._switch_to(None)
            return
        rows = PackRows(self._root)
        if not rows.pages.failure:
            self._failing_since = None
        else:
            self._failing_since = self._failing_since or time.monotonic()
        self._switch_to(rows)

    def require_complete(self) -> None:
        if not self._examined.wait(CATCH_UP_SECONDS):
            raise OSError(errno.EBUSY, f"the disk is reading through its {PACK}")
        if self._has_passing_errors():
            raise OSError(errno.EIO, f"a part of {PACK} cannot be read")

    def get(self, name: bytes) -> bytes | None:
        with self._lock:
            if self._rows:
                return self._rows.get(name)
            rows = self._select("SELECT CAST(data AS BLOB) FROM shards WHERE name = ?", name)
            return rows[0][0] if rows else None

    def names_after(self, after: bytes, limit: int) -> list[bytes]:
        with self._lock:
            if self._rows:
                return self._rows.names_after(max(after, self._moved_up_to), limit)
            query = "SELECT name FROM shards WHERE name > ? ORDER BY name LIMIT ?"
            return [name for (name,) in self._select(query, after, limit)]

    def marks(self, fence: bytes) -> dict[bytes, int]:
        """The stored marks have no checksum, so only what a second source confirms is believed.

        That is each writer's newest record, and the latest delete, which the table holds twice.
        """
        marks: dict[bytes, int] = {}
        with self._lock:
            after = b""
            while names := self.names_after(after, 1):
                writer = names[0][:WRITER_BYTES]
                after = max(names[0], writer + b"\xff" * 12)
                if sequence := self._newest_sequence(writer):
                    marks[writer] = sequence
            for writer, sequence in self._select(
                "SELECT a.writer, a.sequence FROM marks a, marks b WHERE b.writer = x'' "
                "AND length(a.writer) = 8 AND a.sequence = b.sequence"
            ):
                marks |= {writer: max(sequence, marks.get(writer, 0)), fence: sequence}
        return marks

    def next_rows(self) -> list[tuple[bytes, bytes]]:
        """Some that have yet to move. Store them, and then pass them to `moved`."""
        rows, size = [], 0
        with self._lock:
            if self._rows:
                names = self._rows.names_after(self._moved_up_to, STEP_ROWS)
            else:
                # The newest rows lie at the file's end, which is where it shrinks.
                query = "SELECT name FROM shards ORDER BY rowid DESC LIMIT ?"
                names = [name for (name,) in self._select(query, STEP_ROWS)]
            for name in names:
                rows.append((name, self.get(name) or b""))
                if (size := size + len(rows[-1][1])) >= STEP_BYTES:
                    break
            if not self._examined.is_set():
                raise OSError(errno.EIO, f"{PACK} has stopped being readable")
        return rows

    def moved(self, names: Sequence[bytes]) -> None:
        with self._lock:
            if self._rows:
                self._moved_up_to = names[-1]
            else:
                self._delete_rows(names, STEP_ROWS)

    def delete(self, names: Sequence[bytes]) -> None:
        self.require_complete()
        with self._lock:
            if self._rows is None:
                self._delete_rows(names, DELETE_ROWS)
            elif self._is_damaged:
                self._rows.erase(names)
            elif any(self._rows.holds(name) for name in names):
                raise OSError(errno.EIO, f"{PACK} cannot be opened for writing")

    def retire(self) -> bool:
        """Once `next_rows` gives none. False if more of the pack has become readable."""
        self.require_complete()
        with self._examining, self._lock:
            if self._rows and self._failing_since:
                with contextlib.closing(PackRows(self._root)) as again:
                    if again.count() > self._rows.count():
                        self._switch_to(PackRows(self._root))
                        return False
            kept = f"{self._path}.damaged-{time.time_ns()}" if self._rows else None
            self.close()
            # If this fails midway, what is left must be examined before it is removed.
            self._examined.clear()
            # The pack goes last: a log without it would be read as a damaged pack.
            for suffix in _SUFFIXES:
                with contextlib.suppress(FileNotFoundError):
                    if kept:
                        os.rename(f"{self._path}{suffix}", kept + suffix)
                    else:
                        os.unlink(f"{self._path}{suffix}")
            sync_directory(self._root)
            self._is_retired = True
            self._examined.set()
        if kept:
            log.error("%s was damaged and is kept as %s. Run: raidpoly audit --repair", PACK, kept)
        return True

    @property
    def is_damaged(self) -> bool:
        return self._is_damaged

    @property
    def has_gaps(self) -> bool:
        rows = self._rows
        return rows is not None and (rows.pages.has_gaps or rows.pages.failure is not None)

    def _is_worth_another_try(self) -> bool:
        """Whether pages are being read only because of a full, read-only or failing disk."""
        if self._rows is None:
            return False
        return self._has_passing_errors() or (not self._is_damaged and self._connect())

    def _has_passing_errors(self) -> bool:
        since = self._failing_since
        return since is not None and time.monotonic() - since < UNREADABLE_SECONDS

    def _switch_to(self, rows: PackRows | None) -> None:
        with self._lock:
            if self._rows:
                self._rows.close()
            self._rows, self._moved_up_to = rows, b""
            self._examined.set()

    def _connect(self) -> bool:
        with self._lock:
            if not self._is_vetted and not self._is_damaged:
                self._vet()
            if self._db is None and self._is_vetted and not self._is_damaged:
                with contextlib.suppress(OSError), self._errors():
                    self._db = sqlite3.connect(self._path, check_same_thread=False)
                    self._db.executescript(
                        "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; "
                        "PRAGMA secure_delete = OFF; SELECT 1 FROM shards, marks LIMIT 0"
                    )
            return self._db is not None

    def _vet(self) -> None:
        """SQLite destroys a write-ahead log that it does not like, so that is checked first."""
        with contextlib.suppress(OSError), contextlib.closing(PackPages(self._root)) as pages:
            if not pages.failure:  # A read error is not damage.
                self._is_vetted = pages.has_sound_wal and pages.header.startswith(_HEADER)
                self._is_damaged = not self._is_vetted

    def _is_sound(self) -> bool:
        # A connection of its own, so that reads go on meanwhile.
        uri = f"{self._path.absolute().as_uri()}?mode=ro"
        with (
            contextlib.suppress(OSError),
            self._errors(),
            contextlib.closing(sqlite3.connect(uri, uri=True)) as db,
        ):
            db.text_factory = bytes
            odd = "SELECT 1 FROM shards WHERE typeof(name) <> 'blob' OR typeof(data) <> 'blob'"
            is_whole = db.execute("PRAGMA integrity_check(1)").fetchall() == [(b"ok",)]
            if not is_whole or db.execute(odd).fetchone():
                raise sqlite3.DatabaseError("it fails its integrity check")
            return True
        return False

    def _newest_sequence(self, writer: bytes) -> int:
        end = writer + b"\x02"
        if self._rows:
            name = self._rows.name_before(end)
        else:
            rows = self._select("SELECT max(name) FROM shards WHERE name < ?", end)
            name = rows[0][0] if rows else None
        if name and ShardName.is_valid(name) and name.startswith(writer) and is_record(name):
            shard = self.get(name) or b""
            with contextlib.suppress(RaidpolyError):
                if matches_its_footer(name, shard):
                    return decode_record(shard[: Footer.decode(shard).size])[0]
        return 0

    def _select(self, query: str, *values: object) -> list[tuple]:  # type: ignore[type-arg]
        """No rows after a failure, which `require_complete` then reports."""
        with self._lock, contextlib.suppress(OSError), self._errors():
            is_open = self._db or (self._rows is None and not self._is_closed and self._connect())
            return self._db.execute(query, values).fetchall() if is_open and self._db else []
        return []

    def _delete_rows(self, names: Sequence[bytes], at_once: int) -> None:
        with self._errors():
            self._connect()
            if (db := self._db) is None:
                raise OSError(errno.EIO, f"{PACK} cannot be opened")
            for batch in batched(names, at_once):
                with db:
                    db.executemany("DELETE FROM shards WHERE name = ?", [(n,) for n in batch])
                # A free page or an old frame would still show its rows to a reader of pages.
                db.executescript("PRAGMA wal_checkpoint(TRUNCATE)")
                free_pages = db.execute("PRAGMA freelist_count").fetchall()[0][0]
                for _ in range(0, free_pages, VACUUM_PAGES):
                    db.executescript(
                        f"PRAGMA incremental_vacuum({VACUUM_PAGES}); "
                        "PRAGMA wal_checkpoint(TRUNCATE)"
                    )

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, UnicodeDecodeError, MemoryError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_FULL:
                raise OSError(errno.ENOSPC, f"{PACK}: {error}") from None
            passing = sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_BUSY
            with self._lock:
                self._is_damaged |= code not in passing and os.access(self._path, os.W_OK)
                db, self._db = self._db, None
                if self._rows is None:
                    self._examined.clear()
                if db:
                    db.close()
            raise OSError(errno.EIO, f"{PACK}: {error}") from None


def kept_packs(root: Path) -> int:
    """The bytes in damaged packs that were set aside."""
    with contextlib.suppress(OSError):
        return sum(path.stat().st_size for path in root.glob(f"{PACK}.damaged-*"))
    return 0
