"""Copies a whole catalog between databases: backup, restore and move.

A copy is one snapshot of the source, written in one transaction of the target.
"""

import asyncio
import contextlib
import os
import tempfile
import time
from collections.abc import AsyncIterator, Callable
from functools import partial
from pathlib import Path

from coordinator.catalog.engines import sqlite
from coordinator.catalog.engines.location import file_of, open_database
from coordinator.catalog.engines.sqlite_connection import Connection, explaining_failures
from coordinator.catalog.format import schema
from coordinator.catalog.transactions.database import Database, Sql, T
from coordinator.catalog.upkeep import writers
from coordinator.catalog.upkeep.rebuild import SEQUENCE_LEAP
from coordinator.errors import RefusedError
from raidpoly.filesystem.durability import sync_directory

Counts = dict[str, int]
"""Rows by table."""


async def back_up(catalog: str, file: Path) -> Counts:
    """Write a SQLite catalog of the same format. The coordinators go on working meanwhile."""
    if os.path.lexists(file):
        raise RefusedError(f"{file} exists already. Give the backup a new name.")
    try:
        with tempfile.TemporaryDirectory(dir=file.parent, prefix=f".{file.name}.") as folder:
            draft = Path(folder, "draft")
            counts = await _copy(catalog, str(draft), migrate=False)
            # One file that needs no others beside it, even on a read-only medium.
            with explaining_failures(file), contextlib.closing(Connection(draft)) as connection:
                connection.db.pragma("journal_mode", "DELETE")
            draft.rename(file)
        sync_directory(file.parent)
    except OSError as error:
        raise RefusedError(f"Cannot write {file}: {error.strerror}. Choose another.") from None
    return counts


async def restore(file: Path, catalog: str) -> Counts:
    """What follows is newer than all that the backup has missed, even if no disk tells of that."""
    return await _copy(str(file), catalog, leap=SEQUENCE_LEAP)


async def move(source: str, target: str) -> Counts:
    """The source is left whole, but no coordinator will use it again."""
    _require_present(source)
    # Opening a SQLite file locks it, which refuses a running coordinator and keeps others out.
    async with _opened(source) as database:
        if not database.exclusive:
            await _require_unused(database)
        before = await database.read(_progress)
        counts = await _copy(source, target)

        def retire(sql: Sql) -> None:
            if _progress(sql) != before:
                raise RefusedError(
                    "A coordinator used the catalog during the move, so the copy is outdated. "
                    "Stop every coordinator, empty the target, and move again."
                )
            sql.run("UPDATE cluster SET moved = 1")

        await database.transact(retire)
    return counts


@contextlib.asynccontextmanager
async def _opened(catalog: str) -> AsyncIterator[Database]:
    database = open_database(catalog)
    try:
        yield database
    finally:
        await database.close()


async def _copy(source: str, target: str, *, migrate: bool = True, leap: int = 0) -> Counts:
    loop = asyncio.get_running_loop()

    async def fill(snapshot: Sql, version: int) -> Counts:
        wanted = len(schema.MIGRATIONS) if migrate else version

        def change(sql: Sql) -> Counts:
            counts = _fill(sql, snapshot, version, wanted)
            sql.run("UPDATE cluster SET sequence = sequence + ?", leap)
            return counts

        async with _opened(target) as database:
            return await database.transact(change)

    def with_snapshot(snapshot: Sql) -> Counts:
        """Its thread only waits, so the target's may use its connection."""
        version = schema.format_of(snapshot)
        schema.require_not_moved(snapshot)
        return asyncio.run_coroutine_threadsafe(fill(snapshot, version), loop).result()

    return await _in_snapshot(source, with_snapshot)


async def _in_snapshot(catalog: str, query: Callable[[Sql], T]) -> T:
    _require_present(catalog)
    if path := file_of(catalog):
        return await asyncio.to_thread(sqlite.read_file, path, query)
    async with _opened(catalog) as database:
        return await database.scan(query)


def _fill(sql: Sql, snapshot: Sql, version: int, wanted: int) -> Counts:
    if schema.upgrade(sql, version):
        raise RefusedError(
            "The target holds a catalog already, and was left alone. "
            "Give a new file or an empty database."
        )
    counts = schema.copy_tables(snapshot, sql, version)
    schema.upgrade(sql, wanted)
    # No coordinator runs on the copy, and a lease that seemed alive would refuse a recovery.
    sql.run("UPDATE writers SET expires = 0 WHERE state = 'open'")
    return counts


def _require_present(catalog: str) -> None:
    if (path := file_of(catalog)) and not path.is_file():
        raise RefusedError(f"There is no catalog at {path}. Check the path.")


async def _require_unused(database: Database) -> None:
    def longest_lease(sql: Sql) -> float:
        if schema.format_of(sql) > 1:
            return max(writers.leases_left(sql).values(), default=0)
        return max(writers.others_open(sql, b"").values(), default=0) - time.time()

    seconds = await database.read(longest_lease)
    leases = partial(database.read, lambda sql: writers.others_open(sql, b""))
    if not await writers.leases_stand_still(seconds, leases):
        raise RefusedError("Coordinators are using the catalog. Stop them all, and move again.")


def _progress(sql: Sql) -> object:
    """Every commit changes this."""
    return sql.all("SELECT id, expires FROM writers ORDER BY id")
