"""Reads of the count of segments by layout that stay quick when there are very many."""

from coordinator.catalog.transactions.database import Sql
from coordinator.topology.census import CensusRow
from coordinator.topology.layout import LayoutCount, parse_layout

_SELECT = "SELECT layout, segments, shard_bytes FROM layouts"


def rows(sql: Sql) -> list[CensusRow]:
    return sql.all(_SELECT)


def on_disk(sql: Sql, disk: str) -> list[LayoutCount]:
    spelt = bytes.fromhex(disk)
    likely = (
        LayoutCount(parse_layout(key), *rest) for key, *rest in sql.all(_SELECT) if spelt in key
    )
    return [count for count in likely if disk in count.layout.disks]


def lowest_k(sql: Sql) -> int | None:
    """Among the data. A key begins with the flag of a record, and then k."""
    row = sql.one("SELECT layout FROM layouts ORDER BY layout LIMIT 1")
    return None if row is None or (layout := parse_layout(row[0])).record else layout.k
