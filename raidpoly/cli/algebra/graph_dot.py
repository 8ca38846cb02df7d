"""The vertices and edges of a Graphviz DOT file. Attributes and directions are left aside."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NoReturn

from raidpoly.algebra import AlgebraError
from raidpoly.cli.algebra.graph import NO_WEIGHTS, GraphFile
from raidpoly.cli.algebra.table import Note, Text, quoted

_OPENING = re.compile(r'\s*(?:strict\s+)?(?:di)?graph\b\s*(?:\w+|"[^"]*")?\s*\{', re.IGNORECASE)
_NAME = r'"(?:[^"\\]|\\.)*"|[^\W\d]\w*|-?(?:\d+\.?\d*|\.\d+)(?![\w.])'
_TOKEN = re.compile(rf"//.*|/\*|--|->|{_NAME}|\S")
_KEYWORDS = ("strict", "graph", "digraph", "subgraph", "node", "edge")


def read_dot(text: Text, note: Note) -> GraphFile | None:
    start = islice(_tokens(text), 4)
    if not _OPENING.match(" ".join(token for _, token in start)):
        return None
    reader = _Reader(_tokens(text))
    reader.read()
    if reader.is_weighted:
        note(f"The weights are not read: {NO_WEIGHTS}.")
    return reader.graph


def _tokens(text: Text) -> Iterator[tuple[int, str]]:
    in_comment = False
    for number, line in text.content():
        position = 0
        while True:
            if in_comment:
                if (end := line.find("*/", position)) < 0:
                    break
                in_comment, position = False, end + 2
            if not (token := _TOKEN.search(line, position)):
                break
            in_comment, position = token[0] == "/*", token.end()
            if not token[0].startswith(("//", "/*")):
                yield number, token[0]


class _Reader:
    def __init__(self, tokens: Iterator[tuple[int, str]]) -> None:
        self.graph = GraphFile()
        self.is_weighted = False
        self._tokens = tokens
        self._line, self._token = next(tokens)
        self._declared: dict[str, int] = {}

    def read(self) -> None:
        while self._token != "{":
            self._advance()
        depth = 0
        while True:
            if self._token in ("{", "}"):
                depth += 1 if self._advance() == "{" else -1
                if not depth:
                    break
            else:
                self._statement()
        if self._token:
            self._refuse("keep one graph in the file")
        # Only now is it known which have no edge, and so stand on neither side of one.
        for name, line in self._declared.items():
            if name not in self.graph.vertices:
                self.graph.add(line, name)

    def _statement(self) -> None:
        if self._token == ";":
            self._advance()
        elif self._token == "[":
            while (token := self._advance()) != "]":
                self.is_weighted |= token == "weight"
        elif self._token.lower() in _KEYWORDS:
            if self._advance().lower() == "subgraph" and self._token != "{":
                self._advance()
        else:
            line, name = self._line, self._name()
            if self._token == "=":
                self._advance()
                self._name()
                return
            self._declared.setdefault(name, line)
            while self._token in ("--", "->"):
                self._advance()
                previous, name = name, self._name()
                self.graph.add(line, previous, name)
            if self._token == ",":
                self._refuse("write each vertex and edge as a statement of its own")

    def _name(self) -> str:
        if not re.fullmatch(_NAME, self._token) or self._token.lower() in _KEYWORDS:
            self._refuse("expected a name; write each edge as a -- b, with no ports or groups")
        token = self._advance()
        return token[1:-1] if token.startswith('"') else token

    def _advance(self) -> str:
        if not (taken := self._token):
            self._refuse("close every bracket")
        self._line, self._token = next(self._tokens, (self._line, ""))
        return taken

    def _refuse(self, advice: str) -> NoReturn:
        place = quoted(self._token) if self._token else "the end"
        raise AlgebraError(f"line {self._line}: cannot read the DOT file at {place}; {advice}")
