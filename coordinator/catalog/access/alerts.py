"""Where alerts go, and what has been said there. A URL may hold a secret."""

import secrets
from collections.abc import Iterable

from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import NotFoundError, RefusedError

MAX_TARGETS = 16


def targets(sql: Sql) -> dict[str, str]:
    """URLs by id."""
    return dict(sql.all("SELECT id, url FROM alert_targets ORDER BY id"))


def add(tx: Transaction, url: str) -> str:
    """Returns its id, which is an earlier one if the URL is there already."""
    known = {url: id_ for id_, url in targets(tx.sql).items()}
    if url not in known and len(known) >= MAX_TARGETS:
        raise RefusedError(f"Alerts go to {MAX_TARGETS} places already. Remove one first.")
    tx.next_sequence()
    target = secrets.token_hex(4)
    restore(tx, [] if url in known else [(target, url)])
    return known.get(url, target)


def remove(tx: Transaction, id_or_url: str) -> tuple[str, str]:
    for target in targets(tx.sql).items():
        if id_or_url in target:
            tx.next_sequence()
            tx.sql.run("DELETE FROM alert_targets WHERE id = ?", target[0])
            return target
    raise NotFoundError("No alerts go there. Give an id from: raidpoly alert list")


def restore(tx: Transaction, recorded: Iterable[tuple[str, str]]) -> None:
    tx.sql.many("INSERT INTO alert_targets VALUES (?, ?) ON CONFLICT DO NOTHING", list(recorded))


def load_memory(sql: Sql) -> bytes | None:
    row = sql.one("SELECT memory FROM alert_memory")
    return row[0] if row else None


def save_memory(tx: Transaction, memory: bytes) -> None:
    tx.sql.run("DELETE FROM alert_memory")
    tx.sql.run("INSERT INTO alert_memory VALUES (?)", memory)
