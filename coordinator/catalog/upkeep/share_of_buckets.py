"""The part of the cluster's health that bears on some buckets, for a key limited to those."""

from collections.abc import Sequence
from typing import NamedTuple

from coordinator.catalog.namespace.buckets import Bucket
from coordinator.catalog.transactions.database import Sql
from raidpoly.shards.profile import Profile


class Share(NamedTuple):
    profiles: set[Profile]
    layouts: set[bytes]
    """Of any other profile."""


def find(sql: Sql, own: Sequence[Bucket], present: set[Profile]) -> Share:
    """Every layout that their data may have, given the profiles that the cluster's data has.

    Segments are not counted by bucket, so this goes by profile, which never overstates a margin.
    """
    used = [bucket for bucket in own if bucket.objects or bucket.old_versions]
    query = "SELECT name FROM buckets WHERE recode_after IS NOT NULL OR recode_failures > 0"
    recoding = {name for (name,) in sql.all(query)}
    if any(bucket.name in recoding for bucket in used):
        return Share(present, set())
    profiles = {bucket.profile for bucket in used}
    # A copy shares its segments, which then have a profile that suits every holder's bucket.
    shared: set[bytes] = set()
    if present - profiles:
        query = (
            "SELECT DISTINCT layout FROM holders JOIN segments ON id = segment "
            "WHERE holders.bucket = ?"
        )
        shared = {layout for bucket in used for (layout,) in sql.all(query, bucket.name)}
    return Share(profiles, shared)


def losses(sql: Sql, own: Sequence[Bucket]) -> int:
    names = {bucket.name for bucket in own}
    rows = sql.all(
        "SELECT id, bucket FROM losses JOIN segments ON id = losses.segment UNION "
        "SELECT segment, bucket FROM losses JOIN holders USING (segment)"
    )
    return len({segment for segment, bucket in rows if bucket in names})
