"""What the loss of some disks would do. It only reads, and counts from the census of layouts."""

import itertools
from collections.abc import Callable, Iterator

from blake3 import blake3
from msgspec.structs import replace

from coordinator.catalog.namespace import buckets, holders, objects
from coordinator.catalog.storage import segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions.database import Sql
from coordinator.topology.disks import Disks
from coordinator.topology.health import domains_survived, margin
from coordinator.topology.layout import Layout
from coordinator.upkeep.repair.plan import to_write, wanted_layout
from raidpoly.protocol.reports.simulate import Casualty, WhatIf
from raidpoly.shards.profile import Profile
from raidpoly.shards.records import ObjectRecord

PAGE_SEGMENTS = 256
_RANK_BYTES = 10


def what_if(
    sql: Sql,
    disks: Disks,
    failed: set[str],
    cursor: bytes,
    limit: int,
    disks_needed: Callable[[Profile], int],
) -> WhatIf:
    after = {d: replace(view, online=False) if d in failed else view for d, view in disks.items()}
    counts = {"unaffected": 0, "degraded": 0, "lost": 0}
    lost_bytes = rebuild_bytes = read_bytes = homeless_bytes = 0
    affected, margins, devices = [], [], []
    for layout, count, shard_bytes in segments.census(sql):
        if layout.record:
            continue  # The catalog holds every record's content.
        left = margin(layout, after)
        margins.append(max(left, -1))
        devices.append(domains_survived(layout, after, lambda disk: disk.failure_unit))
        if left == layout.profile.m:
            counts["unaffected"] += count
            continue
        affected.append(layout)
        counts["lost" if left < 0 else "degraded"] += count
        if left < 0:
            lost_bytes += shard_bytes * layout.k
            continue
        missing = layout.profile.m - left
        placed = len(to_write(layout, wanted_layout(layout, after, 0.0)))
        rebuild_bytes += missing * shard_bytes
        read_bytes += layout.k * shard_bytes
        homeless_bytes += max(0, missing - placed) * shard_bytes
    writable = sum(view.writable for view in after.values())
    page, following = _page(sql, after, affected, cursor, limit)
    return WhatIf(
        disks=sorted(failed),
        unaffected_segments=counts["unaffected"],
        degraded_segments=counts["degraded"],
        lost_segments=counts["lost"],
        lost_bytes=lost_bytes,
        rebuild_bytes=rebuild_bytes,
        read_bytes=read_bytes,
        homeless_bytes=homeless_bytes,
        survives_disks=min(margins, default=None),
        survives_devices=min(devices, default=None),
        unwritable_buckets=[
            b.name for b in buckets.list_all(sql) if writable < disks_needed(b.profile)
        ],
        objects=page,
        cursor=None if following is None else following.hex(),
    )


def _page(
    sql: Sql, disks: Disks, layouts: list[Layout], cursor: bytes, limit: int
) -> tuple[list[Casualty], bytes | None]:
    """A version is listed at its weakest segment only, so it appears once over all pages.

    A cursor names the last segment that is done, and how many holders of the next are.
    """
    weakest: dict[bytes, tuple[bytes, Casualty]] = {}
    page: list[Casualty] = []
    done, seen = cursor[4:], int.from_bytes(cursor[:4])
    for position, segment in _worst_first(sql, disks, layouts, done):
        for record_id, record in itertools.islice(holders.of(sql, segment), seen, None):
            if record_id not in weakest:
                weakest[record_id] = _weakest(sql, disks, record)
            if weakest[record_id][0] == segment.id:
                if len(page) == limit:
                    return page, seen.to_bytes(4) + done
                page.append(weakest[record_id][1])
            seen += 1
        done, seen = position, 0
    return page, None


def _worst_first(
    sql: Sql, disks: Disks, layouts: list[Layout], cursor: bytes
) -> Iterator[tuple[bytes, Segment]]:
    """The layouts' segments past the cursor, each with the cursor that follows it."""
    ranked = {
        (margin(layout, disks) + 256).to_bytes(2) + blake3(layout.key).digest(8): layout
        for layout in layouts
    }
    for rank in sorted(rank for rank in ranked if rank >= cursor[:_RANK_BYTES]):
        after = cursor[_RANK_BYTES:] if cursor.startswith(rank) else b""
        while page := segments.page_with_layout(sql, ranked[rank], after, PAGE_SEGMENTS):
            after = page[-1].id
            yield from ((rank + segment.id, segment) for segment in page)


def _weakest(sql: Sql, disks: Disks, record: ObjectRecord) -> tuple[bytes, Casualty]:
    left, segment = min(
        (margin(segment.layout, disks), segment.id) for segment in objects.segments_of(sql, record)
    )
    return segment, Casualty(
        bucket=record.bucket,
        key=record.key,
        version=record.version or None,
        size_bytes=record.size,
        fate="lost" if left < 0 else "degraded",
        margin=left,
    )
