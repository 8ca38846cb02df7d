"""Objects: what each key holds now."""

from collections.abc import Iterable
from operator import itemgetter
from typing import NamedTuple

from coordinator.catalog.namespace import buckets
from coordinator.catalog.storage import members, segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions import checksums
from coordinator.catalog.transactions.database import Row, Sql
from coordinator.catalog.transactions.keyed import KeyedSql
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import CatalogDamagedError, NoSuchKeyError, UnavailableError
from raidpoly.shards.names import writer_of
from raidpoly.shards.records import ObjectRecord, Record, decode_record

_SELECT = checksums.select("objects")
_INSERT = f"INSERT INTO objects ({checksums.COVERED['objects']}, checksum) VALUES (?{', ?' * 8})"
_FIND = (
    "SELECT record, digest, content FROM objects LEFT JOIN segments ON id = record "
    "WHERE objects.bucket = ? AND objects.key = ?"
)
_RECORDS = "FROM segments WHERE listed_in = 'objects' AND"
_FIND_RECORD = f"SELECT id, NULL, NULL {_RECORDS} bucket = ? AND key = ?"
_FIND_BY_BOTH = f"{_FIND} UNION ALL {_FIND_RECORD}"
_FIND_EACH = (
    "SELECT number, found.* FROM unnest(?::text[], ?::bytea[]) WITH ORDINALITY "
    "AS wanted (its_bucket, its_key, number), LATERAL ({}) AS found"
).format(_FIND_BY_BOTH.replace("bucket = ?", "bucket = its_bucket").replace("?", "its_key"))
_MAX_FORESEEN_EXTENTS = 16
_IN_RANGE = "bucket = ? AND key >= ? AND key < ? ORDER BY key LIMIT ?"
_content_of = itemgetter(2)

# An object of a terabyte has a record of megabytes, and is read by many requests for ranges.
LONG_RECORD_BYTES, KEPT_RECORDS_BYTES = 8 << 10, 8 << 20
_long_records: dict[bytes, tuple[Record, int]] = {}
"""By digest, with their lengths."""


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
    rows = sql.all(_FIND, *place) if sql.verifies_pages else sql.all(_FIND_BY_BOTH, *place, *place)
    if not rows:
        return None
    record_id, digest, content = next(filter(_content_of, rows), rows[0])
    return Stored(record_id, verified_record(bucket, key, digest, content))


def foresee(sql: KeyedSql, names: Iterable[tuple[str, str]]) -> None:
    """Read in two round trips what replacing these keys' objects will ask for."""
    places = [(bucket, key.encode()) for bucket, key in set(names)]
    found: list[list[Row]] = [[] for _ in places]
    for row in sql.ahead(_FIND_EACH, *map(list, zip(*places, strict=True))):
        found[row[0] - 1].append(row[1:])
    ids = []
    for (bucket, key), rows in zip(places, found, strict=True):
        sql.foresee("objects", _FIND_BY_BOTH, (bucket, key) * 2, rows)
        if rows and (stored := find(sql, bucket, key.decode())):
            extents = stored.record.extents[:_MAX_FORESEEN_EXTENTS]
            ids += [stored.record_id, *(extent.segment for extent in extents)]
    segments.foresee(sql, ids)


def verified_record(
    bucket: str, key: str, digest: bytes | None, content: bytes | None
) -> ObjectRecord:
    record = _decoded(digest, content)
    if not isinstance(record, ObjectRecord) or (record.bucket, record.key) != (bucket, key):
        raise CatalogDamagedError("a key leads to the record of something else")
    return record


def _decoded(digest: bytes | None, content: bytes | None) -> Record:
    if kept := digest and _long_records.get(digest):
        return kept[0]
    record = decode_record(plain := segments.verified_content(digest, content))[1]
    if digest and len(plain) >= LONG_RECORD_BYTES:
        if sum(size for _, size in list(_long_records.values())) > KEPT_RECORDS_BYTES:
            _long_records.clear()
        _long_records[digest] = record, len(plain)
    return record


def get(sql: Sql, bucket: str, key: str) -> Stored:
    if stored := find(sql, bucket, key):
        return stored
    buckets.get(sql, bucket)
    raise NoSuchKeyError(bucket, key)


def page(sql: Sql, bucket: str, prefix: str, start: bytes, limit: int) -> list[Entry]:
    """Objects under the prefix whose keys are `start` or later, in the order of their UTF-8."""
    rows = rows_from(sql, bucket, prefix, start, limit)
    listed = (checksums.verified("objects", row) for row in rows)
    return [Entry(key.decode(), size, etag, at_ns) for _, key, size, etag, at_ns, _, _, _ in listed]


def rows_from(sql: Sql, bucket: str, prefix: str, start: bytes, limit: int) -> list[Row]:
    """Each has yet to be held against its checksum."""
    low = prefix.encode()
    span = bucket, max(low, start), low + b"\xff", limit  # No UTF-8 has the byte FF.
    rows = sql.all(f"{_SELECT} WHERE {_IN_RANGE}", *span)
    if not sql.verifies_pages:
        recorded = sql.all(f"SELECT key {_RECORDS} {_IN_RANGE}", *span)
        if recorded != [(row[1],) for row in rows]:
            raise CatalogDamagedError("its objects and their records are not the same")
    return rows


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


def insert(tx: Transaction, record: ObjectRecord, record_id: bytes) -> None:
    row = checksums.sealed(
        record.bucket,
        record.key.encode(),
        record.size,
        record.etag,
        record.modified_ns,
        record_id,
        -record.order,
        record.version,
    )
    tx.sql.queue(_INSERT, *row)
    buckets.count(tx, record.bucket, +1, record.size)


def remove(tx: Transaction, record: ObjectRecord) -> None:
    query = "DELETE FROM objects WHERE bucket = ? AND key = ?"
    tx.sql.queue(query, record.bucket, record.key.encode())
    buckets.count(tx, record.bucket, -1, -record.size)


def record_id(sql: Sql, bucket: str, key: str) -> bytes | None:
    row = sql.one(f"{_SELECT} WHERE bucket = ? AND key = ?", bucket, key.encode())
    return checksums.verified("objects", row)[5] if row else None
