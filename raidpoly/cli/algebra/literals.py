"""Lists and mappings as JSON, Python and NumPy print them, with the line of each value.

Those languages' own parsers would lose the lines, and round the numbers to floats.
"""

import ast
import json
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NoReturn

from raidpoly.algebra import AlgebraError
from raidpoly.cli.algebra.table import Note, Row, Text, quoted

MAX_DEPTH = 20
MAX_DIFFERENT_VALUES = 100_000

_CLOSING = {"[": "]", "(": ")", "{": "}"}
_PREFIX = re.compile(r"\s*(?:\w+\s*=\s*)?(?:(?:np\.|numpy\.)?array|EdgeView)?(?=[\[({])")
# One flat pair on each line is a table, and so is a first cell such as `(a) b` or `[m]`.
_START = re.compile(r"[\[(]\s*(?:[\[({]|$)|\{|[\[(][^()\[\]]*,[^()\[\]]*[)\]]\s*,\s*[\[(]")
_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|#.*|[^\s\[\](){},:;"']+|\S""")


@dataclass(slots=True)
class Value:
    """A scalar has `text`, which is empty for null. A mapping has a key for each of its items."""

    line: int
    text: str | None = None
    items: list["Value"] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)

    def get(self, *names: str) -> "Value | None":
        found = (item for key, item in self.entries() if key.lower() in names)
        return next(found, None)

    def entries(self) -> Iterator[tuple[str, "Value"]]:
        return zip(self.keys, self.items, strict=False)

    def scalar(self) -> str:
        if self.text is None:
            self.refuse("a list stands where one value should; give a list of pairs")
        return self.text

    def elements(self) -> list["Value"]:
        if self.text is not None or self.keys:
            self.refuse("expected a list in brackets")
        return self.items

    def pair(self, expected: str) -> Row:
        # networkx ends each edge with its attributes, which are {} when there are none.
        items = self.items[:2] + [v for v in self.items[2:] if v.text is not None or v.items]
        if self.text is not None or self.keys or len(items) != 2:
            self.refuse(f"expected {expected}")
        return Row(self.line, tuple(item.scalar() for item in items))

    def note_unread(self, read: list["Value | None"], note: Note) -> None:
        if unread := [key for key, item in self.entries() if all(item is not r for r in read)]:
            note(f"Line {self.line}: not read: {', '.join(map(quoted, unread[:10]))}.")

    def refuse(self, problem: str) -> NoReturn:
        raise AlgebraError(f"line {self.line}: {problem}")


def read_literal(text: Text, max_values: int | None = None) -> list[Value] | None:
    """The values at the top of the file, or None if it is not written in this way."""
    first = next(text.content(), None)
    prefix = first and _PREFIX.match(first.text)
    if not first or not prefix or not _START.match(first.text.rstrip(), prefix.end()):
        return None
    # Such as `{a},b` or `{a};{b}`, where the braces belong to the names.
    if re.match(r"\s*\{[^{},:]*\}\s*[^\s#]", first.text):
        return None
    parser = _Parser(max_values)
    for number, line in text.content():
        start = prefix.end() if number == first.number else 0
        for token in _TOKEN.finditer(line, start):
            parser.feed(number, token[0])
    return parser.finish()


class _Parser:
    def __init__(self, max_values: int | None) -> None:
        self._top = Value(1)
        self._open = [("", self._top)]
        self._previous = ""
        self._room = max_values
        self._different: set[str] = set()

    def feed(self, line: int, token: str) -> None:
        closing, parent = self._open[-1]
        if token.startswith("#") or (token == ";" and parent is self._top):
            return
        if token in _CLOSING:
            self._add(value := Value(line))
            self._open.append((_CLOSING[token], value))
            if len(self._open) > MAX_DEPTH:
                value.refuse(f"brackets are limited to {MAX_DEPTH} levels; give a list of pairs")
        elif token == closing and (not parent.keys or len(parent.keys) == len(parent.items)):
            self._open.pop()
        elif token == ":" and closing == "}" and len(parent.items) == len(parent.keys) + 1:
            parent.keys.append(parent.items.pop().scalar())
        elif token in ")]}:;\"'" or (token == "," and self._previous in (*",:", *_CLOSING)):
            Value(line).refuse(f"{token!r} is out of place; give a list of pairs")
        elif token != ",":
            self._add(Value(line, _scalar(line, token)))
            self._different.add(token)
        self._previous = token

    def _add(self, value: Value) -> None:
        self._open[-1][1].items.append(value)
        if self._room is not None:
            self._room -= 1
        if self._room == 0 or len(self._different) > MAX_DIFFERENT_VALUES:
            value.refuse("the list is past the limit on its length; use fewer values")

    def finish(self) -> list[Value]:
        closing, value = self._open[-1]
        if closing:
            value.refuse(f"a bracket is never closed; add its {closing!r}")
        return self._top.items


def _scalar(line: int, token: str) -> str:
    if token[0] not in "\"'":
        return "" if token in ("null", "None") else token
    if "\\" not in token:
        return token[1:-1].strip()
    try:
        with warnings.catch_warnings(action="error"):
            return str(json.loads(token) if token[0] == '"' else ast.literal_eval(token)).strip()
    except (ValueError, SyntaxError):
        Value(line).refuse(f"{quoted(token)} has a backslash that escapes nothing; correct it")


def outermost(values: list[Value]) -> Value:
    """The one list or mapping that the file holds. Several values, as in JSON Lines, are a list."""
    value = Value(values[0].line, items=values)
    while not value.keys and len(value.items) == 1:
        (only,) = value.items
        if all(item.text is not None for item in only.items) and only.items and not only.keys:
            break
        if only.text is not None or (only.keys and len(values) == 1 and only is not values[0]):
            break
        value = only
    return value
