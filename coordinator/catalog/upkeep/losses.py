"""Segments that repair could not mend. Their shards are kept, and it tries again later."""

import itertools
from collections.abc import Iterator

from coordinator.catalog.namespace import holders
from coordinator.catalog.storage import segments
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction
from raidpoly.protocol.reports.jobs import Loss
from raidpoly.shards.packing import pack, unpack
from raidpoly.shards.records import ObjectRecord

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
    """One for each version that holds a lost segment."""
    rows = sql.all(
        "SELECT id, ranges, reason FROM losses JOIN segments ON id = segment "
        "ORDER BY bucket, key, id LIMIT ?",
        limit,
    )
    found = (_losses(sql, id_, unpack(ranges, Ranges), reason) for id_, ranges, reason in rows)
    return list(itertools.islice(itertools.chain.from_iterable(found), limit))


def _losses(sql: Sql, segment_id: bytes, ranges: Ranges, reason: str) -> Iterator[Loss]:
    segment, is_held = segments.get(sql, segment_id), False
    for _, record in holders.of(sql, segment) if segment else []:
        base, is_held = _offset(record, segment_id), True
        yield Loss(
            bucket=record.bucket,
            key=record.key,
            version=record.version or None,
            ranges=[(base + start, base + end) for start, end in ranges],
            reason=reason,
        )
    if segment and not is_held:
        yield Loss(bucket=segment.bucket, key=segment.key, ranges=ranges, reason=reason)


def _offset(record: ObjectRecord, segment: bytes) -> int:
    before = itertools.takewhile(lambda extent: extent.segment != segment, record.extents)
    return sum(extent.size for extent in before)
