"""Simulated faults that may still be active. The nodes have the last word on that."""

from collections.abc import Iterable

from msgspec import Struct

from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction
from raidpoly.protocol.reports.simulate import Fault
from raidpoly.shards.packing import pack, unpack


class Entry(Struct, frozen=True):
    id: bytes
    fault: Fault
    name: bytes | None = None
    """Of the damaged shard."""
    spans: list[tuple[int, int]] = []
    """The bytes [start, end) of its payload that can no longer be relied on."""


def add(tx: Transaction, entries: Iterable[Entry]) -> None:
    tx.sql.many("INSERT INTO faults VALUES (?, ?)", [(entry.id, pack(entry)) for entry in entries])


def put(tx: Transaction, entry: Entry) -> None:
    remove(tx, [entry])
    add(tx, [entry])


def remove(tx: Transaction, entries: Iterable[Entry]) -> None:
    tx.sql.many("DELETE FROM faults WHERE id = ?", [(entry.id,) for entry in entries])


def load(sql: Sql) -> list[Entry]:
    entries = (unpack(row[0], Entry) for row in sql.all("SELECT entry FROM faults"))
    return sorted(entries, key=lambda entry: entry.fault.started_ns)
