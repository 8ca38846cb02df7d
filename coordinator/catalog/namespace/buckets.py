"""Buckets."""

import functools
import time
from typing import NamedTuple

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
from raidpoly.shards.profile import Profile
from raidpoly.shards.records import BucketRecord

_SELECT = "SELECT name, profile, created_ns, record, checksum, objects, bytes FROM buckets"
_RECORDED = "SELECT bucket FROM segments WHERE listed_in = 'buckets'"
_parse_profile = functools.cache(Profile.parse)


class Bucket(NamedTuple):
    name: str
    profile: Profile
    created_ns: int
    record: bytes
    objects: int
    size: int


def get(sql: Sql, name: str) -> Bucket:
    row = sql.one(f"{_SELECT} WHERE name = ?", name)
    if row is None:
        if not sql.verifies_pages and sql.one(f"{_RECORDED} AND bucket = ?", name):
            raise CatalogDamagedError("it has lost a bucket's row")
        raise NoSuchBucketError(name)
    return _parse(row)


def list_all(sql: Sql) -> list[Bucket]:
    rows = sql.all(_SELECT)
    if not sql.verifies_pages and set(sql.all(_RECORDED)) != {row[:1] for row in rows}:
        raise CatalogDamagedError("its buckets and their records are not the same")
    return sorted(map(_parse, rows))


def location(sql: Sql, name: str) -> str:
    record = records.load(sql, get(sql, name).record)
    if not isinstance(record, BucketRecord) or record.bucket != name:
        raise CatalogDamagedError("a bucket leads to the record of something else")
    return record.location


def create(
    tx: Transaction, outbox: Outbox, name: str, profile: Profile, location: str = ""
) -> None:
    if tx.sql.one("SELECT 1 FROM buckets WHERE name = ?", name):
        raise BucketExistsError(name)
    record = BucketRecord(name, str(profile), time.time_ns(), location)
    insert(tx, record, outbox.add(tx, record, profile))


def insert(tx: Transaction, record: BucketRecord, record_id: bytes) -> None:
    tx.sql.run(
        "INSERT INTO buckets (name, profile, created_ns, record, checksum) VALUES (?, ?, ?, ?, ?)",
        *checksums.sealed(record.bucket, record.profile, record.created_ns, record_id),
    )


def set_profile(tx: Transaction, outbox: Outbox, name: str, profile: Profile) -> None:
    bucket = get(tx.sql, name)
    changed = BucketRecord(name, str(profile), bucket.created_ns, location(tx.sql, name))
    segments.retire(tx, [bucket.record])
    record = outbox.add(tx, changed, profile)
    checksum = checksums.of(name, str(profile), bucket.created_ns, record)
    query = "UPDATE buckets SET profile = ?, record = ?, checksum = ? WHERE name = ?"
    tx.sql.run(query, str(profile), record, checksum, name)
    restart_recode(tx, name)


def restart_recode(tx: Transaction, name: str) -> None:
    query = "UPDATE buckets SET recode_after = ?, recoded = 0, recode_failures = 0 WHERE name = ?"
    tx.sql.run(query, b"", name)


def require_empty(sql: Sql, bucket: Bucket) -> None:
    """Its tombstone would end every object that is left, so the count alone is not believed."""
    if bucket.objects or sql.one("SELECT 1 FROM objects WHERE bucket = ? LIMIT 1", bucket.name):
        raise BucketNotEmptyError(bucket.name)


def remove(tx: Transaction, outbox: Outbox, bucket: Bucket) -> None:
    tx.sql.run("DELETE FROM buckets WHERE name = ?", bucket.name)
    outbox.bury(tx, bucket.record, bucket.profile)


def count(tx: Transaction, name: str, objects: int, size: int) -> None:
    query = "UPDATE buckets SET objects = objects + ?, bytes = bytes + ? WHERE name = ?"
    tx.sql.queue(query, objects, size, name)


def _parse(row: Row) -> Bucket:
    name, profile, created_ns, record = checksums.verified("buckets", row[:5])
    return Bucket(name, _parse_profile(profile), created_ns, record, *row[5:])
