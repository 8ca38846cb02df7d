"""`raidpoly stat`."""

import click
import msgspec

from raidpoly.cli import shard_map
from raidpoly.cli.options import ADDRESS, Address, json_option, pass_admin
from raidpoly.cli.output import Cell, echo, paint, print_json, print_table, size_text, time_text
from raidpoly.client.admin import Admin
from raidpoly.errors import RaidpolyError
from raidpoly.filesystem.object_files import MTIME_HEADER, mtime_of
from raidpoly.protocol.reports.status import ObjectMap, Segment, Shard
from raidpoly.wording import count_text


@click.command()
@click.argument("target", metavar="BUCKET/KEY", type=ADDRESS)
@click.option("--version", metavar="ID", help="This version. See ls --versions.")
@json_option
@pass_admin
def stat(admin: Admin, target: Address, version: str | None, as_json: bool) -> None:
    """Describe an object, and show where each of its shards lives."""
    if not target.key:
        raise click.UsageError("Give BUCKET/KEY. For a bucket, run: raidpoly ls")
    found = locate(admin, target, version)
    if as_json:
        print_json(found)
        return
    echo(paint(target, None, bold=True))
    print_table(["", ""], [(Cell(name, "dim"), value) for name, value in _facts(found)])
    if len(found.segments) == 1:
        echo()
        _print_shards(found.segments[0])
    elif found.segments:
        echo()
        _print_segments(found.segments)


def locate(admin: Admin, target: Address, version: str | None = None) -> ObjectMap:
    """With all its segments."""
    name = {**target._asdict(), "version": version}
    found = admin.get("object", ObjectMap, **name)
    while len(found.segments) < found.segment_count:
        page = admin.get("object", ObjectMap, **name, first_segment=len(found.segments))
        if page.modified_ns != found.modified_ns or not page.segments:
            raise RaidpolyError("The object changed while it was being looked up. Try again.")
        found = msgspec.structs.replace(found, segments=found.segments + page.segments)
    return found


def _facts(found: ObjectMap) -> list[tuple[str, object]]:
    facts: list[tuple[str, object]] = [
        ("size", f"{size_text(found.size_bytes)} ({count_text(found.size_bytes, 'byte')})"),
        ("stored", time_text(found.modified_ns)),
    ]
    if (mtime_ns := mtime_of(found.headers)) is not None:
        facts.append(("modified", time_text(mtime_ns)))
    facts.append(("etag", found.etag))
    if found.version:
        facts.append(("version", found.version))
    if found.locked_until_ms:
        facts.append(
            ("lock", f"{found.lock_mode}, until {time_text(found.locked_until_ms * 10**6)}")
        )
    if found.legal_hold:
        facts.append(("legal hold", "on"))
    facts += [(name, value) for name, value in found.headers.items() if name != MTIME_HEADER]
    facts += [(f"tag {name}", value) for name, value in found.tags.items()]
    if not found.segments:
        return [*facts, ("segments", "none: an empty object has only its record")]
    profiles = ", ".join(sorted({segment.profile for segment in found.segments}))
    facts.append(("segments", f"{found.segment_count:,}, profile {profiles}"))
    margin = min(segment.margin for segment in found.segments)
    survives = Cell(count_text(margin, "more disk failure"), "green" if margin else "yellow")
    lost = Cell("too few good shards are in reach", "red")
    return [*facts, ("survives", survives if margin >= 0 else lost)]


def _print_shards(segment: Segment) -> None:
    rows = [
        (s.index, s.role, Cell(s.state, shard_map.MARKS[s.state][1]), *_place(s))
        for s in segment.shards
    ]
    print_table(["shard", "role", "state", "node", "disk", "path"], rows, right=["shard"])


def _print_segments(segments: list[Segment]) -> None:
    """A column for each disk, holding the number of the shard that it has."""
    places = sorted({_place(shard) for segment in segments for shard in segment.shards})
    rows = []
    for number, segment in enumerate(segments):
        held = {_place(shard): _number(shard) for shard in segment.shards}
        rows.append([number, size_text(segment.size_bytes), *(held.get(p, "") for p in places)])
    print_table(["segment", "size", *(p[0] for p in places)], rows, right=["segment", "size"])
    echo(
        shard_map.legend(
            shard_map.state_of(shard) for segment in segments for shard in segment.shards
        )
    )
    echo()
    print_table(["node", "disk", "path"], places)


def _number(shard: Shard) -> Cell:
    symbol, color, _ = shard_map.MARKS[shard_map.state_of(shard)]
    return Cell(f"{symbol} {shard.index}", color)


def _place(shard: Shard) -> tuple[str, str, str]:
    return shard.node or "-", shard.disk or "-", shard.path or "-"
