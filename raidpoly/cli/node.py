"""`raidpoly node`."""

import os
import re
from pathlib import Path
from shlex import quote
from urllib.parse import urlsplit

import click

from raidpoly.cli.changes import (
    drain_member,
    finish_removal,
    force_option,
    no_wait_option,
)
from raidpoly.cli.options import json_option, pass_admin
from raidpoly.cli.output import Cell, echo, print_json, print_table, safe, size_text, warn
from raidpoly.cli.status import COLORS
from raidpoly.client.addresses import is_loopback
from raidpoly.client.admin import Admin
from raidpoly.errors import RaidpolyError
from raidpoly.local import network
from raidpoly.protocol.join_token import JoinToken
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.members import Invitation
from raidpoly.protocol.reports.status import Disk, Node

MAX_AUTHORITY_CHARACTERS = 32 << 10
_CERTIFICATE = re.compile("-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----")

url_option = click.option(
    "--url",
    "urls",
    metavar="URL",
    multiple=True,
    help="A coordinator, as the new node reaches it; may be repeated. Default: the endpoint.",
)


@click.group()
def node() -> None:
    """List, add, drain, replace and remove nodes, while the cluster serves."""


@node.command("list")
@json_option
@pass_admin
def list_nodes(admin: Admin, as_json: bool) -> None:
    """Show the nodes."""
    nodes = admin.get("nodes", list[Node])
    if as_json:
        return print_json(nodes)
    disks, rows = admin.get("disks", list[Disk]), []
    for listed in nodes:
        own = [disk for disk in disks if disk.node == listed.name]
        state = "online" if listed.online else "offline"
        working = f"{sum(disk.state != 'offline' for disk in own)}/{len(own)}"
        stored = size_text(sum(disk.stored_bytes for disk in own))
        zone = listed.zone or "-"
        secret = "own" if listed.has_own_secret else "shared"
        colored = Cell(state, COLORS[state])
        rows.append([listed.name, zone, colored, working, stored, secret, listed.url])
    headings = ["node", "zone", "state", "disks", "stored", "secret", "url"]
    return print_table(headings, rows, right=["disks", "stored"])


@node.command()
@url_option
@json_option
@pass_admin
def token(admin: Admin, urls: tuple[str, ...], as_json: bool) -> None:
    """Print a token with which any number of nodes can join.

    It holds the cluster's secret, so whoever has it can read and delete every node's shards.
    Prefer: raidpoly node add NAME
    """
    invitation = _invite(admin, urls)
    _warn_if_local(invitation.coordinators)
    print_json(invitation) if as_json else echo(invitation.token)


@node.command()
@click.argument("name")
@url_option
@click.option("--env", is_flag=True, help="Print variables for a node that is set up by hand.")
@json_option
@pass_admin
def add(admin: Admin, name: str, urls: tuple[str, ...], env: bool, as_json: bool) -> None:
    """Print the command that joins a machine as NAME, and allow NAME again if it was removed.

    Its token is good for that node alone, until the node is removed.
    """
    invitation = _invite(admin, urls, node=name)
    if env and not as_json:
        decoded = JoinToken.decode(invitation.token)
        echo(f"RAIDPOLY_CLUSTER_ID={decoded.cluster_id}")
        return echo(f"RAIDPOLY_CLUSTER_SECRET={decoded.cluster_secret}")
    _warn_if_local(invitation.coordinators)
    if as_json:
        return print_json(invitation)
    echo("Run this on the new machine, with one empty directory for each drive:", err=True)
    return echo(f"raidpoly-node --join {invitation.token} --name {safe(quote(name))} DIR...")


@node.command()
@click.argument("name")
@click.option("--cancel", is_flag=True, help="Stop draining, and use the node again.")
@no_wait_option
@json_option
@pass_admin
def drain(admin: Admin, name: str, cancel: bool, no_wait: bool, as_json: bool) -> None:
    """Move a node's shards to the other nodes, and give it no new ones."""
    drain_member(admin, "node", name, cancel=cancel, no_wait=no_wait, as_json=as_json)


@node.command()
@click.argument("old")
@click.argument("new")
@json_option
@pass_admin
def replace(admin: Admin, old: str, new: str, as_json: bool) -> None:
    """Remove node OLD, working or dead, once node NEW has joined to take its load."""
    job = admin.post("node/replace", Job, node=old, successor=new)
    finish_removal(admin, job, f"node {old}", as_json)


@node.command()
@click.argument("name")
@force_option
@json_option
@pass_admin
def remove(admin: Admin, name: str, force: bool, as_json: bool) -> None:
    """Drain a node, or rebuild a dead one on the others, and take it out with its disks."""
    job = admin.post("node/remove", Job, node=name, force=force)
    finish_removal(admin, job, f"node {name}", as_json)


def _invite(admin: Admin, urls: tuple[str, ...], **named: str) -> Invitation:
    coordinators = [url.rstrip("/") for url in urls] or [admin.connection.public_endpoint]
    bundle: str | Path | None = admin.connection.ca_bundle
    if home := admin.connection.home:
        own, given = home.load().network, os.environ.get("AWS_CA_BUNDLE")
        bundle = network.trust_file(own)
        if not (own and own.certificate) or network.lacks_authority(own):
            bundle = given or bundle
    is_secure = any(url.startswith("https:") for url in coordinators)
    authority = _certificates_in(Path(bundle)) if bundle and is_secure else ""
    return admin.post(
        "node/token", Invitation, coordinators=coordinators, authority=authority, **named
    )


def _warn_if_local(coordinators: list[str]) -> None:
    if all(is_loopback(urlsplit(url).hostname or "") for url in coordinators):
        warn(
            f"{coordinators[0]} can be reached only from this machine. For another machine, start "
            "`raidpoly up` or the coordinator with --host, or give its address with --url."
        )


def _certificates_in(bundle: Path) -> str:
    """And nothing else: the file may hold a private key too."""
    found = "\n".join(_CERTIFICATE.findall(bundle.read_text(errors="replace")))
    if len(found) >= MAX_AUTHORITY_CHARACTERS:
        raise RaidpolyError(
            f"{bundle} holds too many certificates for a token. "
            "Set AWS_CA_BUNDLE to a file with just the cluster's authority."
        )
    return f"{found}\n"
