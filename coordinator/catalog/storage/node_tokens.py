"""For each node's name, the oldest generation of token that is still good. It only grows."""

from collections.abc import Mapping

from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction
from raidpoly.protocol.messages import Announcement
from raidpoly.protocol.node_secret import is_issued


def load(sql: Sql) -> dict[str, int]:
    return dict(sql.all("SELECT node, generation FROM node_tokens ORDER BY node"))


def current(sql: Sql, node: str) -> int:
    row = sql.one("SELECT generation FROM node_tokens WHERE node = ?", node)
    return int(row[0]) if row else 0


def has_ended(sql: Sql, address: Announcement) -> bool:
    return is_issued(address.generation) and (address.generation or 0) < current(sql, address.node)


def issue(tx: Transaction, node: str) -> int:
    """The name is entered, so that it can be removed even if its node never joins."""
    advance(tx, {node: 0})
    return current(tx.sql, node)


def end(tx: Transaction, node: str) -> None:
    advance(tx, {node: current(tx.sql, node) + 1})


def advance(tx: Transaction, generations: Mapping[str, int]) -> None:
    tx.sql.many(
        "INSERT INTO node_tokens VALUES (?, ?) ON CONFLICT (node) DO UPDATE "
        "SET generation = excluded.generation WHERE node_tokens.generation < excluded.generation",
        list(generations.items()),
    )
