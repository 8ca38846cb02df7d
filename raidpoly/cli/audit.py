"""`raidpoly audit`."""

import math

import click

from raidpoly.cli.options import ADDRESS, Address, json_option, pass_admin
from raidpoly.cli.output import (
    Cell,
    echo,
    object_text,
    paint,
    print_json,
    print_table,
    safe,
    size_text,
)
from raidpoly.cli.progress import Step, follow_job
from raidpoly.client.admin import Admin
from raidpoly.protocol.reports.audit import AuditReport, Finding, Method, MixedSegment
from raidpoly.protocol.reports.jobs import Job
from raidpoly.wording import count_text

SHOWN_OBJECTS = 3
SHOWN_FINDINGS = 50

_METHODS: dict[Method, str] = {
    "inventory": "inventory",
    "ben-or-tiwari": "Ben-Or–Tiwari",
    "listing": "listing",
    "blaser-engels": "Bläser–Engels",
    "fingerprint": "fingerprints",
    "berlekamp-welch": "Berlekamp–Welch",
    "mixed-data": "mixed-data reconstruction",
    "digests": "download and digests",
}
_PHASES = {
    "inventory": "Taking inventories",
    "shards": "Checking shards",
    "repair": "Repairing",
    "recheck": "Checking the repair",
    "done": "Done",
}
_COLORS = {"clean": "green", "repaired": "green", "incomplete": "yellow", "damaged": "red"}


@click.command()
@click.argument("target", type=ADDRESS, required=False, metavar="[BUCKET[/PREFIX]]")
@click.option("--deep", is_flag=True, help="Download and check every byte, and the catalog too.")
@click.option(
    "--exact", is_flag=True, help="Also test the inventories over the integers (Bläser–Engels)."
)
@click.option("--repair", is_flag=True, help="Mend what is found, and audit it again.")
@json_option
@pass_admin
def audit(
    admin: Admin, target: Address | None, deep: bool, exact: bool, repair: bool, as_json: bool
) -> None:
    """Check that the disks hold what was uploaded, without downloading it.

    Names each missing, stray or damaged shard by object, node and disk. Strays belong to no
    bucket, so they are looked for when no bucket is given. Exits 0 only when the audit is
    complete and no damage is left.
    """
    bucket, prefix = target or (None, None)
    job = admin.post(
        "audit", Job, bucket=bucket, prefix=prefix, deep=deep, exact=exact, repair=repair
    )
    report = follow_job(admin, job, AuditReport, _step, in_bytes=True)
    if as_json:
        print_json(report)
    else:
        print_report(report)
    click.get_current_context().exit(0 if report.ok else 1)


def print_report(report: AuditReport) -> None:
    if report.findings:
        _print_findings(report)
    for mixed in report.mixed[:SHOWN_FINDINGS]:
        _print_groups(mixed)
    for item in report.disagreements[:SHOWN_FINDINGS]:
        name = f"{item.bucket}/{item.key}" if item.key else item.bucket
        echo(f"{paint('Catalog:', 'red', bold=True)} {safe(name)}: {safe(item.detail)}")
    for disk in report.unreachable:
        where = f"disk {disk.disk} ({disk.path} on {disk.node})"
        echo(f"{paint('Unreachable:', 'yellow', bold=True)} {safe(where)}: {safe(disk.problem)}")
    for loss in (report.repair.losses if report.repair else [])[:SHOWN_FINDINGS]:
        ranges = ", ".join(f"{start}-{end - 1}" for start, end in loss.ranges)
        name = safe(object_text(loss.bucket, loss.key, loss.version))
        echo(f"{paint('Cannot be mended:', 'red', bold=True)} {name}, bytes {ranges}")
    verdict = paint(f"{report.verdict.capitalize()}.", _COLORS.get(report.verdict), bold=True)
    echo(f"{verdict} {safe(report.summary)}")
    print_table(["", ""], [(Cell(f"  {label}", "dim"), text) for label, text in _figures(report)])
    for step in report.next_steps:
        echo(f"{paint('Next:', None, bold=True)} {safe(step)}")


def _step(report: AuditReport) -> Step:
    total = report.total_bytes if report.phase == "shards" else None
    return Step(_PHASES[report.phase], report.done_bytes, total)


def _print_findings(report: AuditReport) -> None:
    shown = report.findings[:SHOWN_FINDINGS]
    rows = [
        (
            Cell(f"{f.kind}, mended", "green") if f.mended else Cell(f.kind, "red"),
            _subject(f),
            f.index,
            f.node or "-",
            f.disk or "-",
            _METHODS[f.method],
            f.detail,
        )
        for f in shown
    ]
    print_table(["found", "object", "shard", "node", "disk", "by", "detail"], rows, {"shard"})
    if more := sum(report.counts.values()) - len(shown):
        echo(paint(f"and {more:,} more; --json lists {len(report.findings):,}", "dim"))
    echo()


def _subject(finding: Finding) -> str:
    if finding.bucket is None:
        return f"(segment {finding.segment})"
    name = f"{finding.bucket}/{finding.key}" if finding.key else finding.bucket or "the cluster"
    if named := finding.objects[:SHOWN_OBJECTS]:
        name = ", ".join(object_text(found.bucket, found.key, found.version) for found in named)
    if more := len(finding.objects) - len(named) + finding.more_objects:
        name += f" and {more:,} more"
    return f"{name} (record)" if finding.record else name


def _print_groups(mixed: MixedSegment) -> None:
    echo(safe(f"Mixed data in {mixed.bucket}/{mixed.key}, segment {mixed.segment}:"))
    rows = [
        (
            Cell("  true", "green") if group.true else Cell("  false", "red"),
            f"shards {', '.join(map(str, group.indices))}",
            f"on {', '.join(group.nodes)}",
        )
        for group in mixed.groups
    ]
    print_table(["", "", ""], rows)
    echo()


def _figures(report: AuditReport) -> list[tuple[str, str]]:
    moved = size_text(report.moved_bytes)
    if report.moved_bytes < report.checked_bytes:
        moved += f" ({100 * report.moved_bytes / report.checked_bytes:.2g}% of that)"
    figures = [
        ("Methods", ", ".join(_METHODS[method] for method in report.methods) or "none needed"),
        ("Checked", f"{size_text(report.checked_bytes)} of shards"),
        ("Moved", moved),
    ]
    if report.miss_probability:
        exponent = math.ceil(math.log2(report.miss_probability))
        figures.append(("Miss probability", f"at most 2^{exponent} for a damaged shard"))
    if report.exact and "blaser-engels" not in report.methods:
        figures.append(("Over ℤ", "not tested; the coordinator's log says why"))
    elif report.exact:
        zero = sum(inventory.exact == "zero" for inventory in report.inventories)
        disks = count_text(len(report.inventories), "disk")
        figures.append(("Over ℤ", f"the inventory difference is zero on {zero} of {disks}"))
    if report.leftover_shards:
        leftovers = count_text(report.leftover_shards, "shard")
        figures.append(("Leftovers", f"{leftovers} from a crash, to be swept up"))
    if report.repair and report.repair.written_bytes:
        figures.append(("Rebuilt", size_text(report.repair.written_bytes)))
    return figures
