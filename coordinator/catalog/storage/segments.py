"""Segments, their layouts, and the count of segments per layout."""

from collections.abc import Iterable
from typing import NamedTuple

from blake3 import blake3

from coordinator.catalog.storage import garbage
from coordinator.catalog.transactions import checksums
from coordinator.catalog.transactions.database import Row, Sql
from coordinator.catalog.transactions.keyed import KeyedSql
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import CatalogDamagedError
from coordinator.topology.layout import Layout, LayoutCount, parse_layout
from raidpoly.shards.encoder import Seal
from raidpoly.shards.geometry import payload_bytes
from raidpoly.shards.names import SEGMENT_ID_BYTES, ShardName, shard_name
from raidpoly.shards.records import BucketRecord, DeleteMarker, Extent, ObjectRecord, Record

_SELECT = checksums.select("segments")
_LISTED_IN: dict[type, str] = {
    ObjectRecord: "objects",
    DeleteMarker: "versions",
    BucketRecord: "buckets",
}
# Where the digest is that of a ciphertext, the plain record follows this byte, which msgpack never
# uses, and a checksum that ties it to the digest.
_ENCRYPTED, _PREFIX_BYTES = b"\xc1", 17
_GET = f"{_SELECT} WHERE id = ?"
_RETIRE = f"DELETE FROM segments WHERE id = ? AND holders = 0 {checksums.returning('segments')}"


class Segment(NamedTuple):
    seal: Seal
    layout: Layout
    bucket: str
    key: str
    """With the bucket, an object or upload that holds it; for a record, its subject."""
    anchor: bytes | None = None
    """For an object's record: the data segment whose disks it shares."""
    holders: int = 0
    """How many rows the table `holders` has for it."""

    @property
    def id(self) -> bytes:
        return self.seal.id

    @property
    def extent(self) -> Extent:
        return Extent(self.seal.id, self.seal.size, self.seal.digest)


def shards_of(segment: bytes, layout: Layout) -> list[tuple[bytes, str]]:
    """Name and disk of every shard that may exist, the owed ones too."""
    return [(shard_name(segment, layout.profile, index), disk) for index, disk in layout.slots]


def get(sql: Sql, segment: bytes) -> Segment | None:
    row = sql.one(_GET, segment)
    return _parse(row) if row else None


def foresee(sql: KeyedSql, ids: list[bytes]) -> None:
    """Read them in one round trip, in PostgreSQL's words."""
    for row in sql.ahead(f"{_SELECT} WHERE id = ANY(?)", ids) if ids else []:
        sql.foresee("segments", _GET, row[:1], [row])


def page(sql: Sql, after: bytes, limit: int) -> list[Segment]:
    return [
        _parse(row) for row in sql.all(f"{_SELECT} WHERE id > ? ORDER BY id LIMIT ?", after, limit)
    ]


def page_with_layout(sql: Sql, layout: Layout, after: bytes, limit: int) -> list[Segment]:
    query = f"{_SELECT} WHERE layout = ? AND id > ? ORDER BY id LIMIT ?"
    return [_parse(row) for row in sql.all(query, layout.key, after, limit)]


def record_content(sql: Sql, segment: bytes) -> bytes | None:
    row = sql.one("SELECT digest, content FROM segments WHERE id = ?", segment)
    return verified_content(*row) if row else None


def verified_content(digest: bytes | None, content: bytes | None) -> bytes:
    """A record in plain, whatever the disks hold."""
    if isinstance(content, bytes) and digest:
        if content.startswith(_ENCRYPTED):
            if content[:_PREFIX_BYTES] == _prefix(digest, plain := content[_PREFIX_BYTES:]):
                return plain
        elif blake3(content).digest() == digest:
            return content
    raise CatalogDamagedError("a record is missing, or does not match its digest")


def is_encrypted_record(segment: Segment, content: bytes) -> bool:
    """Given its plain content. Encryption makes a record longer."""
    return segment.seal.size != len(content)


def _prefix(digest: bytes, plain: bytes) -> bytes:
    return _ENCRYPTED + blake3(digest + plain).digest(_PREFIX_BYTES - 1)


def named_by(sql: Sql, extent: Extent) -> Segment:
    """For an extent of a record that is in the catalog."""
    segment = get(sql, extent.segment)
    if segment is None or (segment.seal.size, segment.seal.digest) != (extent.size, extent.digest):
        raise CatalogDamagedError("it lacks a segment that a record names")
    return segment


def require_unplaced(sql: Sql, disk: str, names: Iterable[bytes]) -> None:
    """For garbage, just before it is deleted."""
    for name in names:
        segment = get(sql, name[:SEGMENT_ID_BYTES])
        if segment and (name, disk) in shards_of(segment.id, segment.layout):
            raise CatalogDamagedError("it lists a shard that is in use as garbage")


def census(sql: Sql) -> list[LayoutCount]:
    rows = sql.all("SELECT layout, segments, shard_bytes FROM layouts")
    return [LayoutCount(parse_layout(key), segments, size) for key, segments, size in rows]


def owing(sql: Sql) -> list[Layout]:
    """The layouts that owe a shard. Unlike a census, this costs nothing while all is well."""
    return [parse_layout(key) for (key,) in sql.all("SELECT layout FROM layouts WHERE owed > 0")]


def insert(
    tx: Transaction, segment: Segment, content: bytes | None = None, record: Record | None = None
) -> None:
    """For a record's segment, `content` is the plain encoding of `record`."""
    seal = segment.seal
    if content and is_encrypted_record(segment, content):
        content = _prefix(seal.digest, content) + content
    tx.sql.queue(
        "INSERT INTO segments (id, layout, size, digest, root, bucket, key, anchor, holders, "
        "checksum, content, listed_in) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        *_row(segment, segment.layout, seal.root),
        content,
        _LISTED_IN.get(type(record)),
    )
    _count(tx, segment.layout, seal.size, +1)


def retire(tx: Transaction, ids: Iterable[bytes], *, revives: bool = True) -> list[bytes]:
    """Forget the segments and make their shards garbage. Returns those that it passed over, which
    have listed holders or are unknown.

    `revives` is false for records that can bring nothing back, so no tombstone waits for them.
    """
    passed_over = []
    for segment in ids:
        row = _remove_unless_held(tx, segment)
        if row is None:
            passed_over.append(segment)
            continue
        _, key, size, *_ = checksums.verified("segments", row)
        layout = parse_layout(key)
        _count(tx, layout, size, -1)
        garbage.add(tx, shards_of(segment, layout), revives=revives)
        if not layout.record:
            tx.sql.queue("DELETE FROM losses WHERE segment = ?", segment)
    return passed_over


def _remove_unless_held(tx: Transaction, segment: bytes) -> Row | None:
    if not tx.keyed:
        return tx.sql.one(_RETIRE, segment)
    row = tx.sql.one(_GET, segment)  # Foreseen, so neither statement costs a round trip.
    if row is None or _parse(row).holders:
        return None
    tx.sql.queue("DELETE FROM segments WHERE id = ?", segment)
    return row


def list_in(tx: Transaction, record: bytes, table: str) -> None:
    tx.sql.queue("UPDATE segments SET listed_in = ? WHERE id = ?", table, record)


def set_holders(tx: Transaction, segment: Segment) -> None:
    """Store its number of holders and its name. The rest of it was read in this transaction."""
    tx.sql.queue(
        "UPDATE segments SET holders = ?, bucket = ?, key = ?, checksum = ? WHERE id = ?",
        segment.holders,
        segment.bucket,
        segment.key.encode(),
        _row(segment, segment.layout, segment.seal.root)[-1],
        segment.id,
    )


def set_layout(tx: Transaction, segment: Segment, layout: Layout, root: bytes) -> None:
    """`segment` must have been read in this transaction."""
    query = "UPDATE segments SET layout = ?, root = ?, checksum = ? WHERE id = ?"
    tx.sql.queue(query, layout.key, root, _row(segment, layout, root)[-1], segment.id)
    _count(tx, layout, segment.seal.size, +1)
    _count(tx, segment.layout, segment.seal.size, -1)


def mark_damaged(tx: Transaction, shards: Iterable[tuple[bytes, str]]) -> list[tuple[bytes, str]]:
    """Owe these shards (name, disk), unless they have been deleted or moved meanwhile.

    Returns those that were not owed already.
    """
    owed = []
    for name, disk in shards:
        id_, profile, index = ShardName.parse(name)
        segment = get(tx.sql, id_)
        if segment and segment.layout.profile == profile and segment.layout.disks[index] == disk:
            owed += [(name, disk)] * (index not in segment.layout.owed)
            _owe(tx, segment, [index])
    return owed


def owe_everywhere(tx: Transaction, records: Iterable[bytes]) -> None:
    """For records that may never have been sent. They are written again from the catalog."""
    for record in records:
        if segment := get(tx.sql, record):
            _owe(tx, segment, range(len(segment.layout.disks)))


def _owe(tx: Transaction, segment: Segment, indices: Iterable[int]) -> None:
    if (layout := segment.layout.owing(indices)) != segment.layout:
        set_layout(tx, segment, layout, segment.seal.root)


def _count(tx: Transaction, layout: Layout, size: int, sign: int) -> None:
    tx.add_to_sums(_add_to_layout, layout, sign, sign * payload_bytes(layout.profile, size))


def _add_to_layout(sql: Sql, layout: Layout, segments: int, shard_bytes: int) -> None:
    sql.queue(
        "INSERT INTO layouts VALUES (?, ?, ?, ?) ON CONFLICT (layout) DO UPDATE SET "
        "segments = layouts.segments + excluded.segments, "
        "shard_bytes = layouts.shard_bytes + excluded.shard_bytes",
        layout.key,
        segments,
        shard_bytes,
        len(layout.owed),
    )
    if segments <= 0:
        sql.queue("DELETE FROM layouts WHERE layout = ? AND segments = 0", layout.key)


def _row(segment: Segment, layout: Layout, root: bytes) -> Row:
    seal, key = segment.seal, segment.key.encode()
    return checksums.sealed(
        seal.id,
        layout.key,
        seal.size,
        seal.digest,
        root,
        segment.bucket,
        key,
        segment.anchor,
        segment.holders,
    )


def _parse(row: Row) -> Segment:
    id_, layout, size, digest, root, bucket, key, *rest = checksums.verified("segments", row)
    return Segment(Seal(id_, size, digest, root), parse_layout(layout), bucket, key.decode(), *rest)
