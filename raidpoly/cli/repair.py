"""`raidpoly repair`."""

import click

from raidpoly.cli.options import json_option, pass_admin
from raidpoly.cli.output import echo, object_text, paint, print_json, print_table, safe, size_text
from raidpoly.cli.progress import Step, follow_job
from raidpoly.client.admin import Admin
from raidpoly.protocol.reports.jobs import Job, RepairReport
from raidpoly.wording import count_text


@click.command()
@click.option(
    "--discard-strays",
    is_flag=True,
    help="Also free the shards of unknown origin that are being kept. Use it only when no object "
    "is missing.",
)
@json_option
@pass_admin
def repair(admin: Admin, discard_strays: bool, as_json: bool) -> None:
    """Rebuild every shard known to be missing or damaged, the least protected first.

    Exits 1 if anything is still short of full protection. To look for damage that no read has met
    yet, run: raidpoly audit --repair
    """
    report = run_repair(admin, discard_strays=discard_strays)
    if as_json:
        print_json(report)
    else:
        print_repair(report)
    click.get_current_context().exit(
        int(bool(report.degraded_segments or report.losses or report.disk_errors))
    )


def run_repair(admin: Admin, *, discard_strays: bool = False) -> RepairReport:
    job = admin.post("repair", Job, discard_strays=discard_strays)
    return follow_job(admin, job, RepairReport, repair_step)


def repair_step(report: RepairReport) -> Step:
    done = report.mended_segments + report.failed_segments
    return Step("Repairing", done, done + report.pending_segments or None)


def print_repair(report: RepairReport) -> None:
    if report.mended_segments:
        mended = count_text(report.mended_segments, "segment")
        echo(f"Mended {mended}, writing {size_text(report.written_bytes)}.")
    for error in report.disk_errors:
        echo(f"{paint('Could not look through', 'yellow', bold=True)} {safe(error)}")
    if report.losses:
        echo(paint("These bytes cannot be mended. Their shards are kept.", "red", bold=True))
        rows = [
            (object_text(loss.bucket, loss.key, loss.version), f"{start}-{end - 1}", loss.reason)
            for loss in report.losses
            for start, end in loss.ranges
        ]
        print_table(["object", "bytes", "reason"], rows)
        echo(
            "Bring back any disk that is missing or was replaced by an older copy of itself, and "
            "repair again. Otherwise, put these objects again from a copy."
        )
    elif report.degraded_segments:
        left = f"Segments and records still short of full protection: {report.degraded_segments:,}."
        echo(paint(left, "yellow", bold=True))
        if report.last_error:
            echo(safe(report.last_error))
        echo("Bring offline disks back, or run: raidpoly disk replace DISK NEW_DIR")
    elif report.disk_errors:
        echo("Check those disks, and repair again. See: raidpoly status")
    else:
        nothing = "" if report.mended_segments else "Nothing needed repair. "
        echo(nothing + paint("Every object is fully protected.", "green"))
