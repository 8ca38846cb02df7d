"""Commits a change and puts its records on the disks before it is acknowledged.

The catalog commits first, because it alone can order concurrent writers and judge a condition.
A refused write therefore never has a record, and recovery cannot bring it back.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

from coordinator.catalog.catalog import Catalog
from coordinator.catalog.storage import segments
from coordinator.catalog.storage.records import Outbox, Outgoing
from coordinator.catalog.transactions.transaction import Transaction, Writer
from coordinator.errors import CatalogUnavailableError, ThresholdTooHighError, TooFewDisksError
from coordinator.objects.key_keeper import KeyKeeper
from coordinator.pool.answers import Answers
from coordinator.pool.pool import OUTDATED, Pool
from coordinator.pool.quorum import wait_for_quorum
from coordinator.pool.write_targets import place_record
from raidpoly.shards.names import shard_names

T = TypeVar("T")

MAX_UNRELEASED = 10_000


class Recorder:
    def __init__(self, catalog: Catalog, pool: Pool, keys: KeyKeeper) -> None:
        self._keys = keys
        self._catalog = catalog
        self._pool = pool
        self._doubtful: list[tuple[Writer, bytes]] = []
        self.unreleased: deque[Callable[[], Awaitable[None]]] = deque(maxlen=MAX_UNRELEASED)
        """Each gives up an upload that failed in an outage. Any more wait for a restart."""

    async def commit(
        self, change: Callable[[Transaction, Outbox], T], name: tuple[str, str] | None = None
    ) -> T:
        """`name` is the bucket and the key, if the change concerns no other."""
        try:
            return await self._commit(change, name)
        except ThresholdTooHighError as refusal:
            await self._keys.lower_threshold(refusal.k)
        return await self._commit(change, name)

    async def _commit(
        self, change: Callable[[Transaction, Outbox], T], name: tuple[str, str] | None
    ) -> T:
        def attempt(tx: Transaction) -> T:
            outbox.records.clear()  # Those of an attempt that was undone.
            return change(tx, outbox)

        self._pool.require_current_catalog()
        outbox = Outbox(partial(place_record, self._pool))
        committing = self._catalog.write_key(name, attempt)
        try:
            result = await asyncio.shield(committing)
            if self._pool.outdated_by:  # Found out meanwhile, so its sequence may be a reused one.
                raise CatalogUnavailableError(OUTDATED)
            shortfall = await self._send(outbox.records)
        except (CatalogUnavailableError, asyncio.CancelledError):
            committing.add_done_callback(lambda _: self._doubtful.extend(outbox.ids))
            raise
        except BaseException:
            _settle(outbox.ids)
            raise
        _settle(outbox.ids)
        if shortfall:
            raise shortfall
        return result

    async def resolve_doubts(self) -> None:
        """Have repair write the records that may have been committed but not sent."""
        if doubtful := self._doubtful[:]:
            await self._catalog.write(segments.owe_everywhere, [record for _, record in doubtful])
            del self._doubtful[: len(doubtful)]
            _settle(doubtful)
        releases = list(self.unreleased)
        self.unreleased.clear()
        try:
            await asyncio.gather(*(release() for release in releases))
        except CatalogUnavailableError:
            self.unreleased.extend(releases)
            raise

    async def _send(self, records: list[Outgoing]) -> TooFewDisksError | None:
        if len(records) == 1:
            failures = [await self._send_one(records[0])]
        else:
            failures = await asyncio.gather(*map(self._send_one, records))
        return next(filter(None, failures), None)

    async def _send_one(self, record: Outgoing) -> TooFewDisksError | None:
        layout = record.segment.layout
        links = {i: self._pool.disks[disk] for i, disk in layout.slots if i not in layout.owed}
        names = shard_names(record.segment.id, layout.profile)
        answers: Answers[None] = Answers(len(links))
        for index, link in links.items():
            link.write(answers, index, names[index], record.shards[index], record.mark)
        failed = await wait_for_quorum(answers, links, record.quorum)
        if failed:
            owed = [(names[index], links[index].id) for index in failed]
            await self._catalog.write(segments.mark_damaged, owed)
        if (written := len(links) - len(failed)) >= record.quorum:
            return None
        absent = [links[index].describe(reason) for index, reason in failed.items()]
        return TooFewDisksError(record.quorum, written, absent)


def _settle(records: list[tuple[Writer, bytes]]) -> None:
    for writer, record in records:
        writer.settle(record)
