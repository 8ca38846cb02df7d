"""Garbage collection: deletes the shards that the catalog has proven dead, after a delay."""

import asyncio
import logging
import time
from collections.abc import Collection

from coordinator.catalog.namespace import uploads
from coordinator.catalog.storage import garbage, records, segments
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.catalog.upkeep import writers
from coordinator.objects.store import Store
from coordinator.pool.link import DiskLink
from coordinator.topology.disks import Membership
from coordinator.upkeep.throttle import Throttle
from raidpoly.protocol.messages import Mark, NodeError, Problem

log = logging.getLogger(__name__)

TOMBSTONES_PER_COMMIT = 128
RETRY_SECONDS = 10.0


class Collector:
    def __init__(
        self, store: Store, throttle: Throttle, delay_seconds: float, upload_expiry_seconds: float
    ) -> None:
        self.collected_shards = 0
        self._store = store
        self._throttle = throttle
        self._delay_seconds = delay_seconds
        self._upload_expiry_seconds = upload_expiry_seconds

    async def run_once(self) -> None:
        catalog, pool = self._store.catalog, self._store.pool
        pool.require_current_catalog()
        untouched_since = catalog.clock.now().running - self._upload_expiry_seconds
        while await catalog.read(uploads.abandoned, untouched_since):
            await catalog.write(uploads.expire, untouched_since)
        owing = await catalog.scan(segments.owing)
        if any(layout.record and len(layout.owed) == len(layout.disks) for layout in owing):
            return  # Until that record is written, the disks know only what it replaced.
        # Other coordinators tell of their reads only with each heartbeat.
        shared = await catalog.read(writers.others_open, catalog.writer.id)
        before = catalog.clock.now().running - max(
            self._delay_seconds, catalog.lease_seconds if shared else 0
        )
        due = await catalog.scan(garbage.disks_due, before)
        links = [link for link in pool.disks.values() if link.id in due or link.stuck_garbage]
        await asyncio.gather(*(self._collect(link, before) for link in links))
        while await catalog.read(records.spent_tombstones, 1):
            started = time.monotonic()
            await catalog.write(records.drop_tombstones, TOMBSTONES_PER_COMMIT)
            await self._throttle.pause(time.monotonic() - started)

    async def _collect(self, link: DiskLink, before: float) -> None:
        store, catalog = self._store, self._store.catalog
        if link.stuck_garbage and not await catalog.read(garbage.is_stuck, link.id):
            link.stuck_garbage = None
        while await catalog.read(garbage.is_due, link.id, before):
            if link.row.membership is Membership.REMOVED:
                await catalog.write(garbage.forget_disk, link.id)
                return
            if not link.online or link.read_only or store.pool.outdated_by:
                return
            started = time.monotonic()
            names, mark = await catalog.write(_claim, link.id, before, store.readers.in_use)
            if not names:
                return
            try:
                answer = await link.delete(names, mark)
            except NodeError as error:
                log.warning("cannot collect garbage on %s", link.describe(str(error)))
                if error.problem in (Problem.IO, Problem.FULL):
                    link.stuck_garbage = str(error)
                return
            gone = set(names).difference(answer.kept)
            await catalog.write(garbage.collected, link.id, gone, mark)
            if answer.kept:
                log.warning("cannot remove a shard from %s", link.describe(answer.reason))
                link.stuck_garbage = answer.reason
                await catalog.write(garbage.put_off, link.id, answer.kept, RETRY_SECONDS)
            self.collected_shards += len(gone)
            await self._throttle.pause(time.monotonic() - started)


def _claim(
    tx: Transaction, disk: str, before: float, in_use: Collection[bytes]
) -> tuple[list[bytes], Mark]:
    names, mark = garbage.claim(tx, disk, before, in_use)
    segments.require_unplaced(tx.sql, disk, names)
    return names, mark
