"""Compares wanted with actual, and mends the least protected segments first.

It keeps no queue of its own. What is owed is in the layouts, so it resumes after any crash. Every
coordinator and worker goes through the same plan, and claims each batch that is still free.
"""

import asyncio
import contextlib
import logging
import random
import time
from collections.abc import AsyncIterator, Callable, Sequence

from coordinator.catalog.storage import segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.upkeep import claims, losses
from coordinator.objects.store import Store
from coordinator.topology.disks import Membership
from coordinator.topology.groups import FEW_DISKS
from coordinator.topology.health import margin
from coordinator.topology.layout import Layout, LayoutCount
from coordinator.upkeep.repair.mender import OvertakenError, find_loss, mend
from coordinator.upkeep.repair.plan import wanted_layout, work_order
from coordinator.upkeep.throttle import Throttle
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.reports.jobs import RepairReport
from raidpoly.shards.reader import UnreadableError

log = logging.getLogger(__name__)

BATCH_SEGMENTS = 64
BATCH_BYTES = 128 << 20
MAX_LISTED_LOSSES = 10_000
REPLAN_SECONDS = 2.0
# Between looks at segments that other coordinators are mending.
OTHERS_SECONDS = 0.1
RETRY_LOSSES_SECONDS = 3600.0


class Reconciler:
    def __init__(self, store: Store, throttle: Throttle, grace_seconds: float) -> None:
        self.progress: RepairReport | None = None
        """Of the pass that is running."""
        self.mended_segments = 0
        self._store = store
        self._throttle = throttle
        self.grace_seconds = grace_seconds
        self._batch_lock = asyncio.Lock()
        self._losses_tried = (-1, 0.0)

    async def background_pass(self) -> None:
        """Known losses are read again only when a disk has come back, or after an hour."""
        comebacks, when = self._losses_tried
        pool, now = self._store.pool, time.monotonic()
        retry = comebacks != pool.comebacks or now - when > RETRY_LOSSES_SECONDS
        if retry:
            self._losses_tried = pool.comebacks, now
        if retry or await self._may_have_work():
            await self._pass(RepairReport(), self.grace_seconds, retry)

    async def run_to_end(self, progress: RepairReport) -> None:
        """Mend all that can be mended now, with no grace for disks that are away."""
        await self._store.pool.refresh()
        await self._store.readers.damage_recorded()
        while True:
            before, progress.failed_segments = progress.mended_segments, 0
            # Mending one shard may show that another is damaged, so go on until a pass is idle.
            overtaken = await self._pass(progress, 0.0, retry_losses=True)
            await self._store.readers.damage_recorded()
            if progress.mended_segments == before and not overtaken:
                break
            if progress.mended_segments == before:
                await asyncio.sleep(OTHERS_SECONDS)
        health = await self._store.pool.health()
        progress.degraded_segments = health.degraded_segments + health.degraded_records
        progress.losses = await self._store.catalog.scan(losses.listing, MAX_LISTED_LOSSES)

    async def mend_batch(
        self,
        batch: Sequence[Segment],
        want: Callable[[Segment], Layout],
        progress: RepairReport,
        *,
        waits: bool = True,
    ) -> bool:
        """Mend the segments together, then pause for the throttle.

        One that fails is counted and passed over. Returns whether any had changed meanwhile.
        Unless it `waits`, one that another coordinator has in hand is passed over as changed.
        """
        overtaken, left = await self._mend_unclaimed(batch, want, progress)
        while left and waits:
            await asyncio.sleep(OTHERS_SECONDS)
            changed, left = await self._mend_unclaimed(left, want, progress)
            overtaken |= changed
        return overtaken or bool(left)

    async def _mend_unclaimed(
        self, batch: Sequence[Segment], want: Callable[[Segment], Layout], progress: RepairReport
    ) -> tuple[bool, list[Segment]]:
        before = progress.written_bytes
        turn = self.turn(lambda: progress.written_bytes - before)
        async with turn, self._claiming(batch) as own:
            results = await asyncio.gather(*(self._mend(s, want, progress) for s in own))
        return any(results), [segment for segment in batch if segment not in own]

    @contextlib.asynccontextmanager
    async def turn(self, written_bytes: Callable[[], int]) -> AsyncIterator[None]:
        """One batch of any work on segments runs at a time, and is followed by its pause."""
        async with self._batch_lock:
            started = time.monotonic()
            yield
            await self._throttle.pause(time.monotonic() - started, written_bytes())

    @contextlib.asynccontextmanager
    async def _claiming(self, batch: Sequence[Segment]) -> AsyncIterator[Sequence[Segment]]:
        """Those that nobody else is mending. A record moves with its anchor, so they are one."""
        catalog = self._store.catalog
        if catalog.database.exclusive:
            yield batch
            return
        ids = {segment.anchor or segment.id for segment in batch}
        if not await catalog.read(claims.unclaimed, catalog.writer.id, ids):
            yield []
            return
        try:
            taken = await catalog.write(claims.take, ids)
            yield [segment for segment in batch if (segment.anchor or segment.id) in taken]
        finally:
            await asyncio.gather(catalog.write(claims.give_up), return_exceptions=True)

    async def _may_have_work(self) -> bool:
        """Spares a sound cluster the reading of all its layouts."""
        for disk in self._store.pool.view().values():
            if disk.membership is Membership.REMOVED:
                if disk.stored_bytes:
                    return True
            elif disk.membership is Membership.DRAINING or not disk.online:
                return True
        return bool(await self._store.catalog.scan(segments.owing))

    async def _pass(self, progress: RepairReport, grace_seconds: float, retry_losses: bool) -> bool:
        """Visit each segment that needs work once."""
        store = self._store
        store.pool.require_current_catalog()
        cursors: dict[Layout, bytes] = {}
        finished: set[Layout] = set()
        overtaken = False
        try:
            while True:
                started = time.monotonic()
                if not (work := await self._plan(grace_seconds, finished, progress)):
                    break
                self.progress = progress
                # Planning gets a tenth of the time at most, however many layouts there are.
                replan_at = started + max(REPLAN_SECONDS, 10 * (time.monotonic() - started))
                while work and time.monotonic() < replan_at:
                    layout = work[0].layout
                    batch = await self._next_batch(layout, cursors.get(layout, b""))
                    if not batch:
                        self._count_moved(work.pop(0), grace_seconds)
                        finished.add(layout)
                        continue
                    cursors[layout] = batch[-1].id
                    progress.pending_segments = max(0, progress.pending_segments - len(batch))
                    if not retry_losses:
                        batch = await self._without_losses(batch)
                    overtaken |= await self._mend_towards_plan(batch, grace_seconds, progress)
            if retry_losses:
                await self._review_losses(grace_seconds, finished)
        finally:
            if self.progress is progress:
                self.progress = None
        return overtaken

    async def _plan(
        self, grace_seconds: float, finished: set[Layout], progress: RepairReport
    ) -> list[LayoutCount]:
        pool = self._store.pool
        await pool.recount()
        disks = pool.view()
        unsettled = pool.census.unsettled(disks)
        if len(disks) > FEW_DISKS:
            random.shuffle(unsettled)  # So that among equals each coordinator takes other disks.
        due = work_order(unsettled, disks, grace_seconds)
        work = [count for count in due if count.layout not in finished]
        progress.pending_segments = sum(count.segments for count in work)
        return work

    def _count_moved(self, count: LayoutCount, grace_seconds: float) -> None:
        """Or, until the next census, every layout would choose the same emptiest spare."""
        pool = self._store.pool
        wanted = wanted_layout(count.layout, pool.view(), grace_seconds)
        for _, disk in set(wanted.slots) - set(count.layout.slots):
            pool.disks[disk].stored_bytes += count.shard_bytes

    async def _next_batch(self, layout: Layout, after: bytes) -> list[Segment]:
        page = await self._store.catalog.read(
            segments.page_with_layout, layout, after, BATCH_SEGMENTS
        )
        return first_batch(page)

    async def _without_losses(self, batch: list[Segment]) -> list[Segment]:
        return await self._store.catalog.read(
            lambda sql: [segment for segment in batch if not losses.has(sql, segment.id)]
        )

    async def _mend_towards_plan(
        self, batch: list[Segment], grace_seconds: float, progress: RepairReport
    ) -> bool:
        pool = self._store.pool
        return await self.mend_batch(
            batch,
            lambda s: wanted_layout(s.layout, pool.view(), grace_seconds),
            progress,
            waits=False,
        )

    async def _mend(
        self, listed: Segment, want: Callable[[Segment], Layout], progress: RepairReport
    ) -> bool:
        store = self._store
        # Read again: another pass may have mended it while this batch waited for its turn.
        segment = await store.catalog.read(segments.get, listed.id)
        if segment is None:
            return False
        try:
            written = await mend(store, segment, want(segment))
        except OvertakenError:
            return True
        except RaidpolyError as error:
            progress.failed_segments += 1
            progress.last_error = str(error)
            log.warning("cannot mend segment %s: %s", segment.id.hex(), error)
            if isinstance(error, UnreadableError) and not segment.layout.record:
                await find_loss(store, segment, str(error))
            return False
        progress.mended_segments += bool(written)
        self.mended_segments += bool(written)
        progress.written_bytes += written
        return False

    async def _review_losses(self, grace_seconds: float, visited: set[Layout]) -> None:
        """Strike off losses that a returning disk has ended, though they needed no mending."""
        store, after = self._store, b""
        while page := await store.catalog.read(losses.ids, after, BATCH_SEGMENTS):
            after = page[-1]
            disks = store.pool.view()
            for segment_id in page:
                segment = await store.catalog.read(segments.get, segment_id)
                if segment and segment.layout not in visited and margin(segment.layout, disks) >= 0:
                    await find_loss(store, segment, "too few of its blocks are good")
        if not grace_seconds:
            await self._list_unreachable(visited)

    async def _list_unreachable(self, visited: set[Layout]) -> None:
        """Segments with too few shards in reach and nowhere to write: nothing else lists them."""
        store = self._store
        for layout, _, _ in await store.pool.recount():
            if layout.record or layout in visited or margin(layout, store.pool.view()) >= 0:
                continue
            after = b""
            while batch := await self._next_batch(layout, after):
                after = batch[-1].id
                reason = "too few of its disks are in reach"
                await asyncio.gather(*(find_loss(store, segment, reason) for segment in batch))


def first_batch(page: Sequence[Segment]) -> list[Segment]:
    """As many of the leading segments as are worth mending at once."""
    batch: list[Segment] = []
    size = 0
    for segment in page[:BATCH_SEGMENTS]:
        # Each one holds a few stripes in memory, so mid-sized ones count for more than their bytes.
        size += min(4 * segment.seal.size, BATCH_BYTES // 2)
        if batch and size > BATCH_BYTES:
            break
        batch.append(segment)
    return batch
