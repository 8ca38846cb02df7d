"""Edges from a table: two names on a row, or one for a vertex without edges.

Any text can be a name, so a line in another notation would pass for one. Most of this module
looks for such lines.
"""

import re
from collections.abc import Iterator

from raidpoly.algebra import AlgebraError
from raidpoly.cli.algebra.graph import MAX_VERTICES, NO_WEIGHTS, GraphFile, too_many_vertices
from raidpoly.cli.algebra.table import Note, Row, Text, note_headings, quoted, read_table, split

COLUMN_NAME = re.compile(
    r"source|target|src|dst|dest|destination|from|to|left|right|start|end|head|tail|first|second"
    r"|(?:vertex|node)[ _]?[12abuv]?",
    re.IGNORECASE,
)
_SEPARATOR = re.compile(r"\s*[-–—−,;|:=/<>→↔\s]+\s*")
_NOT_IN_A_LONE_NAME = re.compile(r"[,;|\t]|\s[-–—−]\s")
# An arrow, a bullet, bare punctuation, a delimiter left at one end, or two numbers.
_NOT_A_NAME = re.compile(
    r"\S\s*(?:->|<-|=>|[→←↔])\s*\S|\s--\s|^[-*•]\s|^[-–—<>=:→←↔()\[\]{}]+$|^[,;]|[,;]$|^\d+ \d\d?$"
)
_QUOTE_IT = "write two names on each line, and put a name that holds such marks in double quotes"


def read_graph_table(text: Text, has_header: bool | None, note: Note) -> GraphFile:
    """Names are free text, so whatever is skipped as a title or header is passed to `note`."""
    table = read_table(text, drop_repeats=True)
    rows = list(_within_limit(table.rows))
    start = _first_data_row(rows, has_header)
    headings = rows[:start]
    header = headings[-1] if headings and len(headings[-1].filled) > 1 else None
    rows = [row for row in rows[start:] if not header or row.cells != header.cells]
    graph = GraphFile()
    if not rows:
        return graph
    first = min(row.filled[0] for row in rows)
    columns = _columns(header) if header else (first, first + 1)
    width = max(len(header.cells) if header else 0, columns[1] + 1)
    for row in rows:
        graph.add(row.line, row.cell(columns[0]), row.cell(columns[1]))
        _require_names(row, columns, width)
    joined = {name for edge in graph.edges for name in edge}
    if has_header is None:
        for row in headings[: -1 if header else None]:
            _require_title(row, joined)
    note_headings(headings, note, "; --no-header reads it as data")
    if header and header.filled[-1] - header.filled[0] > 1:
        a, b = (quoted(header.cell(column)) for column in columns)
        note(f"Only the columns {a} and {b} are read: {NO_WEIGHTS}.")
    if has_header is None and not header and rows[1:]:
        _consider_first_row(rows, table.delimiter, note)
    for row in rows:
        if len(row.cells) == 1 and row.cells[0] not in joined:
            _consider_lone_name(row, joined, note)
    _require_true_comments(text, table.delimiter, graph)
    _consider_all_names(rows, graph, note)
    return graph


def _within_limit(rows: Iterator[Row]) -> Iterator[Row]:
    """Stops a long file early. Any column may be an index or a weight, but two must hold names."""
    columns: dict[int, set[str]] = {}
    for count, row in enumerate(rows, start=1):
        for column, cell in enumerate(row.cells):
            columns.setdefault(column, set()).add(cell)
        if count % MAX_VERTICES == 0:
            sizes = sorted(len(cells) for cells in columns.values() if cells != {""})
            if sizes[:2][-1] > 2 * MAX_VERTICES:
                raise too_many_vertices(row.line)
        yield row


def _named_columns(row: Row) -> list[int]:
    return [column for column in row.filled if COLUMN_NAME.fullmatch(row.cells[column])]


def _columns(header: Row) -> tuple[int, int]:
    if len(named := _named_columns(header)) == 2:
        return named[0], named[1]
    return header.filled[0], header.filled[0] + 1


def _first_data_row(rows: list[Row], has_header: bool | None) -> int:
    wide = next((index for index, row in enumerate(rows) if len(row.filled) > 1), None)
    if has_header is False or wide is None:
        return 0
    if has_header:
        return wide + 1
    # A title may have been split into cells too, so the header need not be the first wide row.
    for index in range(wide, min(wide + 3, len(rows))):
        if _is_header(rows[index], rows[index + 1 :]):
            return index + 1
    names = {cell for row in rows[wide:] for cell in row.cells if cell}
    titles = [row.cell(row.filled[0]) for row in rows[:wide]]
    numbered = all(name.isdecimal() for name in names)
    spaced = any(" " in name for name in names)
    for index, title in enumerate(titles):
        if not ((numbered and not title.isdecimal()) or (" " in title and not spaced)):
            return index
    return wide


def _could_be_header(row: Row, rest: list[Row]) -> bool:
    """Two or more words that name no vertex of the other rows."""
    words = {cell for cell in row.cells if cell}
    if len(row.filled) < 2 or any(map(str.isdecimal, words)):
        return False
    return all(words.isdisjoint(later.cells) for later in rest if later.cells != row.cells)


def _is_header(row: Row, rest: list[Row]) -> bool:
    if not _could_be_header(row, rest):
        return False
    if len(_named_columns(row)) >= 2:
        return True
    names = [later.cell(c) for later in rest if later.cells != row.cells for c in later.filled[:2]]
    return bool(names) and all(map(str.isdecimal, names))


def _require_names(row: Row, columns: tuple[int, int], width: int) -> None:
    # networkx ends each edge with its attributes, which are {} when there are none.
    if extra := [cell for cell in row.cells[width:] if cell not in ("", "{}")]:
        raise AlgebraError(
            f"line {row.line} has an extra cell, {quoted(extra[0])}; {NO_WEIGHTS}, so keep two "
            "names on each line"
        )
    names = [row.cell(column) for column in columns]
    if all(name.isalnum() for name in names):
        return
    # A pair that was cut inside its brackets, unlike `a)` or `:(`.
    is_cut = _unclosed(names[0]) > 0 and re.search(r"[)\]}]", names[1])
    for name in names:
        has_stray_bracket = _unclosed(name) and re.match(r"[(\[{]|.*[\]}]$", name)
        if (is_cut or has_stray_bracket or _NOT_A_NAME.search(name)) and row.is_bare(name):
            raise AlgebraError(f"line {row.line}: {quoted(name)} is not like a name; {_QUOTE_IT}")


def _unclosed(name: str) -> int:
    return sum(map(name.count, "([{")) - sum(map(name.count, ")]}"))


def _is_like_an_edge(parts: list[str], joined: set[str]) -> bool:
    others = [part for part in parts if part not in joined]
    return len(parts) == 2 and (all(map(str.isdecimal, others)) or all(len(p) < 3 for p in others))


def _require_title(row: Row, joined: set[str]) -> None:
    parts = [part for part in _SEPARATOR.split(row.text.strip("()[]{}")) if part]
    if _is_like_an_edge(parts, joined):
        raise AlgebraError(
            f"line {row.line}, {quoted(row.text)}, could be an edge or a title; write it like the "
            "other edges and give --no-header, or start it with #"
        )


def _consider_first_row(rows: list[Row], delimiter: str, note: Note) -> None:
    first, rest = rows[0], rows[1:]
    if _could_be_header(first, rest):
        note(f"Line {first.line} is read as an edge; --header reads it as column names.")
    names = {cell for row in rest for cell in row.cells if cell}
    if not all(name.isdecimal() and len(name) < 10 for name in (*names, *first.cells)):
        return
    # Exercises and contests start a graph with its counts of vertices and edges.
    counts, highest = [int(cell) for cell in first.cells], max(map(int, names))
    if len(counts) == 1 and counts[0] in (highest + 1, len(rest)) and first.cells[0] not in names:
        note(f"Line {first.line} is read as a vertex; if it is a count, remove it.")
    if len(counts) == 2 and counts[0] >= highest and counts[1] == len(rest):
        is_odd_edge = counts[0] == counts[1] or not names.issuperset(first.cells)
        if delimiter == " " and len(rest) > 2 and is_odd_edge:
            raise AlgebraError(
                f"line {first.line}, {quoted(first.text)}, could be an edge or the counts of "
                "vertices and edges; give --no-header if it is an edge, and --header if not"
            )
        note(f"Line {first.line} is read as an edge; if it holds counts, give --header.")


def _consider_lone_name(row: Row, joined: set[str], note: Note) -> None:
    (name,) = row.cells
    parts = [part for part in _SEPARATOR.split(name) if part]
    if len(parts) < 2 or (joined and not row.is_bare(name)):
        return
    marks = set(_SEPARATOR.findall(name))
    # Among names such as `web-1` or `Ann Lee`, one more is no surprise.
    is_usual = any(marks.issubset(_SEPARATOR.findall(other)) for other in joined)
    if is_usual and not joined.issuperset(parts):
        return
    touches = len(parts) == 2 and not joined.isdisjoint(parts)
    if touches or _is_like_an_edge(parts, joined) or _NOT_IN_A_LONE_NAME.search(name):
        raise AlgebraError(
            f"line {row.line}, {quoted(name)}, could be an edge or one name; separate all edges "
            "in the same way, and end a lone name with that separator"
        )
    note(f"Line {row.line}, {quoted(name)}, is read as one vertex without edges.")


def _require_true_comments(text: Text, delimiter: str, graph: GraphFile) -> None:
    for line in text.comments():
        if re.match(r"#\w", line.text) and not re.search(r"#[A-Z/0]+[!?A]", line.text):
            cells = split(line, delimiter).cells
            if len(cells) == 2 and (cells[0] in graph.vertices or re.match(r"#\w", cells[1])):
                raise AlgebraError(
                    f"line {line.number}, {quoted(line.text)}, could be an edge or a comment; put "
                    "the name in double quotes, or a space after the #"
                )


def _is_two_edges(row: Row) -> bool:
    return len(row.filled) == 2 and all(re.fullmatch("[a-z]-[a-z]", cell) for cell in row.cells)


def _consider_all_names(rows: list[Row], graph: GraphFile, note: Note) -> None:
    numbered = (re.match(rf"{n}[.):] ", row.text) for n, row in enumerate(rows, start=1))
    if rows[1:] and all(numbered):
        raise AlgebraError(f"line {rows[0].line} starts a numbered list; remove the numbers")
    for row in rows:
        for name in graph.vertices.intersection(row.cells):
            holds_a_vertex = ";" in name and not graph.vertices.isdisjoint(name.split(";"))
            if row.is_bare(name) and (holds_a_vertex or _is_two_edges(row)):
                raise AlgebraError(f"line {row.line}: {quoted(name)} may be two names; {_QUOTE_IT}")
    spellings: dict[str, str] = {}
    for name in sorted(graph.vertices):
        key = name.casefold().strip("'‘’“”-")
        if not key[:1].isdigit() and (other := spellings.setdefault(key, name)) != name:
            note(f"{quoted(other)} and {quoted(name)} are read as two vertices.")
            break
    if not graph.edges:
        note("No line holds two names, so each is read as a vertex without edges.")
    elif all(re.fullmatch(r"\w ?[-–] ?\w|\d+ ?[-–] ?\d+", name) for name in graph.vertices):
        example = quoted(graph.edges[0][0])
        note(f"{example} is read as one name; if it is an edge, put each edge on its own line.")
