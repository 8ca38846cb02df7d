"""Lets the catalog of a home that was copied or moved forget where the home was."""

import contextlib
from pathlib import Path

from coordinator.catalog.catalog import Catalog
from coordinator.catalog.storage import members
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import CatalogDamagedError
from raidpoly.client.home import Config, Home, HomeError


async def follow_own_home(catalog: Catalog) -> None:
    with contextlib.suppress(HomeError, CatalogDamagedError, OSError):
        if (home := own_home(catalog)) and (config := home.load()).former_homes:
            await catalog.write(follow_home, home.path, config)


def own_home(catalog: Catalog) -> Home | None:
    """That of the local cluster whose catalog it is."""
    path = catalog.database.path
    return home if path and (home := Home(path.parent)).owns(path) else None


def follow_home(tx: Transaction, home: Path, config: Config) -> None:
    """The launcher's nodes announce themselves again. Their old addresses may be the original's."""

    def followed(path: str) -> str:
        for former in [] if Path(path).is_relative_to(home) else config.former_paths:
            if Path(path).is_relative_to(former):
                return str(home / Path(path).relative_to(former))
        return path

    for node in {disk.node for disk in config.disks}:
        tx.sql.run("DELETE FROM nodes WHERE name = ?", node)
        for disk, path in tx.sql.all("SELECT id, path FROM disks WHERE node = ?", node):
            tx.sql.run("UPDATE disks SET path = ? WHERE id = ?", followed(path), disk)
        directories = tx.sql.all("DELETE FROM bays WHERE node = ? RETURNING path, added", node)
        for path, added in directories:
            members.remember_directory(tx, node, followed(path), added=bool(added))
