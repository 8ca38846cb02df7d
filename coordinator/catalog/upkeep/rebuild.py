"""Replaces what the catalog says about the data with what the disks say."""

from collections.abc import Iterable
from typing import NamedTuple

from coordinator.catalog.access import alerts, keys
from coordinator.catalog.namespace import buckets, holders, objects, versioning, versions
from coordinator.catalog.namespace.buckets import Bucket
from coordinator.catalog.storage import garbage, members, records, segments
from coordinator.catalog.storage.records import Outbox
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions import trust
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.catalog.upkeep.writers import EVERY_WRITER, LAST_RECOVERY
from coordinator.errors import NoSuchBucketError, RefusedError
from raidpoly.protocol.messages import Mark
from raidpoly.recovery.survey import Current
from raidpoly.shards.profile import Profile
from raidpoly.shards.records import (
    BucketRecord,
    ClusterRecord,
    Member,
    ObjectRecord,
    Tombstone,
    VersionRecord,
)
from raidpoly.shards.retention import BucketLock

# Disks that were away may have seen sequences that no present disk has. This clears them all.
SEQUENCE_LEAP = 2**32

# Nodes, disks, access keys and jobs stay.
_FORGOTTEN = [
    "buckets",
    "objects",
    "versions",
    "holders",
    "restores",
    "segments",
    "layouts",
    "tombstones",
    "losses",
    "uploads",
    "parts",
    "garbage",
    "leases",
    "writers",
]


class Found(NamedTuple):
    current: Current
    record_segment: Segment
    data: list[Segment]


class Unplaced(NamedTuple):
    """The shards of one segment that the disks list."""

    segment: bytes
    shards: list[tuple[bytes, str]]
    live: bool | None


def require_sole_coordinator(tx: Transaction) -> None:
    query = "SELECT 1 FROM writers WHERE state = 'open' AND id <> ? AND expires > ?"
    if tx.sql.one(query, tx.writer.id, tx.now):
        raise RefusedError("Other coordinators are running. Stop all but one, and recover again.")


def forget_disks(tx: Transaction, disks: Iterable[str]) -> None:
    """For ids that never were a disk's."""
    tx.sql.many("DELETE FROM disks WHERE id = ?", [(disk,) for disk in disks])


def begin(tx: Transaction, highest_sequence: int) -> None:
    """The catalog is distrusted until `finish`, so a half-built one is never used."""
    require_sole_coordinator(tx)
    for table in _FORGOTTEN:
        tx.sql.empty(table)
    keys.drop_damaged(tx.sql)
    tx.sql.run("UPDATE cluster SET record = NULL")
    tx.sequence = max(tx.sequence, highest_sequence) + SEQUENCE_LEAP


def enter(tx: Transaction, outbox: Outbox, batch: Iterable[Found]) -> None:
    """A key's versions come oldest first."""
    for (record_id, sequence, record, content), record_segment, data in batch:
        # Before its own record is entered: a key that has a record and no row looks damaged.
        held = _make_way(tx, record, data) if isinstance(record, VersionRecord) else []
        segments.insert(tx, record_segment, content, record)
        if isinstance(record, VersionRecord):
            _enter_version(tx, outbox, record, record_segment, held)
        elif isinstance(record, BucketRecord):
            buckets.insert(tx, record, record_id)
        elif isinstance(record, Tombstone):
            records.add_old_tombstone(tx, sequence, record_id)
        else:
            members.set_record(tx, record_id)


def _make_way(tx: Transaction, record: VersionRecord, found: list[Segment]) -> list[Segment]:
    """Returns the record's segments, which are then in the catalog and ready for it to hold."""
    if record.order and (current := objects.find(tx.sql, record.bucket, record.key)):
        versions.demote(tx, current)
    entered = holders.share(tx, filter(None, (segments.get(tx.sql, s.id) for s in found)))
    shared = {segment.id: segment for segment in entered}
    for segment in found:
        if segment.id not in shared:
            segments.insert(tx, segment)
    return [shared.get(segment.id, segment) for segment in found]


def _enter_version(
    tx: Transaction, outbox: Outbox, record: VersionRecord, own: Segment, data: list[Segment]
) -> None:
    distrust, tx.distrust = tx.distrust, None
    try:
        profile = _bucket_for(tx, outbox, record, own, data).profile
    finally:
        tx.distrust = distrust
    versions.insert(tx, versions.Version(own.id, record, isinstance(record, ObjectRecord)))
    if isinstance(record, ObjectRecord):
        holders.hand_over(tx, None, objects.Stored(own.id, record), data)
    if any(segment.layout.profile != profile for segment in data):
        buckets.restart_recode(tx, record.bucket)


def _bucket_for(
    tx: Transaction, outbox: Outbox, record: VersionRecord, own: Segment, data: list[Segment]
) -> Bucket:
    """If the bucket's latest record is lost, its versions say what it must have allowed."""
    try:
        bucket = buckets.get(tx.sql, record.bucket)
    except NoSuchBucketError:
        n = len(own.layout.disks)
        profile = data[0].layout.profile if data else Profile(max(1, n - 2), min(2, n - 1))
        buckets.create(tx, outbox, record.bucket, profile)
        bucket = buckets.get(tx.sql, record.bucket)
    settings, now_ns = bucket.settings, tx.moment.wall_ns
    if record.order and not settings.versioning:
        settings = versioning.enabled(settings, now_ns)
    if isinstance(record, ObjectRecord) and record.lock and not settings.lock:
        settings = versioning.locked(versioning.enabled(settings, now_ns), BucketLock())
    if settings is not bucket.settings:
        buckets.change_settings(tx, outbox, bucket.name, lambda _: settings)
    return bucket


def account_for(tx: Transaction, batch: Iterable[Unplaced]) -> None:
    """Shards outside the layouts are garbage if a newer record or a whole layout proves it."""
    for segment_id, shards, live in batch:
        segment = segments.get(tx.sql, segment_id)
        used = segments.shards_of(segment_id, segment.layout) if segment else []
        if extra := set(shards).difference(used):
            is_dead = not segment.layout.owed if segment else live is False
            (garbage.add_if_absent if is_dead else garbage.keep)(tx, extra)


def enter_members(tx: Transaction, recorded: Iterable[Member], surveyed: Iterable[str]) -> None:
    for member in recorded:
        tx.sql.run(
            "INSERT INTO disks (id, node, path, membership) VALUES (?, ?, ?, ?) "
            "ON CONFLICT (id) DO UPDATE SET membership = excluded.membership",
            member.disk,
            member.node,
            member.path,
            member.state,
        )
    # Tombstones must outlast whatever the absent disks hold.
    tx.sql.run("UPDATE disks SET sweeps_owed = sweeps_owed + 1")
    tx.sql.many("UPDATE disks SET sweeps_owed = 0 WHERE id = ?", [(disk,) for disk in surveyed])
    tx.sql.run("UPDATE jobs SET writer = ? WHERE state = 'running'", tx.writer.id)


def enter_settings(tx: Transaction, recorded: ClusterRecord, revoked: Iterable[str]) -> None:
    alerts.restore(tx, recorded.alerts.items())
    keys.restore(tx, recorded.access_keys, revoked)
    for node, path in recorded.added_directories:
        members.remember_directory(tx, node, path, added=True)


def finish(tx: Transaction, marks: Iterable[Mark], *, saw_every_record: bool) -> None:
    """If records may have been missed, a disk that returns with later marks asks for a recovery."""
    known = [(mark.writer, mark.sequence) for mark in marks]
    known.append((LAST_RECOVERY, tx.sequence))
    if saw_every_record:
        known.append((EVERY_WRITER, tx.sequence))
    tx.sql.many(
        "INSERT INTO writers VALUES (?, 'recovered', 0, ?, 0) ON CONFLICT (id) DO UPDATE "
        "SET last_sequence = excluded.last_sequence "
        "WHERE writers.last_sequence < excluded.last_sequence",
        known,
    )
    trust.save(tx.sql, None)
    tx.distrust = None
