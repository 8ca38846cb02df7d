"""Converts a plain cluster: write an encrypted copy, verify it, commit, and collect the plain one.

It keeps no queue. What is left to do is what is still plain, so it resumes after any crash.
"""

import asyncio
import logging
import math
import time
from collections.abc import Sequence

from coordinator.catalog.access import encryption
from coordinator.catalog.namespace import buckets
from coordinator.catalog.storage import segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions.keyring import Phase
from coordinator.catalog.upkeep import plain
from coordinator.catalog.upkeep.plain import Plain
from coordinator.errors import UnavailableError
from coordinator.objects.content import Content
from coordinator.objects.store import Store
from coordinator.upkeep.repair.mender import require_stored
from coordinator.upkeep.repair.reconciler import Reconciler, first_batch
from raidpoly.batching import batched
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.reports.encryption import EncryptionReport
from raidpoly.wording import count_text

log = logging.getLogger(__name__)

PAGE_SEGMENTS = 256
# A large object is converted this many segments at a time, which bounds what a kill undoes.
SEGMENTS_PER_COMMIT = 8
RETRY_SECONDS = 60.0
# A failure may come of a delete or a move that overtook the pass, so it takes two in a row.
FAILED_PASSES = 2


class Encrypter:
    def __init__(self, store: Store, reconciler: Reconciler) -> None:
        self.obstacle: str | None = None
        """Why the last try stopped short."""
        self._store = store
        self._reconciler = reconciler
        self._lock = asyncio.Lock()
        self._done_bytes = 0
        self._failures: list[str] = []
        self._stopped = -1, -math.inf

    async def background_pass(self) -> None:
        """After a failure it waits for a disk to come back, or for a while."""
        comebacks, when = self._stopped
        if comebacks != self._store.pool.comebacks or time.monotonic() - when > RETRY_SECONDS:
            await self._run()

    async def run_to_end(self, report: EncryptionReport) -> None:
        """Raises, with the reason, if it cannot get there now."""
        listed, before = await self._store.catalog.read(buckets.list_all), self._done_bytes
        report.total_bytes = sum(bucket.size for bucket in listed)
        running = asyncio.ensure_future(self._run())
        try:
            while not (await asyncio.wait([running], timeout=0.2))[0]:
                report.done_bytes = self._done_bytes - before
            await running
        except UnavailableError as error:
            raise UnavailableError(f"{error} The conversion then resumes by itself.") from None
        finally:
            running.cancel()
        report.done_bytes = self._done_bytes - before

    @property
    def _phase(self) -> Phase | None:
        state = self._store.catalog.keyring.state
        return state.phase if state else None

    def _is_unfinished(self) -> bool:
        return self._phase not in (None, Phase.COMPLETE)

    async def _run(self) -> None:
        async with self._lock:
            try:
                self.obstacle = None
                await self._convert_all()
            except UnavailableError as error:
                self.obstacle = str(error)
                self._stopped = self._store.pool.comebacks, time.monotonic()
                raise

    async def _convert_all(self) -> None:
        keys, failed_passes = self._store.keys, 0
        while self._is_unfinished():
            await keys.follow()
            if (phase := self._phase) is Phase.DEALING:
                raise UnavailableError(
                    "Every disk must have its part of the key first. Bring missing disks back, "
                    "or remove them."
                )
            if phase is None or phase is Phase.COMPLETE:
                return
            found = await self._pass(convert=phase is Phase.CONVERTING)
            failed_passes = failed_passes + 1 if self._failures else 0
            if failed_passes == FAILED_PASSES:
                raise UnavailableError(
                    f"{count_text(len(self._failures), 'object')} could not be encrypted, such as "
                    f"{self._failures[0]} Run `raidpoly repair`, or delete what is lost for good."
                )
            if found:
                following = Phase.CONVERTING
            elif phase is Phase.CONVERTING:
                following = Phase.CHECKING
            else:
                await self._require_records_sent()
                following = Phase.COMPLETE
            if following is not phase:
                await keys.change(lambda tx: encryption.move_on(tx, phase, following))  # noqa: B023

    async def _pass(self, *, convert: bool) -> bool:
        """Returns whether anything was plain."""
        is_any_plain, self._failures = False, []
        for search in plain.among_records, plain.among_parts:
            after: bytes | None = b""
            while after is not None:
                items, after = await self._store.catalog.scan(search, after, PAGE_SEGMENTS)
                is_any_plain |= bool(items)
                if items and not convert:
                    return True
                await self._convert_page(items)
        return is_any_plain

    async def _convert_page(self, items: list[Plain]) -> None:
        """Small objects go together, and share their fsyncs. Of copies, one stands for all."""
        catalog = self._store.catalog
        items = list({tuple(item.data) or item.id: item for item in items}.values())
        small = [item for item in items if len(item.data) <= 1]
        firsts = await catalog.read(
            lambda sql: [segments.get(sql, (item.data or [item.id])[0]) for item in small]
        )
        waiting = [(item, first) for item, first in zip(small, firsts, strict=True) if first]
        while batch := first_batch([first for _, first in waiting]):
            await self._convert_batch([item for item, _ in waiting[: len(batch)]], batch)
            del waiting[: len(batch)]
        for item in items:
            for some in batched(item.data if len(item.data) > 1 else [], SEGMENTS_PER_COMMIT):
                data = await catalog.read(lambda sql: [segments.get(sql, id_) for id_ in some])  # noqa: B023
                await self._convert_batch([item._replace(data=some)], list(filter(None, data)))

    async def _convert_batch(self, items: list[Plain], data: Sequence[Segment]) -> None:
        pool = self._store.pool
        pool.require_current_catalog()
        sound = sum(disk.eager for disk in pool.view().values())
        widest = max((s.layout.profile.n for s in data if not s.layout.record), default=0)
        if sound < widest:
            raise UnavailableError(
                f"An encrypted copy must be as safe as the plain one, which takes {widest} working "
                f"disks with free space, and there are {sound}. Bring disks back, or add some."
            )
        before = self._done_bytes
        async with self._reconciler.turn(lambda: self._done_bytes - before):
            await asyncio.gather(*map(self._convert, items))

    async def _convert(self, item: Plain) -> None:
        store, contents, copies = self._store, [], {}
        try:
            for id_ in item.data:
                if old := await store.catalog.read(segments.get, id_):
                    profile = old.layout.profile
                    content = Content(store.catalog, store.pool, old.bucket, old.key, profile)
                    contents.append(content)
                    await content.add_encrypted(store.readers, old)
                    await self._require_whole(content.segments[0])
                    copies[id_] = content.segments[0], content.extents[0]
            await store.recorder.commit(
                lambda tx, outbox: plain.rewrite(tx, outbox, item, copies, store.default_profile)
            )
            self._done_bytes += sum(extent.size for _, extent in copies.values())
        except RaidpolyError as error:
            log.warning("cannot encrypt %s: %s", item.id.hex(), error)
            self._failures.append(f"{item.name}: {str(error).rstrip('.')}.")
        finally:
            for content in contents:
                await content.release()

    async def _require_whole(self, segment: Segment) -> None:
        if segment.layout.owed:
            raise UnavailableError("a disk did not take its new shard")
        links = {index: self._store.pool.disks[disk] for index, disk in segment.layout.slots}
        await require_stored(segment.seal, segment.layout.profile, links)

    async def _require_records_sent(self) -> None:
        """From here on a recovery ignores the plain records, so their successors must be there."""
        store = self._store

        async def is_any_unsent() -> bool:
            await store.recorder.resolve_doubts()
            owing = await store.catalog.scan(segments.owing)
            return any(o.record and len(o.disks) - len(o.owed) < 2 for o in owing)

        if await is_any_unsent():
            await self._reconciler.background_pass()
        if await is_any_unsent():
            raise UnavailableError("Some records are not on the disks yet. Run: raidpoly repair")
