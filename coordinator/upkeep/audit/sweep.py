"""Inventories that act on what they find: after a crash, and around a repair."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterable

from coordinator.catalog.storage import disk_history, segments
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.catalog.upkeep import audit_scope, expected_shards, losses
from coordinator.catalog.upkeep.expected_shards import Judged
from coordinator.objects.store import Store
from coordinator.pool.link import DiskLink
from coordinator.topology.layout import Layout
from coordinator.upkeep.audit.disk_calls import DiskCalls, DiskUnreachableError
from coordinator.upkeep.audit.disk_inventory import DiskInventory, Pause
from coordinator.upkeep.repair.mender import mend
from coordinator.upkeep.repair.plan import wanted_layout
from coordinator.upkeep.repair.reconciler import BATCH_SEGMENTS, Reconciler
from coordinator.upkeep.throttle import Pacer, Throttle
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.messages import Empty, Problem
from raidpoly.protocol.reports.audit import AuditReport
from raidpoly.protocol.reports.jobs import RepairReport
from raidpoly.shards.names import ShardName

log = logging.getLogger(__name__)

MAX_REPAIR_ROUNDS = 3
RETRY_SWEEP_SECONDS = 600.0
SALVAGE_SECONDS = 3600.0


class Sweeper:
    def __init__(self, store: Store, reconciler: Reconciler, throttle: Throttle) -> None:
        self._store, self._catalog, self._pool = store, store.catalog, store.pool
        self._reconciler = reconciler
        self._throttle = throttle
        self._retry_at: dict[str, float] = {}
        """For the disks that could not list all that they hold."""

    async def sweep_owed_disks(self) -> None:
        """One pass over the disks on which a crash or a recovery may have left strays."""
        for disk, count in (await self._catalog.read(expected_shards.sweeps_owed)).items():
            self._pool.require_current_catalog()
            link = self._pool.disks.get(disk)
            if link is None or not link.online:
                continue
            if time.monotonic() < self._retry_at.get(disk, 0.0):
                continue
            try:
                pause, report = Pacer(self._throttle).pause, AuditReport()
                await self.sweep(link, dispose=True, pause=pause, report=report)
                if report.disk_errors:  # A stray record may lie where the listing did not reach.
                    self._retry_at[disk] = time.monotonic() + RETRY_SWEEP_SECONDS
                    raise DiskUnreachableError(link.describe(report.disk_errors[0].problem))
            except DiskUnreachableError as error:
                log.warning("cannot sweep %s", error)
            else:
                await self._catalog.write(expected_shards.swept, disk, count)
                # A disk that a recovery lacked may hold what the lost segments need.
                await self.mend_from_kept_shards(RepairReport())

    async def check_disks_that_fell_behind(self) -> None:
        """Owe what each has lost. Until then, none of its shards counts."""
        if behind := [link for link in self._pool.disks.values() if link.history.setbacks]:
            self._pool.require_current_catalog()
            await self._survey(behind, AuditReport())

    async def take_inventory(self) -> None:
        """Owe what any disk has lost."""
        await self._survey(self._pool.disks.values(), AuditReport())

    async def find_and_repair(self, progress: RepairReport) -> None:
        """Run repair to its end, having first looked for shards that vanished unnoticed."""
        await self._pool.refresh()
        self._pool.require_current_catalog()
        seen = AuditReport()
        await self.verify_logs(self._pool.disks, seen)
        await self._pool.refresh()
        await self._survey(self._pool.disks.values(), seen)
        for _ in range(MAX_REPAIR_ROUNDS):
            await self._reconciler.run_to_end(progress)
            is_behind = any(disk.behind and disk.counts for disk in self._pool.view().values())
            await self.check_disks_that_fell_behind()
            if not await self.mend_from_kept_shards(progress) and not is_behind:
                break
        else:
            await self._reconciler.run_to_end(progress)
        progress.disk_errors = [
            f"disk {entry.disk} ({entry.path} on node {entry.node}): {entry.problem}"
            for entry in [*seen.unreachable, *seen.disk_errors]
        ]

    async def verify_logs(self, disks: Iterable[str], report: AuditReport | None = None) -> None:
        """Have these disks probe their media, and mend what surrounds small shards."""
        calls = DiskCalls(report or AuditReport())

        async def salvage(link: DiskLink) -> None:
            with contextlib.suppress(DiskUnreachableError):
                await calls.call(link, "salvage", Empty(), Empty, SALVAGE_SECONDS)

        links = (self._pool.disks.get(disk) for disk in disks)
        await asyncio.gather(*(salvage(link) for link in links if link and link.view().counts))

    async def sweep(
        self,
        link: DiskLink,
        *,
        dispose: bool,
        pause: Pause | None = None,
        report: AuditReport | None = None,
    ) -> int:
        """Owe the disk's missing shards, and return how many. `dispose` deals with strays too."""
        calls, owed = DiskCalls(report or AuditReport()), 0
        taking = DiskInventory(self._catalog, calls, link, pause=pause)
        async for differences in taking.differences(every_missing=True):
            if missing := [(judged.name, link.id) for judged in differences if not judged.unwanted]:
                await self._owe(missing)
                owed += len(missing)
            if dispose and (strays := [judged for judged in differences if judged.unwanted]):
                await self._dispose(calls, link, strays)
        return owed

    async def mend_from_kept_shards(self, progress: RepairReport) -> bool:
        """Mend lost segments whose shards lie on the wrong disks. Returns whether any was."""
        catalog, after, mended = self._catalog, b"", False
        while page := await catalog.read(losses.ids, after, BATCH_SEGMENTS):
            after = page[-1]
            for segment in await catalog.read(audit_scope.by_ids, page):
                layout, disks = segment.layout, list(segment.layout.disks)
                for name, disk in await catalog.read(expected_shards.kept_shards, segment.id):
                    _, profile, index = ShardName.parse(name)
                    if profile == layout.profile and index in layout.owed:
                        disks[index] = disk
                if tuple(disks) == layout.disks:
                    continue
                wanted = wanted_layout(layout, self._pool.view(), 0.0)
                try:
                    written = await mend(self._store, segment, wanted, Layout.on(layout.k, disks))
                except RaidpolyError as error:
                    progress.last_error = str(error)
                    continue
                await catalog.write(expected_shards.dispose_again, segment.id, self._sound_disks())
                progress.written_bytes += written
                progress.mended_segments += bool(written)
                mended |= bool(written)
        return mended

    def _sound_disks(self) -> set[str]:
        return {disk for disk, view in self._pool.view().items() if view.counts}

    async def _dispose(self, calls: DiskCalls, link: DiskLink, strays: list[Judged]) -> None:
        """A stray may have been moved by hand, so look for the real shards before it goes."""
        pool, catalog = self._pool, self._catalog

        async def is_lost(name: bytes, disk: str) -> bool:
            with contextlib.suppress(DiskUnreachableError):
                if home := pool.disks.get(disk):
                    return isinstance(await calls.read(home, name, 0, 0), Problem)
            return False

        live = {judged.segment for judged in strays if judged.segment}
        shards = [shard for s in live for shard in segments.shards_of(s.id, s.layout)]
        lost = await asyncio.gather(*(is_lost(*shard) for shard in shards))
        if any(lost):
            gone = [shard for shard, is_gone in zip(shards, lost, strict=True) if is_gone]
            await self._owe(gone)
        if any(judged.abandoned for judged in strays):
            # A segment's absence from the catalog is proof only if no row has been lost.
            await catalog.verify(unless_recent=True)
        pool.require_current_catalog()
        sound = self._sound_disks() - calls.given_up
        await catalog.write(
            expected_shards.dispose, link.id, [judged.name for judged in strays], sound
        )

    async def _owe(self, shards: list[tuple[bytes, str]]) -> None:
        newly_owed = await self._catalog.write(disk_history.owe_damaged, shards)
        self._store.readers.damage_found += newly_owed

    async def _survey(self, links: Iterable[DiskLink], report: AuditReport) -> None:
        """Owe the shards that these disks lack, and the small ones that are damaged."""
        catalog = self._catalog

        async def look_through(link: DiskLink) -> None:
            setbacks = link.history.setbacks
            with contextlib.suppress(DiskUnreachableError):
                await self.sweep(link, dispose=False, report=report)
                async for names in DiskInventory(catalog, DiskCalls(report), link).pages(
                    "checkpack"
                ):
                    judged = await catalog.scan(
                        expected_shards.judge, link.id, names, catalog.writer, ()
                    )
                    damaged = [
                        j.name for j in judged if j.standing is expected_shards.Standing.WANTED
                    ]
                    await self._owe([(name, link.id) for name in damaged])
                if setbacks:
                    await catalog.write(_clear_setbacks, link.id, setbacks)
                    await self._pool.sync()

        await asyncio.gather(*(look_through(link) for link in links if link.view().counts))


def _clear_setbacks(tx: Transaction, disk: str, count: int) -> None:
    disk_history.clear_setbacks(tx, disk, count)
    expected_shards.owe_sweep(tx, disk)  # What it had deleted may be back as well.
