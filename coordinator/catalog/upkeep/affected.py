"""The objects that a damaged segment belongs to."""

import itertools

from coordinator.catalog.namespace import holders
from coordinator.catalog.storage import records, segments
from coordinator.catalog.transactions.database import Sql
from raidpoly.protocol.reports.audit import Affected
from raidpoly.shards.records import Record, VersionRecord

MAX_NAMED = 20


def by_segment(sql: Sql, ids: set[bytes]) -> dict[bytes, tuple[list[Affected], int]]:
    """The first few, and how many more there are."""
    found = {}
    for segment in filter(None, (segments.get(sql, id_) for id_ in ids)):
        named: list[Record | None]
        if segment.layout.record:
            named = [records.load(sql, segment.id)]
        else:
            named = [record for _, record in itertools.islice(holders.of(sql, segment), MAX_NAMED)]
        affected = [
            Affected(bucket=record.bucket, key=record.key, version=record.version or None)
            for record in named
            if isinstance(record, VersionRecord)
        ]
        found[segment.id] = affected, max(0, segment.holders - MAX_NAMED)
    return found
