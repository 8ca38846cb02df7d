"""The part of the cluster's health that bears on some buckets, for a key limited to those."""

from collections.abc import Sequence

from coordinator.catalog.namespace.buckets import Bucket
from coordinator.catalog.storage import segments
from coordinator.catalog.transactions.database import Sql
from coordinator.topology.layout import LayoutCount


def census(sql: Sql, own: Sequence[Bucket]) -> list[LayoutCount]:
    """Every layout that their data may have. The counts are of all buckets, and must not be shown.

    Segments are not counted by bucket, so this goes by profile, which never overstates a margin.
    """
    used = [bucket for bucket in own if bucket.objects or bucket.old_versions]
    query = "SELECT name FROM buckets WHERE recode_after IS NOT NULL OR recode_failures > 0"
    recoding = {name for (name,) in sql.all(query)}
    has_any_profile = any(bucket.name in recoding for bucket in used)
    profiles = {bucket.profile for bucket in used}
    counts = [count for count in segments.census(sql) if not count.layout.record]
    # A copy shares its segments, which then have a profile that suits every holder's bucket.
    shared: set[bytes] = set()
    if any(count.layout.profile not in profiles for count in counts):
        query = (
            "SELECT DISTINCT layout FROM holders JOIN segments ON id = segment "
            "WHERE holders.bucket = ?"
        )
        shared = {layout for bucket in used for (layout,) in sql.all(query, bucket.name)}
    return [
        count
        for count in counts
        if has_any_profile or count.layout.profile in profiles or count.layout.key in shared
    ]


def losses(sql: Sql, own: Sequence[Bucket]) -> int:
    names = {bucket.name for bucket in own}
    rows = sql.all(
        "SELECT id, bucket FROM losses JOIN segments ON id = losses.segment UNION "
        "SELECT segment, bucket FROM losses JOIN holders USING (segment)"
    )
    return len({segment for segment, bucket in rows if bucket in names})
