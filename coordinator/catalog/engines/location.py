"""Turns the `catalog` setting into a database."""

import re
from pathlib import Path

from coordinator.catalog.engines.sqlite import SqliteDatabase
from coordinator.catalog.engines.sqlite_shared import SharedSqliteDatabase
from coordinator.catalog.transactions.database import Database
from raidpoly.service.settings import SettingsError


def file_of(catalog: str) -> Path | None:
    """None for PostgreSQL. A mistyped URL must not become a file named after its password."""
    if catalog.startswith(("postgresql://", "postgres://")):
        return None
    if re.search(r"://|^postgres\w*:|\b(host|dbname|password)=", catalog, re.IGNORECASE):
        raise SettingsError(
            "The catalog must be the path of a SQLite file, or a URL that begins postgresql://"
        )
    return Path(catalog).expanduser()


def open_database(catalog: str, workers: int = 1, *, is_first: bool = True) -> Database:
    """For one of so many workers. The first opens it while no other is running."""
    if path := file_of(catalog):
        if workers > 1:
            return SharedSqliteDatabase(path, workers, is_first=is_first)
        return SqliteDatabase(path)
    try:
        from coordinator.catalog.engines.postgres import PostgresDatabase
    except ImportError:
        raise SettingsError(
            "A PostgreSQL catalog needs psycopg. Run: pip install 'raidpoly[postgres]'"
        ) from None
    return PostgresDatabase(catalog, workers=workers)
