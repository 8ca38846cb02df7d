"""The disks and nodes that a user's words stand for."""

from collections.abc import Iterable

from coordinator.errors import NotFoundError
from coordinator.pool.link import DiskLink, NodeLink
from coordinator.pool.pool import Pool
from coordinator.topology.disks import Membership
from coordinator.upkeep.membership.lookup import disks_of, find_disk, find_node


def disks_named(pool: Pool, targets: Iterable[str]) -> list[DiskLink]:
    """Each target is a node's name, for all its disks, or names one disk."""
    found: list[DiskLink] = []
    for target in targets:
        if target in pool.nodes:
            found += [pool.disks[disk] for disk in disks_of(pool, pool.nodes[target])]
        else:
            found.append(_disk_named(pool, target))
    return list(dict.fromkeys(found))


def node_named(pool: Pool, target: str) -> NodeLink:
    """By its name, or by one of its disks."""
    return pool.nodes.get(target) or find_node(pool, _disk_named(pool, target).row.node)


def _disk_named(pool: Pool, target: str) -> DiskLink:
    try:
        link = find_disk(pool, target)
    except NotFoundError:
        link = None
    if link is None or link.row.membership is Membership.REMOVED:
        raise NotFoundError(
            f"There is no node or disk {target[:200]!r}. List them with: raidpoly status"
        )
    return link
