"""A transaction that has locked only some keys, and so runs beside those of other coordinators.

It changes only rows that belong to those keys, and sums. Everything else is changed only by a
transaction that has the whole catalog to itself, and so stands still meanwhile.
"""

import functools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from coordinator.catalog.transactions.database import Row, Sql

_TABLES_OF_KEYS = frozenset(
    ["objects", "versions", "segments", "holders", "garbage", "losses", "tombstones"]
)

AddToSums = Callable[[Sql, Any, int, int], None]
"""Adds a count and a size to the sums of a subject."""


class NeedsWholeCatalogError(Exception):
    """The change is undone, and run again while no other coordinator writes."""


class _Statement(NamedTuple):
    written: str | None
    is_steady: bool


@functools.lru_cache(1024)
def _understood(query: str) -> _Statement:
    tables = re.findall(r"\b(?:FROM|JOIN|INTO|^UPDATE) (\w+)", query)
    written = None if query.startswith("SELECT") else next(iter(tables), "")
    return _Statement(written, _TABLES_OF_KEYS.isdisjoint(tables))


class KeyedSql:
    """Spares round trips: it holds writes back, and answers what reads it can by itself."""

    def __init__(self, sql: Sql) -> None:
        self.verifies_pages = sql.verifies_pages
        self._sql = sql
        self._foreseen: dict[tuple[str, object], set[tuple[str, Row]]] = {}
        self._answers: dict[tuple[str, Row], list[Row]] = {}
        self._held: list[tuple[str, Sequence[object]]] = []
        self._sums: list[tuple[AddToSums, Any, int, int]] = []
        self._held_before: int | None = 0  # None once a part of this change has been sent.
        self._sums_before = 0

    def ahead(self, query: str, *values: object) -> list[Row]:
        """A read for `foresee`, before the first change."""
        return self._sql.all(query, *values)

    def foresee(self, table: str, query: str, values: Row, rows: list[Row]) -> None:
        """The answer to a later read. It stands until a write to `table` names the last value."""
        self._foreseen.setdefault((table, values[-1]), set()).add((query, values))
        self._answers[query, values] = rows

    def begin_change(self) -> None:
        self._held_before, self._sums_before = len(self._held), len(self._sums)

    def undo_change(self) -> None:
        del self._held[self._held_before or 0 :], self._sums[self._sums_before :]
        if self._held_before is None:
            self._sql.run("ROLLBACK TO SAVEPOINT change")

    def add_later(self, add: AddToSums, subject: object, count: int, size: int) -> None:
        self._sums.append((add, subject, count, size))

    def send_writes(self) -> None:
        held, self._held = self._held, []
        for query, values in held:
            self._sql.queue(query, *values)

    def send_sums(self) -> None:
        """Their rows are everyone's, so the caller must keep other transactions from them."""
        totals: dict[tuple[AddToSums, Any], tuple[int, int]] = {}
        for add, subject, count, size in self._sums:
            before = totals.get((add, subject), (0, 0))
            totals[add, subject] = before[0] + count, before[1] + size
        for (add, subject), amounts in totals.items():
            add(self._sql, subject, *amounts)

    def queue(self, query: str, *values: object) -> None:
        self._admit(query, values)
        self._held.append((query, values))

    def many(self, query: str, rows: Iterable[Sequence[object]]) -> None:
        for row in rows:
            self.queue(query, *row)

    def run(self, query: str, *values: object) -> int:
        self._admit(query, values)
        return self._caught_up().run(query, *values)

    def one(self, query: str, *values: object) -> Row | None:
        rows = self.all(query, *values)
        return rows[0] if rows else None

    def all(self, query: str, *values: object) -> list[Row]:
        if (rows := self._answers.get((query, values))) is not None:
            return rows
        written, is_steady = _understood(query)
        if written is not None:
            self._admit(query, values)
        elif is_steady:
            rows = self._answers[query, values] = self._sql.all(query, *values)
            return rows
        return self._caught_up().all(query, *values)

    def batches(self, query: str) -> Iterator[list[Row]]:
        raise NeedsWholeCatalogError

    def define(self, statement: str) -> None:
        raise NeedsWholeCatalogError

    def empty(self, table: str) -> None:
        raise NeedsWholeCatalogError

    def _admit(self, query: str, values: Sequence[object]) -> None:
        table = _understood(query).written
        if table not in _TABLES_OF_KEYS:
            raise NeedsWholeCatalogError
        for value in values:
            if isinstance(value, bytes):
                for read in self._foreseen.pop((table, value), ()):
                    del self._answers[read]

    def _caught_up(self) -> Sql:
        if self._held_before is not None:
            self._held.insert(self._held_before, ("SAVEPOINT change", ()))
            self._held_before = None
        self.send_writes()
        return self._sql
