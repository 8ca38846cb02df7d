"""Where the scrub has got to."""

from typing import NamedTuple

from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction


class ScrubState(NamedTuple):
    started: float
    """When the latest pass began. Before the first, when the scrub was scheduled."""
    cursor: bytes | None = None
    """None between passes."""
    report: bytes | None = None


def load(sql: Sql) -> ScrubState | None:
    row = sql.one("SELECT started, resume_after, report FROM scrub")
    return ScrubState(*row) if row else None


def save(tx: Transaction, state: ScrubState) -> None:
    tx.sql.run("DELETE FROM scrub")
    tx.sql.run("INSERT INTO scrub VALUES (?, ?, ?)", *state)
