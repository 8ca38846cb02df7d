"""What an object, a folder or a bucket held at some moment, and how it differs now."""

import itertools
from typing import NamedTuple

from coordinator.catalog.namespace import buckets, versions
from coordinator.catalog.namespace.versions import Entry
from coordinator.catalog.transactions.database import Sql
from raidpoly.protocol.reports.history import PastObject, PastPage, RestoreAction
from raidpoly.shards import completeness
from raidpoly.shards.history import Subtree
from raidpoly.shards.records import ObjectRecord, version_text

PAGE_KEYS = 500


class Difference(NamedTuple):
    action: RestoreAction
    then: ObjectRecord | None


def latest_in(sql: Sql, bucket: str, subtree: Subtree, after: str, limit: int) -> list[Entry]:
    """The latest version or marker of each key past `after`."""
    own = versions.latest(sql, bucket, subtree.key) if subtree.key and not after else None
    below = versions.latest_from(sql, bucket, subtree.prefix, after.encode())
    return list(itertools.islice(itertools.chain([own] if own else [], below), limit))


def count_keys(sql: Sql, bucket: str, subtree: Subtree) -> int:
    low = subtree.prefix.encode()
    keys, span = (
        "SELECT key FROM {} WHERE bucket = ? AND key >= ? AND key < ?",
        (bucket, low, low + b"\xff"),
    )
    both = f"{keys.format('objects')} UNION {keys.format('versions')}"
    below = int(sql.all(f"SELECT count(*) FROM ({both}) AS keys", *span, *span)[0][0])
    return below + bool(subtree.key and versions.latest(sql, bucket, subtree.key))


def page(sql: Sql, bucket: str, subtree: Subtree, at_ns: int, after: str) -> PastPage:
    settings = buckets.get(sql, bucket).settings
    listed = latest_in(sql, bucket, subtree, after, PAGE_KEYS)
    found = (_at(sql, bucket, latest, at_ns) for latest in listed)
    return PastPage(
        objects=[
            PastObject(
                key=entry.key,
                version=version_text(entry.version),
                size_bytes=entry.size,
                etag=entry.etag,
                modified_ns=entry.modified_ns,
                doubt=completeness.why_doubtful(settings, entry.key, entry.version, at_ns),
            )
            for entry in found
            if entry and entry.etag is not None
        ],
        incomplete=completeness.why_incomplete(settings, subtree, at_ns),
        after=listed[-1].key if len(listed) == PAGE_KEYS else None,
    )


def difference(sql: Sql, bucket: str, latest: Entry, at_ns: int) -> Difference | None:
    """What a restore must do to the key."""
    entry = _at(sql, bucket, latest, at_ns)
    if entry is latest:
        return None
    then = versions.load(sql, bucket, entry).record if entry else None
    if not isinstance(then, ObjectRecord):
        return Difference("deleted", None) if latest.is_current else None
    now = versions.load(sql, bucket, latest).record
    if not isinstance(now, ObjectRecord):
        return Difference("returned", then)
    return None if _content(now) == _content(then) else Difference("reverted", then)


def _at(sql: Sql, bucket: str, latest: Entry, at_ns: int) -> Entry | None:
    return (
        latest if latest.modified_ns <= at_ns else versions.old_at(sql, bucket, latest.key, at_ns)
    )


def _content(record: ObjectRecord) -> object:
    """By digests, since whoever writes can forge an equal ETag."""
    return [(extent.size, extent.digest) for extent in record.extents], record.attributes
