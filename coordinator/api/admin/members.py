"""Listing and changing nodes and disks."""

import posixpath
from typing import Annotated, Any

from msgspec import Meta, Struct

from coordinator.api.admin.disk_status import describe_disk
from coordinator.api.admin.routing import NoArguments, Route
from coordinator.api.admin.status import REFRESH_SECONDS, describe_nodes
from coordinator.catalog.access.identity import Identity
from coordinator.catalog.storage import members, node_tokens
from coordinator.cluster import Cluster
from coordinator.errors import RefusedError
from coordinator.pool.link import NodeLink
from coordinator.pool.pool import Pool
from coordinator.topology.disks import Membership
from coordinator.upkeep.membership import operations
from coordinator.upkeep.membership.lookup import disks_of, find_disk, find_node
from raidpoly.protocol.join_token import JoinToken
from raidpoly.protocol.messages import Announcement
from raidpoly.protocol.node_secret import node_secret
from raidpoly.protocol.reports import status
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.members import ChangeReport, Invitation, MembersRecord

Text = Annotated[str, Meta(min_length=1, max_length=4096, pattern=r"^[^\x00]*$")]


class ListDisks(Struct, forbid_unknown_fields=True):
    removed: bool = False
    """Include the disks that were removed."""


class OneDisk(Struct, forbid_unknown_fields=True):
    disk: Text


class AddDisk(Struct, forbid_unknown_fields=True):
    path: Text
    node: Text | None = None


class RemoveDisk(OneDisk):
    force: bool = False


class ReleaseDisk(OneDisk):
    cancel: bool = False


class ReplaceDisk(OneDisk):
    """The new disk's directory and node default to the old one's."""

    path: Text | None = None
    node: Text | None = None


class OneNode(Struct, forbid_unknown_fields=True):
    node: Text


class RemoveNode(OneNode):
    force: bool = False


class ReplaceNode(OneNode):
    successor: Text


class Invite(Struct, forbid_unknown_fields=True):
    coordinators: Annotated[list[Text], Meta(min_length=1, max_length=64)]
    authority: Annotated[str, Meta(max_length=32 << 10)] = ""
    readmit: Text | None = None
    """The name of a removed node that may join again."""
    node: Text | None = None
    """Readmits it too, and makes the token good for that node alone."""


async def list_disks(cluster: Cluster, _: Identity, query: ListDisks) -> list[status.Disk]:
    await cluster.pool.refresh_if_small(REFRESH_SECONDS)
    await cluster.pool.recount_for_report()
    links = sorted(cluster.pool.disks.values(), key=lambda link: (link.row.node, link.row.path))
    return [
        describe_disk(link)
        for link in links
        if query.removed or link.row.membership is not Membership.REMOVED
    ]


async def show_disk(cluster: Cluster, _: Identity, query: OneDisk) -> status.Disk:
    return describe_disk(find_disk(await _fresh(cluster), query.disk))


async def add_disk(cluster: Cluster, _: Identity, add: AddDisk) -> status.Disk:
    node = _chosen_node(await _fresh(cluster), add.node)
    return describe_disk(await cluster.membership.add_disk(node, posixpath.normpath(add.path)))


async def drain_disk(cluster: Cluster, _: Identity, one: OneDisk) -> Job:
    return await cluster.membership.drain([_member(await _fresh(cluster), one.disk)])


async def undrain_disk(cluster: Cluster, _: Identity, one: OneDisk) -> list[status.Disk]:
    return await _undrain(cluster, [_member(await _fresh(cluster), one.disk)])


async def release_disk(cluster: Cluster, _: Identity, release: ReleaseDisk) -> status.Disk:
    link = find_disk(await _fresh(cluster), release.disk)
    await operations.release(cluster.pool, link, cancel=release.cancel)
    return describe_disk(link)


async def remove_disk(cluster: Cluster, _: Identity, remove: RemoveDisk) -> Job:
    disk = find_disk(await _fresh(cluster), remove.disk).id
    return await cluster.membership.remove([disk], None, force=remove.force)


async def replace_disk(cluster: Cluster, _: Identity, replace: ReplaceDisk) -> Job:
    pool = await _fresh(cluster)
    old = pool.disks[_member(pool, replace.disk)]
    node = find_node(pool, replace.node or old.row.node)
    path = posixpath.normpath(replace.path or old.row.path)
    return await cluster.membership.replace_disk(old, node, path)


async def list_nodes(cluster: Cluster, _: Identity, __: NoArguments) -> list[status.Node]:
    await cluster.pool.refresh(REFRESH_SECONDS)
    return describe_nodes(cluster)


async def invite_node(cluster: Cluster, _: Identity, invite: Invite) -> Invitation:
    for url in invite.coordinators:
        cluster.pool.connect(Announcement("", url, ""))  # Refuses a malformed URL.
    if invite.node and not invite.node.isprintable():
        raise RefusedError("A node's name is of printable characters. Choose another.")
    if name := invite.node or invite.readmit:
        await cluster.catalog.write(members.readmit_node, name)
    cluster_id, secret = cluster.settings.cluster_id, cluster.settings.cluster_secret
    if invite.node:
        # An outdated catalog may not know which tokens have ended.
        cluster.pool.require_current_catalog()
        generation = await cluster.catalog.write(node_tokens.issue, invite.node)
        secret = node_secret(cluster_id, secret, invite.node, generation)
    token = JoinToken(invite.coordinators, cluster_id, secret, invite.authority, invite.node or "")
    return Invitation(token=token.encode(), coordinators=invite.coordinators)


async def drain_node(cluster: Cluster, _: Identity, one: OneNode) -> Job:
    pool = await _fresh(cluster)
    return await cluster.membership.drain(disks_of(pool, find_node(pool, one.node)))


async def undrain_node(cluster: Cluster, _: Identity, one: OneNode) -> list[status.Disk]:
    pool = await _fresh(cluster)
    return await _undrain(cluster, disks_of(pool, find_node(pool, one.node)))


async def remove_node(cluster: Cluster, _: Identity, remove: RemoveNode) -> Job:
    pool = await _fresh(cluster)
    if await cluster.catalog.read(members.is_invited, remove.node):
        disks = [disk for disk, link in pool.disks.items() if link.row.node == remove.node]
    else:
        disks = disks_of(pool, find_node(pool, remove.node))
    return await cluster.membership.remove(disks, remove.node, force=remove.force)


async def replace_node(cluster: Cluster, _: Identity, replace: ReplaceNode) -> Job:
    pool = await _fresh(cluster)
    old, new = find_node(pool, replace.node), find_node(pool, replace.successor)
    return await cluster.membership.replace_node(old, new)


async def record_members(cluster: Cluster, _: Identity, __: NoArguments) -> MembersRecord:
    return MembersRecord(problem=await cluster.members_recorder.confirm())


async def rebalance(cluster: Cluster, _: Identity, __: NoArguments) -> Job:
    (await _fresh(cluster)).require_current_catalog()
    await cluster.rebalancer.request()
    follow = cluster.changes.follow_rebalance
    return await cluster.jobs.start("rebalance", ChangeReport(), follow)


async def _fresh(cluster: Cluster) -> Pool:
    """A decision about a disk must not rest on how it was a second ago."""
    await cluster.pool.refresh()
    return cluster.pool


async def _undrain(cluster: Cluster, disks: list[str]) -> list[status.Disk]:
    await cluster.membership.undrain(disks)
    return [describe_disk(cluster.pool.disks[disk]) for disk in disks]


def _member(pool: Pool, text: str) -> str:
    link = find_disk(pool, text)
    if link.row.membership is Membership.REMOVED:
        raise RefusedError(f"Disk {link.id} has been removed. To add one, run: raidpoly disk add")
    return link.id


def _chosen_node(pool: Pool, name: str | None) -> NodeLink:
    if name is None and len(pool.nodes) != 1:
        raise RefusedError("Say which node has the directory, with --node.")
    return find_node(pool, name or next(iter(pool.nodes)))


ROUTES: list[Route[Any]] = [
    Route("GET", "disks", ListDisks, list_disks),
    Route("GET", "disk", OneDisk, show_disk),
    Route("POST", "disk/add", AddDisk, add_disk),
    Route("POST", "disk/drain", OneDisk, drain_disk),
    Route("POST", "disk/undrain", OneDisk, undrain_disk),
    Route("POST", "disk/release", ReleaseDisk, release_disk),
    Route("POST", "disk/remove", RemoveDisk, remove_disk),
    Route("POST", "disk/replace", ReplaceDisk, replace_disk),
    Route("GET", "nodes", NoArguments, list_nodes),
    Route("POST", "node/token", Invite, invite_node),
    Route("POST", "node/drain", OneNode, drain_node),
    Route("POST", "node/undrain", OneNode, undrain_node),
    Route("POST", "node/remove", RemoveNode, remove_node),
    Route("POST", "node/replace", ReplaceNode, replace_node),
    Route("POST", "members/record", NoArguments, record_members),
    Route("POST", "rebalance", NoArguments, rebalance),
]
