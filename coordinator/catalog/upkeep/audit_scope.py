"""Which segments an audit covers, page by page."""

from typing import NamedTuple

from coordinator.catalog.namespace import buckets, versions
from coordinator.catalog.namespace.versions import Position
from coordinator.catalog.storage import segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Writer
from coordinator.errors import NotFoundError
from raidpoly.shards.names import WRITER_BYTES, segment_id
from raidpoly.shards.records import extents_of

PAGE_SEGMENTS = 512
_SERIES_BYTES = WRITER_BYTES + 1  # A writer's data segments are one series, its records another.

Limits = dict[bytes, bytes]
"""For a series of segment ids, the first id that is left out."""


class Scope(NamedTuple):
    bucket: str | None = None
    prefix: str = ""

    def covers(self, bucket: str, key: str) -> bool:
        return self.bucket is None or (bucket == self.bucket and key.startswith(self.prefix))


def size(sql: Sql, scope: Scope) -> int:
    """The bytes of content in scope. Refuses a scope that names nothing."""
    if scope.bucket is None:
        return sum(count.shard_bytes * count.layout.k for count in segments.census(sql))
    bucket = buckets.get(sql, scope.bucket)
    if not scope.prefix:
        return bucket.total_size
    low = scope.prefix.encode()
    query = "SELECT sum(size) FROM {} WHERE bucket = ? AND key >= ? AND key < ?"
    totals = [
        sql.all(query.format(table), scope.bucket, low, low + b"\xff")[0][0]
        for table in ("objects", "versions")
    ]
    if totals == [None, None]:
        raise NotFoundError(
            f"No key in {scope.bucket} begins with {scope.prefix!r}. "
            f"Look with: raidpoly ls {scope.bucket}"
        )
    return int(sum(filter(None, totals)))


def written_so_far(sql: Sql) -> Limits:
    """An audit stops here, or it might never catch up with a busy writer."""
    limits = {}
    query = "SELECT id FROM segments WHERE id > ? AND id < ? ORDER BY id DESC LIMIT 1"
    for (writer,) in sql.all("SELECT id FROM writers WHERE state = 'open'"):
        for record in False, True:
            series = segment_id(writer, 0, record=record)[:_SERIES_BYTES]
            newest = sql.one(query, series, series + b"\xff" * 8)
            limits[series] = newest[0] + b"\0" if newest else series
    return limits


def sent_so_far(sql: Sql, own: Writer) -> Limits:
    """A record is committed before it is sent, so the latest may not be on their disks yet."""
    settled = dict(sql.all("SELECT id, settled_records FROM writers WHERE state = 'open'"))
    settled[own.id] = own.settled
    firsts = (segment_id(writer, counter, record=True) for writer, counter in settled.items())
    return {first[:_SERIES_BYTES]: first for first in firsts}


def within(limits: Limits, segment: bytes) -> bool:
    limit = limits.get(segment[:_SERIES_BYTES])
    return limit is None or segment < limit


def page(
    sql: Sql, scope: Scope, cursor: bytes, written: Limits, own: Writer
) -> tuple[list[Segment], bytes | None]:
    """Some segments, and the cursor for more. The first cursor is empty; the last is None."""
    if scope.bucket is None:
        found = segments.page(sql, cursor, PAGE_SEGMENTS)
        following = found[-1].id if found else None
        if following and not within(written, following):
            following = following[:_SERIES_BYTES] + b"\xff" * 8
    else:
        found, following = _page_of_objects(sql, scope.bucket, scope.prefix, cursor)
    sent = sent_so_far(sql, own)
    return [s for s in found if within(written, s.id) and within(sent, s.id)], following


def by_ids(sql: Sql, ids: list[bytes]) -> list[Segment]:
    return [segment for id_ in ids if (segment := segments.get(sql, id_))]


def _page_of_objects(
    sql: Sql, bucket: str, prefix: str, cursor: bytes
) -> tuple[list[Segment], bytes | None]:
    ids = [] if cursor or prefix else [buckets.get(sql, bucket).record]
    following = None
    for entry in versions.page(sql, bucket, prefix, Position.decode(cursor), PAGE_SEGMENTS // 2):
        record = versions.load(sql, bucket, entry).record
        ids += [entry.record_id, *(extent.segment for extent in extents_of(record))]
        following = entry.position.encode()
        if len(ids) >= PAGE_SEGMENTS:
            break
    return by_ids(sql, list(dict.fromkeys(ids))), following
