"""Live faults on a running cluster."""

import os
from collections.abc import Iterable
from typing import Any, get_args

import click

from raidpoly.cli.options import ADDRESS, Address, Command, json_option, pass_admin
from raidpoly.cli.output import echo, paint, print_json, safe, warn
from raidpoly.cli.progress import follow_job
from raidpoly.cli.repair import repair_step, run_repair
from raidpoly.client.admin import Admin
from raidpoly.codec.reed_solomon import MAX_SHARDS
from raidpoly.local.launcher import LocalCluster
from raidpoly.local.membership import follow_catalog
from raidpoly.protocol.fault_messages import MAX_DELAY_SECONDS
from raidpoly.protocol.reports.jobs import RepairReport
from raidpoly.protocol.reports.simulate import Fault, Harm, Restoration
from raidpoly.wording import count_text

_UNDO = "To undo it: raidpoly simulate restore"
_UNTOLD = "The cluster has not been told. To find it: raidpoly audit"

targets_argument = click.argument("targets", nargs=-1, required=True, metavar="NODE_OR_DISK...")
_force = click.option("--force", is_flag=True, help="Even if objects would be lost.")
_object = click.argument("address", type=ADDRESS, required=False, metavar="[BUCKET/KEY]")
_on = click.option("--on", "target", metavar="NODE_OR_DISK", help="Damage only its shards.")
_shards = click.option(
    "--shards",
    type=click.IntRange(1, MAX_SHARDS),
    default=1,
    show_default=True,
    help="How many shards of one segment to damage.",
)
_bytes = click.option(
    "--bytes",
    type=click.IntRange(1, 2**40),
    default=64,
    show_default=True,
    help="How many bytes to alter in each shard.",
)
_scatter = click.option("--scatter", is_flag=True, help="Single bytes all over, not one burst.")
_seed = click.option("--seed", type=click.IntRange(0, 2**62), help="Makes the choices repeatable.")
_delay = click.option(
    "--ms",
    type=click.IntRange(1, int(MAX_DELAY_SECONDS * 1000)),
    default=500,
    show_default=True,
    help="The delay of each operation, in milliseconds.",
)


def spell_out(admin: Admin, targets: Iterable[str]) -> list[str]:
    """A local disk's directory may be spelled in any way, unless that is a node's name."""
    disks = admin.connection.home.load().disks if admin.connection.home else []
    nodes, paths = {disk.node for disk in disks}, {disk.path for disk in disks}
    real = ((text, os.path.realpath(os.path.expanduser(text))) for text in targets)
    return [path if text and text not in nodes and path in paths else text for text, path in real]


def _command(name: str, summary: str, body: Command, *parameters: Command) -> click.Command:
    decorators: list[Command] = [*parameters, json_option, pass_admin]
    for decorate in reversed(decorators):
        body = decorate(body)
    return click.command(name, help=summary)(body)


def _on_disks(kind: str, summary: str, *options: Command, advice: str = _UNDO) -> click.Command:
    def inject(admin: Admin, as_json: bool, ms: int = 0, **arguments: Any) -> None:
        arguments["targets"] = spell_out(admin, arguments["targets"])
        found = admin.post(
            "simulate/fault", list[Fault], kind=kind, delay_seconds=ms / 1000, **arguments
        )
        _show(found, as_json, advice)

    return _command(kind, summary, inject, targets_argument, *options, *[_force] * (kind != "copy"))


def _on_shards(kind: str, summary: str, *parameters: Command) -> click.Command:
    def inject(admin: Admin, as_json: bool, address: Address | None, **arguments: Any) -> None:
        if address and not address.key:
            raise click.UsageError("Name one object, as BUCKET/KEY, or none for a random one.")
        if arguments["target"] is not None:
            (arguments["target"],) = spell_out(admin, [arguments["target"]])
        subject = address._asdict() if address else {}
        found = admin.post("simulate/damage", list[Fault], kind=kind, **subject, **arguments)
        _show(found, as_json, _UNTOLD)

    summary += "\n\nWithout BUCKET/KEY, an object is chosen at random."
    return _command(kind, summary, inject, *parameters, _seed, _force)


def _show(faults: list[Fault], as_json: bool, advice: str) -> None:
    if as_json:
        print_json(faults)
        return
    for fault in faults:
        echo(safe(fault.describe()))
    echo(paint(advice, "dim"), err=True)


@click.command()
@targets_argument
@click.option("--file", metavar="PATH", help="Within the disk. By default, one at random.")
@click.option(
    "--harm",
    type=click.Choice(get_args(Harm)),
    help="Flip a byte, zero a sector, or cut off the tail. By default, one at random.",
)
@_seed
@_force
@json_option
@pass_admin
def corrupt(admin: Admin, targets: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Damage one file of each disk, whatever it holds."""
    named = spell_out(admin, targets)
    _show(admin.post("simulate/corrupt", list[Fault], targets=named, **options), as_json, _UNTOLD)


@click.command()
@click.argument("targets", nargs=-1, metavar="[NODE_OR_DISK]...")
@click.option("--keep-damage", is_flag=True, help="Leave damaged shards, and run no repair.")
@json_option
@pass_admin
def restore(admin: Admin, targets: tuple[str, ...], keep_damage: bool, as_json: bool) -> None:
    """End the faults, and repair what they did.

    Killed nodes of a local cluster are started again, and wiped disks are replaced.
    """
    named = spell_out(admin, targets)

    def end_faults() -> Restoration:
        done = admin.post("simulate/restore", Restoration, targets=named, keep_damage=keep_damage)
        for job in done.jobs:
            if job.kind == "audit":
                admin.finish(job, object)
            else:
                follow_job(admin, job, RepairReport, repair_step)
        return done

    result = end_faults()
    if (home := admin.connection.home) and result.remaining:
        local = LocalCluster(home)
        down = {fault.node for fault in result.remaining} & {disk.node for disk in local.disks}
        if down:
            local.restart(*down)
            again = end_faults()
            ended = [fault for fault in result.remaining if fault not in again.remaining]
            result = Restoration(
                restored=result.restored + ended,
                remaining=again.remaining,
                jobs=result.jobs + again.jobs,
            )
    if home and result.jobs:
        follow_catalog(LocalCluster(home), admin)
    losses = []
    if result.restored and not keep_damage:
        losses = run_repair(admin).losses
    if as_json:
        print_json(result)
    else:
        for fault in result.restored:
            echo(f"{paint('Ended', 'green')} {safe(fault.describe())}")
        if not result.restored and not result.remaining:
            echo("There are no faults to end.")
    for node in sorted({fault.node for fault in result.remaining}):
        warn(f"Node {node} cannot be restored from here. Start it, and run this again.")
    if lost := {(loss.bucket, loss.key) for loss in losses}:
        warn(f"{count_text(len(lost), 'object')} cannot be read in full. See: raidpoly repair")
    if result.remaining or lost:
        raise SystemExit(1)


COMMANDS = [
    _on_disks("fail", "Make disks answer everything with I/O errors."),
    _on_disks("read-only", "Make disks refuse writes, and go on serving reads."),
    _on_disks(
        "copy",
        "Copy disks, for a later rollback.",
        advice="Store or delete something, then run: raidpoly simulate rollback NODE_OR_DISK",
    ),
    _on_disks(
        "rollback",
        "Put disks back to the copy that `simulate copy` took.",
        advice="The cluster has not been told. To see it notice: raidpoly status",
    ),
    corrupt,
    _on_disks("wipe", "Delete everything on disks, for real."),
    _on_disks("fill", "Make disks report that they are full."),
    _on_disks("slow", "Delay every operation on disks.", _delay),
    _on_disks("hang", "Make disks stop answering."),
    _on_disks("kill", "End the processes of nodes with SIGKILL."),
    _on_shards("rot", "Alter stored bytes.", _object, _on, _shards, _bytes, _scatter),
    _on_shards("truncate", "Cut shards short.", _object, _on, _shards),
    _on_shards("misdirect", "Land another shard's write on a shard.", _object, _on, _shards),
    _on_shards(
        "lie",
        "Make a node alter a shard and forge its checksums.",
        click.argument("target", metavar="NODE_OR_DISK"),
        _object,
        _bytes,
    ),
    restore,
]
