"""Which of a layout's disks a write is sent to."""

from typing import NamedTuple

from coordinator.pool.link import DiskLink
from coordinator.pool.pool import Pool
from coordinator.topology.disks import Membership
from coordinator.topology.layout import Layout


class WriteTargets(NamedTuple):
    links: dict[int, DiskLink]
    absent: list[str]
    """The disks left out, described for an error message."""


def write_targets_of(pool: Pool, layout: Layout, needed: int) -> WriteTargets:
    """Lagging disks are left out, unless the write cannot do without them."""
    links: dict[int, DiskLink] = {}
    lagging: list[tuple[int, DiskLink]] = []
    absent = []
    for index, disk in layout.slots:
        link = pool.disks.get(disk)
        if link and link.sound:
            links[index] = link
        elif link is None or link.row.membership is Membership.REMOVED:
            absent.append(f"disk {disk}: removed")
        elif (
            not link.online or link.read_only or link.lacks_key or (link.full and not layout.record)
        ):
            absent.append(link.describe())
        elif link.lagging:
            lagging.append((index, link))
        else:
            links[index] = link
    if lagging:
        links.update(lagging[: max(0, needed - len(links))])
    return WriteTargets(links, absent)
