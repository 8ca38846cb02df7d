"""An audit's verdict, its summary, and what to do next. No I/O."""

import shlex

from raidpoly.protocol.reports.audit import AuditReport
from raidpoly.wording import count_text


def summarize(report: AuditReport) -> None:
    found = sum(report.counts.values())
    report.phase, report.done_bytes = "done", report.total_bytes
    report.complete = not report.unreachable and not report.disk_errors
    checked = count_text(report.checked_segments, "segment")
    checked += f" and {count_text(report.checked_records, 'record')}"
    kinds = ", ".join(f"{count} {kind}" for kind, count in report.counts.items())
    if not found and not report.unmended_shards:
        report.verdict, report.summary = "clean", f"No damage in {checked}"
        if not report.complete:
            report.summary = f"Checked what could be reached of {checked}"
    elif not report.unmended_shards:
        report.verdict = "repaired"
        report.summary = f"Found and mended {count_text(found, 'bad shard')} ({kinds}) in {checked}"
    else:
        report.verdict = "damaged"
        report.summary = f"Found {count_text(found, 'bad shard')} ({kinds or 'none'}) in {checked}"
        if report.repair:
            report.summary += f"; {report.unmended_shards} could not be mended"
    if not report.complete:
        report.verdict = "damaged" if report.unmended_shards else "incomplete"
        lacks = [
            f"{count_text(len(entries), 'disk')} {state}"
            for entries, state in (
                (report.unreachable, "unreachable"),
                (report.disk_errors, "in error"),
            )
            if entries
        ]
        report.summary += f"; the audit is incomplete, with {' and '.join(lacks)}"
    if report.disagreeing_records:
        report.verdict = "damaged"
        records = count_text(report.disagreeing_records, "record")
        report.summary += f"; the catalog and the disks disagree about {records}"
    report.summary += "."
    report.next_steps = _next_steps(report)


def _next_steps(report: AuditReport) -> list[str]:
    steps = []
    if report.catalog_is_behind:
        steps.append("Rebuild the catalog from the disks, before any repair: raidpoly recover")
    elif report.unmended_shards and report.repair is None:
        steps.append(f"Mend the damage: {_command(report)} --repair")
    elif report.unmended_shards and report.repair and report.repair.losses:
        steps.append(
            "Some bytes cannot be rebuilt, and their shards are kept. Bring back any disk that is "
            "away and run the audit again, or upload those objects again."
        )
    elif report.unmended_shards and report.repair:
        cause = report.repair.last_error or "no disk takes these shards and keeps them intact"
        steps.append(
            f"Repair did not finish ({cause}). Add or replace a disk, then run: "
            f"{_command(report)} --repair"
        )
    if report.unreachable:
        nodes = ", ".join(sorted({entry.node for entry in report.unreachable}))
        steps.append(
            f"Bring back the unreachable disks (on {nodes}) and audit again. "
            "For one that is dead, run: raidpoly disk replace DISK NEW_DIR"
        )
    steps += [
        f"Check the file system of disk {entry.disk} on {entry.node}: {entry.problem}."
        for entry in report.disk_errors
    ]
    if liars := sorted({f.node for f in report.findings if f.kind == "tampered" and f.node}):
        steps.append(
            f"Do not trust {', '.join(liars)}: this is not rot. Find out who has access, move the "
            "data off, and check every byte with: raidpoly audit --deep"
        )
    if failing := sorted({f.disk for f in report.findings if f.kind == "unreadable" and f.disk}):
        steps.append(f"Check the hardware of disk {', '.join(failing)}: it gives I/O errors.")
    if report.kept_shards:
        steps.append(
            f"{count_text(report.kept_shards, 'stray shard')} of unknown origin kept. "
            "If no object is missing, free them with: raidpoly repair --discard-strays"
        )
    return steps


def _command(report: AuditReport) -> str:
    words = ["raidpoly", "audit"]
    if report.bucket:
        words.append(f"{report.bucket}/{report.prefix}" if report.prefix else report.bucket)
    return shlex.join([*words, "--deep"] if report.deep else words)
