"""The catalog in a SQLite file, for one coordinator."""

import asyncio
import contextlib
import fcntl
import logging
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import apsw

from coordinator.catalog.engines import pages, sqlite_file
from coordinator.catalog.engines.sqlite_connection import (
    FAILURES,
    Connection,
    explaining_failures,
    failure,
    has_checksums,
    reading,
)
from coordinator.catalog.transactions.database import Seed, Sql, T
from coordinator.errors import CatalogDamagedError, CatalogUnavailableError
from raidpoly.client.home import Home
from raidpoly.filesystem.ballast import BALLAST_BYTES, Ballast
from raidpoly.filesystem.durability import sync_file

log = logging.getLogger(__name__)

CHECKPOINT_PAGES = 1000
# For the index of the log, which SQLite makes as it opens the file.
OPENING_BYTES = 128 << 10


def read_file(path: Path, query: Callable[[Sql], T]) -> T:
    """One snapshot of a catalog that a coordinator may be using. Blocks, and writes nothing."""
    try:
        with reading(path) as connection:
            return in_snapshot(path, connection, query)
    except FAILURES as error:
        raise CatalogUnavailableError(
            f"Cannot read {path} as a catalog: {error}. Check the path."
        ) from None


class Connections:
    def __init__(self, path: Path, writer_layer: str) -> None:
        with contextlib.ExitStack() as stack:

            def connect(layer: str | None = pages.CHECKED) -> Connection:
                return stack.enter_context(contextlib.closing(Connection(path, layer=layer)))

            self.reader, self.scanner = connect(), connect()
            self.reader.db.pragma("journal_mode", "WAL")
            self.writer = connect(layer=writer_layer)
            # It copies each page with its checksum, so it need not come back to Python for each.
            self.checkpointer = connect(layer=None)
            self.log_file = os.open(f"{path}-wal", os.O_RDWR)
            stack.pop_all()
        self._ballast = Ballast(path)
        self._checkpointed_pages = 0

    def has_written(self, count: int) -> bool:
        """So many pages, since its last checkpoint."""
        return not 0 <= self._written_pages() - self._checkpointed_pages < count

    def checkpoint(self) -> None:
        """Blocks, and uses the writer."""
        self._checkpointed_pages = self._written_pages()
        self._ballast.spend_on(
            lambda: self.checkpointer.all("PRAGMA wal_checkpoint(PASSIVE)"), pages.is_full
        )
        # The next write starts the log again, with an fsync that the event loop must be spared.
        self.writer.define("PRAGMA user_version = 0")

    def _written_pages(self) -> int:
        return self.writer.db.status(apsw.SQLITE_DBSTATUS_CACHE_WRITE)[0]

    def close(self, *, into_one_file: bool) -> None:
        for connection in self.writer, self.reader, self.scanner:
            connection.close()
        if into_one_file:
            self.checkpointer.close_into_one_file()
        else:
            self.checkpointer.close()
        os.close(self.log_file)


class SqliteDatabase:
    """Short statements run on the event loop, and only the commit's fsync on a thread.

    A thread would have to win the GIL back after every row, which costs far more than the row.
    Until the fsync has ended, reads are answered from a snapshot taken before the commit.
    A damaged file opens, and then refuses everything but `start_over`.
    """

    exclusive = opened_alone = True
    writer_layer = pages.CALLER_SYNCS
    checkpoint_pages = CHECKPOINT_PAGES

    def __init__(self, path: Path) -> None:
        self.path = path = path.resolve()
        self.server_changes = 0
        self._open: Connections | None = None
        self._failure = CatalogUnavailableError("The catalog is closed.")
        self._replacing: asyncio.Future[None] | None = None
        self._on_thread: asyncio.Future[None] | None = None
        self._sync_failed = False
        self._ballast = Ballast(path)
        with explaining_failures(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            lock_file = Path(f"{path}.lock")
            was_catalog = lock_file.exists() or Home(path.parent).owns(path)
            if path.exists() and not was_catalog:
                was_catalog = _require_catalog_or_empty(path)
            self._lock = os.open(lock_file, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            with explaining_failures(path):
                _take_lock(self._lock, path, alone=self.opened_alone)
                self.has_log = os.path.isfile(f"{path}-wal") and os.path.getsize(f"{path}-wal") > 0
                self._ballast.make_room(OPENING_BYTES)
                self._connect(was_catalog=was_catalog)
        except CatalogDamagedError as damage:
            self._failure = damage
        except BaseException:
            os.close(self._lock)
            raise
        self._committer = ThreadPoolExecutor(1, "catalog-commit")
        self._scan_thread = ThreadPoolExecutor(1, "catalog-scan")

    def spare_bytes(self) -> float:
        with explaining_failures(self.path):
            spare_bytes = self._ballast.free_bytes()
            if spare_bytes < 2 * BALLAST_BYTES and self._open:
                ((unused_pages,),) = self._open.reader.all("PRAGMA freelist_count")
                spare_bytes += self._ballast.held_bytes() + unused_pages * pages.PAGE_BYTES
        return spare_bytes

    def lay_reserve(self) -> None:
        self._ballast.lay()

    async def read(self, query: Callable[[Sql], T]) -> T:
        connections = self._open or await self._reopened()
        if not self._on_thread:  # Its cache is never out of date.
            return in_snapshot(self.path, connections.writer, query)
        if not connections.reader.db.in_transaction:
            return in_snapshot(self.path, connections.reader, query)
        with explaining_failures(self.path):
            return query(connections.reader)

    async def scan(self, query: Callable[[Sql], T]) -> T:
        connections = self._open or await self._reopened()
        try:
            return await asyncio.get_running_loop().run_in_executor(
                self._scan_thread, in_snapshot, self.path, connections.scanner, query
            )
        finally:
            if self._on_thread:  # It may have seen a commit that is not durable yet.
                await asyncio.wait([self._on_thread])

    async def examine(self, query: Callable[[Sql], T]) -> T:
        def examine() -> T:
            with (
                explaining_failures(self.path),
                contextlib.closing(Connection(self.path, read_only=True)) as connection,
            ):
                connection.require_whole()
                return in_snapshot(self.path, connection, query)

        if not self._open:
            await self._reopened()
        return await asyncio.to_thread(examine)

    async def transact(self, change: Callable[[Sql], T]) -> T:
        connections = self._open or await self._reopened()
        with explaining_failures(self.path):
            result = await self._commit(connections, change)
        # Once it has been moved into the file, the log is written over and needs no more room.
        try:
            is_due = connections.has_written(self.checkpoint_pages)
            if is_due or self._ballast.free_bytes() < BALLAST_BYTES:
                await self._off_loop(lambda: self._checkpoint(connections))
        except (apsw.Error, CatalogDamagedError, OSError) as error:
            log.warning("the catalog's log cannot be moved into its file yet: %s", error)
        return result

    async def start_over(self, seed: Seed, *, keep_old: bool) -> None:
        def replace() -> None:
            try:
                with explaining_failures(self.path):
                    if old:
                        old.close(into_one_file=not keep_old)
                    sqlite_file.start_over(self.path, seed, keep_old=keep_old)
            finally:
                self._try_to_connect()

        old, self._open = self._open, None
        # On the scans' thread, so that those under way end first.
        self._replacing = asyncio.get_running_loop().run_in_executor(self._scan_thread, replace)
        await asyncio.shield(self._replacing)

    async def close(self) -> None:
        self._committer.shutdown()
        self._scan_thread.shutdown()
        connections, self._open = self._open, None
        self._failure = CatalogUnavailableError("The coordinator is shutting down.")
        if connections:
            connections.close(into_one_file=True)
        os.close(self._lock)

    async def _commit(self, connections: Connections, change: Callable[[Sql], T]) -> T:
        writer, reader = connections.writer, connections.reader
        if self._sync_failed:
            # The kernel may have given up on those frames, and later ones depend on them.
            await self._off_loop(connections.checkpoint)
            self._sync_failed = False
        writer.db.execute("BEGIN IMMEDIATE")
        try:
            result = change(writer)
            reader.all("BEGIN; PRAGMA schema_version")
            writer.db.execute("COMMIT")
            self._sync_failed = True
            await self._off_loop(lambda: sync_file(connections.log_file))
            self._sync_failed = False
        finally:
            writer.roll_back()
            reader.roll_back()
        return result

    def _checkpoint(self, connections: Connections) -> None:
        connections.checkpoint()

    def _connect(self, *, was_catalog: bool) -> None:
        path = self.path
        if not path.exists() or not (path.stat().st_size or was_catalog):
            sqlite_file.create(path)
        elif not path.stat().st_size:
            raise CatalogDamagedError("its file is empty")
        elif not has_checksums(path):
            sqlite_file.convert(path)
        self._open = Connections(path, self.writer_layer)

    def _try_to_connect(self) -> None:
        try:
            with explaining_failures(self.path):
                self._connect(was_catalog=True)
        except CatalogUnavailableError as error:
            self._failure = error

    async def _reopened(self) -> Connections:
        while self._replacing and not self._replacing.done():
            await asyncio.wait([self._replacing])
        if not self._open:
            raise self._failure.with_traceback(None)
        return self._open

    async def _off_loop(self, work: Callable[[], None]) -> None:
        self._on_thread = asyncio.get_running_loop().run_in_executor(self._committer, work)
        try:
            await self._on_thread
        finally:
            self._on_thread = None


def in_snapshot(path: Path, connection: Connection, query: Callable[[Sql], T]) -> T:
    try:
        connection.db.execute("BEGIN")
        try:
            return query(connection)
        finally:
            connection.roll_back()
    except FAILURES as error:
        raise failure(path, error) from error


def _take_lock(lock: int, path: Path, *, alone: bool) -> None:
    try:
        fcntl.flock(lock, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except BlockingIOError:
        raise CatalogUnavailableError(
            f"Another coordinator is using {path}. Stop it, or use PostgreSQL for both."
        ) from None


def _require_catalog_or_empty(path: Path) -> bool:
    """A file that was named by mistake must not be set aside as a damaged catalog."""
    with path.open("rb") as file:
        start = file.read(1 << 20)
    if start and not any(name in start for name in (b"writers_by_state", b"garbage_by_disk")):
        raise CatalogUnavailableError(
            f"{path} is not a catalog. Check the path. If it was one, move it away, start again "
            "and run: raidpoly recover"
        )
    return bool(start)
