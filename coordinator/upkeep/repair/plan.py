"""Decides what a layout should become, and in which order layouts are worked on."""

from collections.abc import Iterable
from dataclasses import replace

from coordinator.topology.disks import Disks, DiskView, Membership
from coordinator.topology.health import margin
from coordinator.topology.layout import Layout, LayoutCount
from coordinator.topology.spares import choose_spares

# A disk that is away may only be rebooting. One whose I/O fails for this long is not.
FAILING_GRACE_SECONDS = 15.0


def wanted_layout(layout: Layout, disks: Disks, grace_seconds: float) -> Layout:
    """The best layout that can be reached now. Equal to `layout` when there is nothing to do.

    An owed shard is rewritten where it is, if its disk takes writes. A shard moves to a spare disk
    when its own is leaving, or has been away for the grace period. A segment that one more
    failure would lose gets no grace.
    """
    slots, owed = list(layout.disks), set(layout.owed)
    homeless = []
    for index, disk_id in enumerate(layout.disks):
        disk = disks.get(disk_id or "")
        if disk is None or disk.membership is not Membership.ACTIVE:
            homeless.append(index)
        elif index in owed:
            if disk.failing_writes or not _takes(disk, layout):
                homeless.append(index)
        elif not disk.online and (
            disk.offline_seconds >= _grace(disk, grace_seconds) or margin(layout, disks) <= 0
        ):
            homeless.append(index)
    if homeless:
        staying = [disks[d] for index, d in layout.slots if index not in homeless]
        # Shards that protect nothing where they are get the spares first, and of those the ones
        # whose disk is not expected back.
        homeless.sort(
            key=lambda i: (
                i not in owed and _counts(disks, layout.disks[i]),
                _is_active(disks, layout.disks[i]),
            )
        )
        spares = choose_spares(layout, len(homeless), staying, disks)
        for index, spare in zip(homeless, spares, strict=False):
            slots[index] = spare.id
    for index in layout.owed:
        if (disk := disks.get(slots[index] or "")) and _takes(disk, layout):
            owed.discard(index)
    return replace(layout, disks=tuple(slots), owed=frozenset(owed))


def record_beside(record: Layout, anchor: Layout, disks: Disks) -> Layout:
    """What an object's record should become: a copy on each of its anchor's disks."""
    wanted = anchor.for_record
    unwritable = (
        index
        for index, disk in wanted.slots
        if index in to_write(record, wanted) and not (disk in disks and _takes(disks[disk], wanted))
    )
    return wanted.owing(unwritable)


def to_write(actual: Layout, wanted: Layout) -> list[int]:
    """The shards of `wanted` that have to be written."""
    held = set(actual.slots) if actual.profile == wanted.profile else set()
    return [
        index
        for index, disk in wanted.slots
        if index not in wanted.owed and ((index, disk) not in held or index in actual.owed)
    ]


def work_order(
    census: Iterable[LayoutCount], disks: Disks, grace_seconds: float
) -> list[LayoutCount]:
    """The layouts that can be improved: data before records, the least protected first.

    A record moves with its anchor, so most are mended by the time their turn comes. The exception
    is one with no copy at all: a lost catalog would take its object with it.
    """

    def urgency(count: LayoutCount) -> tuple[bool, int]:
        left = margin(count.layout, disks)
        return count.layout.record and left >= 0, left

    due = [c for c in census if wanted_layout(c.layout, disks, grace_seconds) != c.layout]
    return sorted(due, key=urgency)


def _grace(disk: DiskView, grace_seconds: float) -> float:
    return min(grace_seconds, FAILING_GRACE_SECONDS) if disk.failing else grace_seconds


def _takes(disk: DiskView, layout: Layout) -> bool:
    return not disk.lagging and (disk.takes_records if layout.record else disk.writable)


def _counts(disks: Disks, disk: str | None) -> bool:
    return disk is not None and disk in disks and disks[disk].counts


def _is_active(disks: Disks, disk: str | None) -> bool:
    return disk is not None and disk in disks and disks[disk].membership is Membership.ACTIVE
