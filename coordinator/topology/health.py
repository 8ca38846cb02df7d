"""How well the data is protected, from verified shards and the disks that answer."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from coordinator.topology.disks import Disks, DiskView
from coordinator.topology.layout import Layout, LayoutCount


def good_disks(layout: Layout, disks: Disks) -> list[DiskView]:
    """The disks that can be reached and hold a good shard."""
    views = (disks.get(disk) for index, disk in layout.slots if index not in layout.owed)
    return [view for view in views if view and view.counts and not view.behind]


def margin(layout: Layout, disks: Disks) -> int:
    """How many more disks may fail. Negative when fewer than k shards are known to be good."""
    return len(good_disks(layout, disks)) - layout.k


def domains_survived(layout: Layout, disks: Disks, domain: Callable[[DiskView], str]) -> int:
    """How many devices, nodes or zones may fail, whichever they are."""
    shares = Counter(map(domain, good_disks(layout, disks)))
    left, lost = shares.total(), 0
    for _, share in shares.most_common():
        left -= share
        if left < layout.k:
            break
        lost += 1
    return lost


@dataclass(frozen=True)
class Health:
    segments_by_margin: dict[int, int]
    """Data segments only. Every negative margin is counted as -1."""
    degraded_segments: int
    degraded_records: int
    survives_disks: int | None
    """For the weakest segment; None when nothing is stored. So too for the others."""
    survives_nodes: int | None
    survives_zones: int | None
    survives_devices: int | None


def assess(census: Iterable[LayoutCount], disks: Disks) -> Health:
    by_margin: Counter[int] = Counter()
    degraded: Counter[bool] = Counter()
    nodes, zones, devices = [], [], []
    for layout, segments, _ in census:
        left = margin(layout, disks)
        if left < layout.profile.m:
            degraded[layout.record] += segments
        if not layout.record:
            by_margin[max(left, -1)] += segments
            nodes.append(domains_survived(layout, disks, lambda disk: disk.node))
            zones.append(domains_survived(layout, disks, lambda disk: disk.zone))
            devices.append(domains_survived(layout, disks, lambda disk: disk.failure_unit))
    return Health(
        segments_by_margin=dict(sorted(by_margin.items())),
        degraded_segments=degraded[False],
        degraded_records=degraded[True],
        survives_disks=min(by_margin, default=None),
        survives_nodes=min(nodes, default=None),
        survives_zones=min(zones, default=None),
        survives_devices=min(devices, default=None),
    )
