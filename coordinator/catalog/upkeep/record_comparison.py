"""How the catalog stands to the newest record that the disks hold about a bucket or a version."""

from collections.abc import Iterable

from coordinator.catalog.namespace import buckets, versions
from coordinator.catalog.storage import garbage, segments
from coordinator.catalog.transactions.database import Sql
from coordinator.errors import NoSuchBucketError
from raidpoly.recovery.survey import Current
from raidpoly.shards.records import Tombstone, decode_record, subject, version_of


def contradicted(sql: Sql, newest: Iterable[Current]) -> list[tuple[Current, str]]:
    """Those that the catalog neither holds nor has knowingly superseded, each with the reason."""
    judged = ((current, _objection(sql, current)) for current in newest)
    return [(current, reason) for current, reason in judged if reason]


def _objection(sql: Sql, current: Current) -> str | None:
    record_id = _listed_record(sql, *subject(current.record), version_of(current.record))
    content = segments.record_content(sql, record_id) if record_id else None
    if content is None:
        if isinstance(current.record, Tombstone) or garbage.among(sql, [current.segment]):
            return None
        return "the disks have it, and the catalog does not"
    if content == current.content or decode_record(content)[0] > current.sequence:
        return None
    if isinstance(current.record, Tombstone):
        return "the disks say that it was deleted"
    return "the disks have another record of it, which is no older"


def _listed_record(sql: Sql, bucket: str, key: str, version: str) -> bytes | None:
    if key:
        entry = versions.find(sql, bucket, key, version)
        return entry.record_id if entry else None
    try:
        return buckets.get(sql, bucket).record
    except NoSuchBucketError:
        return None
