"""What has been seen of each disk: how far it had come, its errors, and the damage found on it."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from coordinator.catalog.storage import segments
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction
from raidpoly.protocol.messages import Position


class DiskHistory(NamedTuple):
    position: Position | None = None
    setbacks: int = 0
    """How often it came back with less than it had acknowledged, since its last inventory."""
    node_run: str = ""
    node_errors: int = 0
    """Its node's count in that run, which `errors` includes."""
    errors: int = 0
    damaged_shards: int = 0
    verified_ns: int | None = None
    """When the latest audit that read all of it began."""

    def counting(self, node_run: str, node_errors: int) -> "DiskHistory":
        counted = self.node_errors if node_run == self.node_run else 0
        if node_errors <= counted:
            return self
        errors = self.errors + node_errors - counted
        return self._replace(node_run=node_run, node_errors=node_errors, errors=errors)


def load(sql: Sql) -> dict[str, DiskHistory]:
    rows = sql.all(
        "SELECT disk, run, changes, setbacks, node_run, node_errors, errors, damaged_shards, "
        "verified_ns FROM disk_history"
    )
    return {
        disk: DiskHistory(Position(run, changes) if run else None, *rest)
        for disk, run, changes, *rest in rows
    }


def save_positions(tx: Transaction, positions: Mapping[str, Position]) -> None:
    for disk, position in positions.items():
        _update(tx, disk, "run = ?, changes = ?", position.run, position.count)


def save_errors(tx: Transaction, counts: Mapping[str, tuple[str, int]]) -> None:
    """Given each node's run and count. Several coordinators may tell of the same errors."""
    known = load(tx.sql) if counts else {}
    for disk, (node_run, node_errors) in counts.items():
        now = known.get(disk, DiskHistory()).counting(node_run, node_errors)
        change = "node_run = ?, node_errors = ?, errors = ?"
        _update(tx, disk, change, now.node_run, now.node_errors, now.errors)


def note_setback(tx: Transaction, disk: str, position: Position) -> None:
    save_positions(tx, {disk: position})
    _update(tx, disk, "setbacks = setbacks + 1")


def clear_setbacks(tx: Transaction, disk: str, count: int) -> None:
    """Those that were known when an inventory began."""
    query = "UPDATE disk_history SET setbacks = setbacks - ? WHERE disk = ? AND setbacks >= ?"
    tx.sql.run(query, count, disk, count)


def owe_damaged(tx: Transaction, shards: Iterable[tuple[bytes, str]]) -> int:
    """Owe shards that were found missing or damaged. Returns how many of them are news."""
    return count_damage(tx, [disk for _, disk in segments.mark_damaged(tx, shards)])


def count_damage(tx: Transaction, disks: Iterable[str]) -> int:
    """Given the disk of each bad shard."""
    counts = Counter(disks)
    for disk, count in counts.items():
        _update(tx, disk, "damaged_shards = damaged_shards + ?", count)
    return counts.total()


def note_verified(tx: Transaction, disks: Iterable[str], began_ns: int) -> None:
    for disk in disks:
        _update(tx, disk, "verified_ns = ?", began_ns)


def _update(tx: Transaction, disk: str, change: str, *values: object) -> None:
    tx.sql.queue("INSERT INTO disk_history (disk) VALUES (?) ON CONFLICT DO NOTHING", disk)
    tx.sql.queue(f"UPDATE disk_history SET {change} WHERE disk = ?", *values, disk)
