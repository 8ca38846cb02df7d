"""Keeps a home, and its node processes, in step with the catalog's disks."""

from pathlib import Path

from raidpoly.client.admin import Admin
from raidpoly.client.home import HomeError, LocalDisk
from raidpoly.local.disks import follow_disks
from raidpoly.local.launcher import LocalCluster
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.members import RetireReport
from raidpoly.protocol.reports.status import Disk, Node
from raidpoly.shards.marker import read_marker
from raidpoly.wording import HOLDS_A_REMOVED_DISK


def take_in(cluster: LocalCluster, admin: Admin, directory: str) -> LocalDisk:
    """Add an empty directory, or follow one of the cluster's disks that has moved there."""
    path = Path(directory).expanduser().resolve()
    marker = read_marker(path)
    if marker and all(disk.path != str(path) for disk in cluster.disks):
        listed = admin.get("disks", list[Disk], removed=True)
        known = next((disk for disk in listed if disk.id == marker.disk), None)
        if known and known.membership == "removed":
            raise HomeError(f"{path} {HOLDS_A_REMOVED_DISK}")
        if known and known.state != "offline":
            raise HomeError(f"{path} holds a copy of disk {known.id}. Give an empty directory.")
        if moved := next((disk for disk in cluster.disks if disk.id == marker.disk), None):
            with cluster.home.editing() as config:
                follow_disks(config, [path])
            cluster.kill(moved.node)
            cluster.restart(moved.node)
            return cluster.find_disk(moved.id)
    return cluster.add_disk(path)


def is_local(cluster: LocalCluster, admin: Admin, disk: Disk) -> bool:
    """Unless it is on a node that joined. One that a recovery did not find has no node at all."""
    joined = {node.name for node in admin.get("nodes", list[Node])}
    return disk.node not in joined - {local.node for local in cluster.disks}


def successor_in(cluster: LocalCluster, admin: Admin, directory: str) -> LocalDisk:
    """The home's disk in a directory, which is added if it is new. Its node is running."""
    path = str(Path(directory).expanduser().resolve())
    if known := next((disk for disk in cluster.disks if disk.path == path), None):
        if not cluster.processes.pid(known.node):
            cluster.restart(known.node)
        return known
    return take_in(cluster, admin, path)


def follow_catalog(cluster: LocalCluster, admin: Admin) -> None:
    """Remember the disks that took others' places, and end the nodes that have none left."""
    listed = admin.get("disks", list[Disk], removed=True)
    active = {(d.node, d.path): d.id for d in listed if d.membership == "active"}
    with cluster.home.editing() as config:
        config.disks = [
            LocalDisk(d.node, d.path, active.get((d.node, d.path), d.id)) for d in config.disks
        ]
    emptied = {d.node for d in listed} - {d.node for d in listed if d.membership != "removed"}
    for disk in cluster.disks:
        if disk.node in emptied:
            cluster.forget_disk(disk.node)
            if any(node.name == disk.node for node in admin.get("nodes", list[Node])):
                admin.finish(admin.post("node/remove", Job, node=disk.node), RetireReport)
