"""What stands above the first point: titles, and a header that may say which column is which."""

import re
from dataclasses import replace

from raidpoly.algebra import AlgebraError
from raidpoly.cli.algebra.numerals import is_numeral
from raidpoly.cli.algebra.table import Line, Note, Row, note_headings, quoted

_UNIT = r"\([^()]*\)|\[[^\[\]]*\]"
_DATE = re.compile(r"\d{1,4}([-./])\d\d?\1\d{1,4}(?:[T ]\d\d?:[\d:.]+Z?)?")
_NUMBER = re.compile(r"(?<![\w^.])[\d¼-¾⅐-⅞][\d.]*+(?!st|nd|rd|th|\^?[nxy]\b)")
_NO_VALUE = re.compile(r"[-+]?(?:nan|inf|∞)|n/a|null|none|[?*]", re.IGNORECASE)
# Where x is a place and not the input, one of these usually is.
_INPUTS = re.compile(r"[tnik]|index|step|time|date|(?:second|minute|hour|day|week|month|year)s?")
_SYNONYMS = {"xs": "x", "ys": "y", "input": "x", "output": "y"}


def split_header(
    rows: list[Row], comment: Line | None, delimiter: str, note: Note
) -> tuple[Row | None, list[Row]]:
    """The header and the data. `comment` is the last one above them, where NumPy puts a header.

    The headings end with the last row without numbers before the first point. So a mistyped first
    point is reported as such, and never skipped.
    """
    start = 0
    for index, row in enumerate(rows):
        numerals = sum(map(is_numeral, row.cells[:100]))
        if numerals >= 2:
            break
        if not numerals:
            start = index + 1
    headings, data = rows[:start], rows[start:]
    named = next(
        (row.line for row in headings if _is_plain_header(row) and len(row.filled) == 2), None
    )
    for row in headings:
        # Below `x,y` only a row of units is a heading.
        is_late = (
            named is not None and row.line > named and re.search(r"(?:^|[\s,;|])-?\d", row.text)
        )
        if is_late or _looks_like_a_point(row, above_header=row is not headings[-1]):
            raise AlgebraError(
                f"line {row.line}, {quoted(row.text)}, looks like data but is not two numbers "
                f"separated by {delimiter!r}; correct it, or start it with # if it is a title"
            )
    if not data:
        return None, []
    header = _header(headings, comment, data[0], delimiter)
    silent = header.line if header and _is_plain_header(header) else None
    note_headings([row for row in headings if row.line != silent], note)
    # Files that were joined end to end repeat their header.
    repeated = {row.cells for row in headings if header and row.line >= header.line}
    return header, [row for row in data if row.cells not in repeated]


def _is_plain_header(row: Row) -> bool:
    return {"x", "y"} <= {cell.lower() for cell in row.cells}


def _looks_like_a_point(row: Row, *, above_header: bool) -> bool:
    cells = [row.cells[column] for column in row.filled]
    if all(_NO_VALUE.fullmatch(cell) for cell in cells):
        return True
    text = _DATE.sub("", row.text[:10_000])
    if re.match(r"[(\[]?-?\d[\d.]*[\s,;|]+-?\d[\d.]*(?:[\s,;|)\]]|$)", text):
        return True
    # The numbers in `x (1/s)` and `y [10^3 m]` belong to the names.
    names_only = re.sub(rf"(?<=[^\W\d]) ?(?:{_UNIT})(?! *=)", "", text)
    numbers = len(_NUMBER.findall(names_only))
    if not re.search(r"[^\W\d_]{3}", text):
        return numbers > 1 or (not above_header and bool(_NUMBER.match(text.lstrip("([$+-−"))))
    if len(cells) > 1 and all(re.match(r"\W{0,2}\d", cell) for cell in cells):
        return not above_header and numbers > 1
    return bool(re.search(r"[:=] *[(\[]?-?[\d.]+(?:, *| +)-?[\d.]+[)\]]?$", text))


def _header(headings: list[Row], comment: Line | None, first: Row, delimiter: str) -> Row | None:
    candidates = headings[::-1]
    if comment:
        text = comment.text.lstrip("#%/ ")
        text = re.sub(r"^(?:columns?|fields|format): *", "", text, flags=re.IGNORECASE)
        candidates.append(Row(comment.number, (text,), text))
    # A row of units may stand below the names, and the names may be separated in another way.
    for row in candidates:
        if delimiter != " " and len(row.filled) > 1 and _both_named(row):
            return row
        if delimiter == " " or len(row.filled) == 1:
            for names in _other_splits(row.text):
                aligned = replace(row, cells=("",) * first.filled[0] + names)
                if len(names) == max(len(first.filled), 2) and _both_named(aligned):
                    return aligned
    if not headings or len(headings[-1].filled) < 2:
        return None
    last = headings[-1]
    is_title = delimiter == " " and len(last.filled) > len(first.filled) == 2
    return None if is_title and not any(map(_axis, last.cells)) else last


def _other_splits(text: str) -> list[tuple[str, ...]]:
    text = re.sub(r"^[(\[]([^()\[\]]*)[)\]]$", r"\1", text[:10_000])
    separators = r"[,;|\t]", r"\s{2,}", r"\s+(?![\s(\[=/])(?<![=/]\s)(?![^(\[]*[)\]])"
    return [
        tuple(name for part in re.split(separator, text) if (name := part.strip(' "')))
        for separator in separators
    ]


def _both_named(row: Row) -> bool:
    return _named_columns(row) is not None


def _named_columns(header: Row) -> tuple[int, int] | None:
    """The columns of x and y, by the strictest reading of the names that finds one of each."""
    names = [cell.strip("*_`$:' ") for cell in header.cells]
    readings = [
        [name.lower() for name in names],
        [re.sub(rf"\s*(?:{_UNIT}|/.*| in .*)$", "", name).lower() for name in names],
    ]
    if len(header.filled) == 2:
        readings.append([_axis(name) or _bracketed(name) for name in names])
        for x, y in header.filled, header.filled[::-1]:
            if re.fullmatch(rf"(?:\w+ ?= ?)?\w\({re.escape(names[x])}\)", names[y]):
                return x, y
    for axes in readings:
        if axes.count("x") == axes.count("y") == 1:
            return axes.index("x"), axes.index("y")
    return None


def _axis(name: str) -> str:
    """Which of x and y a name such as `y (m)`, `pos_y` or `X value` speaks of, if of one."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", re.sub(rf"{_UNIT}|[/=].*", "", name))
    axes = {_SYNONYMS.get(word.lower(), word.lower()) for word in words} & {"x", "y"}
    return axes.pop() if len(axes) == 1 else ""


def _bracketed(name: str) -> str:
    """As in `Height (y)`. It counts only beside an x, for `Age (y)` is in years."""
    found = re.search(r"[(\[]([xy])[)\]]$", name.lower())
    return found[1] if found else ""


def find_columns(header: Row | None, rows: list[Row], note: Note) -> tuple[int, int]:
    """The columns of x and y. A cell that the header leaves no room for is refused."""
    if header and (named := _named_columns(header)):
        allowed, columns = range(len(header.cells)), list(named)
        x, y = (header.cells[column] for column in named)
        if (x.lower(), y.lower()) != ("x", "y"):
            note(f"x is read from the column {quoted(x)}, and y from {quoted(y)}.")
    else:
        columns = next((r.filled for r in [header, *rows] if r and len(r.filled) > 1), [0, 1])
        if len(columns) > 2:
            raise AlgebraError(
                f"line {(header or rows[0]).line} has {len(columns)} columns; keep two, with no "
                "separator inside a number, or add a header that names one x and one y"
            )
        allowed = range(max(columns) + 1)
        if header:
            _require_usual_order(header)
        else:
            allowed = range(columns[0], columns[1] + 1, columns[1] - columns[0])
    last = (header.filled if header else columns)[-1]
    for row in rows:
        # An unnamed column on the left is an index. One on the right is a number split in two.
        if extra := [c for c in row.filled if c not in allowed or c > last]:
            raise AlgebraError(
                f"line {row.line} has an extra cell, {quoted(row.cell(extra[0]))}; remove it, and "
                "write decimals with a point"
            )
    return columns[0], columns[1]


def _require_usual_order(header: Row) -> None:
    first, second = (header.cells[column] for column in header.filled)
    words = [re.split(r"\W", name.lower())[0] for name in (first, second)]
    y_first = words[0] == "y" and _axis(second) != "y" and words[1] != "z"
    x_second = words[1] == "x" and _axis(first) != "x" and not _INPUTS.fullmatch(words[0])
    if y_first or x_second:
        raise AlgebraError(
            f"line {header.line}: {quoted(first)} and {quoted(second)} leave open which column is "
            "x; name one x and the other y"
        )
