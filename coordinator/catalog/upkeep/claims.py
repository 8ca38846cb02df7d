"""Which writer is mending which segment, so that all can share a rebuild and none repeats another.

A claim is a lease, and so ends with its writer. Like any lease, it only spares work.
"""

from collections.abc import Collection

from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction

_CLAIMS = "job > 'segment ' AND job < 'segment!'"


def unclaimed(sql: Sql, writer: bytes, segments: Collection[bytes]) -> set[bytes]:
    """By anyone else. Each writer has one batch at most, so there are few claims to read."""
    taken = set(sql.all(f"SELECT job FROM leases WHERE {_CLAIMS} AND writer <> ?", writer))
    return {segment for segment in segments if (_job(segment),) not in taken}


def take(tx: Transaction, segments: Collection[bytes]) -> set[bytes]:
    """Those that are free, in place of the writer's earlier ones."""
    give_up(tx)
    free = unclaimed(tx.sql, tx.writer.id, segments)
    tx.sql.many("INSERT INTO leases VALUES (?, ?)", [(_job(one), tx.writer.id) for one in free])
    return free


def give_up(tx: Transaction) -> None:
    tx.sql.queue(f"DELETE FROM leases WHERE {_CLAIMS} AND writer = ?", tx.writer.id)


def _job(segment: bytes) -> str:
    return f"segment {segment.hex()}"
