"""Follows and reports the jobs that `raidpoly disk`, `node` and `bucket` start."""

import contextlib
from shlex import quote
from typing import Any, Literal

import click

from raidpoly.cli.output import echo, paint, print_json, safe, size_text, warn
from raidpoly.cli.progress import Step, follow_job
from raidpoly.cli.repair import print_repair, repair_step
from raidpoly.client.admin import Admin
from raidpoly.client.errors import NotFoundError
from raidpoly.local.launcher import LocalCluster
from raidpoly.local.membership import follow_catalog
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.members import ChangeReport, MembersRecord, RetireReport
from raidpoly.protocol.reports.status import Disk
from raidpoly.wording import count_text

no_wait_option = click.option(
    "--no-wait", is_flag=True, help="Return at once; raidpoly status shows the progress."
)
force_option = click.option(
    "--force", is_flag=True, help="Go ahead though protection falls. Data is never given up."
)


def local_cluster(admin: Admin) -> LocalCluster | None:
    return LocalCluster(admin.connection.home) if admin.connection.home else None


def confirm_change(admin: Admin) -> None:
    """Have a change of membership written to the disks, or say that they lack it."""
    # A coordinator of an earlier release has no such route.
    with contextlib.suppress(NotFoundError):
        if problem := admin.post("members/record", MembersRecord).problem:
            warn(
                "The change is made, but is not on the disks yet, so `raidpoly recover` could undo "
                f"it. A running cluster writes it as soon as it can. {problem}"
            )


def leave_running(job: Job, as_json: bool) -> None:
    if as_json:
        print_json(job)
    else:
        echo(f"The {job.kind} has begun. Follow it with: raidpoly status")


def finish_change(admin: Admin, job: Job, label: str, *, in_bytes: bool = False) -> ChangeReport:
    def step(report: ChangeReport) -> Step:
        return Step(label, report.done, report.total or None)

    return follow_job(admin, job, ChangeReport, step, in_bytes=in_bytes)


def drain_member(
    admin: Admin,
    kind: Literal["disk", "node"],
    name: str,
    *,
    cancel: bool,
    no_wait: bool,
    as_json: bool,
) -> None:
    member: dict[str, Any] = {kind: name}
    if cancel:
        disks = admin.post(f"{kind}/undrain", list[Disk], **member)
        confirm_change(admin)
        return (
            print_json(disks) if as_json else echo(f"{kind.title()} {safe(name)} is in use again.")
        )
    job = admin.post(f"{kind}/drain", Job, **member)
    if no_wait:
        confirm_change(admin)
        return leave_running(job, as_json)
    return _finish_drain(
        admin, job, f"{kind} {name}", f"raidpoly {kind} remove {quote(name)}", as_json
    )


def _finish_drain(admin: Admin, job: Job, subject: str, next_step: str, as_json: bool) -> None:
    report = _follow(admin, job, "Draining")
    confirm_change(admin)
    if as_json:
        print_json(report)
    elif report.remaining_bytes:
        _print_stuck(report, subject)
    else:
        echo(f"Drained {safe(subject)}, moving {size_text(report.written_bytes)}.")
        echo(f"Take it out with: {safe(next_step)}")
    click.get_current_context().exit(int(bool(report.remaining_bytes)))


def finish_removal(admin: Admin, job: Job, subject: str, as_json: bool) -> None:
    """A replacement succeeds when protection is whole, and a removal when the disks are out."""
    cluster = local_cluster(admin)
    if cluster and job.kind == "replacement":
        follow_catalog(cluster, admin)  # Now too, in case the wait is interrupted.
    report = _follow(admin, job, "Rebuilding" if job.kind == "replacement" else "Draining")
    if cluster:
        follow_catalog(cluster, admin)
    confirm_change(admin)
    if as_json:
        print_json(report)
    elif not report.removed:
        _print_stuck(report, subject)
    elif report.successor:
        echo(f"Replaced {safe(subject)} by disk {report.successor}.")
        print_repair(report)
    else:
        moved = f", after moving {size_text(report.written_bytes)}" * bool(report.written_bytes)
        echo(f"Removed {safe(subject)}{moved}. Its files are left as they are.")
        if report.degraded_segments:
            left = count_text(report.degraded_segments, "segment")
            echo(paint(f"Short of full protection: {left}. See: raidpoly status", "yellow"))
    short = report.successor and (report.degraded_segments or report.losses)
    click.get_current_context().exit(int(bool(short or not report.removed)))


def _follow(admin: Admin, job: Job, label: str) -> RetireReport:
    return follow_job(admin, job, RetireReport, lambda r: repair_step(r)._replace(label=label))


def _print_stuck(report: RetireReport, subject: str) -> None:
    left = size_text(report.remaining_bytes)
    echo(paint(f"{left} could not be moved off {subject}, which stays draining.", "yellow"))
    if report.losses or report.degraded_segments:
        print_repair(report)
    else:
        echo(safe(report.last_error or "The other disks cannot take it. Add one, and try again."))
