"""The console's tickets and expiring keys. Their secrets are derived, and never stored."""

from typing import NamedTuple

from coordinator.catalog.transactions.clock import Moment
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction

MAX_PER_PARENT = 256


class Grant(NamedTuple):
    access_key: str
    parent: str
    """The lasting access key whose rights it has."""
    is_ticket: bool


def find(sql: Sql, access_key: str, now: Moment) -> Grant | None:
    """Either clock ends it: one cannot be set back, and the other counts downtime."""
    row = sql.one(
        "SELECT parent, is_ticket FROM sign_ins "
        "WHERE access_key = ? AND expires > ? AND expires_running > ?",
        access_key,
        now.wall,
        now.running,
    )
    return Grant(access_key, row[0], bool(row[1])) if row else None


def insert(tx: Transaction, grant: Grant, lifetime_seconds: float) -> None:
    """Past the limit, those of the same parent that would expire first make room."""
    tx.sql.run("DELETE FROM sign_ins WHERE expires_running <= ?", tx.now)
    tx.sql.run(
        "DELETE FROM sign_ins WHERE parent = ? AND access_key NOT IN "
        "(SELECT access_key FROM sign_ins WHERE parent = ? ORDER BY expires_running DESC LIMIT ?)",
        grant.parent,
        grant.parent,
        MAX_PER_PARENT - 1,
    )
    tx.sql.run(
        "INSERT INTO sign_ins VALUES (?, ?, ?, ?, ?)",
        grant.access_key,
        grant.parent,
        int(grant.is_ticket),
        tx.moment.wall + lifetime_seconds,
        tx.now + lifetime_seconds,
    )


def take(tx: Transaction, access_key: str) -> Grant | None:
    """Of several callers, on whichever coordinators, one gets it."""
    grant = find(tx.sql, access_key, tx.moment)
    tx.sql.run("DELETE FROM sign_ins WHERE access_key = ?", access_key)
    return grant
