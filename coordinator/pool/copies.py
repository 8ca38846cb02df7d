"""Tells a disk that has moved to another node from a copy of it."""

from coordinator.pool.link import DiskLink, NodeLink
from raidpoly.protocol.messages import DiskStatus
from raidpoly.protocol.node_secret import is_issued


def why_not_moved(link: DiskLink, node: NodeLink, report: DiskStatus) -> str | None:
    """Why a directory that claims to be this disk may not take its place, if it may not.

    A node chooses among its own directories itself.
    """
    home = link.node
    if link.row.node == node.name:
        return None
    if refusal := home and _why_a_copy(link, home, node, report):
        return refusal
    if may_take_disks(node, home) or report.path in node.requested_paths:
        return None
    return (
        f"{report.path} holds disk {link.id} of node {link.row.node}, so it is not used. "
        f"If you moved it there, run: raidpoly disk add {report.path} --node {node.name}"
    )


def may_take_disks(node: NodeLink, home: NodeLink | None) -> bool:
    """Whether its word is enough. The nodes of one `raidpoly up` have one owner and one machine."""
    if (generation := node.address.generation) is None:
        return True
    return not is_issued(generation) and not (home and is_issued(home.address.generation))


def _why_a_copy(link: DiskLink, home: NodeLink, node: NodeLink, report: DiskStatus) -> str | None:
    copy = f"{report.path} holds a copy of disk {link.id}"
    original = f"{link.row.path} on node {home.name}"
    if home.status:
        is_there = any(other.id == link.id for other in home.status.disks)
        return f"{copy}, which is at {original}. It is not used." if is_there else None
    if not home.was_polled:
        return f"{report.path} waits until node {home.name} has been asked for disk {link.id}."
    is_older = report.progress and link.seen and report.progress.now.count < link.seen.count
    if is_older and report.path not in node.requested_paths:
        return (
            f"{copy} that is older than {original}, so it is not used. If that one is lost for "
            f"good, run: raidpoly disk add {report.path} --node {node.name}"
        )
    return None
