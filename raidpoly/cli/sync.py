"""`raidpoly sync`."""

import os
from pathlib import Path

import click
from click.shell_completion import CompletionItem

from raidpoly.cli.batch import MAX_LISTED, Batch
from raidpoly.cli.completion import complete_address
from raidpoly.cli.options import json_option, parse_address, pass_connection
from raidpoly.cli.output import echo, print_json, safe, size_text
from raidpoly.client.client import Client, transport_of
from raidpoly.client.connection import Connection
from raidpoly.client.own_files import own_files
from raidpoly.client.sync.downward import sync_down
from raidpoly.client.sync.exclusions import Exclusions
from raidpoly.client.sync.nodes import Node
from raidpoly.client.sync.run import Action, Run
from raidpoly.client.sync.upward import sync_up
from raidpoly.client.trees import as_prefix
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.reports.files import SyncChange, SyncReport
from raidpoly.wording import count_text

SCHEME = "s3://"


class _SyncBatch(Batch):
    def __init__(self, report: SyncReport, *, lists_changes: bool) -> None:
        super().__init__("Syncing", noun="file")
        self.report = self._report = report
        self._lists_changes = lists_changes

    def unchanged(self) -> None:
        self._report.unchanged += 1

    def changed(self, action: Action, node: Node) -> None:
        report, name = self._report, node.path if node.kind == "link" else node.name
        if action == "send":
            self.count(node.size_bytes)
        report.updated += action == "update"
        report.deleted += action == "delete"
        if len(report.changes) < MAX_LISTED:
            report.changes.append(SyncChange(action, name))
        if self._lists_changes:
            echo(f"{action:7} {safe(name)}")


def _complete(context: click.Context, _: click.Parameter, text: str) -> list[CompletionItem]:
    if text.startswith("s3:"):
        return complete_address(context, text)
    return [CompletionItem(text, type="dir")]


@click.command()
@click.argument("source", shell_complete=_complete)
@click.argument("destination", metavar="DEST", shell_complete=_complete)
@click.option("--checksum", is_flag=True, help="Compare contents, and not times.")
@click.option("--delete", is_flag=True, help="Delete from DEST what SOURCE does not have.")
@click.option("--force", is_flag=True, help="With --delete, accept a SOURCE with no files.")
@click.option("-n", "--dry-run", is_flag=True, help="List the changes, and make none.")
@click.option(
    "--exclude",
    "patterns",
    metavar="PATTERN",
    multiple=True,
    help="Leave alone, on both sides, what this line of a .gitignore would. Repeat for more.",
)
@json_option
@pass_connection
def sync(
    connection: Connection,
    source: str,
    destination: str,
    patterns: tuple[str, ...],
    as_json: bool,
    **flags: bool,
) -> None:
    """Make DEST hold what SOURCE holds, sending only what differs in size or time.

    One is a directory, and the other is s3://BUCKET[/FOLDER]. Modes, links and empty folders are
    kept.

    \b
      raidpoly sync ~/photos s3://backup/photos --delete
      raidpoly sync s3://backup/photos restored
    """
    is_upward = destination.startswith(SCHEME)
    if is_upward == source.startswith(SCHEME):
        raise click.UsageError(
            "One side must be a directory, and the other s3://BUCKET[/FOLDER]. "
            "Between buckets, use: raidpoly cp"
        )
    directory, address = (source, destination) if is_upward else (destination, source)
    (bucket, key), root, exclusions = parse_address(address), Path(directory), Exclusions(patterns)
    if not directory or (not root.is_dir() and (is_upward or os.path.lexists(root))):
        raise click.UsageError(
            f"{directory!r} is not a directory. Check that its drive is mounted. "
            "For one file, use raidpoly put or get."
        )
    report = SyncReport(dry_run=flags["dry_run"])
    batch = _SyncBatch(report, lists_changes=report.dry_run and not as_json)

    async def work(store: Client) -> None:
        own = await own_files(connection)
        if reason := own.reason(root, resolve=True):
            raise RaidpolyError(f"{root} cannot be synced, because {reason}. Give another.")
        run = Run(
            store=store,
            transport=transport_of(store),
            bucket=bucket,
            prefix=as_prefix(key),
            root=root,
            exclusions=exclusions,
            own=own,
            watcher=batch,
            **flags,
        )
        await (sync_up if is_upward else sync_down)(run)

    batch.run(connection, work)
    print_json(report) if as_json else echo(_summary(report))
    batch.require_no_failure()


def _summary(report: SyncReport) -> str:
    sent = f"{count_text(report.objects, 'file')} ({size_text(report.size_bytes)})"
    verbs = ("Would send", "update", "delete") if report.dry_run else ("Sent", "updated", "deleted")
    counts = zip(verbs[1:], (report.updated, report.deleted), strict=True)
    others = "".join(f", {verb} {count:,}" for verb, count in counts if count)
    return f"{verbs[0]} {sent}{others}. {report.unchanged:,} unchanged."
