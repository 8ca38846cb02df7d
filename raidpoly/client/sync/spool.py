"""Lists that may be too long for memory."""

import sqlite3
from collections.abc import Iterable, Iterator

import msgspec

from raidpoly.client.sync.nodes import Node

SORTED_IN_MEMORY = 10_000

_decode = msgspec.msgpack.Decoder(Node).decode


class Spool:
    """Nodes by name, in a temporary file."""

    def __init__(self) -> None:
        self._db = sqlite3.connect("", isolation_level=None)
        self._db.executescript(
            "PRAGMA journal_mode = OFF; BEGIN;"
            "CREATE TABLE nodes (name TEXT PRIMARY KEY, node BLOB) WITHOUT ROWID"
        )

    def close(self) -> None:
        self._db.close()

    def add(self, node: Node, name: str | None = None) -> None:
        row = name or node.name, msgspec.msgpack.encode(node)
        self._db.execute("INSERT OR REPLACE INTO nodes VALUES (?, ?)", row)

    def find(self, name: str) -> Node | None:
        row = self._db.execute("SELECT node FROM nodes WHERE name = ?", (name,)).fetchone()
        return _decode(row[0]) if row else None

    def deepest_first(self) -> Iterator[Node]:
        """What a folder holds comes before the folder."""
        rows = self._db.execute("SELECT node FROM nodes ORDER BY name DESC")
        return (_decode(node) for (node,) in rows)


def in_order(names: Iterable[str]) -> Iterator[str]:
    """It has read them all when it returns."""
    rest, first = iter(names), []
    for name in rest:
        first.append(name)
        if len(first) == SORTED_IN_MEMORY:
            break
    else:
        return iter(sorted(first))
    db = sqlite3.connect("")
    db.execute("CREATE TABLE names (name TEXT)")
    for some in first, rest:
        db.executemany("INSERT INTO names VALUES (?)", zip(some))
    return (name for (name,) in db.execute("SELECT name FROM names ORDER BY name"))
