"""Chooses disks for shards: spread over zones, nodes and devices, then the emptiest disks."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import attrgetter

from coordinator.topology.disks import Disks, DiskView, Membership
from coordinator.topology.layout import Layout
from raidpoly.shards.profile import Profile

# A set of disks takes segments until its emptiest member has grown by this share. Reusing sets
# keeps the number of layouts far below the number of segments.
GROWTH_PER_SET = 0.02

Fill = Callable[[DiskView], float]


def crowding(disks: Iterable[DiskView]) -> tuple[int, int, int]:
    """The pairs of these disks that share a zone, a node and a device. Placement makes it least."""
    zones: dict[str, int] = {}
    nodes: dict[str, int] = {}
    devices: dict[str, int] = {}
    zone_pairs = node_pairs = device_pairs = 0
    for disk in disks:
        zone_pairs += (in_zone := zones.get(disk.zone, 0))
        node_pairs += (in_node := nodes.get(disk.node, 0))
        device_pairs += (on_device := devices.get(disk.failure_unit, 0))
        zones[disk.zone], nodes[disk.node] = in_zone + 1, in_node + 1
        devices[disk.failure_unit] = on_device + 1
    return zone_pairs, node_pairs, device_pairs


def choose_disks(
    candidates: Iterable[DiskView],
    count: int,
    beside: Iterable[DiskView] = (),
    fill: Fill | None = attrgetter("fill"),
) -> list[DiskView]:
    """Up to `count` distinct disks for a segment whose other shards are `beside`.

    With no `fill`, the candidates come emptiest first.
    """
    beside = list(beside)
    taken = {disk.id for disk in beside}
    zones = Counter(disk.zone for disk in beside)
    nodes = Counter(disk.node for disk in beside)
    devices = Counter(disk.failure_unit for disk in beside)
    if taken:
        candidates = (disk for disk in candidates if disk.id not in taken)
    remaining = sorted(candidates, key=fill) if fill else list(candidates)
    open_zones = {disk.zone for disk in remaining}
    chosen: list[DiskView] = []
    while remaining and len(chosen) < count:
        # In a large cluster one of the first few disks cannot be bettered, which ends the search.
        ideal = (min(zones[zone] for zone in open_zones), 0, 0)
        best, least = 0, (len(taken) + 1, 0, 0)
        for at, disk in enumerate(remaining):
            on_device = devices.get(disk.failure_unit, 0)
            if (company := (zones.get(disk.zone, 0), nodes.get(disk.node, 0), on_device)) < least:
                best, least = at, company
                if company == ideal:
                    break
        disk = remaining.pop(best)
        zones[disk.zone] += 1
        nodes[disk.node] += 1
        devices[disk.failure_unit] += 1
        taken.add(disk.id)
        chosen.append(disk)
    return chosen


def _tiers(disks: Disks) -> list[list[DiskView]]:
    """Sound disks first. If those are too few, others are assigned and will be owed their shard."""
    members = [disk for disk in disks.values() if disk.membership is not Membership.REMOVED]
    return [[d for d in members if d.eager], [d for d in members if d.writable], members]


@dataclass
class _OpenSet:
    layout: Layout
    room_bytes: int


class Placer:
    """Hands out layouts for new segments, from a few open sets of disks per profile."""

    def __init__(self) -> None:
        self._disks: Disks = {}
        self._tiers: list[list[DiskView]] = []
        self._fills: dict[str, float] = {}
        """Counting what has been promised."""
        self._sets: dict[tuple[Profile, int], _OpenSet] = {}
        self._promised: Counter[str] = Counter()
        self._turns: Counter[Profile] = Counter()

    def update(self, disks: Disks, *, recounted: bool) -> None:
        """`recounted` says that stored_bytes now includes what was placed so far."""
        if _standing(disks) != _standing(self._disks):
            for open_set in self._sets.values():
                self._promise(open_set.layout, -open_set.room_bytes)
            self._sets.clear()
        self._disks, self._tiers = disks, _tiers(disks)
        if recounted:
            self._promised.clear()
            for open_set in self._sets.values():
                self._promise(open_set.layout, open_set.room_bytes)
        self._fills = {disk: self._fill(disk) for disk in disks}

    def place(self, profile: Profile, shard_bytes: int) -> Layout:
        self._turns[profile] += 1
        turn = self._turns[profile] % max(profile.n, len(self._disks) // profile.n)
        open_set = self._sets.get((profile, turn))
        if open_set is None or open_set.room_bytes <= 0:
            layout = self._choose_layout(profile, turn)
            loads = (self._disks[d].stored_bytes + self._promised[d] for _, d in layout.slots)
            room = max(shard_bytes, int(min(loads, default=0) * GROWTH_PER_SET))
            open_set = self._sets[profile, turn] = _OpenSet(layout, room)
            self._promise(layout, room)
        if shard_bytes > open_set.room_bytes:
            self._promise(open_set.layout, shard_bytes - open_set.room_bytes)
        open_set.room_bytes = max(0, open_set.room_bytes - shard_bytes)
        return open_set.layout

    def _choose_layout(self, profile: Profile, turn: int) -> Layout:
        """Successive turns rotate the shards, so that data shards, and reads, reach every disk."""
        chosen: list[DiskView] = []
        fills = self._fills
        for tier in self._tiers:
            if len(chosen) < profile.n:
                # Little has changed since it was last sorted, so this is quick.
                tier.sort(key=lambda disk: fills[disk.id])
                chosen += choose_disks(tier, profile.n - len(chosen), chosen, None)
        ids: list[str | None] = [*sorted(disk.id for disk in chosen)]
        shift = turn % len(ids) if ids else 0
        return Layout.on(profile.k, ids[shift:] + ids[:shift] + [None] * (profile.n - len(ids)))

    def _promise(self, layout: Layout, size: int) -> None:
        for _, disk in layout.slots:
            self._promised[disk] += size
            self._fills[disk] = self._fill(disk)

    def _fill(self, disk: str) -> float:
        view = self._disks[disk]
        return (view.stored_bytes + self._promised[disk]) / view.capacity_bytes


def _standing(disks: Disks) -> list[tuple[object, ...]]:
    return [
        (d.id, d.node, d.zone, d.device, d.membership, d.eager, d.writable) for d in disks.values()
    ]
