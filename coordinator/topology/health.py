"""How well the data is protected, from verified shards and the disks that answer."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from coordinator.topology.disks import Disks, DiskView
from coordinator.topology.layout import Layout, LayoutCount
from raidpoly.shards.profile import Profile


def good_disks(layout: Layout, disks: Disks) -> list[DiskView]:
    """The disks that can be reached and hold a good shard."""
    views = [disks.get(d) for index, d in enumerate(layout.disks) if d and index not in layout.owed]
    return [view for view in views if view and view.counts and not view.behind]


def margin(layout: Layout, disks: Disks) -> int:
    """How many more disks may fail. Negative when fewer than k shards are known to be good."""
    return len(good_disks(layout, disks)) - layout.k


def domains_survived(layout: Layout, disks: Disks, domain: Callable[[DiskView], str]) -> int:
    """How many devices, nodes or zones may fail, whichever they are."""
    return _survived([domain(disk) for disk in good_disks(layout, disks)], layout.k)


def _survived(domains: list[str], k: int) -> int:
    left, lost = len(domains), 0
    for share in sorted(map(domains.count, set(domains)), reverse=True):
        left -= share
        if left < k:
            break
        lost += 1
    return lost


class Verdict(NamedTuple):
    """All that health needs of a layout. A cluster has few different ones."""

    profile: Profile
    record: bool
    margin: int
    nodes: int = 0
    """How many may fail, as for the zones and devices. Not worked out for a record."""
    zones: int = 0
    devices: int = 0


def judge(layout: Layout, disks: Disks) -> Verdict:
    good, k = good_disks(layout, disks), layout.k
    if layout.record:
        return Verdict(layout.profile, record=True, margin=len(good) - k)
    return Verdict(
        layout.profile,
        record=False,
        margin=len(good) - k,
        nodes=_survived([disk.node for disk in good], k),
        zones=_survived([disk.zone for disk in good], k),
        devices=_survived([disk.failure_unit for disk in good], k),
    )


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
    segments: Counter[Verdict] = Counter()
    for count in census:
        segments[judge(count.layout, disks)] += count.segments
    return summarize(segments)


def summarize(segments: Mapping[Verdict, int]) -> Health:
    by_margin: Counter[int] = Counter()
    degraded: Counter[bool] = Counter()
    data = [verdict for verdict, count in segments.items() if count and not verdict.record]
    for verdict, count in segments.items():
        if verdict.margin < verdict.profile.m:
            degraded[verdict.record] += count
    for verdict in data:
        by_margin[max(verdict.margin, -1)] += segments[verdict]
    return Health(
        segments_by_margin=dict(sorted(by_margin.items())),
        degraded_segments=degraded[False],
        degraded_records=degraded[True],
        survives_disks=min(by_margin, default=None),
        survives_nodes=min((verdict.nodes for verdict in data), default=None),
        survives_zones=min((verdict.zones for verdict in data), default=None),
        survives_devices=min((verdict.devices for verdict in data), default=None),
    )
