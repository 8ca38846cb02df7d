"""What the catalog needs of a database."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeVar, runtime_checkable

T = TypeVar("T")
Row = tuple[Any, ...]

BATCH_ROWS = 1000
# How many transactions may run at once, each on keys of its own.
LANES = 64


class Sql(Protocol):
    """A connection inside a transaction. Parameters are written `?`."""

    verifies_pages: bool
    """If not, a row may be missing from an answer without an error."""

    def run(self, query: str, *values: object) -> int:
        """Returns the number of rows changed."""

    def queue(self, query: str, *values: object) -> None:
        """Like `run`, but it may travel with the next statement, and so save a round trip."""

    def many(self, query: str, rows: Iterable[Sequence[object]]) -> None: ...

    def one(self, query: str, *values: object) -> Row | None: ...

    def all(self, query: str, *values: object) -> list[Row]: ...

    def batches(self, query: str) -> Iterator[list[Row]]:
        """The rows of a long result, never all in memory. Read one to its end at a time."""

    def define(self, statement: str) -> None:
        """Run a statement of the schema, which is written in SQLite's words."""

    def empty(self, table: str) -> None:
        """Remove every row, without reading any."""


Seed = Callable[[Sql, str | None], None]
"""Writes the first of a catalog that starts over. It is told where the old file is kept."""


class Database(Protocol):
    """A failure of the database itself is raised as CatalogUnavailableError."""

    exclusive: bool
    """Whether this process is known to be the one coordinator that uses it."""
    opened_alone: bool
    """Whether that was so when it was opened."""
    has_log: bool
    """Whether it was opened with commits in a log, of which it may have dropped some."""
    server_changes: int
    """Grows when it finds itself talking to another server, or to one that has restarted."""

    @property
    def path(self) -> Path | None:
        """Of its file, if it is one."""

    def spare_bytes(self) -> float:
        """By how much it can still grow, its reserve included. Infinite if that is not known."""

    def lay_reserve(self) -> None:
        """Hold back some room for when the file system is full, unless that is done."""

    async def read(self, query: Callable[[Sql], T]) -> T:
        """A few indexed lookups in one snapshot."""

    async def scan(self, query: Callable[[Sql], T]) -> T:
        """A longer read in one snapshot, off the event loop."""

    async def examine(self, query: Callable[[Sql], T]) -> T:
        """Like `scan`, for a read of everything. It verifies what it can of the storage first."""

    async def transact(self, change: Callable[[Sql], T]) -> T:
        """One durable transaction, during which no other coordinator writes. Never concurrent."""

    async def start_over(self, seed: Seed, *, keep_old: bool) -> None:
        """Shed any damage, and run `seed` durably. Never during `transact`.

        What recovery rebuilds may be forgotten. The access keys that can be read are kept.
        """

    async def close(self) -> None: ...


@runtime_checkable
class LocksKeys(Protocol):
    """A database in which several coordinators can write at once."""

    async def transact_on(
        self, keys: Collection[bytes], change: Callable[[Sql, int | None], T]
    ) -> T:
        """Like `transact`, but others may meanwhile do the same on other keys.

        `change` is given a lane that none of them has, or None if all are taken.
        """
