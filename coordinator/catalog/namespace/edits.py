"""Every change to what a key holds, or has held: a new version, a delete, a new record."""

import time
from collections.abc import Callable
from typing import TypeVar

from msgspec.structs import replace

from coordinator.catalog.namespace import buckets, holders, locks, objects, quotas, versions
from coordinator.catalog.namespace.buckets import Bucket
from coordinator.catalog.namespace.locks import WRITER, Authority
from coordinator.catalog.namespace.objects import Stored
from coordinator.catalog.namespace.versions import Entry, Version
from coordinator.catalog.storage import segments
from coordinator.catalog.storage.records import Outbox
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import CatalogDamagedError, LockedError, RefusedError
from coordinator.topology.layout import Layout
from raidpoly.shards.history import Cause, Gap
from raidpoly.shards.records import (
    NULL_VERSION,
    DeleteMarker,
    ObjectRecord,
    VersionRecord,
    new_version_id,
)

R = TypeVar("R", ObjectRecord, DeleteMarker)

Condition = Callable[[ObjectRecord | None], None]
"""Given what a key holds, raises a RaidpolyError to refuse the change. Runs inside the commit."""

# A wall clock that is behind the catalog's date by more than this is not believed for ages.
_BEHIND_SECONDS = 60


def put(
    tx: Transaction,
    outbox: Outbox,
    record: ObjectRecord,
    data: list[Segment],
    condition: Condition | None = None,
) -> ObjectRecord:
    """Make the key hold `record`, whose segments `data` are in the catalog already.

    Returns it as it is stored, with its version and its bucket's default lock.
    """
    bucket = buckets.get(tx.sql, record.bucket)
    current = objects.find(tx.sql, record.bucket, record.key)
    if condition:
        condition(current.record if current else None)
    # What completes an upload was charged part by part.
    if bucket.settings.quota_bytes is not None and not record.upload:
        tx.require_whole_catalog()
        room = quotas.room_for_object(tx.sql, bucket.name, record.key)
        quotas.require_room(bucket.name, record.size, room)
    if record.lock or bucket.settings.lock:
        record = replace(record, lock=locks.for_new_version(bucket, record.lock, tx.moment))
    record = _as_latest(tx, bucket, record)
    replaced = _make_way(tx, record, current)
    beside = data[0].layout if data else _layout_of(tx, bucket, replaced or current)
    _enter(tx, outbox, bucket, Version(b"", record, is_current=True), replaced, data, beside)
    return record


def copy(
    tx: Transaction,
    outbox: Outbox,
    record: ObjectRecord,
    condition: Condition | None = None,
) -> ObjectRecord:
    """Like `put`, for a record whose extents are those of a version that was read in `tx`."""
    data = holders.share(tx, (segments.named_by(tx.sql, extent) for extent in record.extents))
    if not all(segment.holders for segment in data):
        raise CatalogDamagedError("it does not know what holds a segment")
    return put(tx, outbox, record, data, condition)


def as_copy(source: ObjectRecord, bucket: str, key: str) -> ObjectRecord:
    """Its bytes and what is said about them, without its identity or its lock."""
    return replace(
        source,
        bucket=bucket,
        key=key,
        modified_ns=time.time_ns(),
        upload=None,
        version=NULL_VERSION,
        order=0,
        date_ns=0,
        lock=None,
    )


def rewrite(tx: Transaction, outbox: Outbox, old: Version, record: VersionRecord) -> None:
    """Replace a version's record. It keeps its id and its place in history, and no lock objects.

    The extents may change too. Their segments are in the catalog, and may have other holders.
    """
    before = old.record
    assert (record.bucket, record.key, record.version) == (
        before.bucket,
        before.key,
        before.version,
    )
    assert (type(record), record.order) == (type(before), before.order)
    bucket, data = buckets.get(tx.sql, record.bucket), []
    if isinstance(record, ObjectRecord) and isinstance(before, ObjectRecord):
        data = [segments.named_by(tx.sql, extent) for extent in record.extents]
        if record.extents != before.extents:
            data = holders.share(tx, data)
    beside = data[0].layout if data else _layout_of(tx, bucket, old)
    versions.remove(tx, old)
    _enter(tx, outbox, bucket, old._replace(record=record), old, data, beside)


def delete(
    tx: Transaction, outbox: Outbox, name: str, key: str, condition: Condition | None = None
) -> DeleteMarker | None:
    """Returns the marker that hides the key, if the bucket has versions."""
    bucket = buckets.get(tx.sql, name)
    current = objects.find(tx.sql, name, key)
    if condition:
        condition(current.record if current else None)
    if not bucket.settings.versioning:
        if current:
            _bury(tx, outbox, bucket, Version(*current, is_current=True))
        return None
    marker = _as_latest(tx, bucket, DeleteMarker(name, key, modified_ns=0))
    replaced = _make_way(tx, marker, current)
    # Any disk that tells of the object then tells of its end too.
    beside = _layout_of(tx, bucket, current or replaced)
    _enter(tx, outbox, bucket, Version(b"", marker, is_current=False), replaced, [], beside)
    return marker


class Removal:
    """Removes versions of one bucket for good, and at `finish` notes the gaps that they leave."""

    def __init__(self, tx: Transaction, outbox: Outbox, bucket: str, cause: Cause) -> None:
        self.bucket = buckets.get(tx.sql, bucket)
        self._tx = tx
        self._outbox = outbox
        self._cause: Cause = cause
        self._history = self.bucket.settings.history

    def attempt(
        self, key: str, version: str, authority: Authority, condition: Condition | None
    ) -> Entry | RefusedError | None:
        """Returns what went, or the refusal. A version that is not there is no error."""
        sql, name = self._tx.sql, self.bucket.name
        try:
            if self.bucket.settings.versioning:
                authority.require_admin("Deleting a version")
            entry = versions.find(sql, name, key, version)
            if condition:
                holder = _as_holder(versions.load(sql, name, entry)) if entry else None
                condition(holder.record if holder else None)
        except RefusedError as refusal:
            return refusal
        try:
            if entry:
                self.remove(entry, authority)
        except LockedError as refusal:
            return refusal
        return entry

    def remove(self, entry: Entry, authority: Authority) -> None:
        """A LockedError leaves everything as it was."""
        tx, name = self._tx, self.bucket.name
        version = versions.load(tx.sql, name, entry)
        _require_unlocked(tx, version, authority)
        following = versions.newer(tx.sql, name, entry, 1)
        # With nothing beneath it, a marker says what the lack of any version says too.
        if entry.etag is not None or versions.has_older(tx.sql, name, entry):
            end_ns = following[0].modified_ns if following else tx.moment.wall_ns
            gap = Gap(self._cause, entry.key, False, entry.modified_ns, end_ns)
            self._history = self._history.with_gap(gap)
        _bury(tx, self._outbox, self.bucket, version)
        if not following:
            versions.promote_newest(tx, name, entry.key)

    def finish(self) -> None:
        settings = self.bucket.settings
        if settings.versioning and self._history != settings.history:
            changed = replace(settings, history=self._history)
            buckets.change_settings(self._tx, self._outbox, self.bucket.name, lambda _: changed)


def _as_latest(tx: Transaction, bucket: Bucket, record: R) -> R:
    now = tx.moment
    if now.date > now.wall + _BEHIND_SECONDS:
        record = replace(record, date_ns=int(now.date * 1e9))
    if not bucket.settings.versioning:
        return record
    order = tx.following_sequence  # That of the version's first record, which follows at once.
    version = new_version_id(order) if bucket.settings.versioning == "Enabled" else NULL_VERSION
    # The time of the commit, so that times follow the order of the versions.
    return replace(record, version=version, order=order, modified_ns=tx.moment.wall_ns)


def _make_way(tx: Transaction, record: VersionRecord, current: Stored | None) -> Version | None:
    """Clear the place of the key's latest version. Returns the null version that must go."""
    replaced = None
    if current and current.record.version == record.version:
        replaced = Version(*current, is_current=True)
    elif record.order and record.version == NULL_VERSION:
        entry = versions.find(tx.sql, record.bucket, record.key, NULL_VERSION)
        replaced = versions.load(tx.sql, record.bucket, entry) if entry else None
    if replaced:
        _require_unlocked(tx, replaced, WRITER)
        versions.remove(tx, replaced)
    if current and not (replaced and replaced.is_current):
        versions.demote(tx, current)
    return replaced


def _enter(
    tx: Transaction,
    outbox: Outbox,
    bucket: Bucket,
    new: Version,
    replaced: Version | None,
    data: list[Segment],
    beside: Layout | None,
) -> None:
    """`new` has no record id yet, and the row of `replaced` is gone."""
    if replaced:
        segments.retire(tx, [replaced.record_id])
    record_id = outbox.add(tx, new.record, bucket.profile, beside, data[0].id if data else None)
    new = new._replace(record_id=record_id)
    versions.insert(tx, new)
    holders.hand_over(tx, _as_holder(replaced), _as_holder(new), data)
    for segment in data:
        profile = segment.layout.profile
        if profile != bucket.profile and profile != holders.profile_for(tx.sql, segment):
            buckets.restart_recode(tx, bucket.name)
            break


def _bury(tx: Transaction, outbox: Outbox, bucket: Bucket, version: Version) -> None:
    versions.remove(tx, version)
    holders.hand_over(tx, _as_holder(version), None)
    outbox.bury(tx, version.record_id, bucket.profile, version.record.version)


def _require_unlocked(tx: Transaction, version: Version, authority: Authority) -> None:
    if reason := locks.why_locked(version.record, tx.moment, authority):
        raise LockedError(reason)


def _as_holder(version: Version | None) -> Stored | None:
    if version and isinstance(version.record, ObjectRecord):
        return Stored(version.record_id, version.record)
    return None


def _layout_of(tx: Transaction, bucket: Bucket, old: Stored | Version | None) -> Layout | None:
    """Of its record, unless that has the width of another profile."""
    record = segments.get(tx.sql, old.record_id) if old else None
    return record.layout if record and len(record.layout.disks) == bucket.profile.n else None
