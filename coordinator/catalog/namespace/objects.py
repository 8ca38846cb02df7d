"""Objects: the namespace, and the changes that replace or delete what a key holds."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from coordinator.catalog.namespace import buckets
from coordinator.catalog.storage import members, segments
from coordinator.catalog.storage.records import Outbox
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions import checksums
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import CatalogDamagedError, NoSuchKeyError, UnavailableError
from raidpoly.shards.names import writer_of
from raidpoly.shards.records import ObjectRecord, decode_record

_SELECT = checksums.select("objects")
_FIND = (
    "SELECT record, digest, content FROM objects LEFT JOIN segments ON id = record "
    "WHERE objects.bucket = ? AND objects.key = ?"
)
_RECORDS = "FROM segments WHERE listed_in = 'objects' AND"
_FIND_RECORD = f"SELECT id, NULL, NULL {_RECORDS} bucket = ? AND key = ?"
_IN_RANGE = "bucket = ? AND key >= ? AND key < ? ORDER BY key LIMIT ?"

Condition = Callable[[ObjectRecord | None], None]
"""Given what a key holds, raises a RaidpolyError to refuse the change. Runs inside the commit."""


class Stored(NamedTuple):
    record_id: bytes
    record: ObjectRecord


class Entry(NamedTuple):
    """An object as a listing shows it."""

    key: str
    size: int
    etag: str
    modified_ns: int


def find(sql: Sql, bucket: str, key: str) -> Stored | None:
    place = bucket, key.encode()
    if sql.verifies_pages:
        rows = sql.all(_FIND, *place)
    else:
        rows = sql.all(f"{_FIND} UNION ALL {_FIND_RECORD}", *place, *place)
    if not rows:
        return None
    record_id, digest, content = next((row for row in rows if row[2]), rows[0])
    return Stored(record_id, verified_record(bucket, key, digest, content))


def verified_record(
    bucket: str, key: str, digest: bytes | None, content: bytes | None
) -> ObjectRecord:
    record = decode_record(segments.verified_content(digest, content))[1]
    if not isinstance(record, ObjectRecord) or (record.bucket, record.key) != (bucket, key):
        raise CatalogDamagedError("a key leads to the record of something else")
    return record


def get(sql: Sql, bucket: str, key: str) -> Stored:
    if stored := find(sql, bucket, key):
        return stored
    buckets.get(sql, bucket)
    raise NoSuchKeyError(bucket, key)


def page(sql: Sql, bucket: str, prefix: str, start: bytes, limit: int) -> list[Entry]:
    """Objects under the prefix whose keys are `start` or later, in the order of their UTF-8."""
    low = prefix.encode()
    span = bucket, max(low, start), low + b"\xff", limit  # No UTF-8 has the byte FF.
    rows = sql.all(f"{_SELECT} WHERE {_IN_RANGE}", *span)
    if not sql.verifies_pages:
        recorded = sql.all(f"SELECT key {_RECORDS} {_IN_RANGE}", *span)
        if recorded != [(row[1],) for row in rows]:
            raise CatalogDamagedError("its objects and their records are not the same")
    listed = (checksums.verified("objects", row) for row in rows)
    return [Entry(key.decode(), size, etag, at_ns) for _, key, size, etag, at_ns, _ in listed]


def segments_of(sql: Sql, record: ObjectRecord) -> list[Segment]:
    """Those that are left of it, if it was read in an earlier snapshot."""
    found = (segments.get(sql, extent.segment) for extent in record.extents)
    return [segment for segment in found if segment]


def adopt(tx: Transaction, uploaded: Iterable[Segment]) -> None:
    """Enter newly written data segments."""
    removed = members.removed_disks(tx.sql)
    for segment in uploaded:
        if removed and not removed.isdisjoint(segment.layout.disks):
            # A drain moves only what is in the catalog, and this was not yet.
            layout = segment.layout
            kept = [i for i, disk in layout.slots if i not in layout.owed and disk not in removed]
            if len(kept) < layout.profile.write_quorum:
                raise UnavailableError("Disks were removed during this upload. Try again.")
        if writer_of(segment.id) != tx.writer.id:
            # Its shards may have been collected as abandoned.
            raise UnavailableError("The coordinator lost its lease during this upload. Try again.")
        segments.insert(tx, segment)


def put(
    tx: Transaction,
    outbox: Outbox,
    record: ObjectRecord,
    data: list[Segment],
    condition: Condition | None = None,
) -> None:
    """Make the key hold `record`, whose segments `data` are in the catalog already."""
    bucket = buckets.get(tx.sql, record.bucket)
    old = find(tx.sql, record.bucket, record.key)
    if condition:
        condition(old.record if old else None)
    beside = data[0].layout if data else None
    if old:
        if not data and (old_record := segments.get(tx.sql, old.record_id)):
            beside = old_record.layout
        kept = {extent.segment for extent in record.extents}
        dead = (extent.segment for extent in old.record.extents if extent.segment not in kept)
        segments.retire(tx, [old.record_id, *dead])
        _remove(tx, old.record)
    insert(tx, record, outbox.add(tx, record, bucket.profile, beside, data[0].id if data else None))
    if any(segment.layout.profile != bucket.profile for segment in data):
        buckets.restart_recode(tx, bucket.name)


def insert(tx: Transaction, record: ObjectRecord, record_id: bytes) -> None:
    row = checksums.sealed(
        record.bucket, record.key.encode(), record.size, record.etag, record.modified_ns, record_id
    )
    tx.sql.queue("INSERT INTO objects VALUES (?, ?, ?, ?, ?, ?, ?)", *row)
    buckets.count(tx, record.bucket, +1, record.size)


def delete(
    tx: Transaction, outbox: Outbox, bucket: str, key: str, condition: Condition | None = None
) -> bool:
    """Returns whether there was an object."""
    profile = buckets.get(tx.sql, bucket).profile
    old = find(tx.sql, bucket, key)
    if condition:
        condition(old.record if old else None)
    if old:
        _remove(tx, old.record)
        segments.retire(tx, [extent.segment for extent in old.record.extents])
        outbox.bury(tx, old.record_id, profile)
    return old is not None


def _remove(tx: Transaction, record: ObjectRecord) -> None:
    query = "DELETE FROM objects WHERE bucket = ? AND key = ?"
    tx.sql.queue(query, record.bucket, record.key.encode())
    buckets.count(tx, record.bucket, -1, -record.size)


def record_id(sql: Sql, bucket: str, key: str) -> bytes | None:
    row = sql.one(f"{_SELECT} WHERE bucket = ? AND key = ?", bucket, key.encode())
    return checksums.verified("objects", row)[-1] if row else None
