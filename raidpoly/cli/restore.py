"""`raidpoly restore`."""

import shlex
from datetime import datetime

import click

from raidpoly.cli.options import ADDRESS, MOMENT, Address, json_option, pass_admin
from raidpoly.cli.output import Cell, echo, paint, print_json, print_table, safe, warn
from raidpoly.cli.progress import Step, follow_job
from raidpoly.client.admin import Admin, JobFailedError
from raidpoly.client.errors import UnreachableError
from raidpoly.client.moments import EXAMPLES, describe_moment, moment_at, nanoseconds_of
from raidpoly.protocol.reports.history import RestoreReport
from raidpoly.protocol.reports.jobs import Job
from raidpoly.wording import count_text

_PLANS = {
    "returned": Cell("bring back", "green"),
    "reverted": Cell("revert", "yellow"),
    "deleted": Cell("delete", "red"),
}


@click.command()
@click.argument("target", metavar="BUCKET[/KEY]", type=ADDRESS)
@click.option("--at", type=MOMENT, required=True, help=f"Such as {EXAMPLES}.")
@click.option("--dry-run", is_flag=True, help="List what would change, and change nothing.")
@json_option
@pass_admin
def restore(admin: Admin, target: Address, at: datetime, dry_run: bool, as_json: bool) -> None:
    """Make an object, a folder or a bucket look as it did at some moment.

    Deleted objects return, changed ones go back, and newer ones get a delete marker. That only adds
    versions, so another restore can undo it. The bucket's versioning must have been on since then.

    \b
      raidpoly restore photos/2024 --at "2 hours ago" --dry-run
    """
    name = str(target) if target.key else target.bucket
    verb = "Comparing" if dry_run else "Restoring"
    echo(f"{verb} {safe(name)} {'with' if dry_run else 'to'} {describe_moment(at)}.", err=as_json)
    job = admin.post(
        "restore",
        Job,
        bucket=target.bucket,
        path=target.key,
        at_ns=nanoseconds_of(at),
        dry_run=dry_run,
    )
    try:
        report = follow_job(
            admin, job, RestoreReport, lambda r: Step(verb, r.done_keys, r.total_keys)
        )
    except (JobFailedError, UnreachableError):
        if not dry_run:
            warn(f"It may be half done. To finish it, run: {_command(name, at)}")
        raise
    if as_json:
        print_json(report)
    else:
        _print_outcome(name, report)


def _print_outcome(name: str, report: RestoreReport) -> None:
    changed = report.returned + report.reverted + report.deleted
    if report.dry_run:
        print_table(
            ["", ""], [(_PLANS[c.action], c.key) for c in report.changes]
        ) if changed else None
        if more := changed - len(report.changes):
            echo(paint(f"and {more:,} more", "dim"))
    if report.written_meanwhile:
        written = count_text(report.written_meanwhile, "key")
        warn(
            f"Something has just written to {written}, which stayed so. Stop it, and restore again."
        )
    if not changed:
        echo("Nothing else differs." if report.written_meanwhile else "It looks as it did then.")
        return
    returned = count_text(report.returned, "object")
    if report.dry_run:
        echo(
            f"A restore would bring back {returned}, revert {report.reverted:,} and delete "
            f"{report.deleted:,}, and leave {report.unchanged:,} as they are. Nothing was changed."
        )
        return
    echo(
        f"Brought back {returned}, reverted {report.reverted:,} and deleted {report.deleted:,}; "
        f"{report.unchanged:,} had not changed."
    )
    echo(safe(f"To undo this, run: {_command(name, moment_at(report.began_ns).astimezone())}"))


def _command(name: str, at: datetime) -> str:
    return shlex.join(["raidpoly", "restore", name, "--at", at.isoformat()])
