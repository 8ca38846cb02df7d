"""Finds the disks and nodes that a request names, and the profiles that they must honour."""

from coordinator.catalog.namespace import buckets
from coordinator.errors import NotFoundError, RefusedError
from coordinator.objects.store import Store
from coordinator.pool.link import DiskLink, NodeLink
from coordinator.pool.pool import Pool
from coordinator.topology.disks import Membership
from raidpoly.shards.profile import Profile

# Fewer would let a mistyped directory, such as `b`, name some disk by chance.
MIN_ID_DIGITS = 4


def find_disk(pool: Pool, text: str) -> DiskLink:
    """By its id, the start of its id, its path, or NODE:PATH.

    A path outlives its disks. It means one that is on its way out, so that a replacement can be
    taken up again; else an offline one; else the one in it; else a removed one.
    """
    links = list(pool.disks.values())
    found = [d for d in links if text in (d.row.path, f"{d.row.node}:{d.row.path}")]
    members_found = [d for d in found if d.row.membership is not Membership.REMOVED]
    if len({link.row.node for link in members_found}) <= 1 and found:
        return min(
            members_found or found,
            key=lambda link: (link.row.membership is Membership.ACTIVE, link.online),
        )
    is_id = len(text) >= MIN_ID_DIGITS
    found = members_found or [link for link in links if is_id and link.id.startswith(text)]
    if not found:
        raise NotFoundError(f"There is no disk {text!r}. List the disks with: raidpoly disk list")
    if len(found) > 1:
        names = ", ".join(f"{link.id} on node {link.row.node}" for link in found[:8])
        raise RefusedError(f"{text!r} could be any of: {names}. Give the disk's whole id.")
    return found[0]


def find_node(pool: Pool, name: str) -> NodeLink:
    if name not in pool.nodes:
        raise NotFoundError(f"There is no node {name!r}. List the nodes with: raidpoly node list")
    return pool.nodes[name]


def disks_of(pool: Pool, node: NodeLink) -> list[str]:
    return [
        disk
        for disk, link in pool.disks.items()
        if link.node is node and link.row.membership is not Membership.REMOVED
    ]


async def profiles_in_use(store: Store) -> set[Profile]:
    listed = await store.catalog.read(buckets.list_all)
    return {store.default_profile, *(bucket.profile for bucket in listed)}
