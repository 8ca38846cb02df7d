"""`raidpoly demo`."""

from pathlib import Path

import click

from raidpoly.cli import shard_map
from raidpoly.cli.batch import with_client
from raidpoly.cli.local import interrupt_on_signals
from raidpoly.cli.options import json_option
from raidpoly.cli.output import echo, paint, print_json, safe, size_text
from raidpoly.client.client import Client
from raidpoly.errors import RaidpolyError
from raidpoly.local.demo import MIN_BYTES, PROFILE, SETTINGS, Demo, file_digest, sample_file
from raidpoly.local.launcher import throwaway_cluster
from raidpoly.protocol.reports.local import DemoReport, Scene
from raidpoly.wording import count_text

BAR_WIDTH = 9
INDENT = "   "
TITLES = {
    "store": "Store it as 4 data shards and 2 parity shards",
    "kill": "Kill two nodes",
    "restore": "Restore them",
    "damage": "Damage all six shards of one stripe",
    "audit": "Audit",
    "repair": "Repair",
}


@click.command()
@click.argument("file", required=False, type=click.Path(exists=True, dir_okay=False))
@json_option
def demo(file: str | None, as_json: bool) -> None:
    """Watch FILE survive dead nodes and damaged disks on a throwaway six-node cluster.

    FILE is only read, and defaults to a library from this installation. Your own cluster is not
    touched, and nothing is left behind but the logs of a demo that fails.
    """
    path = Path(file) if file else sample_file()
    if not path.is_file() or (size_bytes := path.stat().st_size) < MIN_BYTES:
        raise click.UsageError(
            f"To damage six shards in six places, the demo needs a regular file of at least "
            f"{MIN_BYTES} bytes. Give another, or none."
        )
    interrupt_on_signals()
    sha256 = file_digest(path)
    scenes: list[Scene] = []
    if not as_json:
        echo(f"{paint(path.name, None, bold=True)}, {size_text(size_bytes)}")
        echo(paint(f"SHA-256 {sha256}", "dim"))
        echo("Starting a throwaway cluster: six nodes and a coordinator, each a real process.")

    with throwaway_cluster(PROFILE, allow_faults=True, settings=SETTINGS) as cluster:

        async def play(store: Client) -> None:
            async for scene in Demo(cluster, store, path, sha256).scenes():
                scenes.append(scene)
                if not as_json:
                    _show(len(scenes), scene)

        with_client(cluster.connection, play)
        ok = all(scene.ok for scene in scenes)
        if as_json:
            name = click.format_filename(path)
            print_json(DemoReport(ok=ok, file=name, sha256=sha256, scenes=scenes))
        if not ok:
            raise RaidpolyError("A step of the demo went wrong. Please report its output and logs.")

    if not as_json:
        echo()
        echo(paint("Every read returned the original bytes.", "green", bold=True))
        echo("The cluster has been removed. To start one of your own: raidpoly up")


def _show(number: int, scene: Scene) -> None:
    echo()
    echo(paint(f"{number}. {TITLES[scene.name]}", None, bold=True))
    echo(INDENT + " ".join(paint(node.center(BAR_WIDTH), "dim") for node in scene.nodes))
    states = [
        "parity" if state == "good" and index >= PROFILE.k else state
        for index, state in enumerate(scene.states)
    ]
    bars = " ".join(_bar(index, state) for index, state in enumerate(states))
    echo(INDENT + bars)
    echo(INDENT + " ".join(_caption(state) for state in states).rstrip())
    if explanation := _explanation(scene):
        echo(INDENT + safe(explanation))
    if scene.sha256:
        verdict = paint("✓ identical", "green") if scene.ok else paint("✗ FAILED", "red", bold=True)
        echo(f"{INDENT}Read back: SHA-256 {scene.sha256[:16]}…  {verdict}")


def _bar(index: int, state: str) -> str:
    """A shard. Its damage is drawn at a place of its own, as it is made."""
    if state != "damaged":
        return shard_map.mark(state, BAR_WIDTH)
    sound, at = "good" if index < PROFILE.k else "parity", index + 1
    after = BAR_WIDTH - at - 1
    return shard_map.mark(sound, at) + shard_map.mark(state) + shard_map.mark(sound, after)


def _caption(state: str) -> str:
    color = "dim" if state in ("good", "parity") else shard_map.MARKS[state][1]
    return paint(("data" if state == "good" else state).center(BAR_WIDTH), color)


def _explanation(scene: Scene) -> str:
    match scene.name:
        case "kill":
            return "Lagrange interpolation rebuilds their bytes from the other four."
        case "damage":
            amount = count_text(scene.amount, "byte")
            return f"{amount} wrong in each block. Berlekamp–Welch finds and corrects them."
        case "audit":
            return f"It names {count_text(scene.amount, 'damaged shard')}, by node and disk."
        case "repair" if scene.ok:
            return f"{size_text(scene.amount)} of shards rewritten. A deep audit is now clean."
    return ""
