"""Records as the catalog holds them, and the outbox through which they reach the disks."""

from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from coordinator.catalog.storage import garbage, segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions import checksums
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction, Writer
from coordinator.errors import CatalogDamagedError, ThresholdTooHighError
from coordinator.topology.layout import Layout
from raidpoly.protocol.messages import Mark
from raidpoly.shards.encoder import encode_segment
from raidpoly.shards.keys.cluster_key import ClusterKey
from raidpoly.shards.profile import Profile
from raidpoly.shards.records import (
    NULL_VERSION,
    BucketRecord,
    ObjectRecord,
    Record,
    Tombstone,
    decode_record,
    encode_record,
    subject,
)

PlaceRecord = Callable[[Profile, Layout | None], Layout]


class Outgoing(NamedTuple):
    segment: Segment
    shards: list[bytes]
    mark: Mark
    quorum: int


class Outbox:
    """The records that one change commits. They are sent before the change is acknowledged."""

    def __init__(self, place: PlaceRecord, *, guards_threshold: bool = True) -> None:
        self._place = place
        self._guards_threshold = guards_threshold
        self.records: list[Outgoing] = []
        self.ids: list[tuple[Writer, bytes]] = []

    def add(
        self,
        tx: Transaction,
        record: Record,
        profile: Profile,
        beside: Layout | None = None,
        anchor: bytes | None = None,
        sequence: int | None = None,
    ) -> bytes:
        """Returns the record's segment id. It goes to the disks of `beside`, if given.

        It takes the next sequence, unless it stands in for a record that had `sequence`.
        """
        layout, state = self._place(profile, beside), tx.keyring.state
        is_guarded = self._guards_threshold and isinstance(record, BucketRecord)
        if is_guarded and state and profile.k < state.threshold:
            raise ThresholdTooHighError(profile.k)
        key = _key_for(tx, record)
        segment_id = tx.writer.new_record()
        self.ids.append((tx.writer, segment_id))
        mark = Mark(tx.writer.id, tx.next_sequence())
        content = encode_record(sequence or mark.sequence, record)
        stored = key.encrypt_record(segment_id, content) if key else content
        seal, shards = encode_segment(segment_id, layout.profile, stored)
        segment = Segment(seal, layout, *subject(record), anchor)
        segments.insert(tx, segment, content, record)
        quorum = min(profile.record_quorum, len(layout.disks) - len(layout.owed))
        self.records.append(Outgoing(segment, shards, mark, quorum))
        return segment_id

    def bury(
        self, tx: Transaction, record: bytes, profile: Profile, version: str = NULL_VERSION
    ) -> None:
        """Replace a record by a tombstone on the same disks."""
        old = segments.get(tx.sql, record)
        if old is None:
            raise CatalogDamagedError("a record is missing")
        segments.retire(tx, [record])
        tombstone = self.add(tx, Tombstone(old.bucket, old.key, version), profile, old.layout)
        add_tombstone(tx, tx.sequence, tombstone)


def _key_for(tx: Transaction, record: Record) -> ClusterKey | None:
    ring = tx.keyring
    if ring.state is None:
        return None
    if isinstance(record, ObjectRecord):
        ring.admit(record.extents)
    if (key := ring.key_for_writes()) and not ring.state.used:
        tx.save_keys(replace(ring.state, used=True))
    return key


def load(sql: Sql, record: bytes) -> Record | None:
    content = segments.record_content(sql, record)
    return decode_record(content)[1] if content else None


def add_tombstone(tx: Transaction, sequence: int, record: bytes) -> None:
    tx.sql.queue("INSERT INTO tombstones VALUES (?, ?, ?)", *checksums.sealed(sequence, record))


def add_old_tombstone(tx: Transaction, sequence: int, record: bytes) -> None:
    """An outdated catalog may have given its sequence out again. It then waits behind a new one."""
    if tx.sql.one("SELECT 1 FROM tombstones WHERE sequence = ?", sequence):
        sequence = tx.sequence = tx.following_sequence
    add_tombstone(tx, sequence, record)


def rewrite_tombstone(
    tx: Transaction,
    outbox: Outbox,
    old: Segment,
    sequence: int,
    tombstone: Tombstone,
    profile: Profile,
) -> None:
    """It keeps its sequence, or it would end what has been written to its key since."""
    segments.retire(tx, [old.id], revives=False)
    query = "DELETE FROM tombstones WHERE record = ?"  # Which no index serves.
    if not tx.sql.run(f"{query} AND sequence = ?", old.id, sequence):
        tx.sql.run(query, old.id)
    record = outbox.add(tx, tombstone, profile, old.layout, sequence=sequence)
    add_old_tombstone(tx, sequence, record)


def spent_tombstones(sql: Sql, limit: int) -> list[tuple[int, bytes]]:
    """Those that no disk needs any more: every record older than them is proven deleted."""
    if sql.one("SELECT 1 FROM disks WHERE sweeps_owed > 0 AND membership <> 'removed' LIMIT 1"):
        return []
    horizon = garbage.oldest_record_sequence(sql)
    rows = sql.all(
        f"{checksums.select('tombstones')} WHERE sequence < ? ORDER BY sequence LIMIT ?",
        2**62 if horizon is None else horizon,
        limit,
    )
    return [checksums.verified("tombstones", row) for row in rows]


def drop_tombstones(tx: Transaction, limit: int) -> int:
    tx.require_trust()
    spent = spent_tombstones(tx.sql, limit)
    tx.sql.many("DELETE FROM tombstones WHERE sequence = ?", [(sequence,) for sequence, _ in spent])
    segments.retire(tx, [record for _, record in spent], revives=False)
    return len(spent)
