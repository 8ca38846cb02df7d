"""A key's history. Its current object is a row of `objects`, and the rest are rows of `versions`.

So a plain read or listing never meets an old version or a delete marker, however many there are.
"""

import heapq
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from coordinator.catalog.namespace import buckets, objects
from coordinator.catalog.storage import segments
from coordinator.catalog.transactions import checksums
from coordinator.catalog.transactions.database import Row, Sql
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import (
    CatalogDamagedError,
    DeleteMarkerError,
    NoSuchKeyError,
    NoSuchVersionError,
)
from raidpoly.shards.records import (
    NULL_VERSION,
    DeleteMarker,
    ObjectRecord,
    VersionRecord,
    decode_record,
    order_of,
)

_SELECT = checksums.select("versions")
_SELECT_CURRENT = checksums.select("objects")
_OF_KEY = "WHERE bucket = ? AND key = ?"
_NEWEST_FIRST = "ORDER BY minus_order, version"
_THAT_VERSION = f"{_OF_KEY} AND minus_order = ? AND version = ?"
# No UTF-8 has this byte.
_PAST = b"\xff"
_BEFORE_NEWEST, _PAST_OLDEST = -(2**63) + 1, 1


class Position(NamedTuple):
    """A place in the order of a listing: by key, and then the newest version first."""

    key: bytes
    minus_order: int = _BEFORE_NEWEST
    version: str = NULL_VERSION

    @classmethod
    def past(cls, key: bytes) -> "Position":
        return cls(key, _PAST_OLDEST)

    @classmethod
    def decode(cls, cursor: bytes) -> "Position":
        """A bare key, as format 1 stored, stands for the end of that key."""
        key, _, rest = cursor.partition(_PAST)
        if not rest:
            return cls.past(cursor)
        return cls(key, int.from_bytes(rest[:8], signed=True), rest[8:].decode())

    def encode(self) -> bytes:
        return self.key + _PAST + self.minus_order.to_bytes(8, signed=True) + self.version.encode()


START = Position(b"")


class Entry(NamedTuple):
    """A version or a delete marker, as a listing shows it."""

    key: str
    version: str
    order: int
    size: int
    etag: str | None
    """None for a delete marker."""
    modified_ns: int
    record_id: bytes
    is_current: bool
    """Whether it is the object that the key holds. A delete marker never is."""

    @property
    def position(self) -> Position:
        return Position(self.key.encode(), -self.order, self.version)


class Version(NamedTuple):
    record_id: bytes
    record: VersionRecord
    is_current: bool


class ObjectVersion(NamedTuple):
    """A `Version` that is no delete marker."""

    record_id: bytes
    record: ObjectRecord
    is_current: bool


def find(sql: Sql, bucket: str, key: str, version: str) -> Entry | None:
    current = _current(sql, bucket, key)
    if current and current.version == version:
        return current
    return _null(sql, bucket, key) if version == NULL_VERSION else _old(sql, bucket, key, version)


def latest(sql: Sql, bucket: str, key: str) -> Entry | None:
    return _current(sql, bucket, key) or newest_old(sql, bucket, key)


def newest_old(sql: Sql, bucket: str, key: str) -> Entry | None:
    return _one(sql, f"{_OF_KEY} {_NEWEST_FIRST} LIMIT 1", bucket, key.encode())


def old_at(sql: Sql, bucket: str, key: str, moment_ns: int) -> Entry | None:
    """The newest that had been written by then, the current object aside."""
    where = f"{_OF_KEY} AND modified_ns <= ? {_NEWEST_FIRST} LIMIT 1"
    return _one(sql, where, bucket, key.encode(), moment_ns)


def newer(sql: Sql, bucket: str, entry: Entry, limit: int) -> list[Entry]:
    """The key's versions that followed this one, the next first."""
    if entry.is_current:
        return []
    rows = sql.all(
        f"{_SELECT} {_OF_KEY} AND (minus_order, version) < (?, ?) "
        "ORDER BY minus_order DESC, version DESC LIMIT ?",
        bucket,
        *entry.position,
        limit,
    )
    found = [parse("versions", row) for row in rows]
    if len(found) < limit and (current := _current(sql, bucket, entry.key)):
        found.append(current)
    return found


def has_older(sql: Sql, bucket: str, entry: Entry) -> bool:
    where = f"{_OF_KEY} AND (minus_order, version) > (?, ?) {_NEWEST_FIRST} LIMIT 1"
    return _one(sql, where, bucket, *entry.position) is not None


def page(sql: Sql, bucket: str, prefix: str, after: Position, limit: int) -> list[Entry]:
    """Every version and marker under the prefix that comes after the position."""
    low = prefix.encode()
    after = max(after, Position(low))
    rows = objects.rows_from(sql, bucket, prefix, after.key, limit + 1)
    current = (entry for row in rows if (entry := parse("objects", row)).position > after)
    old = sql.all(
        f"{_SELECT} WHERE bucket = ? AND (key, minus_order, version) > (?, ?, ?) AND key < ? "
        "ORDER BY key, minus_order, version LIMIT ?",
        bucket,
        *after,
        low + _PAST,
        limit,
    )
    # Text compares by code point, which is the order of its UTF-8.
    both = heapq.merge(
        current, (parse("versions", row) for row in old), key=lambda e: (e.key, -e.order)
    )
    return list(itertools.islice(both, limit))


def latest_from(sql: Sql, bucket: str, prefix: str, after: bytes) -> Iterator[Entry]:
    """The latest version or marker of each key past `after`. A long history costs one seek."""
    while entries := page(sql, bucket, prefix, Position.past(after), 32):
        for key, group in itertools.groupby(entries, lambda entry: entry.key):
            after = key.encode()
            yield next(group)


def load(sql: Sql, bucket: str, entry: Entry) -> Version:
    content = segments.record_content(sql, entry.record_id)
    return Version(entry.record_id, record_of(bucket, entry, content), entry.is_current)


def record_of(bucket: str, entry: Entry, content: bytes | None) -> VersionRecord:
    record = decode_record(content)[1] if content else None
    if not isinstance(record, VersionRecord) or record.bucket != bucket:
        raise CatalogDamagedError("a key leads to the record of something else")
    if entry[:6] != _listed(record):
        raise CatalogDamagedError("an object's listing differs from its record")
    return record


def get(sql: Sql, bucket: str, key: str, version: str | None = None) -> ObjectVersion:
    """That version of the object, or the current one. A delete marker is an error."""
    if version is None and (stored := objects.find(sql, bucket, key)):
        return ObjectVersion(*stored, is_current=True)
    is_versioned = buckets.get(sql, bucket).settings.versioning
    if version is None:
        marker = newest_old(sql, bucket, key) if is_versioned else None
        if marker and marker.etag is not None:
            raise CatalogDamagedError("a key's latest version is not its current object")
        raise NoSuchKeyError(bucket, key, marker.version if marker else None)
    entry = find(sql, bucket, key, version)
    if entry is None and not is_versioned and version == NULL_VERSION:
        raise NoSuchKeyError(bucket, key)
    if entry is None:
        raise NoSuchVersionError(bucket, key, version)
    record = load(sql, bucket, entry).record
    if isinstance(record, DeleteMarker):
        raise DeleteMarkerError(version, record.modified_ns)
    return ObjectVersion(entry.record_id, record, entry.is_current)


def insert(tx: Transaction, version: Version) -> None:
    record_id, record, is_current = version
    if is_current and isinstance(record, ObjectRecord):
        objects.insert(tx, record, record_id)
        return
    _, _, _, size, etag, modified_ns = _listed(record)
    row = checksums.sealed(
        record.bucket,
        record.key.encode(),
        size,
        etag,
        modified_ns,
        record_id,
        -record.order,
        record.version,
    )
    tx.sql.queue("INSERT INTO versions VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", *row)
    if isinstance(record, ObjectRecord):
        segments.list_in(tx, record_id, "versions")
    buckets.count_old(tx, record.bucket, +1, size)


def remove(tx: Transaction, version: Version) -> None:
    """Its row alone."""
    record = version.record
    if version.is_current and isinstance(record, ObjectRecord):
        objects.remove(tx, record)
        return
    place = record.bucket, record.key.encode(), -record.order, record.version
    tx.sql.queue(f"DELETE FROM versions {_THAT_VERSION}", *place)
    buckets.count_old(tx, record.bucket, -1, -_listed(record)[3])


def demote(tx: Transaction, current: objects.Stored) -> None:
    objects.remove(tx, current.record)
    insert(tx, Version(current.record_id, current.record, is_current=False))


def promote_newest(tx: Transaction, bucket: str, key: str) -> None:
    """For a key whose latest version has gone."""
    entry = newest_old(tx.sql, bucket, key)
    if entry and entry.etag is not None:
        version = load(tx.sql, bucket, entry)
        remove(tx, version)
        insert(tx, version._replace(is_current=True))
        segments.list_in(tx, entry.record_id, "objects")


def _current(sql: Sql, bucket: str, key: str) -> Entry | None:
    row = sql.one(f"{_SELECT_CURRENT} {_OF_KEY}", bucket, key.encode())
    if row is None and not sql.verifies_pages and objects.find(sql, bucket, key):
        raise CatalogDamagedError("it has lost an object's row")
    return parse("objects", row) if row else None


def _null(sql: Sql, bucket: str, key: str) -> Entry | None:
    return _one(sql, f"{_OF_KEY} AND version = ''", bucket, key.encode())


def _old(sql: Sql, bucket: str, key: str, version: str) -> Entry | None:
    return _one(sql, _THAT_VERSION, bucket, key.encode(), -order_of(version), version)


def _one(sql: Sql, where: str, *values: object) -> Entry | None:
    row = sql.one(f"{_SELECT} {where}", *values)
    return parse("versions", row) if row else None


def parse(table: str, row: Row) -> Entry:
    _, key, size, etag, at_ns, record_id, minus_order, version = checksums.verified(table, row)
    is_current = table == "objects"
    return Entry(key.decode(), version, -minus_order, size, etag, at_ns, record_id, is_current)


def _listed(record: VersionRecord) -> tuple[str, str, int, int, str | None, int]:
    size, etag = (record.size, record.etag) if isinstance(record, ObjectRecord) else (0, None)
    return record.key, record.version, record.order, size, etag, record.modified_ns
