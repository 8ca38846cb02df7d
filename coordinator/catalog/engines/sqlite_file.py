"""Makes a SQLite catalog's file: an empty one, or one that takes the place of another.

Each is written whole under another name and then renamed, so a kill or a full disk changes nothing.
"""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import apsw

from coordinator.catalog.access import keys
from coordinator.catalog.engines import key_salvage, pages
from coordinator.catalog.engines.sqlite_connection import Connection, has_checksums, reading
from coordinator.catalog.format import consistency, schema
from coordinator.catalog.transactions.database import Sql
from coordinator.errors import CatalogDamagedError
from raidpoly.filesystem.durability import sync_directory

_COMPANIONS = "-wal", "-shm"
# What recovery does not rebuild. The keys are saved with more care than these.
_CARRIED_OVER = (
    "cluster",
    "nodes",
    "disks",
    "removed_nodes",
    "bays",
    "sign_ins",
    "jobs",
    "faults",
    "revoked_keys",
    "node_tokens",
    "alert_targets",
    "alert_memory",
)


def create(path: Path) -> None:
    with _drafting(path):
        pass
    _install(path)


def convert(path: Path) -> None:
    """Migrate a file of format 1, whose pages have no room for checksums."""
    with (
        _unreadable_is_damaged(),
        contextlib.closing(Connection(path, layer=pages.UNCHECKED)) as old,
    ):
        version = schema.format_of(old) if old.one("SELECT 1 FROM sqlite_master") else 0
        if version > 1:
            raise CatalogDamagedError("its header denies that its pages have checksums")
        if old.db.readonly("main") and os.access(path, os.W_OK):
            raise CatalogDamagedError("its header forbids writing")
        old.require_whole()
        with _drafting(path) as new:
            schema.upgrade(new, version)
            schema.copy_tables(old, new, version)
            schema.upgrade(new, len(schema.MIGRATIONS))
            if version:  # What gets a checksum now will be believed from now on.
                consistency.check(new)
                consistency.require_known_disks(new)
        # The old log must go before the new file comes, and may only go empty.
        if old.all("PRAGMA wal_checkpoint(TRUNCATE)")[0][0]:
            raise apsw.BusyError("another program is reading it")
    _install(path)


def start_over(path: Path, seed: Callable[[Sql, str | None], None], *, keep_old: bool) -> None:
    """Replace the file by one that knows nothing of the data, and what it can of the rest."""
    kept = f"{path}.replaced-{time.time_ns()}" if keep_old else None
    with _drafting(path) as new:
        schema.upgrade(new, len(schema.MIGRATIONS))
        for table in _CARRIED_OVER:
            _carry_over(path, new, table)
        new.run("UPDATE cluster SET record = NULL")
        for key in key_salvage.access_keys(path, suspect=keep_old):
            keys.store(new, key)
        seed(new, kept)
    if kept:
        try:
            os.link(path, kept)
        except OSError:  # Some file systems have no hard links.
            path.rename(kept)
        with contextlib.suppress(FileNotFoundError):
            os.rename(f"{path}-wal", f"{kept}-wal")
    _install(path)


def _carry_over(path: Path, new: Connection, table: str) -> None:
    """Only rows from verified pages. The nodes and the disks tell most of this again."""
    with contextlib.suppress(CatalogDamagedError), _unreadable_is_damaged():
        if has_checksums(path):
            with reading(path) as old:
                schema.copy_table(old, new, table, schema.tables(len(schema.MIGRATIONS))[table])


@contextlib.contextmanager
def _unreadable_is_damaged() -> Iterator[None]:
    """Without checksums, damage can also look like a missing table or a row entered twice."""
    try:
        yield
    except (
        apsw.CorruptError,
        apsw.NotADBError,
        apsw.SQLError,
        apsw.ConstraintError,
        UnicodeDecodeError,
    ) as error:
        raise CatalogDamagedError("SQLite cannot make sense of it") from error


@contextlib.contextmanager
def _drafting(path: Path) -> Iterator[Connection]:
    draft = _draft_of(path)
    _remove(draft, "", "-journal", *_COMPANIONS)
    try:
        # The catalog holds access keys. SQLite gives its other files the same mode.
        draft.touch(0o600)
        with contextlib.closing(Connection(draft)) as new:
            new.db.pragma("page_size", pages.PAGE_BYTES)
            new.db.reserve_bytes(reserve=pages.TRAILER_BYTES)
            new.db.pragma("journal_mode", "OFF")
            new.db.execute("BEGIN")
            yield new
            new.db.execute("COMMIT")
            new.db.pragma("journal_mode", "WAL")
    except BaseException:
        _remove(draft, "")
        raise
    finally:
        _remove(draft, *_COMPANIONS)


def _install(path: Path) -> None:
    """SQLite would replay an old log into the new file."""
    _remove(path, *_COMPANIONS)
    sync_directory(path.parent)
    _draft_of(path).rename(path)
    sync_directory(path.parent)


def _draft_of(path: Path) -> Path:
    return Path(f"{path}.draft")


def _remove(path: Path, *suffixes: str) -> None:
    for suffix in suffixes:
        Path(f"{path}{suffix}").unlink(missing_ok=True)
