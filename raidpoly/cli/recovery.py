"""`recover` and `rescue`."""

import asyncio
import contextlib
from datetime import datetime
from pathlib import Path
from typing import TextIO

import click

from raidpoly.cli.encryption import secret_for
from raidpoly.cli.options import MOMENT, json_option, key_file_option
from raidpoly.cli.output import (
    echo,
    json_text,
    object_text,
    paint,
    print_json,
    safe,
    size_text,
    warn,
)
from raidpoly.cli.progress import Step, follow_job, progress_bar
from raidpoly.client.admin import Admin, JobFailedError
from raidpoly.client.connection import discover, is_endpoint_of
from raidpoly.client.errors import RequestError, UnreachableError
from raidpoly.client.home import DamagedHomeError, Home, HomeError
from raidpoly.client.moments import describe_moment, nanoseconds_of
from raidpoly.local import key_files
from raidpoly.local.launcher import LocalCluster
from raidpoly.local.recovery_start import is_damaged, started_for_recovery
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.recovery import (
    RecoverReport,
    RescuedObject,
    RescueReport,
    SurveyReport,
)
from raidpoly.protocol.reports.status import Status
from raidpoly.recovery.bare import open_disks
from raidpoly.recovery.choice import OLD_VERSIONS, Choice
from raidpoly.recovery.rescue import rescue as rescue_files
from raidpoly.shards.records import ObjectRecord
from raidpoly.wording import count_text

DIRECTORY = click.Path(path_type=Path, readable=False)


@click.command()
@click.argument("directories", nargs=-1, type=DIRECTORY, metavar="[DISK_DIR]...")
@click.option("--endpoint", metavar="URL", help="A remote coordinator, with an admin key in AWS_*.")
@key_file_option("For a cluster that is encrypted under one.")
@json_option
def recover(
    directories: tuple[Path, ...], endpoint: str | None, key_file: Path | None, as_json: bool
) -> None:
    """Rebuild the catalog from the disks.

    With DISK_DIRs and an empty home, rebuild the whole local cluster around those disks, with new
    keys, so that `raidpoly up` serves it. No shard is deleted.
    """
    if directories and endpoint:
        raise click.UsageError("DISK_DIRs rebuild the local cluster. Leave out --endpoint.")
    warnings: list[str] = []
    home, remote = Home(), None
    if not directories:
        remote = _remote(endpoint, home)
    source = (
        contextlib.nullcontext(remote)
        if remote
        else started_for_recovery(home, directories, warnings, key_file)
    )
    with source as admin:
        report = _recover(admin, secret_for(admin, key_file) if key_file else None)
    report.warnings[:0] = warnings
    if as_json:
        print_json(report)
    else:
        _print_recovery(report)
        stopped = not remote and not LocalCluster(home).running
        echo(f"Next: {'raidpoly up, then ' * stopped}raidpoly audit --repair")
    click.get_current_context().exit(0 if report.whole else 1)


@click.command()
@click.argument("directories", nargs=-1, required=True, type=DIRECTORY, metavar="DISK_DIR...")
@click.option(
    "--to",
    "target",
    required=True,
    type=click.Path(path_type=Path, file_okay=False),
    metavar="DIR",
    help="Files are written as DIR/BUCKET/KEY.",
)
@click.option(
    "--metadata",
    type=click.File("w", encoding="utf-8"),
    help="Also write each object's headers and tags to this file, one JSON line each.",
)
@click.option("--at", type=MOMENT, help='Write the files as they were then, such as "2 days ago".')
@click.option(
    "--all-versions", is_flag=True, help=f"Also write old versions, in DIR/{OLD_VERSIONS}."
)
@key_file_option("For a cluster that is encrypted under one.")
@json_option
def rescue(
    directories: tuple[Path, ...],
    target: Path,
    metadata: TextIO | None,
    at: datetime | None,
    all_versions: bool,
    key_file: Path | None,
    as_json: bool,
) -> None:
    """Get the files back from bare disks, with no server.

    Any k of a file's disks will do, in any order. They are only read.
    """
    choice = Choice(None if at is None else nanoseconds_of(at), all_versions)
    if at:
        echo(f"As of {describe_moment(at)}.", err=as_json)
    report, keys = RescueReport(), key_files.sources(key_file)
    with open_disks(directories, report.warnings) as disks, progress_bar() as move:

        def on_progress(saved: ObjectRecord | None) -> None:
            move(_step(report))
            if saved and metadata:
                print(json_text(_metadata(saved), indent=0), file=metadata)

        asyncio.run(rescue_files(disks, target, report, on_progress, choice=choice, keys=keys))
    if as_json:
        print_json(report)
    else:
        for item in report.renamed:
            warn(f"{item.bucket}/{item.key} cannot be a path. It was saved as {item.path}")
        _print_outcome(report, "Saved")
        for reason in report.incomplete_histories:
            echo(paint(f"Files may be missing or of another age in {reason}.", "red"))
    click.get_current_context().exit(0 if report.whole else 1)


def _recover(admin: Admin, secret: bytes | None) -> RecoverReport:
    try:
        return follow_job(admin, admin.post("recover", Job, secret=secret), RecoverReport, _step)
    except (JobFailedError, RequestError):
        # The job itself is kept in the catalog, and may have been the first to meet the damage.
        if admin.get("status", Status).catalog != "damaged":
            raise
        return follow_job(admin, admin.post("recover", Job, secret=secret), RecoverReport, _step)


def _print_recovery(report: RecoverReport) -> None:
    if report.needed:
        _print_outcome(report, "Recovered")
    elif report.whole:
        _print_warnings(report)
        echo("The catalog agrees with the disks, so it was left alone.")
    else:
        _print_warnings(report)
        echo("The disks hold nothing newer than the catalog, so it was left alone.")
        _print_losses(report)
    for disk in report.missing_disks:
        warn(f"{disk}. Bring it back, or run: raidpoly disk replace DISK NEW_DIR")


def _metadata(record: ObjectRecord) -> RescuedObject:
    return RescuedObject(
        bucket=record.bucket,
        key=record.key,
        etag=record.etag,
        modified_ns=record.modified_ns,
        headers=record.attributes.headers,
        tags=record.attributes.tags,
        version=record.version or None,
    )


def _remote(endpoint: str | None, home: Home) -> Admin | None:
    """None if the local cluster is meant."""
    try:
        connection = discover(endpoint)
    except DamagedHomeError:
        return None
    except UnreachableError:
        if home.exists():
            return None
        raise HomeError(
            f"There is no cluster in {home.path}. To rebuild one from its disks, "
            "run: raidpoly recover DISK_DIR..."
        ) from None
    # The variables from `raidpoly env` outlive the cluster's processes.
    has_config = home.exists() and not is_damaged(home)
    is_local = connection.home or (has_config and is_endpoint_of(home, connection.endpoint))
    return None if is_local else Admin(connection)


def _step(report: SurveyReport) -> Step:
    if done := report.objects + report.unsaved_objects:
        return Step("Objects", done, None)
    return Step("Reading records", report.records_read, None)


def _print_warnings(report: SurveyReport) -> None:
    for warning in report.warnings:
        warn(warning)


def _print_outcome(report: SurveyReport, verb: str) -> None:
    _print_warnings(report)
    objects, disks = count_text(report.objects, "object"), count_text(report.disks, "disk")
    echo(f"{verb} {objects} ({size_text(report.size_bytes)}) from {disks}.")
    if report.unclaimed_segments:
        segments = count_text(report.unclaimed_segments, "segment")
        echo(f"No record names {segments}, as with unfinished uploads. The shards stay in place.")
    _print_losses(report)


def _print_losses(report: SurveyReport) -> None:
    if not report.conclusive:
        text = "Too few disks were read in full to know that nothing is missing."
        echo(paint(f"{text} If there are others, add them and try again.", "red"))
    if report.unreadable_records:
        records = count_text(report.unreadable_records, "record")
        echo(paint(f"Could not read {records}: objects may be missing or out of date.", "red"))
    if report.unsaved_objects:
        echo(paint(f"Could not save {count_text(report.unsaved_objects, 'object')}:", "red"))
    for item in report.unsaved:
        echo(safe(f"  {object_text(item.bucket, item.key, item.version)}: {item.reason}"))
