"""Graphs with a statement on each line: `a - b`, `a: b c`, DIMACS, and this command's output.

Each reader returns None for a file that is not in its notation.
"""

import re
from itertools import islice

from raidpoly.algebra import AlgebraError
from raidpoly.cli.algebra.graph import MAX_VERTICES, NO_WEIGHTS, GraphFile, too_many_vertices
from raidpoly.cli.algebra.graph_table import COLUMN_NAME
from raidpoly.cli.algebra.table import Line, Note, Text, find_delimiter, quoted, without_comment

_CLEAR_LINK = re.compile(r"<?-{1,3}>|<?={1,2}>|<-{1,3}|[→←↔⟶]|\s[-–—−]+\s|(?<=\w)--(?=\w)")
# These also occur inside names.
_TIGHT_LINK = re.compile(r"(?<=\S)[-–—−:](?=\S)")
_SUMMARY = re.compile(r"(?:Perfect|Maximum) matching: \d+ edges? on (\d{1,9}) vert(?:ex|ices)")
_ADJACENT = re.compile(r"\s*([^\s:,;|\"]+) ?:(?:\s+([^:\"]*))?")
_PROBLEM = re.compile(r"p\s+\w+\s+(\d{1,9})\s+(\d{1,9})")


def read_own_output(text: Text) -> GraphFile | None:
    lines = text.content()
    first = next(lines, None)
    if not first or not (summary := _SUMMARY.fullmatch(first.text.strip())):
        return None
    graph = GraphFile()
    for number, line in lines:
        if line.startswith("Unmatched: "):
            for name in line.removeprefix("Unmatched: ").strip().split(", "):
                if name.endswith(" (right)"):
                    graph.add(number, "", name.removesuffix(" (right)"))
                else:
                    graph.add(number, name.removesuffix(" (left)"))
            if len(graph.left) + len(graph.right) > int(summary[1]):
                raise _unreadable(Line(number, line), "a name holds a comma; use --json")
        elif len(names := line.strip().split(" - ")) == 2:
            graph.add(number, *names)
        else:
            raise _unreadable(Line(number, line), "expected two names with ' - ' between them")
    return graph


def read_links(text: Text, has_header: bool | None, note: Note) -> GraphFile | None:
    """`a - b`, `a -> b` or `a-b`, in a file whose lines no delimiter splits."""
    sample = [Line(number, _statement(line)) for number, line in text.sample()]
    delimiter = find_delimiter(sample)
    bare = [re.sub(r'"[^"]*"', "_", line.text) for line in sample]
    if delimiter != " " and any(delimiter in line for line in bare):
        return None
    if any(_CLEAR_LINK.search(line) for line in bare):
        link = _CLEAR_LINK
    elif delimiter != " " and any(_TIGHT_LINK.search(line) for line in bare):
        link = _TIGHT_LINK
    else:
        return None
    graph = GraphFile()
    for index, line in enumerate(text.content()):
        names = _linked_names(line, link)
        is_header = len(names) == 2 and all(map(COLUMN_NAME.fullmatch, names))
        if index == 0 and (is_header if has_header is None else has_header):
            note(f"Line {line.number} is read as a heading; --no-header reads it as data.")
        else:
            graph.add(line.number, *names)
    return graph


def _statement(text: str) -> str:
    return without_comment(text).strip().rstrip(",;").strip()


def _linked_names(line: Line, link: re.Pattern[str]) -> list[str]:
    statement = _statement(line.text)
    masked = re.sub(r'"[^"]*"', lambda found: "_" * len(found[0]), statement)
    links = list(islice(link.finditer(masked), 2))
    if len(links) > 1:
        raise _unreadable(line, "write one edge on each line, with a comma between its names")
    if re.search(r"[,;|\t()\[\]{}]|:\s|^[-*•]\s|^\d+\.\s", link.sub("_", masked)):
        raise _unreadable(line, f"{NO_WEIGHTS} or labels; put such a name in double quotes")
    if not links:
        if _TIGHT_LINK.search(masked) or " " in masked:
            raise _unreadable(
                line, "write it like the other edges, or put a lone name in double quotes"
            )
        return [statement.strip('"')]
    names = [statement[: links[0].start()].strip(), statement[links[0].end() :].strip()]
    if not all(names):
        raise _unreadable(line, "an edge needs two names")
    if re.fullmatch(r"(?:\w|\d+) +-?[\d.]+", names[1]):
        raise _unreadable(line, f"{NO_WEIGHTS}, so keep two names on each line")
    return [name.strip('"') for name in names]


def read_adjacency(text: Text, note: Note) -> GraphFile | None:
    """`a: b c` or `a: b, c`."""
    sample = text.sample()
    if 2 * sum(bool(_ADJACENT.fullmatch(line.text)) for line in sample) <= len(sample):
        return None
    graph = GraphFile()
    for line in text.content():
        if not (found := _ADJACENT.fullmatch(line.text)):
            raise _unreadable(line, "expected a name, a colon and its neighbours")
        listed = _statement(found[2] or "").removeprefix("[").removesuffix("]")
        if re.search(r"[()\[\]{}]", listed) or re.match(r"\s*- ", line.text):
            raise _unreadable(line, f"{NO_WEIGHTS}, so list only names after the colon")
        neighbours = re.split("[,;]" if re.search("[,;]", listed) else r"\s+", listed)
        for neighbour in neighbours:
            graph.add(line.number, found[1], neighbour.strip())
    note("Each line is read as a vertex and, after the colon, its neighbours.")
    return graph


def read_dimacs(text: Text, note: Note) -> GraphFile | None:
    """`p edge VERTICES EDGES`, and then `e 1 2` or, as in PACE's form, `1 2`."""
    lines = (line for line in text.content() if line.text.split(maxsplit=1)[0] != "c")
    first = next(lines, None)
    if not first or not (problem := _PROBLEM.fullmatch(first.text.strip())):
        return None
    vertices, edges = map(int, problem.groups())
    if vertices > MAX_VERTICES:
        raise too_many_vertices(first.number)
    graph = GraphFile()
    for line in lines:
        if not (edge := re.fullmatch(r"(?:[ea]\s+)?(\d{1,9})\s+(\d{1,9})", line.text.strip())):
            raise _unreadable(line, f"expected an edge such as 'e 1 2'; {NO_WEIGHTS}")
        ends = [int(end) for end in edge.groups()]
        if not all(1 <= end <= vertices for end in ends):
            raise _unreadable(line, f"line {first.number} allows the vertices 1 to {vertices}")
        graph.add(line.number, *map(str, ends))
    if len(graph.edges) != edges:
        note(f"Line {first.number} announces {edges} edges, but there are {len(graph.edges)}.")
    for name in map(str, range(1, vertices + 1)):
        if name not in graph.vertices:
            graph.add(first.number, name)
    return graph


def _unreadable(line: Line, advice: str) -> AlgebraError:
    return AlgebraError(f"line {line.number}, {quoted(line.text.strip())}, is not read: {advice}")
