"""Buckets."""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from coordinator.catalog.storage import records, segments
from coordinator.catalog.storage.records import Outbox
from coordinator.catalog.transactions import checksums
from coordinator.catalog.transactions.database import Row, Sql
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import (
    BucketExistsError,
    BucketNotEmptyError,
    CatalogDamagedError,
    NoSuchBucketError,
)
from coordinator.topology.layout import Layout
from raidpoly.shards.bucket_settings import BucketSettings
from raidpoly.shards.profile import Profile
from raidpoly.shards.records import BucketRecord

_SELECT = (
    "SELECT name, profile, created_ns, record, checksum, objects, bytes, old_versions, old_bytes, "
    "upload_bytes FROM buckets"
)
_RECORDED = "SELECT bucket FROM segments WHERE listed_in = 'buckets'"
_parse_profile = functools.cache(Profile.parse)

MAX_CACHED_RECORDS = 4096
# By bucket, with the record's id. A record never changes, so the id says whether it is stale.
_cached_records: dict[str, tuple[bytes, BucketRecord]] = {}

EditSettings = Callable[[BucketSettings], BucketSettings]
"""Gives the new settings, or raises a RaidpolyError to refuse. Runs inside the commit."""


class Bucket(NamedTuple):
    name: str
    profile: Profile
    created_ns: int
    record: bytes
    objects: int
    size: int
    location: str
    settings: BucketSettings
    old_versions: int
    """Those that are not current, and delete markers."""
    old_size: int
    upload_size: int
    """Of the parts of its unfinished uploads."""

    @property
    def charged_size(self) -> int:
        """What counts against its quota."""
        return self.total_size + self.upload_size

    @property
    def total_size(self) -> int:
        """Of all its versions. A copy counts in full, although it may share its segments."""
        return self.size + self.old_size


def get(sql: Sql, name: str) -> Bucket:
    row = sql.one(f"{_SELECT} WHERE name = ?", name)
    if row is None:
        if not sql.verifies_pages and sql.one(f"{_RECORDED} AND bucket = ?", name):
            raise CatalogDamagedError("it has lost a bucket's row")
        raise NoSuchBucketError(name)
    return _parse(sql, row)


def list_all(sql: Sql) -> list[Bucket]:
    rows = sql.all(_SELECT)
    if not sql.verifies_pages and set(sql.all(_RECORDED)) != {row[:1] for row in rows}:
        raise CatalogDamagedError("its buckets and their records are not the same")
    return sorted(_parse(sql, row) for row in rows)


def location(sql: Sql, name: str) -> str:
    return get(sql, name).location


def create(
    tx: Transaction,
    outbox: Outbox,
    name: str,
    profile: Profile,
    location: str = "",
    settings: BucketSettings | None = None,
) -> None:
    if tx.sql.one("SELECT 1 FROM buckets WHERE name = ?", name):
        raise BucketExistsError(name)
    record = BucketRecord(
        name, str(profile), time.time_ns(), location, settings or BucketSettings()
    )
    insert(tx, record, outbox.add(tx, record, profile))


def insert(tx: Transaction, record: BucketRecord, record_id: bytes) -> None:
    tx.sql.run(
        "INSERT INTO buckets (name, profile, created_ns, record, checksum) VALUES (?, ?, ?, ?, ?)",
        *checksums.sealed(record.bucket, record.profile, record.created_ns, record_id),
    )


def set_profile(tx: Transaction, outbox: Outbox, name: str, profile: Profile) -> None:
    bucket = get(tx.sql, name)
    changed = replace(_record(tx.sql, name, bucket.record), profile=str(profile))
    _rewrite(tx, outbox, bucket, changed, beside=None)
    restart_recode(tx, name)


def change_settings(
    tx: Transaction, outbox: Outbox, name: str, edit: EditSettings
) -> BucketSettings:
    bucket = get(tx.sql, name)
    settings = edit(bucket.settings)
    changed = replace(_record(tx.sql, name, bucket.record), settings=settings)
    # On the same disks, so that whichever of them are left do not hold the old settings alone.
    old = segments.get(tx.sql, bucket.record)
    _rewrite(tx, outbox, bucket, changed, beside=old.layout if old else None)
    return settings


def _rewrite(
    tx: Transaction, outbox: Outbox, bucket: Bucket, changed: BucketRecord, beside: Layout | None
) -> None:
    segments.retire(tx, [bucket.record])
    record = outbox.add(tx, changed, _parse_profile(changed.profile), beside)
    checksum = checksums.of(bucket.name, changed.profile, bucket.created_ns, record)
    query = "UPDATE buckets SET profile = ?, record = ?, checksum = ? WHERE name = ?"
    tx.sql.run(query, changed.profile, record, checksum, bucket.name)


def restart_recode(tx: Transaction, name: str) -> None:
    query = "UPDATE buckets SET recode_after = ?, recoded = 0, recode_failures = 0 WHERE name = ?"
    tx.sql.run(query, b"", name)


def require_empty(sql: Sql, bucket: Bucket) -> None:
    """Its tombstone would end every object that is left, so the count alone is not believed."""
    if bucket.objects or sql.one("SELECT 1 FROM objects WHERE bucket = ? LIMIT 1", bucket.name):
        raise BucketNotEmptyError(bucket.name)
    if bucket.old_versions or sql.one(
        "SELECT 1 FROM versions WHERE bucket = ? LIMIT 1", bucket.name
    ):
        raise BucketNotEmptyError(
            bucket.name,
            "old versions or delete markers. "
            f"Delete them for good with: raidpoly rm -r --all-versions {bucket.name}",
        )


def remove(tx: Transaction, outbox: Outbox, bucket: Bucket) -> None:
    tx.sql.run("DELETE FROM buckets WHERE name = ?", bucket.name)
    outbox.bury(tx, bucket.record, bucket.profile)


def count(tx: Transaction, name: str, objects: int, size: int) -> None:
    tx.add_to_sums(_add_objects, name, objects, size)


def count_old(tx: Transaction, name: str, versions: int, size: int) -> None:
    tx.add_to_sums(_add_old_versions, name, versions, size)


def _add_objects(sql: Sql, name: str, objects: int, size: int) -> None:
    query = "UPDATE buckets SET objects = objects + ?, bytes = bytes + ? WHERE name = ?"
    sql.queue(query, objects, size, name)


def _add_old_versions(sql: Sql, name: str, versions: int, size: int) -> None:
    sums = "old_versions = old_versions + ?, old_bytes = old_bytes + ?"
    sql.queue(f"UPDATE buckets SET {sums} WHERE name = ?", versions, size, name)


def _parse(sql: Sql, row: Row) -> Bucket:
    name, profile, created_ns, record_id = checksums.verified("buckets", row[:5])
    record = _record(sql, name, record_id)
    return Bucket(
        name=name,
        profile=_parse_profile(profile),
        created_ns=created_ns,
        record=record_id,
        objects=row[5],
        size=row[6],
        location=record.location,
        settings=record.settings,
        old_versions=row[7],
        old_size=row[8],
        upload_size=row[9],
    )


def _record(sql: Sql, name: str, record_id: bytes) -> BucketRecord:
    if (cached := _cached_records.get(name)) and cached[0] == record_id:
        return cached[1]
    record = records.load(sql, record_id)
    if not isinstance(record, BucketRecord) or record.bucket != name:
        raise CatalogDamagedError("a bucket leads to the record of something else")
    if len(_cached_records) >= MAX_CACHED_RECORDS:
        _cached_records.clear()
    _cached_records[name] = record_id, record
    return record
