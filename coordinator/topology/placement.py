"""Chooses disks for shards: spread over zones, nodes and devices, then the emptiest disks."""

from collections import Counter
from collections.abc import Callable, Iterable
from operator import attrgetter

from coordinator.topology.disks import DiskView

Crowding = tuple[int, int, int]
Fill = Callable[[DiskView], float]


def crowding(disks: Iterable[DiskView]) -> Crowding:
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
