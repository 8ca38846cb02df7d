"""A graph as it is gathered from a file, whatever the file's notation."""

import unicodedata
from dataclasses import dataclass, field

from raidpoly.algebra import AlgebraError
from raidpoly.cli.algebra.table import quoted

MAX_VERTICES = 1000
NO_WEIGHTS = "matchings here have no weights"


@dataclass(frozen=True)
class GraphFile:
    """`left` and `right` hold the names in each column, with or without an edge."""

    edges: list[tuple[str, str]] = field(default_factory=list)
    left: list[str] = field(default_factory=list)
    right: list[str] = field(default_factory=list)
    vertices: set[str] = field(default_factory=set)

    def add(self, line: int, first: str, second: str = "") -> None:
        """An edge or, if one name is empty, a vertex."""
        a, b = self._vertex(line, first), self._vertex(line, second)
        self.left.extend([a] if a else [])
        self.right.extend([b] if b else [])
        self.edges.extend([(a, b)] if a and b else [])

    def _vertex(self, line: int, text: str) -> str:
        if not text or text in self.vertices:
            return text
        name = " ".join(unicodedata.normalize("NFC", text).split())
        if "\ufffd" in name:
            raise AlgebraError(f"line {line} is not UTF-8 text; save the file as UTF-8")
        if any(unicodedata.category(character) in ("Cc", "Cs") for character in name):
            raise AlgebraError(f"line {line}: {quoted(name)} holds a control character; remove it")
        if name.count('"') % 2:
            raise AlgebraError(f"line {line} has an unpaired quote; keep each name on one line")
        self.vertices.add(name)
        if len(self.vertices) > MAX_VERTICES:
            raise too_many_vertices(line)
        return name


def too_many_vertices(line: int) -> AlgebraError:
    return AlgebraError(
        f"by line {line} the graph is past the limit of {MAX_VERTICES} vertices; use fewer"
    )
