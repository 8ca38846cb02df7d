"""One audit from start to verdict: the inventories, the shards, and repair if it was asked for."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator

from coordinator.catalog.storage import disk_history, segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.upkeep import affected, audit_scope, expected_shards
from coordinator.catalog.upkeep.audit_scope import PAGE_SEGMENTS, Scope
from coordinator.catalog.upkeep.expected_shards import Judged, Standing
from coordinator.objects.store import Store
from coordinator.pool.link import DiskLink
from coordinator.topology.disks import Membership
from coordinator.upkeep.audit.catalog_comparison import (
    key_sources,
    unknown_to_catalog,
    unknown_to_disks,
)
from coordinator.upkeep.audit.disk_calls import DiskCalls, DiskUnreachableError
from coordinator.upkeep.audit.disk_inventory import DiskInventory, Pause, draw_exact_point
from coordinator.upkeep.audit.report_builder import ReportBuilder
from coordinator.upkeep.audit.segment_checker import SegmentChecker, batches
from coordinator.upkeep.audit.summary import summarize
from coordinator.upkeep.audit.sweep import MAX_REPAIR_ROUNDS, Sweeper
from coordinator.upkeep.repair.plan import wanted_layout
from coordinator.upkeep.repair.reconciler import Reconciler, first_batch
from raidpoly.batching import batched
from raidpoly.protocol.inventory_polynomial import MISS_PROBABILITY
from raidpoly.protocol.reports.audit import AuditReport, Finding, Method
from raidpoly.protocol.reports.jobs import RepairReport
from raidpoly.recovery.survey import Survey
from raidpoly.shards.names import ShardName


class Auditor:
    """The report says what to audit, and how."""

    def __init__(
        self, store: Store, reconciler: Reconciler, sweeper: Sweeper, report: AuditReport
    ) -> None:
        self.calls = DiskCalls(report)
        self._store, self._catalog, self._pool = store, store.catalog, store.pool
        self._reconciler = reconciler
        self._sweeper = sweeper
        self._report = report
        self._scope = Scope(report.bucket, report.prefix)
        self._builder = ReportBuilder(report)
        self._checker = SegmentChecker(store, self.calls, self._builder, deep=report.deep)

    async def run(self, *, repair: bool = False) -> None:
        began_ns = time.time_ns()
        await self.begin()
        if self._report.deep:
            await self._catalog.verify()
            # Repair would take whatever the catalog has forgotten for strays.
            repair &= await self._compare_catalog()
        if repair and self._scope.bucket is None:
            await self._sweeper.verify_logs(self._pool.disks)
        # Strays belong to no bucket, and the shards that one lacks show up when they are asked for.
        if self._scope.bucket is None or self._report.exact:
            await self.take_inventories()
        async for batch in self.batches():
            await self.examine(batch)
        if repair:
            await self._repair()
            if self._report.disagreeing_records:
                await self._compare_catalog()
        await self.end(began_ns)

    async def begin(self) -> None:
        await self._pool.refresh()
        self._pool.require_current_catalog()
        self._report.total_bytes = await self._catalog.scan(audit_scope.size, self._scope)
        await self._send_unsent_records()

    async def take_inventories(self, pause: Pause | None = None) -> None:
        point = await asyncio.to_thread(draw_exact_point) if self._report.exact else None
        self._builder.used("inventory", MISS_PROBABILITY)
        if point:
            self._builder.used("blaser-engels")
        for link in list(self._pool.disks.values()):
            if link.row.membership is not Membership.REMOVED:
                with contextlib.suppress(DiskUnreachableError):
                    await self.take_inventory(link, point, pause)

    async def take_inventory(
        self, link: DiskLink, point: list[bytes] | None = None, pause: Pause | None = None
    ) -> None:
        taking = DiskInventory(self._catalog, self.calls, link, point, pause)
        moved_before = self._report.moved_bytes
        async for differences in taking.differences(every_missing=False):
            for judged in differences:
                self._tell(link, judged, taking.result.method)
        self._builder.used(taking.result.method)
        taking.result.moved_bytes = self._report.moved_bytes - moved_before
        self._report.inventories.append(taking.result)

    async def batches(self, cursor: bytes = b"") -> AsyncIterator[list[Segment]]:
        catalog = self._catalog
        written = await catalog.read(audit_scope.written_so_far)
        following: bytes | None = cursor
        while following is not None:
            page, following = await catalog.scan(
                audit_scope.page, self._scope, following, written, catalog.writer
            )
            for batch in batches(page):
                yield batch

    async def examine(self, batch: list[Segment]) -> None:
        self._report.phase = "shards"
        self._pool.require_current_catalog()
        await self._checker.examine(batch)

    async def end(self, began_ns: int) -> None:
        if self._scope.bucket is None:
            unread = {e.disk for e in [*self._report.unreachable, *self._report.disk_errors]}
            read = self._pool.disks.keys() - unread
            await self._catalog.write(disk_history.note_verified, read, began_ns)
        self._report.kept_shards = await self._catalog.scan(expected_shards.count_kept)
        await self._name_affected()
        summarize(self._report)

    async def _name_affected(self) -> None:
        findings = self._report.findings
        ids = {bytes.fromhex(finding.segment) for finding in findings}
        named = await self._catalog.scan(affected.by_segment, ids)
        for finding in findings:
            finding.objects, finding.more_objects = named.get(
                bytes.fromhex(finding.segment), ([], 0)
            )

    def _tell(self, link: DiskLink, judged: Judged, method: Method) -> None:
        name, standing, segment, abandoned = judged
        if standing is Standing.LEFTOVER:
            self._report.leftover_shards += 1
        elif segment is None:
            origin = "its data was deleted or never committed" if abandoned else "of unknown origin"
            self._builder.found(name, None, link, "stray", method, origin)
        elif not self._scope.covers(segment.bucket, segment.key):
            return
        elif standing is Standing.STRAY:
            _, profile, index = ShardName.parse(name)
            home = segment.layout.disks[index] if profile == segment.layout.profile else None
            detail = f"it belongs on disk {home}" if home else "it belongs on no disk"
            self._builder.found(name, segment, link, "misplaced", method, detail)
        elif self._builder.has_room:
            # It is met again, and owed, with its segment. Only a listed one is not counted twice.
            self._builder.found(name, segment, link, "missing", method, "the disk does not have it")

    async def _compare_catalog(self) -> bool:
        """Returns whether it knows all that the disks do."""
        report = self._report
        report.disagreeing_records, report.disagreements = 0, []
        online = [link for link in self._pool.disks.values() if link.view().counts]
        written = await self._catalog.read(audit_scope.written_so_far)
        with contextlib.closing(Survey(online, key_sources(self._catalog))) as survey:
            await survey.take()
            async for disagreement in unknown_to_catalog(self._store, survey, self._scope):
                self._builder.disagreed(disagreement)
            report.catalog_is_behind = bool(report.disagreeing_records)
            async for disagreement in unknown_to_disks(self._store, survey, self._scope, written):
                self._builder.disagreed(disagreement)
        report.catalog_compared = True
        return not report.catalog_is_behind

    async def _send_unsent_records(self) -> None:
        """A crash between a commit and its record is not damage, and repair would do this next."""
        grace_seconds = self._reconciler.grace_seconds
        for layout, _, _ in await self._catalog.scan(segments.census):
            if not layout.record or len(layout.owed) < len(layout.disks):
                continue
            after = b""
            while batch := first_batch(
                await self._catalog.read(segments.page_with_layout, layout, after, PAGE_SEGMENTS)
            ):
                after = batch[-1].id
                await self._reconciler.mend_batch(
                    batch,
                    lambda s: wanted_layout(s.layout, self._pool.view(), grace_seconds),
                    RepairReport(),
                )

    async def _repair(self) -> None:
        """Repair's own word is not taken: what was found is audited again."""
        report = self._report
        report.repair = progress = RepairReport()
        await self._sweeper.check_disks_that_fell_behind()
        if self._scope.bucket is not None:
            await self._sweeper.verify_logs(self._builder.troubled_disks)
        for _ in range(MAX_REPAIR_ROUNDS):
            report.phase, mended_before = "repair", progress.mended_segments
            await self._reconciler.run_to_end(progress)
            report.phase = "recheck"
            newly_owed = await self._sweep_troubled_disks()
            if await self._sweeper.mend_from_kept_shards(progress):
                await self._reconciler.run_to_end(progress)
            again = await self._recheck()
            report.unmended_shards = max(again.unmended_shards, newly_owed)
            if not newly_owed and (
                not again.unmended_shards or progress.mended_segments == mended_before
            ):
                break
        for finding in report.findings:
            finding.mended = await self._is_mended(finding, again)

    async def _sweep_troubled_disks(self) -> int:
        owed = 0
        for disk in sorted(self._builder.troubled_disks):
            link = self._pool.disks.get(disk)
            if link and link.row.membership is not Membership.REMOVED:
                try:
                    owed += await self._sweeper.sweep(link, dispose=True)
                except DiskUnreachableError:
                    self.calls.give_up(link, link.problem or "it stopped answering")
        return owed

    async def _recheck(self) -> AuditReport:
        report = self._report
        again = AuditReport(bucket=report.bucket, prefix=report.prefix, deep=report.deep)
        again.unreachable = report.unreachable
        auditor = Auditor(self._store, self._reconciler, self._sweeper, again)
        auditor.calls.given_up = self.calls.given_up
        if self._builder.damaged_segments is None:
            async for batch in auditor.batches():
                await auditor.examine(batch)
        else:
            for chosen in batched(sorted(self._builder.damaged_segments), PAGE_SEGMENTS):
                for batch in batches(await self._catalog.scan(audit_scope.by_ids, chosen)):
                    await auditor.examine(batch)
        return again

    async def _is_mended(self, finding: Finding, again: AuditReport) -> bool:
        if finding.disk in self.calls.given_up:
            return False
        segment = await self._catalog.read(segments.get, bytes.fromhex(finding.segment))
        if segment is None or not again.unmended_shards:
            return True
        disks = self._pool.view()
        return finding.index not in segment.layout.owed and all(
            disk in disks and disks[disk].counts
            for index, disk in segment.layout.slots
            if index == finding.index
        )
