"""Lets the catalog ask the disks what they have seen, and stop the pool when it is distrusted."""

import asyncio
from collections.abc import Iterable

from coordinator.catalog.catalog import Catalog
from coordinator.pool.link import DiskLink
from coordinator.pool.pool import POLL_TIMEOUT_SECONDS, Pool
from raidpoly.protocol.messages import Empty, Mark, Marks, NodeError

# Stands among the disks that are ahead of the catalog, and so stops all other work.
_THE_CATALOG = "the catalog"


def connect_trust(catalog: Catalog, pool: Pool) -> None:
    def follow() -> None:
        if catalog.distrust:
            pool.outdated_by.add(_THE_CATALOG)
        else:
            pool.outdated_by.discard(_THE_CATALOG)

    async def marks_on_disks() -> list[Mark]:
        pool.recheck_marks()  # For those that give no answer now.
        answers = await marks_of(link for link in pool.disks.values() if link.online)
        return [mark for marks in answers.values() for mark in marks]

    catalog.on_trust_change, catalog.marks_on_disks = follow, marks_on_disks
    follow()


async def marks_of(links: Iterable[DiskLink]) -> dict[str, list[Mark]]:
    """By disk, for those that answer."""
    found = {}

    async def ask(link: DiskLink) -> None:
        try:
            found[link.id] = (await link.call("marks", Empty(), Marks, POLL_TIMEOUT_SECONDS)).marks
        except NodeError:
            return

    await asyncio.gather(*map(ask, links))
    return found
