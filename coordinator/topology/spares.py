"""Chooses new disks for shards that have lost theirs."""

import bisect
import functools
import zlib
from collections.abc import Collection, Sequence

from coordinator.topology.disks import Disks, DiskView
from coordinator.topology.groups import FEW_DISKS, Groups
from coordinator.topology.layout import Layout
from coordinator.topology.placement import Crowding, choose_disks, crowding

# A spare goes on taking a layout's shards until it is this much fuller than most disks.
OVERFILL = 0.025
# A disk that is this much emptier than most is a new one, which is waiting for data.
UNDERFILL = 0.1
CHOICES = 64


class Snapshot(dict[str, DiskView]):
    """All the disks at one moment, never changed. What is derived from them is worked out once."""

    def __init__(self, disks: Disks, groups: Groups | None = None) -> None:
        super().__init__(disks)
        self.groups = groups or Groups()
        self._least_crowding: dict[int, Crowding] = {}

    @functools.cached_property
    def ring(self) -> list[DiskView]:
        """Those that take new shards, in an order that is arbitrary and the same everywhere."""
        return sorted((disk for disk in self.values() if disk.eager), key=_place_in_ring)

    @functools.cached_property
    def usual_fill(self) -> float:
        return sorted(disk.fill for disk in self.ring)[len(self.ring) // 2]

    @functools.cached_property
    def waiting(self) -> list[DiskView]:
        limit = self.usual_fill * (1 - UNDERFILL)
        return [disk for disk in self.ring if disk.fill < limit]

    def least_crowding(self, width: int) -> Crowding:
        if width not in self._least_crowding:
            self._least_crowding[width] = crowding(choose_disks(self.ring, width, fill=None))
        return self._least_crowding[width]


def choose_spares(
    layout: Layout, count: int, staying: Sequence[DiskView], disks: Disks
) -> list[DiskView]:
    """Up to `count` disks outside the layout, as well spread as can be beside those `staying`.

    Among few disks the emptiest win. Among many that is another for each batch of segments, which
    would shatter the layout. So each layout has an order of its own for the spares, and keeps to
    the one that it has begun on. The cost does not grow with the disks.
    """
    if len(disks) <= FEW_DISKS:
        spares = (disk for disk in disks.values() if disk.eager and disk.id not in layout.disks)
        return choose_disks(spares, count, staying)
    disks = disks if isinstance(disks, Snapshot) else Snapshot(disks)
    if not disks.ring:
        return []
    start = zlib.crc32(" ".join(disk.id for disk in staying).encode())
    begun, usual = _begun(layout, staying, disks), disks.usual_fill
    depth = CHOICES
    while True:
        others = sorted(_around(disks.ring, start, depth), key=lambda disk: max(disk.fill, usual))
        listed = [*begun, *_around(disks.waiting, start, CHOICES), *others]
        spares_by_id = {disk.id: disk for disk in listed if disk.id not in layout.disks}
        chosen = choose_disks(spares_by_id.values(), count, staying, None)
        is_spread = crowding([*staying, *chosen]) <= disks.least_crowding(len(staying) + count)
        if depth >= len(disks.ring) or (len(chosen) == count and is_spread):
            return chosen
        depth *= 8


def _begun(layout: Layout, staying: Collection[DiskView], disks: Snapshot) -> list[DiskView]:
    """The disks that already form a group with those staying, and have room for more."""
    ids = {disk.id for disk in staying}
    groups = disks.groups.of(min(ids, default=""), len(layout.disks))
    views = (disks.get(d) for group in groups if ids.issubset(group) for d in group if d not in ids)
    limit = disks.usual_fill * (1 + OVERFILL)
    return [view for view in views if view and view.eager and view.fill <= limit]


def _around(ring: list[DiskView], start: int, count: int) -> list[DiskView]:
    at = bisect.bisect_left(ring, start, key=_place_in_ring)
    following = ring[at : at + count]
    return following + ring[: min(at, count - len(following))]


def _place_in_ring(disk: DiskView) -> int:
    return zlib.crc32(disk.id.encode())
