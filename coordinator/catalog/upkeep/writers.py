"""Writers and the leases they hold.

A writer is open while its coordinator keeps renewing it, and then closed for good. A shard whose
writer is closed and whose segment is not in the catalog can never be committed: that is the proof
on which abandoned uploads are collected. A recovered writer is known only from the disks, so it
proves nothing of the kind.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Iterable
from enum import StrEnum

from coordinator.catalog.storage import garbage, segments
from coordinator.catalog.transactions import trust
from coordinator.catalog.transactions.clock import Clock
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.keyring import KeyOpener
from coordinator.catalog.transactions.transaction import Transaction, Writer
from coordinator.catalog.upkeep import jobs
from raidpoly.protocol.messages import Mark
from raidpoly.shards.names import segment_id

# A recovery that saw every record vouches, under this id, for all sequences before it.
EVERY_WRITER = b""
# Any recovery notes its sequence under this id. What it missed, only the disks can show.
LAST_RECOVERY = b"\0"
POLL_SECONDS = 0.2
# How long the lease of a coordinator that was killed is waited for.
PATIENCE_SECONDS = 60.0

_ADVANCE_BESIDE_OTHERS = (
    "UPDATE cluster SET sequence = greatest(sequence, ?), running = greatest(running, ?), "
    "date = greatest(date, ?)"
)


class WriterState(StrEnum):
    OPEN = "open"
    CLOSED = "closed"
    RECOVERED = "recovered"


def begin(
    sql: Sql, writer: Writer, clock: Clock, keys: KeyOpener, *, may_register: bool
) -> Transaction | None:
    """None if the writer has been closed, or if the database has lost some of its commits."""
    if may_register:
        sql.run("INSERT INTO writers VALUES (?, 'open', 0, 0, 0) ON CONFLICT DO NOTHING", writer.id)
        # A counter that has rotted must not hand out a sequence twice. Each writer has a copy.
        highest = "(SELECT max(last_sequence) FROM writers)"
        sql.run(f"UPDATE cluster SET sequence = {highest} WHERE sequence < {highest}")
    row = sql.one(
        "SELECT sequence, distrust, running, date, encryption FROM cluster, writers "
        "WHERE writers.id = ? AND state = 'open' AND last_sequence >= ?",
        writer.id,
        writer.committed_sequence,
    )
    if row is None:
        return None
    sequence, is_distrusted, running, date, encryption = row
    sequence = max(sequence, writer.committed_sequence)
    distrust = trust.load(sql) if is_distrusted else None
    return Transaction(
        sql,
        writer,
        sequence=sequence,
        distrust=distrust,
        moment=clock.advance(running, date),
        keys=keys,
        stored_keys=encryption,
    )


def end(sql: Sql, tx: Transaction, lease_seconds: float) -> None:
    progress = tx.sequence, tx.moment.running, tx.moment.date
    if tx.keyed:
        tx.keyed.send_writes()
        # Only from here to the commit, which travels along, do such transactions take turns.
        sql.queue(_ADVANCE_BESIDE_OTHERS, *progress)
        tx.keyed.send_sums()
    else:
        sql.queue("UPDATE cluster SET sequence = ?, running = ?, date = ?", *progress)
    sql.queue(
        "UPDATE writers SET expires = ?, last_sequence = ?, settled_records = ? WHERE id = ?",
        tx.now + lease_seconds,
        tx.sequence,
        tx.writer.settled,
        tx.writer.id,
    )


def give_up_lease(sql: Sql, writer: bytes) -> None:
    """A lease that seemed alive would refuse a recovery."""
    sql.run("UPDATE writers SET expires = 0 WHERE id = ?", writer)


def others_open(sql: Sql, writer: bytes) -> dict[bytes, float]:
    """The other open writers, and when each expires."""
    return dict(sql.all("SELECT id, expires FROM writers WHERE state = 'open' AND id <> ?", writer))


def leases_left(sql: Sql, writer: bytes = b"") -> dict[bytes, float]:
    """The seconds that each other open writer's lease had left, at the last commit."""
    query = "SELECT writers.id, expires - running FROM writers, cluster WHERE state = 'open' "
    return dict(sql.all(f"{query} AND expires > running AND writers.id <> ?", writer))


async def leases_stand_still(
    seconds: float, leases: Callable[[], Awaitable[dict[bytes, float]]]
) -> bool:
    """Whether no lease is renewed or taken in that time, so that their holders are dead.

    The catalog's clock stands while no coordinator runs, so only watching can tell.
    """
    if seconds > PATIENCE_SECONDS:
        return False
    deadline, first = time.monotonic() + seconds, await leases()
    while time.monotonic() < deadline:
        await asyncio.sleep(POLL_SECONDS)
        if (await leases()).items() - first.items():
            return False
    return True


def close_others(tx: Transaction, chosen: Iterable[bytes] | None = None) -> None:
    """By default, all of them."""
    for writer in others_open(tx.sql, tx.writer.id) if chosen is None else chosen:
        ((settled,),) = tx.sql.all("SELECT settled_records FROM writers WHERE id = ?", writer)
        _close(tx, writer, settled, left_strays=True)


def close_own(tx: Transaction) -> None:
    _close(tx, tx.writer.id, tx.writer.settled, left_strays=bool(tx.writer.uploading))


def _close(tx: Transaction, writer: bytes, settled: int, *, left_strays: bool) -> None:
    tx.sql.run("UPDATE writers SET state = 'closed' WHERE id = ?", writer)
    tx.sql.run("DELETE FROM leases WHERE writer = ?", writer)
    jobs.interrupt(tx, writer)
    garbage.forfeit_all(tx, writer)
    unsettled = tx.sql.all(
        "SELECT id FROM segments WHERE id >= ? AND id <= ?",
        segment_id(writer, settled, record=True),
        segment_id(writer, 2**56 - 1, record=True),
    )
    segments.owe_everywhere(tx, [record for (record,) in unsettled])
    if left_strays:
        owe_sweeps(tx.sql)


def owe_sweeps(sql: Sql) -> None:
    sql.run("UPDATE disks SET sweeps_owed = sweeps_owed + 1")


def take_leases(tx: Transaction, jobs: Collection[str]) -> set[str]:
    """Take those of the jobs that nobody holds. Returns those that this writer holds."""
    tx.sql.many(
        "INSERT INTO leases VALUES (?, ?) ON CONFLICT DO NOTHING",
        [(job, tx.writer.id) for job in jobs],
    )
    held = tx.sql.all("SELECT job FROM leases WHERE writer = ?", tx.writer.id)
    return {job for (job,) in held if job in jobs}


def state_of(sql: Sql, writer: bytes) -> WriterState | None:
    row = sql.one("SELECT state FROM writers WHERE id = ?", writer)
    return WriterState(row[0]) if row else None


def knows_all(sql: Sql, marks: Iterable[Mark]) -> bool:
    """False if a disk has seen a commit that this catalog has not: the catalog is outdated."""
    return _knows(sql, marks, EVERY_WRITER)


def has_kept(sql: Sql, commits: Iterable[Mark]) -> bool:
    """False if the database has lost one of these, and has not been rebuilt since."""
    return _knows(sql, (mark for mark in commits if mark.sequence), LAST_RECOVERY)


def has_reached(sql: Sql, commits: Iterable[Mark]) -> bool:
    query = "SELECT 1 FROM cluster WHERE sequence >= ?"
    return all(sql.one(query, mark.sequence) for mark in commits)


def _knows(sql: Sql, marks: Iterable[Mark], recovery: bytes) -> bool:
    query = "SELECT 1 FROM writers WHERE id IN (?, ?) AND last_sequence >= ?"
    return all(sql.one(query, mark.writer, recovery, mark.sequence) for mark in marks)
