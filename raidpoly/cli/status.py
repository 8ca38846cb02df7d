"""`raidpoly status`."""

import re

import click

from raidpoly.cli.options import json_option, pass_admin
from raidpoly.cli.output import (
    Cell,
    echo,
    paint,
    print_json,
    print_table,
    safe,
    size_text,
    time_text,
)
from raidpoly.client import addresses
from raidpoly.client.admin import Admin
from raidpoly.client.restarts import restart_warnings
from raidpoly.protocol.reports.members import Change
from raidpoly.protocol.reports.status import Bucket, Disk, Status
from raidpoly.wording import count_text

COLORS = {
    "healthy": "green",
    "degraded": "yellow",
    "critical": "red",
    "online": "green",
    "lagging": "yellow",
    "full": "yellow",
    "offline": "red",
    "read-only": "yellow",
    "checking": "yellow",
    "failing": "red",
}
ENCRYPTION = {
    "on": "yes",
    "converting": "in part; see: raidpoly encryption status",
    "off": "no; to change that, run: raidpoly encryption enable",
}


@click.command()
@json_option
@pass_admin
def status(admin: Admin, as_json: bool) -> None:
    """Show the cluster's health and its disks. Exits 1 unless it is healthy."""
    report = admin.get("status", Status)
    if home := admin.connection.home:
        report.warnings.extend(restart_warnings(home) + addresses.absence_warnings(home.load()))
    if as_json:
        print_json(report)
    else:
        _print(report, admin.connection.public_endpoint)
    click.get_current_context().exit(int(report.health != "healthy"))


def headline(report: Status) -> str:
    grade = paint(f"● {report.health.capitalize()}.", COLORS[report.health], bold=True)
    return f"{grade} {safe(report.summary)}"


def _print(report: Status, endpoint: str) -> None:
    echo(headline(report))
    echo()
    print_table(["", ""], [(Cell(name, "dim"), text) for name, text in _facts(report, endpoint)])
    disks = sorted(report.disks, key=_natural_order)
    if disks:
        echo()
        print_disks(disks)
    notes = [(f"{d.node}, disk {d.id}:", note) for d in disks if (note := _note_on(d))]
    served = {disk.node for disk in disks}
    notes += [
        (f"{node.name}:", "has no disks" if node.online else "is offline")
        for node in report.nodes
        if node.name not in served
    ]
    notes += [("Simulated fault:", fault.describe()) for fault in report.faults]
    notes += [("Warning:", warning) for warning in report.warnings]
    if notes:
        echo()
    for heading, text in notes:
        echo(f"{paint(heading, 'yellow')} {safe(text)}")


def _note_on(disk: Disk) -> str:
    sentences = []
    if cause := disk.cause or disk.problem:
        sentences.append(f"{disk.condition} ({cause.removesuffix('.')}).")
    if disk.behind:
        sentences.append("It may have lost shards that it had acknowledged, and is being checked.")
    if disk.last_error and not cause:
        sentences.append(f"Its latest error was: {disk.last_error}.")
    return " ".join([*sentences, disk.next_step or ""]).strip()


def _state_of(disk: Disk) -> str:
    if disk.condition in ("read-only", "failing"):
        return disk.condition
    return "checking" if disk.behind and disk.state != "offline" else disk.state


def _facts(report: Status, endpoint: str) -> list[tuple[str, str]]:
    objects = count_text(sum(bucket.objects for bucket in report.buckets), "object")
    size = size_text(sum(bucket.size_bytes for bucket in report.buckets))
    facts = [
        ("endpoint", endpoint),
        ("cluster", f"{report.cluster}, profile {report.profile}, {report.kernel} kernel"),
        ("stored", f"{size} in {objects}, {count_text(len(report.buckets), 'bucket')}"),
    ]
    if old := sum(bucket.old_versions for bucket in report.buckets):
        old_size = size_text(sum(bucket.old_size_bytes for bucket in report.buckets))
        facts.append(("old versions", f"{old_size} in {old:,}, delete markers included"))
    if public := [bucket.name for bucket in report.buckets if bucket.public]:
        facts.append(("public", ", ".join(public)))
    left = report.survives
    if left.disks is not None and left.disks >= 0:
        domains = [("disk", left.disks), ("node", left.nodes)]
        domains += [("zone", left.zones)] * any(node.zone for node in report.nodes)
        domains += [("device", left.devices)] * ((left.devices or 0) < left.disks)
        losses = [count_text(count, name) for name, count in domains if count is not None]
        facts.append(("can lose", " or ".join(losses)))
    narrow = "".join(f", at {new} for {old}" for old, new in report.narrowed_profiles.items())
    facts.append(("writes", f"accepted{narrow}" if report.accepts_writes else "refused"))
    if report.catalog == "sound":
        facts.append(("encrypted", ENCRYPTION[report.encryption]))
    if left.disks is not None:
        when = time_text(report.verified_ns) if report.verified_ns else "not yet in full"
        facts.append(("verified", when))
    if report.degraded_segments or report.degraded_records:
        segments = count_text(report.degraded_segments, "segment")
        facts.append(("degraded", f"{segments}, {count_text(report.degraded_records, 'record')}"))
    if report.unreadable_segments:
        facts.append(("unreadable", count_text(report.unreadable_segments, "segment")))
    if (repair := report.repair) and repair.pending_segments:
        progress = f"{count_text(repair.pending_segments, 'segment')} to go"
        facts.append(("repairing", progress))
    facts += [(change.kind, _progress(change)) for change in report.changes]
    return facts + [
        ("running", f"{job.kind}, since {time_text(job.started_ns)}") for job in report.jobs
    ]


def print_buckets(buckets: list[Bucket]) -> None:
    """The columns after the size appear only when some bucket has something in them."""
    columns = {
        "bucket": [b.name for b in buckets],
        "profile": [b.profile for b in buckets],
        "objects": [f"{b.objects:,}" for b in buckets],
        "size": [size_text(b.size_bytes) for b in buckets],
        "old versions": [size_text(b.old_size_bytes) if b.versioning else "" for b in buckets],
        "versioning": [_versioning_text(b) for b in buckets],
        "quota": [_quota_text(b) for b in buckets],
        "access": ["public" if b.public else "" for b in buckets],
    }
    shown = {name: cells for name, cells in columns.items() if any(cells)}
    print_table(
        list(shown),
        list(zip(*shown.values(), strict=True)),
        right=["objects", "size", "old versions"],
    )


def _versioning_text(bucket: Bucket) -> str:
    words: list[str] = [bucket.versioning] if bucket.versioning else []
    if bucket.versioning and bucket.keep_versions_days:
        words.append(f"keeps {bucket.keep_versions_days}d")
    if lock := bucket.lock:
        period = f"{lock.years}y" if lock.years else f"{lock.days}d"
        words.append(f"{lock.mode}:{period}" if lock.mode else "lockable")
    return ", ".join(words)


def _quota_text(bucket: Bucket) -> str:
    if bucket.quota_bytes is None:
        return ""
    return f"{size_text(bucket.quota_used_bytes or 0)} of {size_text(bucket.quota_bytes)}"


def print_disks(disks: list[Disk]) -> None:
    zoned = any(disk.zone for disk in disks)
    troubled = any(disk.errors or disk.damaged_shards for disk in disks)
    rows = [
        [
            disk.node,
            *[disk.zone] * zoned,
            disk.id,
            Cell(
                _state_of(disk) + ("" if disk.membership == "active" else f", {disk.membership}"),
                COLORS[_state_of(disk)],
            ),
            size_text(disk.stored_bytes),
            "-" if disk.state == "offline" else size_text(disk.free_bytes),
            *[f"{disk.errors:,}", f"{disk.damaged_shards:,}"] * troubled,
            disk.path,
        ]
        for disk in sorted(disks, key=_natural_order)
    ]
    numbers = ["stored", "free", *["errors", "damaged"] * troubled]
    print_table(["node", *["zone"] * zoned, "disk", "state", *numbers, "path"], rows, right=numbers)


def _progress(change: Change) -> str:
    amount = f"{change.done:,} of {count_text(change.total, 'object')}"
    if change.unit == "bytes":
        amount = f"{size_text(change.done)} of {size_text(change.total)}"
    subject = f"{change.subject}: " if change.subject else ""
    return f"{subject}{amount}{f'. {change.problem}' if change.problem else ''}"


def _natural_order(disk: Disk) -> str:
    """So that node10 follows node9."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(12), f"{disk.node} {disk.path}")
