"""Printing: results go to standard output, remarks to standard error.

Text from users or from the cluster (keys, paths, names, messages) is passed through `safe` before
it is styled with `click.style`. Click drops the styles when the output is not a terminal.
"""

import os
import re
import time
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import click
import msgspec

# Control characters, line separators, direction overrides and lone surrogates.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_UNSAFE_IN_JSON = re.compile("[\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


class Cell(NamedTuple):
    """A table cell with a colour: one of click's names, or "dim"."""

    text: object
    color: str | None = None


def safe(text: object) -> str:
    """Escape whatever could move the cursor, start a line or reorder the text in a terminal."""
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))


def paint(text: object, color: str | None, *, bold: bool = False) -> str:
    """Safe text in one of click's colours, or "dim"."""
    if color == "dim":
        return click.style(safe(text), dim=True)
    return click.style(safe(text), fg=color, bold=bold or None) if color or bold else safe(text)


def echo(line: str = "", *, err: bool = False) -> None:
    """Print a line that is safe already. Honours NO_COLOR."""
    click.echo(line, err=err, color=False if os.environ.get("NO_COLOR") else None)


def warn(message: object) -> None:
    echo(f"{paint('Warning:', 'yellow', bold=True)} {safe(message)}", err=True)


def error_text(error: Exception) -> str:
    if isinstance(error, UnicodeError):
        return safe(f"Some text is not valid UTF-8 ({error}). Check the arguments.")
    if isinstance(error, OSError) and error.strerror:
        place = error.filename2 or error.filename
        return safe(f"{place}: {error.strerror}." if place else f"{error.strerror}.")
    return safe(error)


def json_text(value: object, indent: int = 2) -> str:
    """JSON of Structs, dataclasses and plain values; on one line if `indent` is 0."""
    text = msgspec.json.format(msgspec.json.encode(value), indent=indent).decode()
    return _UNSAFE_IN_JSON.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def print_json(value: object) -> None:
    click.echo(json_text(value))


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[object]], right: Collection[str] = ()
) -> None:
    """Aligned columns that are never cut short. Cells are made safe here.

    `right` names the headings of the columns to align right. Empty headings are not printed.
    """
    table = [[Cell(heading.upper(), "dim") for heading in headings]] if any(headings) else []
    table += [[cell if isinstance(cell, Cell) else Cell(cell) for cell in row] for row in rows]
    widths = [max(_width(cell) for cell in column) for column in zip(*table, strict=True)]
    for row in table:
        texts = []
        for heading, cell, width in zip(headings, row, widths, strict=True):
            text = paint(cell.text, cell.color) if str(cell.text) else ""
            padding = " " * (width - _width(cell))
            texts.append(padding + text if heading in right else text + padding)
        echo("  ".join(texts).rstrip())


def object_text(bucket: str, key: str, version: str | None) -> str:
    return f"{bucket}/{key} (version {version})" if version else f"{bucket}/{key}"


def size_text(size_bytes: float) -> str:
    for unit in "B", "KiB", "MiB", "GiB", "TiB":
        if size_bytes < 1023.95:
            return f"{size_bytes:.{unit != 'B':d}f} {unit}"
        size_bytes /= 1024
    return f"{size_bytes:.1f} PiB"


def time_text(moment_ns: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(moment_ns // 10**9))


def _width(cell: Cell) -> int:
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in safe(cell.text)
    )
