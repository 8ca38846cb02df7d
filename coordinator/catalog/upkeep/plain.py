"""Finds what a cluster still holds in plain, and puts encrypted copies in its place."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

from msgspec.structs import replace

from coordinator.catalog.namespace import buckets, edits, holders, objects, uploads, versions
from coordinator.catalog.storage import members, records, segments
from coordinator.catalog.storage.records import Outbox
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import CatalogDamagedError
from raidpoly.shards.profile import Profile
from raidpoly.shards.records import (
    BucketRecord,
    Extent,
    ObjectRecord,
    Tombstone,
    VersionRecord,
    decode_record,
    extents_of,
)

Copies = Mapping[bytes, tuple[Segment, Extent]]
"""By the id of a plain segment: an encrypted one with the same bytes."""


class Plain(NamedTuple):
    """A record, or an upload's part, that is plain or names plain data."""

    id: bytes
    """The record's, or the upload's."""
    part: int | None
    name: str
    data: list[bytes]
    """Its plain segments."""


def among_records(sql: Sql, after: bytes, limit: int) -> tuple[list[Plain], bytes | None]:
    """With the place to go on from, or None at the end."""
    page, found = segments.page(sql, after, limit), []
    for segment in page:
        if segment.layout.record and (content := segments.record_content(sql, segment.id)):
            record = decode_record(content)[1]
            data = _plain_of(extents_of(record))
            if data or not segments.is_encrypted_record(segment, content):
                found.append(Plain(segment.id, None, f"{segment.bucket}/{segment.key}", data))
    return found, page[-1].id if page else None


def among_parts(sql: Sql, after: bytes, _: int) -> tuple[list[Plain], bytes | None]:
    """One upload at a time."""
    row = sql.one(f"{uploads.SELECT} WHERE id > ? ORDER BY id LIMIT 1", after)
    if row is None:
        return [], None
    upload = uploads.parse(row)
    name = f"an upload to {upload.bucket}/{upload.key}"
    parts = ((part.number, _plain_of(part.extents)) for part in uploads.parts(sql, upload.id))
    return [Plain(upload.id, number, name, data) for number, data in parts if data], upload.id


def rewrite(tx: Transaction, outbox: Outbox, item: Plain, copies: Copies, default: Profile) -> None:
    """Copies that a change meanwhile has made needless stay out of the catalog."""
    tx.keyring.require_key()
    if item.part is not None:
        _rewrite_part(tx, item.id, item.part, copies)
        return
    # All that share a segment go over together, or each would get a copy of its own.
    held = {
        id_: [holder.record_id for holder in holders.of(tx.sql, old)]
        for id_ in copies
        if (old := segments.get(tx.sql, id_))
    }
    copies = {id_: copies[id_] for id_, record_ids in held.items() if record_ids}
    objects.adopt(tx, [segment for segment, _ in copies.values()])
    record_ids = itertools.chain(*held.values()) if item.data else [item.id]
    for record_id in dict.fromkeys(record_ids):
        _rewrite_record(tx, outbox, record_id, copies, default)


def _rewrite_record(
    tx: Transaction, outbox: Outbox, record_id: bytes, copies: Copies, default: Profile
) -> None:
    segment = segments.get(tx.sql, record_id)
    content = segments.record_content(tx.sql, record_id)
    if segment is None or content is None:
        return
    sequence, record = decode_record(content)
    if isinstance(record, VersionRecord):
        entry = versions.find(tx.sql, record.bucket, record.key, record.version)
        if entry is None or entry.record_id != record_id:
            raise CatalogDamagedError("it has a record that nothing lists")
        old = versions.Version(record_id, record, entry.is_current)
        if isinstance(record, ObjectRecord):
            record = replace(record, extents=_swapped(record.extents, copies))
        edits.rewrite(tx, outbox, old, record)
    elif isinstance(record, BucketRecord):
        buckets.change_settings(tx, outbox, record.bucket, lambda same: same)
    elif isinstance(record, Tombstone):
        records.rewrite_tombstone(tx, outbox, segment, sequence, record, default)
    else:
        members.record(tx, outbox, default)


def _rewrite_part(tx: Transaction, upload: bytes, number: int, copies: Copies) -> None:
    for part in uploads.parts(tx.sql, upload, number - 1, 1):
        if part.number == number:
            objects.adopt(tx, [copies[id_][0] for id_ in _plain_of(part.extents) if id_ in copies])
            uploads.put_part(tx, upload, replace(part, extents=_swapped(part.extents, copies)))


def _swapped(extents: list[Extent], copies: Copies) -> list[Extent]:
    return [copies[e.segment][1] if e.segment in copies else e for e in extents]


def _plain_of(extents: list[Extent]) -> list[bytes]:
    return list(dict.fromkeys(extent.segment for extent in extents if not extent.is_encrypted))
