"""Holds the whole catalog against itself. It finds what no lookup can: a row that has vanished."""

from collections import Counter

from coordinator.catalog.namespace import versions
from coordinator.catalog.namespace.uploads import UploadedPart
from coordinator.catalog.storage import records, segments
from coordinator.catalog.transactions import checksums
from coordinator.catalog.transactions.database import Row, Sql
from coordinator.errors import CatalogDamagedError
from coordinator.topology.disks import Membership
from raidpoly.batching import batched
from raidpoly.shards.marker import DISK_ID
from raidpoly.shards.packing import unpack
from raidpoly.shards.records import BucketRecord, Extent, extents_of

# A catalog of up to this many segments is checked at each start, in under a second.
QUICK_SEGMENTS = 20_000
_IDS_PER_QUERY = 500
_LISTED_IN = "buckets", "tombstones", "cluster"


def is_quick(sql: Sql) -> bool:
    total = sql.all("SELECT coalesce(sum(segments), 0) FROM layouts")[0][0]
    return bool(total <= QUICK_SEGMENTS)


def check(sql: Sql) -> None:
    """Raises CatalogDamagedError. Its memory grows only with the buckets and the layouts."""
    for table in sorted(checksums.COVERED.keys() - {"objects", "versions", "segments"}):
        for rows in sql.batches(checksums.select(table)):
            for row in rows:
                checksums.verified(table, row)
    _check_members(sql)
    named_records = _check_versions(sql)
    for table in _LISTED_IN:
        for rows in sql.batches(
            f"SELECT segments.id, digest, content FROM {table} LEFT JOIN segments "
            f"ON segments.id = {table}.record WHERE {table}.record IS NOT NULL"
        ):
            for _, digest, content in rows:
                segments.verified_content(digest, content)
            named_records += len(rows)
    _check_buckets(sql)
    _check_parts(sql)
    _check_segments(sql, named_records)


def require_known_disks(sql: Sql) -> None:
    known = {disk for (disk,) in sql.all("SELECT id FROM disks")}
    if any(disk not in known for count in segments.census(sql) for _, disk in count.layout.slots):
        raise CatalogDamagedError("it places shards on a disk that it does not know")


def _check_members(sql: Sql) -> None:
    for disk, node, path, membership in sql.all("SELECT id, node, path, membership FROM disks"):
        is_text = all(isinstance(value, str) for value in (disk, node, path))
        if not (is_text and DISK_ID.fullmatch(disk) and membership in list(Membership)):
            raise CatalogDamagedError("a row of its disks makes no sense")


def _check_buckets(sql: Sql) -> None:
    for name, profile, record_id in sql.all("SELECT name, profile, record FROM buckets"):
        record = records.load(sql, record_id)
        if not isinstance(record, BucketRecord) or (record.bucket, record.profile) != (
            name,
            profile,
        ):
            raise CatalogDamagedError("a bucket differs from its record")


def _check_parts(sql: Sql) -> None:
    sizes: Counter[str] = Counter()
    query = "SELECT bucket, parts.details FROM parts LEFT JOIN uploads ON uploads.id = upload"
    for rows in sql.batches(query):
        parts = [(bucket, unpack(details, UploadedPart)) for bucket, details in rows]
        _check_extents(sql, [extent for _, part in parts for extent in part.extents])
        for bucket, part in parts:
            sizes[bucket] += part.size
    if dict(sql.all("SELECT name, upload_bytes FROM buckets WHERE upload_bytes <> 0")) != +sizes:
        raise CatalogDamagedError("the parts of a bucket's uploads do not add up to its total")


def _check_versions(sql: Sql) -> int:
    """Returns how many there are."""
    total = holdings = 0
    for table, count, size in (
        ("objects", "objects", "bytes"),
        ("versions", "old_versions", "old_bytes"),
    ):
        counts: Counter[str] = Counter()
        sizes: Counter[str] = Counter()
        for rows in sql.batches(checksums.select(table)):
            # A record may be hundreds of kilobytes long.
            for some in batched(((row[0], versions.parse(table, row)) for row in rows), 50):
                holdings += _check_records(sql, some)
                for bucket, entry in some:
                    counts[bucket] += 1
                    sizes[bucket] += entry.size
        totals = sql.all(
            f"SELECT name, {count}, {size} FROM buckets WHERE {count} <> 0 OR {size} <> 0"
        )
        if set(totals) != {(bucket, number, sizes[bucket]) for bucket, number in counts.items()}:
            raise CatalogDamagedError("a bucket's objects do not add up to its totals")
        total += counts.total()
    _check_holders(sql, holdings)
    return total


def _check_records(sql: Sql, listed: list[tuple[str, versions.Entry]]) -> int:
    """Returns how many of their extents are segments with listed holders."""
    contents = _by_id(sql, "digest, content", [entry.record_id for _, entry in listed])
    extents = []
    for bucket, entry in listed:
        content = segments.verified_content(*contents.get(entry.record_id, (None, None)))
        record = versions.record_of(bucket, entry, content)
        extents += extents_of(record)
    return _check_extents(sql, extents)


def _check_extents(sql: Sql, extents: list[Extent]) -> int:
    """Returns how many of them are segments with listed holders."""
    holdings = 0
    for some in batched(extents, _IDS_PER_QUERY):
        found = _by_id(sql, "size, digest, holders", [extent.segment for extent in some])
        if any(found.get(e.segment, ())[:2] != (e.size, e.digest) for e in some):
            raise CatalogDamagedError("it lacks a segment that a record names")
        holdings += sum(bool(found[extent.segment][2]) for extent in some)
    return holdings


def _check_holders(sql: Sql, holdings: int) -> None:
    if sql.all("SELECT count(*) FROM holders")[0][0] != holdings or sql.one(
        "SELECT 1 FROM segments AS own WHERE holders > 0 AND holders <> (SELECT count(*) "
        "FROM holders JOIN segments ON segments.id = record WHERE segment = own.id) LIMIT 1"
    ):
        raise CatalogDamagedError("a segment's holders do not add up to their number")


def _check_segments(sql: Sql, named_records: int) -> None:
    layouts: Counter[bytes] = Counter()
    for rows in sql.batches(checksums.select("segments")):
        layouts.update(checksums.verified("segments", row)[1] for row in rows)
    if layouts != dict(sql.all("SELECT layout, segments FROM layouts")):
        raise CatalogDamagedError("its segments do not add up to the counts of their layouts")
    if named_records != sum(n.segments for n in segments.census(sql) if n.layout.record):
        raise CatalogDamagedError("it has a record that nothing lists")


def _by_id(sql: Sql, columns: str, ids: list[bytes]) -> dict[bytes, Row]:
    query = f"SELECT id, {columns} FROM segments WHERE id IN ({', '.join('?' * len(ids))})"
    return {row[0]: row[1:] for row in sql.all(query, *ids)}
