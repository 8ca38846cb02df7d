"""Points (x, y) from a table."""

from dataclasses import dataclass
from typing import BinaryIO

from raidpoly.algebra import AlgebraError, Field
from raidpoly.algebra.field import Arithmetic
from raidpoly.algebra.values import Number
from raidpoly.cli.algebra.numerals import decimal_mark, is_numeral, read_number
from raidpoly.cli.algebra.table import Row, quoted, read_table

MAX_POINTS = 20_000
_ERASED = ("", "?", "*")


@dataclass(frozen=True)
class PointFile:
    """`points[i]` comes from data row `rows[i]`. The two differ only after an erased row."""

    points: list[tuple[Number, Number]]
    rows: list[int]
    erased: list[int]


def read_points(source: BinaryIO, field: Field, *, allow_erasures: bool = False) -> PointFile:
    table = read_table(source)
    header, rows = _split_header(table.rows)
    if not rows:
        raise AlgebraError("the file holds no points; write one x,y pair of numbers on each line")
    if len(rows) > MAX_POINTS:
        raise AlgebraError(f"{len(rows)} points are past the limit of {MAX_POINTS}; use fewer")
    columns = _columns(header, rows)
    mark = decimal_mark((row.cell(c) for row in rows for c in columns), table.delimiter)
    arithmetic = Arithmetic(field)
    result = PointFile([], [], [])
    for index, row in enumerate(rows):
        try:
            x = _coordinate(row.cell(columns[0]), mark, arithmetic)
            if allow_erasures and row.cell(columns[1]) in _ERASED:
                result.erased.append(index)
                continue
            result.points.append((x, _coordinate(row.cell(columns[1]), mark, arithmetic)))
            result.rows.append(index)
        except AlgebraError as error:
            raise AlgebraError(f"line {row.line}: {error}") from None
    return result


def _split_header(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """The header is the last row without numbers before the first point, and titles precede it.

    So a mistyped first point is reported as such, and never skipped as a header.
    """
    start = 0
    for index, row in enumerate(rows):
        numerals = sum(map(is_numeral, row.cells))
        if numerals >= 2:
            break
        if not numerals:
            start = index + 1
    header = rows[start - 1] if start else None
    if header and len(header.filled) < 2:
        header = None
    # Files that were joined end to end repeat their header.
    return header, [row for row in rows[start:] if not header or row.cells != header.cells]


def _columns(header: Row | None, rows: list[Row]) -> tuple[int, int]:
    names = [cell.lower() for cell in header.cells] if header else []
    if header and names.count("x") == names.count("y") == 1:
        allowed, columns = range(len(names)), [names.index("x"), names.index("y")]
    else:
        columns = next((r.filled for r in [header, *rows] if r and len(r.filled) > 1), [0, 1])
        if len(columns) > 2:
            raise AlgebraError(
                f"line {(header or rows[0]).line} has {len(columns)} columns; keep two, or add a "
                "header that names one x and one y"
            )
        allowed = range(max(columns) + 1)
        if not header:
            allowed = range(columns[0], columns[1] + 1, columns[1] - columns[0])
    named = header.filled if header else columns
    for row in rows:
        # An unnamed column on the left is an index. One on the right is a number split in two.
        if extra := [c for c in row.filled if c not in allowed or c > named[-1]]:
            raise AlgebraError(
                f"line {row.line} has an extra cell, {quoted(row.cell(extra[0]))}; remove it, and "
                "write decimals with a point"
            )
    return columns[0], columns[1]


def _coordinate(cell: str, mark: str | None, arithmetic: Arithmetic) -> Number:
    if not cell:
        raise AlgebraError("a value is missing; give both x and y, or remove the line")
    number = read_number(cell, mark)
    if arithmetic.order and number.denominator != 1 and "/" not in cell:
        raise AlgebraError(
            f"{quoted(cell)} is not a whole number, as {arithmetic.field} needs; use --field Q"
        )
    return arithmetic.reduce(number)
