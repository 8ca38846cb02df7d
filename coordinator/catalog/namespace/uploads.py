"""Multipart uploads in progress. Their parts are segments like any others."""

import secrets
from typing import NamedTuple

from msgspec import Struct

from coordinator.catalog.namespace import buckets, locks
from coordinator.catalog.storage import segments
from coordinator.catalog.transactions import checksums
from coordinator.catalog.transactions.database import Row, Sql
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import NoSuchUploadError
from raidpoly.shards.packing import pack, unpack
from raidpoly.shards.records import Attributes, Extent
from raidpoly.shards.retention import Lock

SELECT = checksums.select("uploads")


class UploadDetails(Struct, frozen=True, omit_defaults=True):
    attributes: Attributes
    checksum_algorithm: str | None = None
    checksum_type: str | None = None
    lock: Lock | None = None


class Upload(NamedTuple):
    id: bytes
    bucket: str
    key: str
    created_ns: int
    details: UploadDetails


class UploadedPart(Struct, frozen=True, omit_defaults=True):
    number: int
    size: int
    etag: str
    modified_ns: int
    extents: list[Extent]
    checksum: str | None = None


def parse(row: Row) -> Upload:
    upload, bucket, key, created_ns, details = checksums.verified("uploads", row)
    return Upload(upload, bucket, key.decode(), created_ns, unpack(details, UploadDetails))


def _parse_part(row: Row) -> UploadedPart:
    return unpack(checksums.verified("parts", row)[-1], UploadedPart)


def create(tx: Transaction, bucket: str, key: str, details: UploadDetails) -> bytes:
    found = buckets.get(tx.sql, bucket)
    if details.lock:
        locks.require_enabled(found)
    # Ids sort by age, which is the order S3 lists a key's uploads in.
    upload = tx.next_sequence().to_bytes(8) + secrets.token_bytes(12)
    tx.sql.run(
        "INSERT INTO uploads (id, bucket, key, created_ns, details, checksum, touched) "
        "VALUES (?, ?, ?, ?, ?, ?, ?)",
        *checksums.sealed(upload, bucket, key.encode(), tx.moment.wall_ns, pack(details)),
        tx.now,
    )
    return upload


def get(sql: Sql, bucket: str, key: str, upload: bytes) -> Upload:
    row = sql.one(f"{SELECT} WHERE id = ?", upload)
    if row and (found := parse(row))[1:3] == (bucket, key):
        return found
    buckets.get(sql, bucket)
    raise NoSuchUploadError


def parts(sql: Sql, upload: bytes, after: int = 0, limit: int = 10_000) -> list[UploadedPart]:
    query = f"{checksums.select('parts')} WHERE upload = ? AND number > ? ORDER BY number LIMIT ?"
    return [_parse_part(row) for row in sql.all(query, upload, after, limit)]


def put_part(tx: Transaction, upload: bytes, part: UploadedPart) -> None:
    tx.keyring.admit(part.extents)
    if not tx.sql.run("UPDATE uploads SET touched = ? WHERE id = ?", tx.now, upload):
        raise NoSuchUploadError
    query = f"DELETE FROM parts WHERE upload = ? AND number = ? {checksums.returning('parts')}"
    growth = part.size
    if row := tx.sql.one(query, upload, part.number):
        replaced = _parse_part(row)
        segments.retire(tx, [e.segment for e in replaced.extents if e not in part.extents])
        growth -= replaced.size
    count(tx.sql, upload, growth)
    tx.next_sequence()
    row = checksums.sealed(upload, part.number, pack(part))
    tx.sql.run("INSERT INTO parts VALUES (?, ?, ?, ?)", *row)


def remove(tx: Transaction, upload: bytes, kept: frozenset[bytes] = frozenset()) -> None:
    """End the upload. Its segments become garbage, but for those `kept` by the new object."""
    tx.next_sequence()
    uploaded = parts(tx.sql, upload)
    count(tx.sql, upload, -sum(part.size for part in uploaded))
    ids = (extent.segment for part in uploaded for extent in part.extents)
    segments.retire(tx, [segment for segment in ids if segment not in kept])
    tx.sql.run("DELETE FROM parts WHERE upload = ?", upload)
    tx.sql.run("DELETE FROM uploads WHERE id = ?", upload)


def count(sql: Sql, upload: bytes, size: int) -> None:
    """Add to what the upload's bucket holds in parts."""
    of_upload = "name = (SELECT bucket FROM uploads WHERE id = ?)"
    sql.run(f"UPDATE buckets SET upload_bytes = upload_bytes + ? WHERE {of_upload}", size, upload)


def count_all(sql: Sql) -> None:
    """Format 1 kept no such sum."""
    for (upload,) in sql.all("SELECT id FROM uploads"):
        count(sql, upload, sum(part.size for part in parts(sql, upload)))


def page(sql: Sql, bucket: str, after: tuple[bytes, bytes], end: bytes, limit: int) -> list[Upload]:
    """Those after a key and an id, whose keys come before `end`."""
    query = f"{SELECT} WHERE bucket = ? AND (key, id) > (?, ?) AND key < ? ORDER BY key, id LIMIT ?"
    return [parse(row) for row in sql.all(query, bucket, *after, end, limit)]


def remove_in_bucket(tx: Transaction, bucket: str) -> None:
    for (upload,) in tx.sql.all("SELECT id FROM uploads WHERE bucket = ?", bucket):
        remove(tx, upload)


def abandoned(sql: Sql, untouched_since: float) -> list[bytes]:
    rows = sql.all("SELECT id FROM uploads WHERE touched < ? LIMIT 16", untouched_since)
    return [upload for (upload,) in rows]


def expire(tx: Transaction, untouched_since: float) -> None:
    for upload in abandoned(tx.sql, untouched_since):
        remove(tx, upload)
