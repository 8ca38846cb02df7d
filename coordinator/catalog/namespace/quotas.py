"""A bucket's quota. It counts the sizes of all versions, and the parts of unfinished uploads."""

import math

from coordinator.catalog.namespace import buckets, uploads, versions
from coordinator.catalog.namespace.buckets import Bucket
from coordinator.catalog.transactions.database import Sql
from coordinator.errors import QuotaExceededError
from raidpoly.shards.records import NULL_VERSION


def room_for_object(sql: Sql, name: str, key: str) -> float:
    """The largest that the key can take now. What the write would replace is given back."""
    bucket = buckets.get(sql, name)
    if bucket.settings.quota_bytes is None:
        return math.inf
    keeps_all = bucket.settings.versioning == "Enabled"
    replaced = None if keeps_all else versions.find(sql, name, key, NULL_VERSION)
    return _free_bytes(bucket) + (replaced.size if replaced else 0)


def room_for_part(sql: Sql, name: str, upload: bytes, number: int) -> float:
    bucket = buckets.get(sql, name)
    if bucket.settings.quota_bytes is None:
        return math.inf
    following = uploads.parts(sql, upload, after=number - 1, limit=1)
    return _free_bytes(bucket) + sum(part.size for part in following if part.number == number)


def require_room(bucket: str, size: int, room: float) -> None:
    if size > room:
        raise QuotaExceededError(bucket)


def _free_bytes(bucket: Bucket) -> int:
    """Never below zero, so that a bucket over its quota takes any write that does not grow it."""
    return max(0, (bucket.settings.quota_bytes or 0) - bucket.charged_size)
