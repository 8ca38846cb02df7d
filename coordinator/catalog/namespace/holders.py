"""Which versions hold a data segment. It becomes garbage when the last of them goes.

Most segments have one holder for life: the null version at the bucket and key in the segment's own
row, or a part of an upload. Nothing is stored for those. The holders of any other segment are rows
of `holders`, and the segment's row has their number, so a lost row can never free it.
"""

from collections.abc import Iterable, Iterator

from coordinator.catalog.namespace import buckets, versions
from coordinator.catalog.namespace.objects import Stored
from coordinator.catalog.storage import records, segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions import checksums
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import CatalogDamagedError
from raidpoly.shards.profile import Profile
from raidpoly.shards.records import NULL_VERSION, ObjectRecord

_SELECT = checksums.select("holders")
_PAGE_ROWS = 64


def of(sql: Sql, segment: Segment) -> Iterator[Stored]:
    """None for a part of an upload. Do not change them while iterating."""
    for record_id in record_ids(sql, segment):
        record = records.load(sql, record_id)
        if isinstance(record, ObjectRecord) and segment.id in _ids(record):
            yield Stored(record_id, record)
        elif segment.holders:
            raise CatalogDamagedError("a segment's holder does not name it")


def record_ids(sql: Sql, segment: Segment) -> Iterator[bytes]:
    """Cheaper than `of`. For a part of an upload, it may give a record that does not name it."""
    if not segment.holders:
        if entry := versions.find(sql, segment.bucket, segment.key, NULL_VERSION):
            yield entry.record_id
        return
    after = "", b""
    query = (
        f"{_SELECT} WHERE segment = ? AND (bucket, record) > (?, ?) ORDER BY bucket, record LIMIT ?"
    )
    while rows := sql.all(query, segment.id, *after, _PAGE_ROWS):
        for row in rows:
            after = checksums.verified("holders", row)[1:]
            yield after[1]


def profile_for(sql: Sql, segment: Segment) -> Profile | None:
    """The cheapest that is at least as strong as the profile of each holder's bucket.

    None unless its holders are listed.
    """
    profiles, after = [], ""
    query = f"{_SELECT} WHERE segment = ? AND bucket > ? ORDER BY bucket LIMIT 1"
    while segment.holders and (row := sql.one(query, segment.id, after)):
        after = checksums.verified("holders", row)[1]
        profiles.append(buckets.get(sql, after).profile)
    return Profile(min(p.k for p in profiles), max(p.m for p in profiles)) if profiles else None


def share(tx: Transaction, data: Iterable[Segment]) -> list[Segment]:
    """Make ready for another holder segments that may have one. Returns them as they then are."""
    shared = []
    sole_holders: dict[tuple[str, str], tuple[bytes, set[bytes]]] = {}
    for segment in data:
        name = segment.bucket, segment.key
        is_new = not segment.holders and name not in sole_holders
        if is_new and (stored := next(of(tx.sql, segment), None)):
            sole_holders[name] = stored.record_id, set(_ids(stored.record))
        record_id, held = sole_holders.get(name, (b"", set()))
        if not segment.holders and segment.id in held:
            segment = _add(tx, segment, segment.bucket, record_id)
        shared.append(segment)
    return shared


def hand_over(
    tx: Transaction, old: Stored | None, new: Stored | None, data: Iterable[Segment] = ()
) -> None:
    """`new` takes hold of its segments, `data`, and then `old` lets go of its own.

    `data` was read in this transaction. A segment that anyone but `old` holds has been through
    `share`.
    """
    kept = set()
    for segment in data:
        assert new is not None
        record = new.record
        is_own = (segment.bucket, segment.key) == (record.bucket, record.key)
        if is_own and not segment.holders and record.version == NULL_VERSION:
            kept.add(segment.id)
        else:
            _add(tx, segment, record.bucket, new.record_id)
    if old:
        for segment_id in segments.retire(tx, (s for s in _ids(old.record) if s not in kept)):
            _release(tx, segment_id, old)


def _add(tx: Transaction, segment: Segment, bucket: str, record_id: bytes) -> Segment:
    row = checksums.sealed(segment.id, bucket, record_id)
    tx.sql.queue("INSERT INTO holders VALUES (?, ?, ?, ?)", *row)
    segment = segment._replace(holders=segment.holders + 1)
    segments.set_holders(tx, segment)
    return segment


def _release(tx: Transaction, segment_id: bytes, old: Stored) -> None:
    segment = segments.get(tx.sql, segment_id)
    if segment is None:
        return
    tx.require_whole_catalog()
    query = "DELETE FROM holders WHERE segment = ? AND bucket = ? AND record = ?"
    was_listed = tx.sql.run(query, segment_id, old.record.bucket, old.record_id)
    other = next(record_ids(tx.sql, segment), None)
    heir = segments.get(tx.sql, other) if other else None
    if not was_listed or (heir is None) != (segment.holders == 1):
        raise CatalogDamagedError("a segment's holders do not add up to their number")
    segment = segment._replace(holders=segment.holders - 1)
    if heir:
        segments.set_holders(tx, segment._replace(bucket=heir.bucket, key=heir.key))
    else:
        segments.set_holders(tx, segment)
        segments.retire(tx, [segment_id])


def _ids(record: ObjectRecord) -> Iterator[bytes]:
    return (extent.segment for extent in record.extents)
