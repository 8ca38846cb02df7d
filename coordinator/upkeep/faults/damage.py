"""Chooses the segment, shards and bytes that a damaging fault acts on."""

import random
from typing import Annotated

from msgspec import Meta, Struct

from coordinator.catalog.namespace import objects
from coordinator.catalog.storage import segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions.database import Sql
from coordinator.errors import RefusedError
from coordinator.upkeep.faults.guard import Spans
from raidpoly.codec.reed_solomon import MAX_SHARDS
from raidpoly.protocol.fault_messages import MAX_SPANS
from raidpoly.protocol.messages import Count
from raidpoly.protocol.reports.simulate import DamageKind

SAMPLE_SEGMENTS = 256


class DamageRequest(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    kind: DamageKind
    bucket: Annotated[str, Meta(pattern="^[ -~]*$")] | None = None
    key: str | None = None
    """With the bucket. Without them, an object is chosen at random."""
    target: str | None = None
    """A node or disk. Only its shards are damaged."""
    shards: Annotated[int, Meta(ge=1, le=MAX_SHARDS)] = 1
    """How many. Data shards are taken first, since reads meet those."""
    index: Annotated[int, Meta(ge=0, lt=MAX_SHARDS)] | None = None
    """Start from this shard instead."""
    bytes: Annotated[int, Meta(ge=1, le=2**40)] = 64
    """For rot and lies: how many in each shard."""
    scatter: bool = False
    seed: Count | None = None
    force: bool = False


def choose_segment(
    sql: Sql, request: DamageRequest, disks: set[str], chance: random.Random
) -> Segment:
    """A data segment with a shard on one of the disks."""
    if (request.bucket is None) != (request.key is None):
        raise RefusedError("Name the object by both its bucket and its key.")
    if request.bucket is not None and request.key is not None:
        record = objects.get(sql, request.bucket, request.key).record
        if not record.extents:
            raise RefusedError("That object is empty, so it has no shards. Choose another.")
        found = [s for s in objects.segments_of(sql, record) if disks.intersection(s.layout.disks)]
    else:
        census = segments.census(sql)
        census = [c for c in census if not c.layout.record and disks.intersection(c.layout.disks)]
        found = []
        if census:
            (count,) = chance.choices(census, [count.segments for count in census])
            found = segments.page_with_layout(sql, count.layout, b"", SAMPLE_SEGMENTS)
    if not found:
        raise RefusedError("There is no shard there to damage. Store an object, or aim elsewhere.")
    return chance.choice(found)


def choose_shards(
    request: DamageRequest, k: int, candidates: list[int], chance: random.Random
) -> list[int]:
    if request.index is None:
        order = sorted(candidates, key=lambda index: (index >= k, chance.random()))
    elif request.index in candidates:
        order = sorted(candidates, key=lambda index: (index < (request.index or 0), index))
    else:
        raise RefusedError(f"Shard {request.index} is not in reach. Choose one of {candidates}.")
    if len(order) < request.shards:
        raise RefusedError(
            f"Only {len(order)} of that segment's shards are in reach there, and "
            f"{request.shards} were asked for. Ask for fewer, or run: raidpoly simulate restore"
        )
    return order[: request.shards]


def choose_spans(request: DamageRequest, payload_bytes: int, chance: random.Random) -> Spans:
    if request.kind == "misdirect":
        return [(0, payload_bytes)]
    if request.kind == "truncate":
        return [(chance.randrange(payload_bytes), payload_bytes)]
    count = min(request.bytes, payload_bytes)
    if not request.scatter:
        start = chance.randint(0, payload_bytes - count)
        return [(start, start + count)]
    if count > MAX_SPANS:
        raise RefusedError(f"At most {MAX_SPANS} bytes can be scattered. Ask for fewer.")
    return [(at, at + 1) for at in sorted(chance.sample(range(payload_bytes), count))]
