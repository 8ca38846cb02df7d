"""What the loss of some nodes or disks would do."""

import click
from msgspec.structs import replace

from raidpoly.cli.options import json_option, pass_admin
from raidpoly.cli.output import Cell, echo, object_text, paint, print_json, print_table, size_text
from raidpoly.cli.simulate.faults import spell_out, targets_argument
from raidpoly.client.admin import Admin
from raidpoly.protocol.reports.simulate import WhatIf
from raidpoly.wording import count_text

PAGE_OBJECTS = 1000


@click.command("what-if")
@targets_argument
@click.option(
    "--limit",
    type=click.IntRange(1, 1_000_000),
    default=50,
    show_default=True,
    help="How many objects to name, the worst first.",
)
@json_option
@pass_admin
def what_if(admin: Admin, targets: tuple[str, ...], limit: int, as_json: bool) -> None:
    """Say what losing these nodes or disks would do. Changes nothing."""
    named = spell_out(admin, targets)

    def page(cursor: str, wanted: int) -> WhatIf:
        size = min(wanted, PAGE_OBJECTS)
        return admin.post("simulate/what-if", WhatIf, targets=named, cursor=cursor, limit=size)

    report = page("", limit)
    while report.cursor and len(report.objects) < limit:
        more = page(report.cursor, limit - len(report.objects))
        report = replace(report, objects=report.objects + more.objects, cursor=more.cursor)
    if as_json:
        print_json(report)
    else:
        _show(report)


def _show(report: WhatIf) -> None:
    without = f"Without {count_text(len(report.disks), 'disk')}"
    if report.lost_segments:
        lost = f"{count_text(report.lost_segments, 'segment')} ({size_text(report.lost_bytes)})"
        echo(paint(f"{without}, {lost} would be lost.", "red", bold=True))
    elif report.survives_disks is None:
        echo(f"{without}, nothing would be lost: no data is stored yet.")
    else:
        more = count_text(report.survives_disks, "more disk failure")
        echo(f"{without}, nothing would be lost. The weakest object would survive {more}.")
        if (devices := report.survives_devices) is not None and devices < report.survives_disks:
            lost = f"only {count_text(devices, 'device')}" if devices else "no device"
            echo(f"Disks share devices, so {lost} could be lost.")
    echo(
        f"Segments: {report.lost_segments:,} lost, {report.degraded_segments:,} degraded, "
        f"{report.unaffected_segments:,} unaffected."
    )
    if report.rebuild_bytes:
        read, write = size_text(report.read_bytes), size_text(report.rebuild_bytes)
        echo(f"Rebuilding would read {read} and write {write}.")
    if report.homeless_bytes:
        echo(f"{size_text(report.homeless_bytes)} of that would have to wait for a new disk.")
    if report.unwritable_buckets:
        echo(paint(f"Writes would be refused in: {', '.join(report.unwritable_buckets)}", "yellow"))
    if report.objects:
        echo()
        rows = (
            [
                Cell(found.fate, "red" if found.fate == "lost" else "yellow"),
                size_text(found.size_bytes),
                object_text(found.bucket, found.key, found.version),
            ]
            for found in report.objects
        )
        print_table(["fate", "size", "object"], rows, right=["size"])
    if report.cursor:
        echo(paint("There are more. Name them with a higher --limit.", "dim"))
