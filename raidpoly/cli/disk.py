"""`raidpoly disk`."""

import contextlib
import os
import sys
from pathlib import Path

import click

from raidpoly.cli.changes import (
    confirm_change,
    drain_member,
    finish_change,
    finish_removal,
    force_option,
    leave_running,
    local_cluster,
    no_wait_option,
)
from raidpoly.cli.options import json_option, pass_admin
from raidpoly.cli.output import echo, print_json, safe, size_text, warn
from raidpoly.cli.status import print_disks
from raidpoly.client.admin import Admin
from raidpoly.client.errors import NotFoundError
from raidpoly.filesystem.devices import looks_unmounted
from raidpoly.local.launcher import LocalCluster
from raidpoly.local.membership import catch_up, is_local, successor_in, take_in
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.status import Disk, Status


def _not_empty(_: click.Context, __: click.Parameter, text: str | None) -> str | None:
    """An unset shell variable must not stand for the working directory."""
    if text == "":
        raise click.BadParameter("It is empty.")
    return text


disk_argument = click.argument("name", metavar="DISK", callback=_not_empty)
node_option = click.option("--node", metavar="NAME", help="The node that has DIR.")


@click.group()
def disk() -> None:
    """List, add, drain, replace, release and remove disks, while the cluster serves.

    A DISK is given by its id, its first four or more digits, its directory, or NODE:DIRECTORY.
    """


@disk.command("list")
@click.option("--removed", is_flag=True, help="Include the disks that were removed.")
@json_option
@pass_admin
def list_disks(admin: Admin, removed: bool, as_json: bool) -> None:
    """Show the disks."""
    disks = admin.get("disks", list[Disk], removed=removed)
    if as_json:
        print_json(disks)
    elif disks:
        print_disks(disks)
    else:
        echo("There are no disks. To join a node, run: raidpoly node add NAME")


@disk.command()
@click.argument("directory", metavar="DIR", callback=_not_empty)
@node_option
@json_option
@pass_admin
def add(admin: Admin, directory: str, node: str | None, as_json: bool) -> None:
    """Format an empty directory as a new disk, or take in a disk that has moved there."""
    if node is None and (cluster := local_cluster(admin)):
        catch_up(cluster, admin, admin.get("status", Status))
        _question_if_unmounted(cluster, directory)
        added = admin.get("disk", Disk, disk=take_in(cluster, admin, directory).id)
    else:
        added = admin.post("disk/add", Disk, path=directory, node=node)
    confirm_change(admin)
    if as_json:
        print_json(added)
    else:
        echo(f"Disk {added.id} is online: {safe(added.path)} on node {safe(added.node)}.")
        echo("It is given its share of the data in the background. See: raidpoly status")


@disk.command()
@disk_argument
@click.option("--cancel", is_flag=True, help="Stop draining, and use the disk again.")
@no_wait_option
@json_option
@pass_admin
def drain(admin: Admin, name: str, cancel: bool, no_wait: bool, as_json: bool) -> None:
    """Move a disk's shards to the other disks, and give it no new ones."""
    found = _find(admin, name).id
    drain_member(admin, "disk", found, cancel=cancel, no_wait=no_wait, as_json=as_json)


@disk.command()
@disk_argument
@click.argument("directory", metavar="[DIR]", required=False, callback=_not_empty)
@node_option
@json_option
@pass_admin
def replace(
    admin: Admin, name: str, directory: str | None, node: str | None, as_json: bool
) -> None:
    """Put a new disk in an old one's place. Exits 0 when protection is whole.

    With no DIR, a new, empty drive must be mounted in the disk's place: it is formatted and
    rebuilt. With an empty DIR, a dead disk is rebuilt there, and a working one is drained first.
    Erase nothing on the old drive until this has succeeded.
    """
    if cluster := local_cluster(admin):
        catch_up(cluster, admin, admin.get("status", Status))
    old = _find(admin, name)
    if cluster and node is None and old.membership != "removed" and is_local(cluster, admin, old):
        _question_if_unmounted(cluster, directory or old.path)
        successor = successor_in(cluster, admin, directory or old.path)
        node, directory = successor.node, successor.path
    job = admin.post("disk/replace", Job, disk=old.id, path=directory, node=node)
    finish_removal(admin, job, f"disk {old.id}", as_json)


@disk.command()
@disk_argument
@click.option("--cancel", is_flag=True, help="Use the disk again, without unmounting it.")
@json_option
@pass_admin
def release(admin: Admin, name: str, cancel: bool, as_json: bool) -> None:
    """Let go of a disk, so that its drive can be unmounted. Nothing on it is changed.

    It is used again by itself once it has been unmounted and mounted, or its node restarts.
    """
    found = admin.post("disk/release", Disk, disk=_find(admin, name).id, cancel=cancel)
    if as_json:
        print_json(found)
    elif cancel:
        echo(f"Disk {found.id} is {found.condition}.")
    else:
        echo(f"Disk {found.id} is released. You can unmount {safe(found.path)} now.")
        report = admin.get("status", Status)
        if not report.accepts_writes or report.narrowed_profiles or report.health == "critical":
            undo = f"raidpoly disk release {found.id} --cancel"
            warn(f"The cluster is now {report.health}. {report.summary} To undo this, run: {undo}")


@disk.command()
@disk_argument
@force_option
@json_option
@pass_admin
def remove(admin: Admin, name: str, force: bool, as_json: bool) -> None:
    """Drain a disk, or rebuild a dead one on the others, and take it out for good."""
    found = _find(admin, name).id
    job = admin.post("disk/remove", Job, disk=found, force=force)
    finish_removal(admin, job, f"disk {found}", as_json)


@disk.command()
@no_wait_option
@json_option
@pass_admin
def rebalance(admin: Admin, no_wait: bool, as_json: bool) -> None:
    """Level the disks and restore spread now. After a change, this happens by itself."""
    job = admin.post("rebalance", Job)
    if no_wait:
        return leave_running(job, as_json)
    report = finish_change(admin, job, "Rebalancing", in_bytes=True)
    if as_json:
        return print_json(report)
    return echo(f"The disks are balanced, after moving {size_text(report.done)}.")


def _find(admin: Admin, name: str) -> Disk:
    """A directory on this machine may be spelled in any way, and goes before a like-named id."""
    if admin.connection.home or os.path.isdir(name):
        with contextlib.suppress(NotFoundError):
            return admin.get("disk", Disk, disk=os.path.realpath(os.path.expanduser(name)))
    return admin.get("disk", Disk, disk=name.rstrip("/") or name)


def _question_if_unmounted(cluster: LocalCluster, directory: str) -> None:
    path = Path(directory).expanduser().resolve()
    if looks_unmounted(path, (Path(disk.path) for disk in cluster.disks)):
        warn(
            f"No drive is mounted on {path}, unlike its neighbours. The new disk would lie on the "
            "drive beneath, and be hidden if one is mounted there later."
        )
        if sys.stdin.isatty():
            click.confirm("Use it anyway?", abort=True, err=True)
