"""A graph from a file, in whichever notation it is written."""

import re
from collections import Counter
from typing import BinaryIO

from raidpoly.algebra import AlgebraError
from raidpoly.cli.algebra.graph import NO_WEIGHTS, GraphFile
from raidpoly.cli.algebra.graph_dot import read_dot
from raidpoly.cli.algebra.graph_lines import (
    read_adjacency,
    read_dimacs,
    read_links,
    read_own_output,
)
from raidpoly.cli.algebra.graph_table import COLUMN_NAME, read_graph_table
from raidpoly.cli.algebra.literals import Value, outermost, read_literal
from raidpoly.cli.algebra.table import Note, Text

_OTHER_FORMATS = {
    "XML": r"<\?xml|<graphml|<gexf",
    "Pajek": r"\*(?:vertices|network)\b",
    "Mermaid": r"(?:graph|flowchart) (?:TD|TB|BT|LR|RL)\b",
    "GML": r"graph\s*\[",
}


def read_graph(source: BinaryIO, has_header: bool | None, note: Note) -> GraphFile:
    text = Text(source)
    graph = (
        read_own_output(text)
        or read_dot(text, note)
        or read_dimacs(text, note)
        or _read_literal(text, note)
    )
    if not graph:
        _refuse_other_formats(text)
        graph = (
            read_adjacency(text, note)
            or read_links(text, has_header, note)
            or read_graph_table(text, has_header, note)
        )
    if not graph.vertices:
        raise AlgebraError("the file holds no edges; write two vertex names on each line")
    return graph


def _refuse_other_formats(text: Text) -> None:
    first = next(text.content(), None)
    for name, opening in _OTHER_FORMATS.items():
        if first and re.match(opening, first.text.strip(), re.IGNORECASE):
            raise AlgebraError(
                f"line {first.number} starts a file in {name}, which is not read; export a list "
                "of edges, with two names on each line"
            )


def _read_literal(text: Text, note: Note) -> GraphFile | None:
    if not (values := read_literal(text)):
        return None
    per_line = Counter(value.line for value in values)
    if len(per_line) > 1 and set(per_line.values()) == {2}:
        values[0].refuse("each pair could be an edge or a name; put one edge on each line")
    graph, value = GraphFile(), outermost(values)
    edges = value.get("edges", "links", "matching")
    # In an adjacency list, a vertex of that name has names in its list.
    if edges and edges.text is None and all(item.text is None for item in edges.items):
        _add_document(graph, value, edges, note)
    elif value.keys and not (_ends(value) and len(value.keys) == 2):
        _add_adjacent(graph, value, note)
    elif value.keys and all(item.text is None for item in value.items):
        first, second = (item.elements() for item in value.items)
        if len(first) != len(second):
            value.refuse("the two lists of names differ in length; give as many in each")
        for a, b in zip(first, second, strict=True):
            graph.add(a.line, a.scalar(), b.scalar())
    else:
        _add_edges(graph, [value] if value.keys else value.elements(), note)
    return graph


def _add_document(graph: GraphFile, document: Value, edges: Value, note: Note) -> None:
    """networkx's node-link form, or what `matching --json` prints."""
    _add_edges(graph, edges.elements(), note)
    vertices = document.get("nodes", "vertices", "unmatched")
    document.note_unread([edges, vertices, *map(document.get, ("perfect", "error_bound"))], note)
    if not vertices:
        return
    if vertices.keys == ["left", "right"]:
        for vertex in vertices.items[0].elements():
            graph.add(vertex.line, vertex.scalar())
        for vertex in vertices.items[1].elements():
            graph.add(vertex.line, "", vertex.scalar())
        return
    joined, listed = set(graph.vertices), set()
    for vertex in vertices.elements():
        listed.add(name := (vertex.get("id") or vertex.get("name") or vertex).scalar())
        if name not in joined:
            graph.add(vertex.line, name)
    if not document.get("unmatched") and joined and listed and joined.isdisjoint(listed):
        vertices.refuse("no edge names any of these vertices; use their names in the edges")


def _ends(edge: Value) -> list[Value]:
    """The two ends of an edge such as {"source": 1, "target": 2}, or none."""
    ends = [
        item for key, item in sorted(edge.entries(), key=_is_second) if COLUMN_NAME.fullmatch(key)
    ]
    return ends if len(ends) == 2 else []


def _is_second(entry: tuple[str, Value]) -> bool:
    return entry[0].lower() in ("target", "dst", "dest", "destination", "to", "right", "end")


def _add_edges(graph: GraphFile, edges: list[Value], note: Note) -> None:
    for edge in edges:
        if not edge.keys:
            row = edge.pair(f"an edge such as [1, 2]; {NO_WEIGHTS}")
            graph.add(row.line, *row.cells)
        elif ends := _ends(edge):
            graph.add(edge.line, *(end.scalar() for end in ends))
        else:
            edge.refuse('expected an edge such as {"source": 1, "target": 2}')
    if any(len(edge.keys) > 2 for edge in edges):
        note(f"Only the two ends of each edge are read: {NO_WEIGHTS}.")


def _add_adjacent(graph: GraphFile, mapping: Value, note: Note) -> None:
    for name, neighbours in mapping.entries():
        if neighbours.text is not None:
            names = [neighbours.text]
        else:
            names = neighbours.keys or [neighbour.scalar() for neighbour in neighbours.items]
        for neighbour in names or [""]:
            graph.add(neighbours.line, name, neighbour)
    note("Each key is read as a vertex, and its value as its neighbours.")
