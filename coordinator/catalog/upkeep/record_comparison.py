"""How the catalog stands to the newest record that the disks hold about a bucket or a key."""

from collections.abc import Iterable

from coordinator.catalog.namespace import buckets, objects
from coordinator.catalog.storage import garbage, segments
from coordinator.catalog.transactions.database import Sql
from coordinator.errors import NoSuchBucketError
from raidpoly.recovery.survey import Current
from raidpoly.shards.records import Tombstone, decode_record, subject


def contradicted(sql: Sql, newest: Iterable[Current]) -> list[tuple[Current, str]]:
    """Those that the catalog neither holds nor has knowingly superseded, each with the reason."""
    judged = ((current, _objection(sql, current)) for current in newest)
    return [(current, reason) for current, reason in judged if reason]


def _objection(sql: Sql, current: Current) -> str | None:
    record_id = _listed_record(sql, *subject(current.record))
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


def _listed_record(sql: Sql, bucket: str, key: str) -> bytes | None:
    if key:
        return objects.record_id(sql, bucket, key)
    try:
        return buckets.get(sql, bucket).record
    except NoSuchBucketError:
        return None
