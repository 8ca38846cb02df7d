"""When a bucket's lifecycle rules end an object, an old version, a marker or an upload.

As in S3, a period of days ends at the first midnight in UTC after it has run out.
"""

from collections.abc import Iterable
from typing import NamedTuple

from coordinator.catalog.namespace import locks, versions
from coordinator.catalog.namespace.buckets import Bucket
from coordinator.catalog.namespace.uploads import Upload
from coordinator.catalog.namespace.versions import Entry
from coordinator.catalog.transactions.clock import Moment
from coordinator.catalog.transactions.database import Sql
from raidpoly.shards.records import ObjectRecord, VersionRecord
from raidpoly.shards.retention import LifecycleRule

DAY_SECONDS = 86400


class Expiry(NamedTuple):
    seconds: int
    """Unix time."""
    rule: str


def expiry_of(rules: Iterable[LifecycleRule], record: ObjectRecord) -> Expiry | None:
    """The earliest, for a current version."""
    ends = (
        Expiry(end, rule.id)
        for rule in _for_key(rules, record.key)
        if _selects(rule, record) and (end := _end_of_current(rule, _born_ns(record))) is not None
    )
    return min(ends, default=None)


def is_due(sql: Sql, bucket: Bucket, entry: Entry, now: Moment) -> bool:
    """A current object is then to be deleted as a client would, and anything else removed."""
    seconds = now.at_earliest
    # Whatever counts from a later time is not due either, so most need no look at a record.
    rules = [
        rule
        for rule in _for_key(bucket.settings.lifecycle, entry.key)
        if _may_be_due(rule, entry, seconds)
    ]
    if not rules:
        return False
    record = versions.load(sql, bucket.name, entry).record
    rules = [rule for rule in rules if _selects(rule, record)]
    if entry.is_current:
        return any(_has_come(_end_of_current(rule, _born_ns(record)), seconds) for rule in rules)
    kept = max((rule.newer_noncurrent or 0 for rule in rules), default=0)
    newer = versions.newer(sql, bucket.name, entry, kept + 1)
    if not newer:
        is_alone = entry.etag is None and not versions.has_older(sql, bucket.name, entry)
        return is_alone and any(
            rule.removes_markers or _has_come(_after(_born_ns(record), rule.days), seconds)
            for rule in rules
        )
    successor = versions.load(sql, bucket.name, newer[0]).record
    old_since_ns = max(_born_ns(record), _born_ns(successor))
    return not locks.why_locked(record, now, locks.WRITER) and any(
        _has_come(_after(old_since_ns, rule.noncurrent_days), seconds)
        # One of the newer ones is the latest, and so is not counted.
        and len(newer) > (rule.newer_noncurrent or 0)
        for rule in rules
    )


def is_upload_due(bucket: Bucket, upload: Upload, now: Moment) -> bool:
    return any(
        _has_come(_after(upload.created_ns, rule.upload_days), now.at_earliest)
        for rule in _for_key(bucket.settings.lifecycle, upload.key)
    )


def _for_key(rules: Iterable[LifecycleRule], key: str) -> list[LifecycleRule]:
    return [rule for rule in rules if rule.enabled and key.startswith(rule.prefix)]


def _selects(rule: LifecycleRule, record: VersionRecord) -> bool:
    if not isinstance(record, ObjectRecord):
        return not rule.tags and rule.larger_than is None and rule.smaller_than is None
    return (
        rule.tags.items() <= record.attributes.tags.items()
        and (rule.larger_than is None or record.size > rule.larger_than)
        and (rule.smaller_than is None or record.size < rule.smaller_than)
    )


def _may_be_due(rule: LifecycleRule, entry: Entry, seconds: float) -> bool:
    if entry.is_current:
        return _has_come(_end_of_current(rule, entry.modified_ns), seconds)
    if entry.etag is None and (rule.removes_markers or rule.days):
        return True
    return _has_come(_after(entry.modified_ns, rule.noncurrent_days), seconds)


def _end_of_current(rule: LifecycleRule, born_ns: int) -> int | None:
    return _after(born_ns, rule.days) if rule.date_ms is None else rule.date_ms // 1000


def _after(start_ns: int, days: int | None) -> int | None:
    return None if days is None else (start_ns // (DAY_SECONDS * 10**9) + days + 1) * DAY_SECONDS


def _has_come(end: int | None, seconds: float) -> bool:
    return end is not None and end <= seconds


def _born_ns(record: VersionRecord) -> int:
    return max(record.modified_ns, record.date_ns)
