"""Whether the catalog may be believed. Once it may not, it says so itself until it is rebuilt."""

from typing import Literal, NamedTuple

from coordinator.catalog.transactions.database import Sql
from coordinator.errors import CatalogDamagedError


class Distrust(NamedTuple):
    state: Literal["damaged", "outdated"]
    message: str
    kept_file: str | None = None
    """Where the catalog that was replaced is."""


LOST_COMMITS = Distrust(
    "outdated",
    "The catalog is empty or outdated: it lacks changes that were committed to it. "
    "Nothing has been deleted. Run: raidpoly recover",
)
BEING_REBUILT = Distrust(
    "outdated",
    "The catalog is being rebuilt. If no recovery is running, run: raidpoly recover",
)


def damaged(error: CatalogDamagedError) -> Distrust:
    return Distrust("damaged", str(error))


def load(sql: Sql) -> Distrust | None:
    row = sql.one("SELECT distrust, distrust_message, kept_file FROM cluster")
    return Distrust(*row) if row and row[0] else None


def save(sql: Sql, distrust: Distrust | None) -> None:
    query = "UPDATE cluster SET distrust = ?, distrust_message = ?, kept_file = ?"
    sql.run(query, *(distrust or (None, None, None)))
