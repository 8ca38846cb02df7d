"""Walks a bucket whose profile has changed, and has the reconciler recode what it finds."""

import asyncio
import time
from functools import partial

from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.upkeep import changes
from coordinator.catalog.upkeep.changes import PAST_EVERY_KEY, Recode
from coordinator.errors import UnavailableError
from coordinator.objects.store import Store
from coordinator.topology.layout import Layout
from coordinator.upkeep.repair.reconciler import BATCH_SEGMENTS, Reconciler, first_batch
from raidpoly.protocol.reports.jobs import RepairReport
from raidpoly.shards.geometry import payload_bytes
from raidpoly.shards.profile import Profile

PAGE_OBJECTS = 64
RETRY_SECONDS = 3600.0


class Recoder:
    def __init__(self, store: Store, reconciler: Reconciler) -> None:
        self._store = store
        self._reconciler = reconciler
        self._lock = asyncio.Lock()
        self._retried = (-1, 0.0)

    async def background_pass(self) -> None:
        """Objects that failed are tried again when a disk has come back, or after an hour."""
        catalog, now = self._store.catalog, time.monotonic()
        comebacks, when = self._retried
        recodes = await catalog.read(changes.recodes)
        failed = any(recode.after == PAST_EVERY_KEY for recode in recodes)
        if failed and (comebacks != self._store.pool.comebacks or now - when > RETRY_SECONDS):
            self._retried = self._store.pool.comebacks, now
            await catalog.write(changes.retry_recodes)
        while await self.step():
            pass

    async def step(self) -> bool:
        """Recode one page of each bucket that can be worked on. Returns whether there was any."""
        self._store.pool.require_current_catalog()
        async with self._lock:
            recodes = await self._store.catalog.read(changes.recodes)
            due = [recode for recode in recodes if not self.obstacle(recode)]
            for recode in due:
                await self._recode_page(recode)
        return bool(due)

    def obstacle(self, recode: Recode) -> str | None:
        """What the recode has to wait for."""
        if recode.after == PAST_EVERY_KEY:
            return (
                f"{recode.failed} of the objects could not be recoded, and keep their profile "
                "for now. To see why, run: raidpoly repair"
            )
        sound = sum(disk.eager for disk in self._store.pool.view().values())
        if sound < recode.profile.n:
            return (
                f"Profile {recode.profile} needs {recode.profile.n} working disks with free "
                f"space, and there are {sound}. The recode goes on when there are enough."
            )
        return None

    async def _recode_page(self, recode: Recode) -> None:
        catalog = self._store.catalog
        tried: set[bytes] = set()
        # Twice, because a segment that repair or a rebalance had in hand is no failure.
        for _ in range(2):
            page = await catalog.scan(changes.recode_page, recode, PAGE_OBJECTS)
            if not (stale := list(page.stale)):
                break
            want = partial(self._wanted, {s.id: profile for s, profile in page.stale.items()})
            tried.update(segment.id for segment in stale)
            while batch := first_batch(stale[:BATCH_SEGMENTS]):
                del stale[: len(batch)]
                await self._reconciler.mend_batch(batch, want, RepairReport())
                current = await catalog.read(changes.recodes)
                if recode not in (now._replace(objects=recode.objects) for now in current):
                    return
                if self.obstacle(recode):
                    return
        await catalog.write(changes.advance_recode, recode, PAGE_OBJECTS, tried)

    def _wanted(self, profiles: dict[bytes, Profile], segment: Segment) -> Layout:
        pool, is_record, profile = self._store.pool, segment.layout.record, profiles[segment.id]
        if segment.anchor or segment.layout.profile == (
            profile.for_records if is_record else profile
        ):
            return segment.layout
        layout = pool.place(profile, payload_bytes(profile, segment.seal.size))
        if layout.owed or not all(pool.disks[disk].view().eager for _, disk in layout.slots):
            raise UnavailableError(f"too few disks can take a shard of profile {profile}")
        return layout.for_record if is_record else layout
