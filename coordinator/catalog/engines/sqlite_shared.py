"""The catalog in a SQLite file, for the workers of one coordinator."""

import asyncio
import fcntl
import os
from collections.abc import Callable
from pathlib import Path

from coordinator.catalog.engines import pages
from coordinator.catalog.engines.sqlite import Connections, SqliteDatabase, in_snapshot
from coordinator.catalog.engines.sqlite_connection import explaining_failures
from coordinator.catalog.transactions.database import Sql, T


class _Turns:
    """SQLite's own write lock can only be polled for, and is not fair."""

    def __init__(self, path: Path) -> None:
        # Whoever is next holds `_next`, so one that has just had its turn cannot pass it.
        self._next, self._turn = (
            os.open(f"{path}.{name}", os.O_RDWR | os.O_CREAT, 0o600) for name in ("next", "turn")
        )

    def take(self, *, wait: bool) -> bool:
        how = fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB
        try:
            fcntl.flock(self._next, how)
            fcntl.flock(self._turn, how)
        except BlockingIOError:
            return False
        finally:
            fcntl.flock(self._next, fcntl.LOCK_UN)
        return True

    def end(self) -> None:
        fcntl.flock(self._turn, fcntl.LOCK_UN)

    def close(self) -> None:
        os.close(self._next)
        os.close(self._turn)


class SharedSqliteDatabase(SqliteDatabase):
    """SQLite itself fsyncs each commit here, so no worker can see one that is not durable.

    The pages are written on the event loop, and only the commit's last frame and its fsync on a
    thread. The caller sees to it that no other worker is running during `start_over`.
    """

    exclusive = False
    writer_layer = pages.CHECKED

    def __init__(self, path: Path, workers: int, *, is_first: bool) -> None:
        self.opened_alone = is_first
        self.checkpoint_pages //= workers  # Each counts only what it wrote itself.
        super().__init__(path)
        with explaining_failures(self.path):
            fcntl.flock(self._lock, fcntl.LOCK_SH)
            self._turns = _Turns(self.path)

    async def read(self, query: Callable[[Sql], T]) -> T:
        connections = self._open or await self._reopened()
        connection = connections.reader if self._on_thread else connections.writer
        return in_snapshot(self.path, connection, query)

    async def close(self) -> None:
        await super().close()
        self._turns.close()

    async def _commit(self, connections: Connections, change: Callable[[Sql], T]) -> T:
        def commit() -> None:
            writer.db.execute("COMMIT")
            self._turns.end()

        writer = connections.writer
        if not self._turns.take(wait=False):
            loop = asyncio.get_running_loop()
            await loop.run_in_executor(self._committer, lambda: self._turns.take(wait=True))
        try:
            writer.db.execute("BEGIN IMMEDIATE")
            result = change(writer)
            writer.db.cache_flush()
            await self._off_loop(commit)
        except BaseException:
            self._give_up(connections)
            raise
        return result

    def _checkpoint(self, connections: Connections) -> None:
        self._turns.take(wait=True)
        try:
            connections.checkpoint()
        finally:
            self._give_up(connections)

    def _give_up(self, connections: Connections) -> None:
        try:
            connections.writer.roll_back()
        finally:
            pages.forget_unwritten(self.path)
            self._turns.end()
