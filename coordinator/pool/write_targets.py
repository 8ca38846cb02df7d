"""Which of a layout's disks a write is sent to."""

from typing import NamedTuple

from coordinator.errors import TooFewDisksError
from coordinator.pool.link import DiskLink
from coordinator.pool.pool import Pool
from coordinator.topology.disks import Membership
from coordinator.topology.layout import Layout
from raidpoly.shards.profile import Profile

TYPICAL_RECORD_BYTES = 256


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


def place_segment(
    pool: Pool, profile: Profile, shard_bytes: int, *, may_narrow: bool
) -> tuple[Layout, WriteTargets]:
    """If too few disks are left for the profile, its narrow one takes just those."""
    layout = pool.place(profile, shard_bytes)
    links, absent = targets = write_targets_of(pool, layout, profile.write_quorum)
    if not may_narrow or len(links) >= profile.write_quorum:
        return layout, targets
    if len(links) < (needed := pool.disks_needed(profile)):
        raise TooFewDisksError(needed, len(links), absent)
    narrow = Layout.on(profile.narrow.k, (link.id for link in links.values()))
    return narrow, WriteTargets(dict(enumerate(links.values())), absent)


def place_record(pool: Pool, profile: Profile, beside: Layout | None) -> Layout:
    """Raises, and so refuses the change, if too few disks could take the record."""
    if beside:
        layout, needed = beside.for_record, min(profile.record_quorum, len(beside.disks))
        links, absent = write_targets_of(pool, layout, needed)
    if not beside or len(links) < needed:
        layout = pool.place(profile, TYPICAL_RECORD_BYTES).for_record
        links, absent = write_targets_of(pool, layout, profile.record_quorum)
        needed = min(profile.record_quorum, pool.disks_needed(profile))
    if len(links) < needed:
        raise TooFewDisksError(needed, len(links), absent)
    return layout.holding_only(links)
