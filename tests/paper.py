"""Clusters on paper, for the pure decisions: disks and layouts with no I/O behind them."""

from collections import Counter

from msgspec.structs import replace

from coordinator.topology.disks import DiskView
from coordinator.topology.layout import Layout, LayoutCount, stored_bytes
from coordinator.topology.placer import Placer
from raidpoly.shards.profile import Profile

SHARD_BYTES = 1000
PROFILE = Profile(4, 2)


def disk(number, *, node=None, capacity=10**8, **fields):
    return DiskView(f"{number:012x}", node or f"node{number}", free_bytes=capacity, **fields)


def by_id(disks):
    return {view.id: view for view in disks}


def on(*numbers, k=4, owed=()):
    return Layout.on(k, (f"{number:012x}" for number in numbers)).owing(owed)


def counted(*layouts, segments=1):
    return [LayoutCount(layout, segments, segments * SHARD_BYTES) for layout in layouts]


class Paper:
    """Segments of one size, placed by the real placer."""

    def __init__(self, disks):
        self.empty_disks = by_id(disks)
        self.segments = Counter()

    def add(self, *disks):
        self.empty_disks |= by_id(disks)

    @property
    def census(self):
        return [LayoutCount(layout, n, n * SHARD_BYTES) for layout, n in (+self.segments).items()]

    @property
    def disks(self):
        stored = stored_bytes(self.census)
        return by_id(
            replace(view, stored_bytes=stored[id_], free_bytes=view.free_bytes - stored[id_])
            for id_, view in self.empty_disks.items()
        )

    @property
    def unevenness(self):
        fills = [view.fill for view in self.disks.values()]
        return 1 - min(fills) / max(fills)

    def place(self, count, profile=PROFILE):
        placer = Placer()
        placer.update(self.disks, recounted=True)
        self.segments.update(placer.place(profile, SHARD_BYTES) for _ in range(count))
        return self

    def carry_out(self, moves):
        """Returns the bytes moved."""
        for move in moves:
            count = round(move.shard_bytes / SHARD_BYTES)
            self.segments[move.actual] -= count
            self.segments[move.wanted] += count
        assert min(self.segments.values()) >= 0
        return sum(move.shard_bytes * move.shards for move in moves)
