"""Keeps a home, and its node processes, in step with the catalog's disks."""

from collections.abc import Iterable
from pathlib import Path

from raidpoly.client.admin import Admin
from raidpoly.client.home import Home, HomeError, LocalDisk
from raidpoly.local.disks import follow_disks
from raidpoly.local.launcher import LocalCluster
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.members import RetireReport
from raidpoly.protocol.reports.status import Disk, Node, Status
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
    removed = {d.id for d in listed if d.membership == "removed"}
    guests = {d.node: d for d in _guests(cluster, listed)}

    def followed(disk: LocalDisk) -> LocalDisk:
        current = active.get((disk.node, disk.path), disk.id)
        if current in removed and (heir := guests.get(disk.node)):
            return LocalDisk(disk.node, heir.path, heir.id)
        return LocalDisk(disk.node, disk.path, current)

    if list(map(followed, cluster.disks)) != cluster.disks:
        with cluster.home.editing() as config:
            config.disks = list(map(followed, config.disks))
    emptied = {d.node for d in listed} - {d.node for d in listed if d.membership != "removed"}
    for disk in cluster.disks:
        if disk.node in emptied:
            cluster.forget_disk(disk.node)
            if any(node.name == disk.node for node in admin.get("nodes", list[Node])):
                admin.finish(admin.post("node/remove", Job, node=disk.node), RetireReport)


def catch_up(cluster: LocalCluster, admin: Admin, status: Status) -> Status:
    """Bring into the home what was changed without it, as the console changes disks.

    The admin API can only give a disk to a node that runs. Shards are spread over nodes first, so
    there it would share one disk's part of the data. Each therefore gets a node of its own.
    """
    has_left = {disk.id for disk in cluster.disks} - {disk.id for disk in status.disks}
    guests = _guests(cluster, status.disks)
    if status.catalog != "sound" or not (has_left or guests):
        return status
    # A disk that went away for a moment would leave a job short of its goal.
    is_busy = any(job.kind in ("drain", "removal", "replacement") for job in status.jobs)
    # A cluster that release 1.0 started cannot let go of a disk.
    hosts = {node.name for node in status.nodes if node.has_own_secret}
    for guest in guests:
        if guest.node in hosts and guest.state != "offline" and not is_busy:
            _give_own_node(cluster, admin, guest)
    follow_catalog(cluster, admin)
    return admin.get("status", Status)


def without_guests(home: Home, directories: Iterable[Path]) -> tuple[Path, ...]:
    """Leaves out those that `catch_up` will bring into the home, once the cluster runs."""
    if not (directories := tuple(directories)) or not home.exists():
        return directories
    unknown = {d.expanduser().resolve() for d in directories} - {
        Path(disk.path) for disk in home.load().disks
    }
    query = "SELECT path FROM disks JOIN bays USING (node, path) WHERE added = 1"
    guests = unknown and unknown & {Path(path).resolve() for path in home.ask_catalog(query)}
    return tuple(d for d in directories if d.expanduser().resolve() not in guests)


def _guests(cluster: LocalCluster, listed: list[Disk]) -> list[Disk]:
    """The disks that the home's nodes serve, and that the home does not list."""
    own = cluster.disks
    return [
        disk
        for disk in listed
        if disk.membership != "removed"
        and any(disk.node == local.node for local in own)
        and not any(disk.id == local.id or disk.path == local.path for local in own)
    ]


def _give_own_node(cluster: LocalCluster, admin: Admin, guest: Disk) -> None:
    """One disk at a time is out of reach: first the guest, and then its host's own."""
    admin.post("disk/release", Disk, disk=guest.id)
    try:
        cluster.add_disk(guest.path)
    finally:
        # Started again, the host serves the guest only if that has not moved.
        cluster.kill(guest.node)
        cluster.restart(guest.node)
