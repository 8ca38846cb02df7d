"""Shards that may be on a disk and are not wanted there. Nothing else is ever deleted.

A row is `waiting` out its delay, `collecting` once a delete may have been sent, or `kept`: of
unknown origin, and deleted only when an operator says so. Repair enters a shard here before it
writes it to a new disk and takes it out as it commits, so a crash in between leaks nothing.
"""

from collections.abc import Collection, Iterable, Sequence

from coordinator.catalog.transactions import checksums
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import CatalogDamagedError, UnavailableError
from raidpoly.batching import batched
from raidpoly.protocol.messages import MAX_BATCH_ITEMS, Mark
from raidpoly.shards.names import SEGMENT_ID_BYTES, is_record

Shards = Iterable[tuple[bytes, str]]
"""Name and disk."""

RESERVATION_SECONDS = 3600
_NEVER = 1e18
_PAST_EVERY_SHARD = b"\xff" * 4


class ReservationError(UnavailableError):
    def __init__(self) -> None:
        super().__init__("another job is at work on this segment; it will be tried again")


def add(tx: Transaction, shards: Shards, *, revives: bool = True) -> None:
    """A record's copy could revive an old object, so tombstones made from now on wait for it."""
    sequence = tx.sequence
    tx.sql.many(
        "INSERT INTO garbage VALUES (?, ?, 'waiting', ?, ?, NULL, ?) ON CONFLICT (name, disk) "
        "DO UPDATE SET state = 'waiting', since = excluded.since, token = NULL",
        [
            (n, disk, tx.now, sequence if revives and is_record(n) else None, checksums.of(n, disk))
            for n, disk in shards
        ],
    )


def add_if_absent(tx: Transaction, shards: Shards) -> None:
    """For strays that are proven dead. The caller has checked, in `tx`, that none is in use."""
    _add_strays(tx, shards, "waiting", tx.now)


def keep(tx: Transaction, shards: Shards) -> None:
    """For strays that nothing proves dead. The caller has checked the same."""
    _add_strays(tx, shards, "kept", _NEVER)


def _add_strays(tx: Transaction, shards: Shards, state: str, since: float) -> None:
    # A stray record may be of any age, so every tombstone waits for it.
    tx.sql.many(
        "INSERT INTO garbage VALUES (?, ?, ?, ?, ?, NULL, ?) ON CONFLICT DO NOTHING",
        [
            (name, disk, state, since, 0 if is_record(name) else None, checksums.of(name, disk))
            for name, disk in shards
        ],
    )


def any_kept(sql: Sql) -> bool:
    query = (
        "SELECT 1 FROM disks WHERE EXISTS (SELECT 1 FROM garbage WHERE disk = id AND since >= ?)"
    )
    return bool(sql.one(query, _NEVER))


def kept_names(sql: Sql, after: bytes) -> list[bytes]:
    query = (
        "SELECT DISTINCT name FROM garbage WHERE name > ? AND state = 'kept' ORDER BY name LIMIT ?"
    )
    return [name for (name,) in sql.all(query, after, MAX_BATCH_ITEMS)]


def release_kept(tx: Transaction, names: Iterable[bytes]) -> None:
    tx.sql.many(
        "UPDATE garbage SET state = 'waiting', since = ? WHERE name = ? AND state = 'kept'",
        [(tx.now, name) for name in names],
    )


def reserve(tx: Transaction, shards: Shards, token: bytes) -> None:
    """A shard that is being kept stays so, whatever becomes of the reservation."""
    for name, disk in shards:
        if not tx.sql.run(
            "INSERT INTO garbage VALUES (?, ?, 'waiting', ?, ?, ?, ?) ON CONFLICT (name, disk) "
            "DO UPDATE SET token = excluded.token, "
            "since = CASE garbage.state WHEN 'kept' THEN garbage.since ELSE excluded.since END "
            "WHERE garbage.state <> 'collecting'",
            name,
            disk,
            tx.now + RESERVATION_SECONDS,
            tx.sequence if is_record(name) else None,
            token,
            checksums.of(name, disk),
        ):
            raise ReservationError


def redeem(tx: Transaction, shards: Shards, token: bytes) -> None:
    """Take reserved shards into use. Refused if a delete may have been sent since."""
    for name, disk in shards:
        query = "DELETE FROM garbage WHERE name = ? AND disk = ? AND token = ?"
        if not tx.sql.run(query, name, disk, token):
            raise ReservationError


def forfeit(tx: Transaction, shards: Shards, token: bytes) -> None:
    tx.sql.many(
        "UPDATE garbage SET since = ?, token = NULL "
        "WHERE name = ? AND disk = ? AND token = ? AND state = 'waiting'",
        [(tx.now, name, disk, token) for name, disk in shards],
    )


def among(sql: Sql, segments: Sequence[bytes]) -> list[bytes]:
    """Those of the segments that have a shard here."""
    found = []
    for batch in batched(segments, MAX_BATCH_ITEMS):
        rows = sql.all(
            f"SELECT column1 FROM (VALUES {', '.join(['(?, ?)'] * len(batch))}) AS spans "
            "WHERE EXISTS (SELECT 1 FROM garbage WHERE name > column1 AND name < column2)",
            *(end for segment in batch for end in (segment, segment + _PAST_EVERY_SHARD)),
        )
        found += [segment for (segment,) in rows]
    return found


def forfeit_all(tx: Transaction, writer: bytes) -> None:
    """A closed writer's reservations. A token begins with the id of the writer that made it."""
    tx.sql.run(
        "UPDATE garbage SET since = ?, token = NULL "
        "WHERE state = 'waiting' AND token >= ? AND token <= ?",
        tx.now,
        writer,
        writer + b"\xff" * 8,
    )


def postpone(tx: Transaction, segments: Iterable[bytes], seconds: float) -> None:
    """For segments that are still being read."""
    until = tx.now + seconds
    tx.sql.many(
        "UPDATE garbage SET since = ? WHERE name > ? AND name < ? AND since < ?",
        [(until, segment, segment + _PAST_EVERY_SHARD, until) for segment in segments],
    )


def disks_due(sql: Sql, before: float) -> set[str]:
    due = "SELECT 1 FROM garbage WHERE disk = disks.id AND since <= ?"
    return {disk for (disk,) in sql.all(f"SELECT id FROM disks WHERE EXISTS ({due})", before)}


def is_due(sql: Sql, disk: str, before: float) -> bool:
    return bool(
        sql.one("SELECT 1 FROM garbage WHERE disk = ? AND since <= ? LIMIT 1", disk, before)
    )


def is_stuck(sql: Sql, disk: str) -> bool:
    """Whether a delete was sent to the disk and has not been confirmed."""
    return bool(
        sql.one("SELECT 1 FROM garbage WHERE disk = ? AND state = 'collecting' LIMIT 1", disk)
    )


def claim(
    tx: Transaction, disk: str, before: float, in_use: Collection[bytes]
) -> tuple[list[bytes], Mark]:
    """A batch to delete, and the mark that fences off every earlier delete on that disk."""
    rows = tx.sql.all(
        "SELECT name, disk, checksum, state FROM garbage "
        "WHERE disk = ? AND since <= ? ORDER BY since LIMIT ?",
        disk,
        before,
        MAX_BATCH_ITEMS,
    )
    if any(state not in ("waiting", "collecting") for *_, state in rows):
        raise CatalogDamagedError("a shard that was to be kept is due for deletion")
    proven = (checksums.verified("garbage", row[:3]) for row in rows)
    names = [name for name, _ in proven if name[:SEGMENT_ID_BYTES] not in in_use]
    mark = Mark(tx.writer.id, tx.next_sequence())
    tx.sql.many(
        "UPDATE garbage SET state = 'collecting', token = ? WHERE name = ? AND disk = ?",
        [(_token(mark), name, disk) for name in names],
    )
    return names, mark


def collected(tx: Transaction, disk: str, names: Iterable[bytes], mark: Mark) -> None:
    """A row that was claimed again stays: that later delete is still under way."""
    tx.sql.many(
        "DELETE FROM garbage WHERE name = ? AND disk = ? AND token = ?",
        [(name, disk, _token(mark)) for name in names],
    )


def put_off(tx: Transaction, disk: str, names: Iterable[bytes], seconds: float) -> None:
    """For shards that their disk could not remove, so that the others get their turn."""
    tx.sql.many(
        "UPDATE garbage SET since = ? WHERE name = ? AND disk = ? AND state = 'collecting'",
        [(tx.now + seconds, name, disk) for name in names],
    )


def forget_disk(tx: Transaction, disk: str) -> None:
    tx.sql.run("DELETE FROM garbage WHERE disk = ?", disk)


def oldest_record_sequence(sql: Sql) -> int | None:
    rows = sql.all("SELECT min(sequence) FROM garbage WHERE sequence IS NOT NULL")
    sequence: int | None = rows[0][0]
    return sequence


def _token(mark: Mark) -> bytes:
    return mark.sequence.to_bytes(8)
