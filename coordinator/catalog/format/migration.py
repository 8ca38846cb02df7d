"""Migrates a catalog at start, once no coordinator of its earlier format is using it."""

import asyncio
import time

from coordinator.catalog.format import schema
from coordinator.catalog.transactions.database import Database, Sql
from coordinator.catalog.upkeep import writers
from coordinator.catalog.upkeep.writers import PATIENCE_SECONDS, POLL_SECONDS
from raidpoly.errors import RaidpolyError


async def migrate_when_unused(database: Database, cluster: str) -> None:
    """A file is locked by whoever uses it. On a server, one that runs renews its lease.

    The leases of format 1 are by the wall clock.
    """

    def attempt(sql: Sql) -> dict[bytes, float]:
        if not database.opened_alone and schema.is_behind(sql):
            leases = writers.others_open(sql, b"")
            if live := {writer: end for writer, end in leases.items() if end > time.time()}:
                return live
        schema.migrate(sql, cluster)
        return {}

    leases = first = await database.transact(attempt)
    while leases:
        if leases.items() - first.items() or max(leases.values()) > time.time() + PATIENCE_SECONDS:
            raise RaidpolyError(
                "A coordinator of an earlier release is using the catalog, which must be migrated "
                f"to format {len(schema.MIGRATIONS)}. Stop every coordinator, and start again."
            )
        await asyncio.sleep(POLL_SECONDS)
        leases = await database.transact(attempt)
