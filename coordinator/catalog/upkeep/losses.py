"""Segments that repair could not mend. Their shards are kept, and it tries again later."""

from coordinator.catalog.namespace import objects
from coordinator.catalog.storage import segments
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction
from raidpoly.protocol.reports.jobs import Loss
from raidpoly.shards.packing import pack, unpack

Ranges = list[tuple[int, int]]
"""Each is [start, end)."""


def put(tx: Transaction, segment: bytes, ranges: Ranges, reason: str) -> None:
    if segments.get(tx.sql, segment):
        clear(tx, segment)
        tx.sql.run("INSERT INTO losses VALUES (?, ?, ?)", segment, pack(ranges), reason)


def clear(tx: Transaction, segment: bytes) -> None:
    tx.sql.run("DELETE FROM losses WHERE segment = ?", segment)


def count(sql: Sql) -> int:
    return int(sql.all("SELECT count(*) FROM losses")[0][0])


def ids(sql: Sql, after: bytes, limit: int) -> list[bytes]:
    query = "SELECT segment FROM losses WHERE segment > ? ORDER BY segment LIMIT ?"
    return [segment for (segment,) in sql.all(query, after, limit)]


def has(sql: Sql, segment: bytes) -> bool:
    return bool(sql.one("SELECT 1 FROM losses WHERE segment = ?", segment))


def listing(sql: Sql, limit: int) -> list[Loss]:
    rows = sql.all(
        "SELECT id, bucket, key, ranges, reason FROM losses JOIN segments ON id = segment "
        "ORDER BY bucket, key, id LIMIT ?",
        limit,
    )
    found = []
    for segment, bucket, key, ranges, reason in rows:
        base = _offset(sql, bucket, key.decode(), segment)
        shifted = [(base + start, base + end) for start, end in unpack(ranges, Ranges)]
        found.append(Loss(bucket=bucket, key=key.decode(), ranges=shifted, reason=reason))
    return found


def _offset(sql: Sql, bucket: str, key: str, segment: bytes) -> int:
    stored, offset = objects.find(sql, bucket, key), 0
    for extent in stored.record.extents if stored else []:
        if extent.segment == segment:
            return offset
        offset += extent.size
    return 0
