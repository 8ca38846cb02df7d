"""One connection to a SQLite catalog, and what its errors mean."""

import contextlib
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import apsw

from coordinator.catalog.engines import pages
from coordinator.catalog.transactions.database import BATCH_ROWS, Row
from coordinator.errors import CatalogDamagedError, CatalogUnavailableError
from raidpoly.batching import batched

FAILURES = (apsw.Error, OSError, UnicodeDecodeError)

_RESERVED_BYTES_OFFSET = 20
_SETTINGS = (
    "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA temp_store = MEMORY;"
    "PRAGMA cache_size = -8192; PRAGMA journal_size_limit = 8388608;"
    # Salvage reads pages that may be free, and must not find a revoked key there.
    "PRAGMA secure_delete = ON;"
)


class Connection:
    """Closing it leaves the log as it is."""

    verifies_pages = True

    def __init__(
        self, path: Path, *, layer: str | None = pages.CHECKED, read_only: bool = False
    ) -> None:
        flags = apsw.SQLITE_OPEN_READONLY if read_only else apsw.SQLITE_OPEN_READWRITE
        self.db = apsw.Connection(str(path.absolute()), flags, layer, statementcachesize=256)
        try:
            self.db.config(apsw.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1)
            self.db.set_busy_handler(_wait_briefly)
            self.db.wal_autocheckpoint(0)
            self.db.execute(_SETTINGS).fetchall()
        except BaseException:
            self.db.close()
            raise

    def close(self) -> None:
        self.db.close(force=True)

    def close_into_one_file(self) -> None:
        """The last connection to close this way moves the log into the file, and removes it."""
        self.db.config(apsw.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 0)
        self.close()

    def run(self, query: str, *values: Any) -> int:
        self.db.execute(query, values)
        return self.db.changes()

    def queue(self, query: str, *values: Any) -> None:
        self.db.execute(query, values)

    def many(self, query: str, rows: Iterable[Sequence[Any]]) -> None:
        self.db.executemany(query, rows)

    def one(self, query: str, *values: Any) -> Row | None:
        rows = self.db.execute(query, values).fetchall()
        return rows[0] if rows else None

    def all(self, query: str, *values: Any) -> list[Row]:
        return self.db.execute(query, values).fetchall()

    def batches(self, query: str) -> Iterator[list[Row]]:
        return batched(self.db.execute(query), BATCH_ROWS)

    def define(self, statement: str) -> None:
        self.db.execute(statement)

    def empty(self, table: str) -> None:
        self.db.execute(f"DELETE FROM {table}")

    def roll_back(self) -> None:
        if self.db.in_transaction:
            self.db.execute("ROLLBACK")

    def require_whole(self) -> None:
        """Reads every page that is in use, and holds each index against its table."""
        if self.all("PRAGMA integrity_check(1)") != [("ok",)]:
            raise CatalogDamagedError("its pages do not fit together")


def _wait_briefly(attempts: int) -> bool:
    """In place of a timeout, which would cost each transaction several calls into Python."""
    time.sleep(0.01)
    return attempts < 500


def has_checksums(path: Path) -> bool:
    """Format 1 has none. A header that denies them falsely is found out by the format inside.

    SQLite does the reading: closing a file of our own would drop this process's locks on it.
    """
    flags = [apsw.SQLITE_OPEN_MAIN_DB | apsw.SQLITE_OPEN_READONLY, 0]
    file = apsw.VFSFile("", str(path.absolute()), flags)
    try:
        return file.xRead(1, _RESERVED_BYTES_OFFSET) == bytes([pages.TRAILER_BYTES])
    finally:
        file.xClose()


def reading(path: Path) -> contextlib.closing[Connection]:
    """A new connection, which has nothing cached, to a catalog of any format."""
    layer = pages.CHECKED if has_checksums(path) else pages.UNCHECKED
    return contextlib.closing(Connection(path, layer=layer, read_only=True))


def failure(path: Path, error: Exception) -> CatalogUnavailableError:
    if isinstance(error, apsw.CorruptError | apsw.NotADBError | UnicodeDecodeError):
        return CatalogDamagedError("SQLite cannot make sense of it")
    return CatalogUnavailableError(
        f"The catalog {path} failed: {error}. "
        "Check that its file system works and has room, and that it is not read-only."
    )


@contextlib.contextmanager
def explaining_failures(path: Path) -> Iterator[None]:
    try:
        yield
    except FAILURES as error:
        raise failure(path, error) from error
