"""Points (x, y) from a table, or from a list in JSON or Python."""

import re
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import BinaryIO

from raidpoly.algebra import AlgebraError, Field
from raidpoly.algebra.field import Arithmetic
from raidpoly.algebra.values import Number
from raidpoly.cli.algebra.literals import Value, outermost, read_literal
from raidpoly.cli.algebra.numerals import decimal_mark, is_numeral, read_number
from raidpoly.cli.algebra.point_header import find_columns, split_header
from raidpoly.cli.algebra.table import Note, Row, Text, quoted, read_table

MAX_POINTS = 20_000
# Headers may be repeated between the points.
_MAX_ROWS = 2 * MAX_POINTS + 100
_MAX_LISTED_VALUES = 8 * MAX_POINTS
_ERASED = ("", "?", "*")
_TOO_MANY = f"the file is past the limit of {MAX_POINTS} points; use fewer"


@dataclass(frozen=True)
class PointFile:
    """`points[i]` comes from data row `rows[i]`. The two differ only after an erased row."""

    points: list[tuple[Number, Number]]
    rows: list[int]
    erased: list[int]


def read_points(
    source: BinaryIO, field: Field, *, allow_erasures: bool = False, note: Note = lambda _: None
) -> PointFile:
    text = Text(source)
    if values := read_literal(text, _MAX_LISTED_VALUES):
        rows, delimiter = _from_literal(outermost(values), note), ","
    else:
        rows, delimiter = _from_table(text, note)
    if not rows:
        raise AlgebraError("the file holds no points; write one x,y pair of numbers on each line")
    if len(rows) > MAX_POINTS:
        raise AlgebraError(_TOO_MANY)
    mark = decimal_mark((cell for row in rows for cell in row.cells), delimiter)
    arithmetic = Arithmetic(field)
    result = PointFile([], [], [])
    for index, row in enumerate(rows):
        try:
            x = _coordinate(row.cell(0), mark, arithmetic)
            if allow_erasures and row.cell(1) in _ERASED:
                result.erased.append(index)
                continue
            result.points.append((x, _coordinate(row.cell(1), mark, arithmetic)))
            result.rows.append(index)
        except AlgebraError as error:
            raise AlgebraError(f"line {row.line}: {error}") from None
    return result


def _from_table(text: Text, note: Note) -> tuple[list[Row], str]:
    """Rows of x and y, and the delimiter."""
    table = read_table(text)
    rows = list(islice(table.rows, _MAX_ROWS))
    if len(rows) == _MAX_ROWS:
        raise AlgebraError(_TOO_MANY)
    above = list(takewhile(lambda line: rows and line.number < rows[0].line, text.comments()))
    header, rows = split_header(rows, above[-1] if above else None, table.delimiter, note)
    if not rows:
        return [], table.delimiter
    _require_one_delimiter(header, rows, table.delimiter)
    x, y = find_columns(header, rows, note)
    return [Row(row.line, (row.cell(x), row.cell(y))) for row in rows], table.delimiter


def _require_one_delimiter(header: Row | None, rows: list[Row], delimiter: str) -> None:
    """Commas and spaces also occur inside numbers, so another delimiter can pass unnoticed."""
    stated = header and delimiter in header.text
    if delimiter == "," and not stated and all(map(_splits_at_a_space, rows)):
        row = next((row for row in rows if len(row.filled) > 1), rows[0])
        raise AlgebraError(
            f"line {row.line}: {quoted(row.text)} could be split at the space or at the comma; "
            "separate x and y with a semicolon"
        )
    for row in rows:
        if len(row.cells) == 1 and re.search(r"[\s,;|]", row.cells[0]):
            raise AlgebraError(
                f"line {row.line}, {quoted(row.text)}, is not separated by {delimiter!r} as the "
                "others are; use one separator throughout"
            )
    if len(rows) == 1 and re.fullmatch(r"\[\d+ \d+; ?\d+ \d+\]", rows[0].text):
        raise AlgebraError(f"line {rows[0].line} could be one point or two; put each on a line")


def _splits_at_a_space(row: Row) -> bool:
    parts = re.split("[ \xa0]+", row.text.strip("()[],"))
    return len(parts) == 2 and all(is_numeral(p) and p == p.strip(",") for p in parts)


def _from_literal(value: Value, note: Note) -> list[Row]:
    if listed := value.get("points", "data"):
        value.note_unread([listed], note)
        value = listed
    xs, ys = value.get("x", "xs"), value.get("y", "ys")
    if xs and ys and xs.text is None:
        value.note_unread([xs, ys], note)
        if len(xs.elements()) != len(ys.elements()):
            ys.refuse(f"there are {len(xs.items)} x and {len(ys.items)} y; give as many of each")
        pairs = zip(xs.items, ys.items, strict=True)
        return [Row(x.line, (x.scalar(), y.scalar())) for x, y in pairs]
    if xs and ys:
        return [_listed_point(value)]
    if value.keys:
        return [Row(y.line, (x, y.scalar())) for x, y in value.entries()]
    return [_listed_point(item) for item in value.elements()]


def _listed_point(value: Value) -> Row:
    if not value.keys:
        return value.pair("a point such as [5, 1]")
    x, y = value.get("x"), value.get("y")
    if not x or not y or len({key.lower() for key in value.keys}) < len(value.keys):
        value.refuse('expected a point such as {"x": 5, "y": 1}')
    return Row(value.line, (x.scalar(), y.scalar()))


def _coordinate(cell: str, mark: str | None, arithmetic: Arithmetic) -> Number:
    if not cell:
        raise AlgebraError("a value is missing; give both x and y, or remove the line")
    number = read_number(cell, mark)
    if arithmetic.order and number.denominator != 1 and "/" not in cell:
        raise AlgebraError(
            f"{quoted(cell)} is not a whole number, as {arithmetic.field} needs; use --field Q"
        )
    return arithmetic.reduce(number)
