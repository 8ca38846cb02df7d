"""Which bytes a request asks for, as [start, end)."""

import re
from collections.abc import Mapping

from coordinator.api.s3.call import number_in
from coordinator.api.s3.errors import S3Error, invalid_argument
from raidpoly.shards.records import ObjectRecord

MAX_PARTS = 10_000

_RANGE = re.compile("bytes=([0-9]{0,30})-([0-9]{0,30})", re.IGNORECASE | re.ASCII)


def parse_range(header: str, size: int) -> tuple[int, int] | None:
    """None for a header that is not one range of bytes: HTTP has it ignored."""
    fields = _RANGE.fullmatch(header)
    first, last = fields.groups() if fields else ("", "")
    if not (first or last) or (first and last and int(last) < int(first)):
        return None
    if first:
        start, end = int(first), min(int(last) + 1, size) if last else size
    else:
        start, end = max(size - int(last), 0), size
    if start >= end:
        raise _unsatisfiable(header, size)
    return start, end


def parse_copy_range(header: str, size: int) -> tuple[int, int]:
    fields = _RANGE.fullmatch(header)
    if not (fields and fields[1] and fields[2]) or int(fields[2]) < int(fields[1]):
        name = "x-amz-copy-source-range"
        raise invalid_argument(name, header, f"{name} must be bytes=FIRST-LAST.")
    if int(fields[2]) >= size:
        raise _unsatisfiable(header, size)
    return int(fields[1]), int(fields[2]) + 1


def part_number(query: Mapping[str, str]) -> int | None:
    number = number_in(query, "partNumber")
    if number is not None and not 1 <= number <= MAX_PARTS:
        raise invalid_argument(
            "partNumber", query["partNumber"], f"partNumber must be from 1 to {MAX_PARTS}."
        )
    return number


def span_of_part(record: ObjectRecord, number: int) -> tuple[int, int]:
    """Parts count from 1 without gaps, whatever numbers they were uploaded under."""
    sizes = [part.size for part in record.parts] or [record.size]
    if number > len(sizes):
        raise S3Error(
            "InvalidPart",
            f"The object's last part is number {len(sizes)}.",
            {"PartNumberRequested": number, "ActualPartCount": len(sizes)},
        )
    start = sum(sizes[: number - 1])
    return start, start + sizes[number - 1]


def _unsatisfiable(header: str, size: int) -> S3Error:
    message = f"The range is not within the object's {size} bytes."
    fields = {"RangeRequested": header, "ActualObjectSize": str(size)}
    return S3Error("InvalidRange", message, fields, headers={"Content-Range": f"bytes */{size}"})
