"""The checksum in the last column of each row that is served, or that lets a shard be deleted.

It is what protects those rows in PostgreSQL, whose pages this program never sees.
"""

from zlib import crc32

from msgspec.msgpack import Encoder

from coordinator.catalog.transactions.database import Row
from coordinator.errors import CatalogDamagedError

COVERED = {
    "migrations": "format",
    "buckets": "name, profile, created_ns, record",
    "objects": "bucket, key, size, etag, modified_ns, record, minus_order, version",
    "versions": "bucket, key, size, etag, modified_ns, record, minus_order, version",
    "holders": "segment, bucket, record",
    # A record's content is covered by its digest.
    "segments": "id, layout, size, digest, root, bucket, key, anchor, holders",
    "tombstones": "sequence, record",
    "garbage": "name, disk",
    "uploads": "id, bucket, key, created_ns, details",
    "parts": "upload, number, details",
    "restores": "id, details",
    "access_keys": "access_key, role, buckets, secret_key, name, created_ns",
}

_encode = Encoder().encode


def of(*values: object) -> int:
    return crc32(_encode(values))


def sealed(*values: object) -> Row:
    return *values, crc32(_encode(values))


def verified(table: str, row: Row) -> Row:
    """Given the table's covered columns and then the checksum, returns the former."""
    values = row[:-1]
    if crc32(_encode(values)) != row[-1]:
        raise CatalogDamagedError(f"a row of its {table} fails its checksum")
    return values


def select(table: str) -> str:
    return f"SELECT {COVERED[table]}, checksum FROM {table}"


def returning(table: str) -> str:
    return f"RETURNING {COVERED[table]}, checksum"
